"""Run the paper's experiments: ``python -m benchmarks.paper DATA OUT``."""

import argparse
from pathlib import Path

from benchmarks.paper import perturbation, pictures, timing, video

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="the folder of the public data sets")
parser.add_argument("out", type=Path, help="a folder for tables.md and the figures")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
with open(args.out / "tables.md", "w") as tables:
    for experiment in (pictures, perturbation, timing, video):
        experiment.run(args.data, args.out, tables)
print(f"Wrote the tables and figures to {args.out}")
