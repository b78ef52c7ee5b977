"""Markdown tables, printed a row at a time."""

import numpy as np


def row(*cells, file=None):
    shown = [
        f"{float(f'{c:.3g}'):g}" if isinstance(c, float | np.floating) else str(c) for c in cells
    ]
    print("|", " | ".join(shown), "|", flush=True, file=file)


def header(title, *names, file=None):
    print(f"\n### {title}\n", file=file)
    row(*names, file=file)
    row(*["---"] * len(names), file=file)
