import gc
import os
import sys
import warnings
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from sweep import SweepWarning
from sweep.cli import main

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_configure(config):
    """Kernels are kept with pytest's cache, apart from the user's. Workers and subprocesses share them."""
    os.environ["EPISWEEP_CACHE_DIR"] = str(config.cache.mkdir("kernels"))
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each subprocess would parse the project again
    gc.set_threshold(50_000)  # as the command does


def pytest_collection_finish():
    gc.freeze()  # spares the collector the libraries


@pytest.fixture(autouse=True)
def optimised_for_long_runs(request, monkeypatch):
    if request.node.get_closest_marker("long_runs"):
        monkeypatch.setattr("kernels.backends.cpu.machine.chosen_level", lambda: 3)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rough_figures(monkeypatch):
    """For tests that draw on the way to something else. Fitting the text in is most of a figure's time."""
    monkeypatch.setattr("sweep.plots.text_layout._ROUNDS", 0)
    monkeypatch.setattr("sweep.plots.text_layout._lay_out", lambda figure: None)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command in this process, and checks its exit code."""

    def run(*words, code=0):
        monkeypatch.setattr(sys, "argv", ["sweep", *map(str, words)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            warnings.simplefilter("default", SweepWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # as Python and NumPy do for a user
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")
            main()
        out, err = capsys.readouterr()
        assert stop.value.code == code, out + err
        return SimpleNamespace(out=out, err=err)

    return run
