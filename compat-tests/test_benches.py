"""The benchmarks share this folder's modules, and nothing else that is tested would notice a clash."""

import subprocess
import sys
from pathlib import Path


def test_the_benchmarks_can_be_loaded():
    script = Path(__file__).parent.parent / "benches/run.py"
    assert "follow" in subprocess.check_output([sys.executable, script, "--help"], text=True)
