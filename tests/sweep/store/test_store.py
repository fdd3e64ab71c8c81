"""The store's format, and resuming it after anything."""

import errno
import json
import shutil
import signal
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from benchmarks.problems import SIR, error
from sweep.engine.block import Engine
from sweep.store.layout import FORMAT_VERSION
from sweep.store.location import Folder
from tests.helpers import ROOT, contents, meanings, output_of, sir, span, start_python
from tests.warm import outputs_of

pytestmark = pytest.mark.usefixtures("rough_figures")

SCENARIO = {"model": "sir", "sweep": {"beta": span(0.1, 0.5, 5), "gamma": span(0.05, 0.2, 7)}, "time": {"end": 30}}

KILLED_AT_A_WRITE = f"""
import itertools, os, pathlib, signal, sys, sweep
count, replace = itertools.count(1), pathlib.Path.replace
def dying(partial, target):
    if next(count) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(partial, target)
pathlib.Path.replace = dying
sweep.run({SCENARIO!r}, "run.zarr", block_size=6, workers=2)
"""
FILE_SIZE_LIMIT = f"""
import resource, sweep
sweep.run({SCENARIO!r} | {{"time": {{"end": 30, "save_every": 0.02}}}})
resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))
try:
    sweep.run({SCENARIO!r} | {{"time": {{"end": 30, "save_every": 0.02}}}}, "run.zarr", block_size=6)
except sweep.SweepError as error:
    print(error)
"""


@pytest.fixture
def whole():
    sweep.run(SCENARIO, "whole.zarr", block_size=6)
    return contents("whole.zarr")


@pytest.fixture
def computed(monkeypatch):
    """The blocks that have been computed since this fixture began."""
    blocks, original = [], Engine.block
    monkeypatch.setattr(
        Engine, "block", lambda self, layout, block: blocks.append(block) or original(self, layout, block)
    )
    return blocks


def test_plain_xarray_opens_it_without_a_warning():
    scenario = SCENARIO | {
        "model": sir(time_unit="days"),
        "cases": {"é": {"N": 1e6}, "b": {"N": 1e5}},
        "outputs": {"dtype": "float32"},
    }
    in_memory, stored = sweep.run(scenario), sweep.run(scenario, "a.zarr", block_size=9)
    with warnings.catch_warnings(action="error"):
        plain = xr.open_zarr("a.zarr").load()
    assert stored.I.chunks is not None
    xr.testing.assert_equal(plain, in_memory)
    assert list(stored.data_vars) == list(in_memory.data_vars)
    assert (plain.status.dtype, plain.I.dtype, plain.I.dims) == (np.int8, np.float32, ("beta", "gamma", "case", "time"))
    assert all({"long_name", "units"} <= plain[name].attrs.keys() for name in plain.variables)
    assert dict(zip(plain.status.flag_values, plain.status.flag_meanings.split(), strict=True))[0] == "ok"
    for dataset in (plain, in_memory):
        assert float(dataset.R0.sel(beta=0.3, gamma=0.1, case="é")) == pytest.approx(3)


def test_one_scenario_with_no_dimension():
    assert float(sweep.run("sir", "a.zarr", end=5).R0) == pytest.approx(3)
    assert sweep.status("a.zarr", verify=True).complete


def test_the_store_alone_runs_the_sweep_again():
    Path("cases.csv").write_text("case,gamma\nslow,0.1\nfast,0.2")
    sample = {"count": 4, "beta": {"from": 0.2, "to": 0.4}}
    sweep.run({"model": sir(), "cases": {"file": "cases.csv"}, "sample": sample, "time": {"end": 9}}, "a.zarr")
    Path("cases.csv").unlink()
    xr.testing.assert_identical(sweep.run("a.zarr", "b.zarr"), sweep.open("a.zarr"))


@pytest.mark.parametrize("store", sorted((ROOT / "tests/stores").glob("format-?.zarr")), ids=lambda path: path.stem)
def test_stores_of_every_format_version_open_whole_and_resume(store):
    shutil.copytree(store, "old.zarr")
    old = sweep.open("old.zarr").load()
    assert old.R0.sel(case="slow").values[::2] == pytest.approx([2, 4])
    assert meanings(old.sel(case="slow")) == ["ok", "not_finite", "ok"]
    assert error(old.I.sel(beta=0.2, case="fast").values, SIR.reference(0.2, 0.25, old.time.values)[1]) < 1e-6
    assert sweep.status("old.zarr", verify=True).complete
    Path("old.zarr/I/c/0/0/0").unlink()
    with pytest.warns(sweep.SweepWarning, match="flagged"):
        xr.testing.assert_allclose(sweep.run("old.zarr", "old.zarr"), old, rtol=1e-12)


def test_a_store_with_groups_dates_and_triggers_opens_whole_and_resumes():
    shutil.copytree(ROOT / "tests/stores/format-2-groups.zarr", "old.zarr")
    old = sweep.open("old.zarr").load()
    assert old.R0.sel(v=0) == pytest.approx(2.0276144)
    assert (old.I.dims, str(old.date.values[-1])[:10]) == (("v", "age", "time"), "2021-08-30")
    Path("old.zarr/I/c/0/0/0").unlink()
    xr.testing.assert_allclose(sweep.run("old.zarr", "old.zarr"), old, rtol=1e-7)


def test_a_later_format_is_refused(whole):
    root = Path("whole.zarr/zarr.json")
    root.write_text(root.read_text().replace(f'"episweep_format": {FORMAT_VERSION}', '"episweep_format": 99'))
    with pytest.raises(sweep.SweepError, match="format 99"):
        sweep.open("whole.zarr")


def test_kill_9_anywhere_then_resuming_gives_the_same_bits(whole):
    skeleton = sum("/c/" not in key or key.split("/")[0] in ("beta", "gamma", "time") for key in whole)
    for write in (1, 2, skeleton - 1, skeleton + 3, skeleton + 30, len(whole)):
        outputs_of(KILLED_AT_A_WRITE, write, code=-signal.SIGKILL)
        assert contents("run.zarr") != whole
        sweep.run(SCENARIO, "run.zarr", block_size=6, workers=1)
        assert contents("run.zarr") == whole, write
        shutil.rmtree("run.zarr")


def test_an_unfinished_store_reads_as_pending_and_only_the_rest_is_computed(whole, computed):
    for chunk in Path("whole.zarr").glob("*/c/1/1"):
        shutil.rmtree(chunk) if chunk.is_dir() else chunk.unlink()
    with pytest.warns(sweep.SweepWarning, match="unfinished: 1 of 9 blocks"):
        hole = sweep.open("whole.zarr").isel(beta=2, gamma=3)
    assert meanings(hole) == ["pending"]
    assert hole.I.isnull().all()
    with pytest.warns(sweep.SweepWarning, match="unfinished"):
        sweep.plot("whole.zarr")
    assert sweep.status("whole.zarr").done == 29
    sweep.run(SCENARIO | {"title": "wording is no difference"}, "whole.zarr", workers=3)
    assert computed == [4]
    assert contents("whole.zarr") == whole


def test_truncated_flipped_and_deleted_chunks_are_found_and_repaired(whole, computed):
    store = Path("whole.zarr")
    flipped = bytearray(whole["I/c/2/2/0"])
    flipped[len(flipped) // 2] ^= 4
    (store / "I/c/2/2/0").write_bytes(flipped)
    (store / "R0/c/0/1").write_bytes(whole["R0/c/0/1"][:10])
    (store / "beta/c/0").write_bytes(bytes(4))
    (store / "final_S/c/1/0").unlink()
    verdict = json.loads(output_of(start_python("-m", "sweep", "status", store, "--verify", "--json"), code=1))
    faults = dict.fromkeys(("I/c/2/2/0", "R0/c/0/1", "beta/c/0"), "damaged") | {"final_S/c/1/0": "missing"}
    assert verdict["faults"] == faults
    sweep.run(SCENARIO, store)
    assert sorted(computed) == [1, 3, 8]
    assert contents(store) == whole


def test_reading_a_damaged_chunk_points_to_the_repair(whole):
    Path("whole.zarr/R0/c/0/1").write_bytes(whole["R0/c/0/1"][:10])
    with pytest.raises(sweep.SweepError, match="--verify"):
        sweep.plot("whole.zarr")


@pytest.mark.parametrize(
    ("other", "named"),
    [
        ({"set": {"N": 5e5}}, "parameters.N: 1000000.0 in the store, 500000.0 now"),
        ({"time": {"end": 30, "step": 0.5}}, "time.step: auto in the store, 0.5 now"),
        ({"sweep": SCENARIO["sweep"] | {"beta": span(0.1, 0.6, 5)}}, "sweep.beta: differs"),
        ({"sweep": dict(reversed(SCENARIO["sweep"].items()))}, "grid.dimensions"),
        ({"model": sir(equations={"R": "0.9*gamma*I"})}, "equations.R: differs"),
        ({"change": [{"at": 3, "set": {"beta": 0}}]}, "change.1: not in the store"),
    ],
)
def test_a_different_sweep_is_refused_naming_the_difference(whole, other, named):
    with pytest.raises(sweep.SweepError, match="--overwrite") as caught:
        sweep.run(SCENARIO | other, "whole.zarr")
    assert named in str(caught.value)
    assert contents("whole.zarr") == whole


def test_overwrite_replaces_only_what_is_ours(whole):
    Path("whole.zarr/notes.txt").write_text("mine")
    assert set(sweep.run("sir", "whole.zarr", overwrite=True).data_vars) == {"R0", "status"}
    assert {path.name for path in Path("whole.zarr").iterdir()} == {"zarr.json", "R0", "status", "notes.txt"}
    xr.Dataset({"x": 1}).to_zarr("theirs.zarr", consolidated=False)
    before = contents(".")
    for path in ("theirs.zarr", "whole.zarr/notes.txt", "."):
        with pytest.raises(sweep.SweepError, match="not an episweep store"):
            sweep.run("sir", path, overwrite=True)
    assert contents(".") == before


def test_a_full_disk_leaves_a_store_that_resumes(whole, monkeypatch):
    opened, room = Path.open, iter(range(40))

    def filling(path, *mode, **options):
        if path.suffix == ".partial" and next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        return opened(path, *mode, **options)

    with monkeypatch.context() as patch, pytest.raises(sweep.SweepError, match="the disk is full"):
        patch.setattr(Path, "open", filling)
        sweep.run(SCENARIO, "run.zarr", block_size=6, workers=1)
    assert 0 < sweep.status("run.zarr", verify=True).done < 35
    sweep.run(SCENARIO, "run.zarr")
    assert contents("run.zarr") == whole


def test_a_write_that_the_system_really_refuses():
    assert "the disk is full" in outputs_of(FILE_SIZE_LIMIT)[0]
    assert (sweep.run("run.zarr", "run.zarr").status == 0).all()


def test_too_little_disk_or_memory_is_refused_before_any_work(monkeypatch):
    huge = SCENARIO | {"sweep": {"beta": span(0.1, 0.5, 10**5), "gamma": span(0.05, 0.2, 10**5)}}
    with pytest.raises(sweep.SweepError, match="of memory"):
        sweep.run(huge)
    monkeypatch.setattr(Folder, "free_bytes", lambda self: 1000)
    with pytest.raises(sweep.SweepError, match="the disk has 1 kB free"):
        sweep.run(SCENARIO, "a.zarr")
    assert not Path("a.zarr").exists()


def test_ctrl_c_stops_a_run_that_a_second_run_could_not_enter():
    words = ["run", "long.toml", "--sweep", "beta=0.1:0.5:2000", "--sweep", "gamma=0.1:0.2:2000"]
    Path("long.toml").write_text('model = "sir"\n[time]\nend = 365\nstep = 0.1\n[outputs]\ntrajectories = []')
    process = start_python("-m", "sweep", *words, "--overwrite")
    try:
        while not any(Path("long.zarr/status").glob("c/*/[0-9]")):
            assert process.poll() is None, process.communicate()
            time.sleep(0.05)
        with pytest.raises(sweep.SweepError, match="another run is writing"):
            sweep.run("sir", "long.zarr", overwrite=True)
        process.send_signal(signal.SIGINT)
        assert f"To go on:\n  sweep {' '.join(words)}\n" in output_of(process, code=130)
    finally:
        process.kill()
    found = sweep.status("long.zarr", verify=True)
    assert not found.faults
    assert 0 < found.done < found.scenarios


def test_without_locks_a_run_stops_when_its_store_is_replaced(monkeypatch):
    original, store = Engine.block, "memory://replaced/a.zarr"

    def replaced_meanwhile(self, layout, block):
        if layout.scenario.time:
            sweep.run("sir", store, overwrite=True)
        return original(self, layout, block)

    monkeypatch.setattr(Engine, "block", replaced_meanwhile)
    with pytest.raises(sweep.SweepError, match="another run replaced it"):
        sweep.run(SCENARIO, store, workers=1)
    assert sweep.status(store, verify=True).complete


def test_resuming_format_1_does_not_mix_its_r0_at_time_0_with_the_periodic_one():
    shutil.copytree(ROOT / "tests/inputs/stores/seasonal-format-1.zarr", "old.zarr")
    assert sweep.open("old.zarr").R0.values == pytest.approx(1.3 * np.array([45, 50]) / 52.02)
    Path("old.zarr/status/c/1").unlink()
    assert sweep.run("old.zarr", "old.zarr").R0.values == pytest.approx(np.array([45, 50]) / 52.02)


def test_resuming_format_2_does_not_mix_an_r0_without_doses_with_the_right_one():
    shutil.copytree(ROOT / "tests/inputs/stores/doses-format-2.zarr", "old.zarr")
    assert sweep.open("old.zarr").R0.values == pytest.approx([4.545455, 4.545455])
    Path("old.zarr/status/c/1").unlink()
    with pytest.warns(sweep.SweepWarning, match="it is now the periodic one"):
        assert sweep.run("old.zarr", "old.zarr").R0.values == pytest.approx([0.60312, 1.01748], abs=1e-5)
