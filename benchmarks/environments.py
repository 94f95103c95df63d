"""Each peer lives in its own virtual environment, made on first use."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.cache import cache_folder, fingerprint
from benchmarks.errors import BenchmarkError


def environment(name: str, requirements: Sequence[str]) -> Path:
    """The folder of programs of an environment that holds `requirements`."""
    folder = cache_folder() / f"{name}-{fingerprint((requirements, sys.version))}"
    programs, complete = folder / "bin", folder / "complete"
    if not complete.exists():
        print(f"Installing {' '.join(requirements)} into {folder}", file=sys.stderr)
        _run([sys.executable, "-m", "venv", "--clear", folder])
        _run([programs / "python", "-m", "pip", "install", *requirements])
        complete.touch()
    return programs


def _run(command: Sequence[str | Path]) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise BenchmarkError(f"{' '.join(map(str, command))} failed:\n{done.stderr or done.stdout}")
