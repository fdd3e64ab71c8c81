"""Nothing that someone else wrote is lost: copies of stores, additions to them, and files in the way of outputs."""

import contextlib
import errno
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import sweep
from tests.helpers import IN_CI, ROOT, contents, span
from tests.warm import outputs_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning"),
    pytest.mark.usefixtures("rough_figures"),
]

SCENARIO = {
    "model": "sir",
    "sweep": {"beta": span(0.1, 0.8, 8), "gamma": [0.1, 0.2, 0.4]},
    "time": {"end": 4, "step": 0.25},
    "outputs": {"trajectories": ["I"], "summaries": ["peak_I"]},
}
EDITS = {
    "slice": lambda data: data.isel(beta=slice(4, None)),
    "reversed": lambda data: data.isel(beta=slice(None, None, -1)),
    "one value": lambda data: data.isel(gamma=1),
    "one time": lambda data: data.isel(time=2),
    "transposed": lambda data: data.transpose(),
    "fewer variables": lambda data: data.drop_vars("peak_I"),
    "no status": lambda data: data.drop_vars("status"),
    "re-encoded": lambda data: data.drop_encoding(),
    "same": lambda data: data,
}
STRAYS = [".DS_Store", "status/c/.DS_Store", "status/c/0/._0", "beta/c/Thumbs.db", "R0/notes.txt", "status/c/0/0 copy"]


@pytest.fixture
def store():
    return sweep.run(SCENARIO, "a.zarr", block_size=12).load()


def add_an_array(path, data):
    data.R0.rename("mine").drop_encoding().to_dataset().assign_attrs(data.attrs, by="me").to_zarr(path, mode="a")


def test_a_slice_is_never_written_to_and_still_plots_exports_and_reports(store, cli):
    store.isel(beta=slice(4, None)).to_zarr("b.zarr")
    before = contents("b.zarr")
    for words in (["run", "b.zarr"], ["run", "sir", "-o", "b.zarr", "--overwrite"], ["status", "b.zarr", "--verify"]):
        assert "is a copy or an edited store" in cli(*words, code=2).err
    for command in ("plot", "export", "report", "status"):
        assert "unfinished" not in cli(command, "b.zarr").err
    assert contents("b.zarr") == before
    assert sweep.open("b.zarr").R0.values[:, 0] == pytest.approx([5, 6, 7, 8])
    assert sweep.run("b.zarr", "c.zarr").R0.shape == (8, 3)


@pytest.mark.parametrize("how", ["longer", "other values"])
def test_a_store_edited_in_place_is_never_written_to(store, how):
    if how == "longer":
        store.isel(beta=[0]).assign_coords(beta=[0.9]).to_zarr("a.zarr", append_dim="beta")
    else:
        import zarr

        zarr.open_array("a.zarr/gamma", mode="r+")[:] = [10, 5, 2.5]
    before = contents("a.zarr")
    with pytest.raises(sweep.SweepError, match="copy or an edited store"):
        sweep.run("a.zarr", "a.zarr")
    assert contents("a.zarr") == before


def test_a_part_of_a_saltelli_design_gives_no_indices():
    sample = {"method": "saltelli", "count": 32, "beta": {"from": 0.1, "to": 1}, "gamma": {"from": 0.1, "to": 1}}
    with pytest.raises(sweep.SweepError, match="whole sample"):
        sweep.sensitivity(sweep.run({"model": "sir", "sample": sample}).isel(sample=slice(1, 65)))


def test_overwriting_keeps_added_arrays_and_lists_them_while_they_mean_the_same(store):
    add_an_array("a.zarr", store)
    mine = contents("a.zarr/mine")
    again = sweep.run(SCENARIO, "a.zarr", set={"N": 500}, overwrite=True)
    assert (again.attrs["by"], again.mine.values.tolist()) == ("me", store.R0.values.tolist())
    with pytest.warns(sweep.SweepWarning, match="your mine belongs to the old grid"):
        assert "mine" not in sweep.run(SCENARIO, "a.zarr", sweep={"gamma": [0.1, 0.2, 0.3]}, overwrite=True)
    with pytest.raises(sweep.SweepError, match="would replace your own mine"):
        sweep.run(
            {"model": "sir", "parameters": {"mine": 1}, "sweep": {"mine": [1, 2]}, "initial": {"R": "mine"}},
            "a.zarr",
            overwrite=True,
        )
    assert contents("a.zarr/mine") == mine


def test_litter_is_no_chunk_and_no_reason_to_refuse_a_folder(store):
    for stray in STRAYS:
        Path("a.zarr", stray).write_text("stray")
    assert sweep.status("a.zarr", verify=True).complete
    Path("a.zarr/status/c/1/0").unlink()
    with pytest.warns(sweep.SweepWarning, match="unfinished: 1 of 2"):
        sweep.open("a.zarr")
    Path("empty.zarr").mkdir()
    Path("empty.zarr/.DS_Store").write_text("stray")
    assert float(sweep.run("sir", "empty.zarr").R0) == pytest.approx(3)


def test_odd_paths():
    for written, folder in (("a::b.zarr", "a::b.zarr"), (Path("my runs/é.zarr").absolute().as_uri(), "my runs/é.zarr")):
        assert float(sweep.run("sir", written).R0) == pytest.approx(3)
        assert Path(folder, "zarr.json").exists()


def test_a_resumed_store_of_format_1_names_the_newer_statuses():
    shutil.copytree(ROOT / "tests/stores/format-1.zarr", "old.zarr")
    Path("old.zarr/status/c/1/0").unlink()
    with pytest.warns(sweep.SweepWarning, match="flagged"):
        assert "underflow" in sweep.run("old.zarr", "old.zarr").status.flag_meanings


def assert_right(path, truth):
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        found = sweep.open(path).load()
    for name in set(found.data_vars) & {"R0", "I", "peak_I"}:
        expected = truth[name].sel({dim: found[dim] for dim in truth[name].dims}).transpose(*found[name].dims)
        assert ((found[name] == expected) | found[name].isnull()).all(), name


@pytest.mark.parametrize("seed", range(12 if IN_CI else 5))
def test_random_edits_and_strays_then_every_command(store, seed):
    random, path, ours = np.random.default_rng(seed), "a.zarr", set(contents("a.zarr"))
    if is_copy := seed % 3 > 0:
        path, data, ours = "b.zarr", store, set()
        for name in list(EDITS)[seed % len(EDITS)], random.choice(["transposed", "re-encoded", "same"]):
            data = EDITS[name](data)
        options = {"zarr_format": 2} if seed == 4 else {"consolidated": bool(seed % 2)}
        (data.drop_encoding() if seed == 4 else data).to_zarr(path, **options)
    else:
        add_an_array(path, store) if seed % 2 else None
        Path(path, random.choice(sorted(key for key in ours if "/c/" in key and key.count("/") > 2))).unlink()
    for stray in random.choice(STRAYS, 3, replace=False):
        with contextlib.suppress(FileExistsError):  # a chunk of a copy may have the folder's name
            Path(path, stray).parent.mkdir(parents=True, exist_ok=True)
            Path(path, stray).write_text("stray")
    theirs = {key: data for key, data in contents(path).items() if key not in ours}
    reading = [sweep.status, sweep.plot, lambda path: sweep.export(path, "a.csv"), sweep.report][: 3 + seed % 2]
    writing = [
        lambda path: sweep.status(path, verify=True),
        lambda path: sweep.run(path, path),
        lambda path: sweep.run(SCENARIO, path, overwrite=True),
    ]
    for command in random.permutation(reading + writing):
        refusal = pytest.raises(sweep.SweepError) if is_copy and command in writing else contextlib.nullcontext()
        with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning), refusal:
            command(path)
        assert_right(path, store)
        assert theirs.items() <= contents(path).items()


@pytest.mark.parametrize(
    "words",
    [
        ["report", "a.zarr", "-o", "scenario.toml"],
        ["report", "a.zarr", "-o", "notes"],
        ["report", "a.zarr", "-o", "a.zarr/zarr.json"],
        ["plot", "a.zarr", "-o", "text.png"],
        ["analyze", "sir", "-o", "text.png"],
        ["export", "a.zarr", "-o", "picture.csv"],
        ["run", "sir", "-o", "results.csv"],
    ],
    ids=" ".join,
)
def test_a_file_of_another_kind_is_never_replaced(store, cli, words):
    for name in ("scenario.toml", "notes", "text.png"):
        Path(name).write_text('model = "sir"')
    Figure().savefig("picture.csv", format="png")
    before = contents(".")
    cli(*words, "--overwrite", code=2)
    assert contents(".") == before
    assert not Path("results.csv").exists()


def test_our_figures_are_drawn_again_and_others_only_when_asked(store, cli):
    for ending in ("png", "svg", "pdf", "jpg", "eps"):
        for _ in range(2):
            sweep.plot(store.isel(gamma=0), out=f"ours.{ending}")
    Figure().savefig("theirs.png")
    assert "--overwrite" in cli("plot", "a.zarr", "-o", "theirs.png", code=2).err
    cli("plot", "a.zarr", "-o", "theirs.png", "--overwrite")


def test_a_full_disk_is_named_and_leaves_the_earlier_file(store):
    sweep.plot(store, out="a.png")
    before = contents(".")
    script = """
import resource, sweep
from sweep.plots import choose  # which may write a cache of fonts
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
for write, name in ((sweep.plot, "a.png"), (sweep.export, "a.nc"), (sweep.export, "a.csv")):
    try:
        write("a.zarr", out=name)
    except sweep.SweepError as error:
        print(error)
"""
    assert outputs_of(script)[0].count("the disk is full") == 3
    assert contents(".") == before


def test_a_disk_without_flock_still_runs_and_is_still_locked(monkeypatch):
    fcntl = pytest.importorskip("fcntl")

    def missing(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    from sweep.store.location import Folder

    monkeypatch.setattr(fcntl, "flock", missing)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        with Folder("a.zarr").held(), pytest.raises(sweep.SweepError, match="another run"):
            sweep.run("sir", "a.zarr")
        assert isinstance(sweep.run("sir", "a.zarr"), xr.Dataset)
