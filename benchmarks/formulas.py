"""`sweep analyze` of each built-in model as a command: plain, with every formula, and in an earlier release."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.against_commit import ROOT, tree_of
from benchmarks.timing import best_times
from scenarios import library

_EARLIER = "8c3aa79"  # the last release whose only formula was that of R0


def _analyze(tree: Path, folder: str, *words: str) -> None:
    # Both trees get their bytecode cached, as an installed package has it.
    environment = os.environ | {"PYTHONPATH": str(tree), "PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-m", "sweep", "analyze", *words]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0 or "no R0" in done.stderr, done.stderr


def formulas() -> dict[str, dict[str, float]]:
    """The seconds of each."""
    with tree_of(_EARLIER) as earlier, tempfile.TemporaryDirectory() as folder:
        return {
            name: best_times(
                {
                    "earlier": functools.partial(_analyze, earlier, folder, name),
                    "plain": functools.partial(_analyze, ROOT, folder, name),
                    "all": functools.partial(_analyze, ROOT, folder, name, "--latex", "all.tex", "--overwrite"),
                },
                rounds=4,
            )
            for name in library.builtin("models")
        }
