import os
import subprocess
import sys
import textwrap

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Test workers share the cores, so OpenMP threads must not spin while they wait.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def run_python(tmp_path):
    """Run a script in a new process, and return what it printed."""

    def run(source, **environment):
        script = tmp_path / "script.py"
        script.write_text(textwrap.dedent(source))
        done = subprocess.run(
            [sys.executable, script],
            env=os.environ | environment,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=400,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
