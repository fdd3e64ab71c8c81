"""Stores that xarray has appended to, and stores on hosts that cannot do all that a disk can."""

import errno
import http.server
import shutil
import threading
import warnings
from pathlib import Path

import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import sweep

SWEEP = {"sweep": {"beta": [0.2, 0.3, 0.4, 0.5]}, "block_size": 1}


@pytest.mark.parametrize("consolidated", [True, False])
def test_a_store_survives_appending_with_xarray(consolidated, rough_figures):
    result = sweep.run("sir", "a.zarr", **SWEEP)
    with warnings.catch_warnings(action="ignore"):
        (2 * result.R0).compute().to_dataset(name="twice").to_zarr("a.zarr", mode="a", consolidated=consolidated)
    assert "scenario" not in xr.open_zarr("a.zarr", consolidated=consolidated).attrs
    assert sweep.open("a.zarr").attrs == result.attrs
    sweep.plot("a.zarr", "twice")
    Path("a.zarr/status/c/1").unlink()
    assert sweep.run("a.zarr", "a.zarr").twice.values == pytest.approx([4, 6, 8, 10])
    assert sweep.status("a.zarr", verify=True).complete
    assert xr.open_zarr("a.zarr", consolidated=consolidated).attrs == result.attrs
    assert "twice" in sweep.run("sir", "a.zarr", overwrite=True, set={"gamma": 0.2}, **SWEEP)


def test_what_is_appended_from_another_run_does_not_bring_its_scenario():
    own, other = sweep.run("sir", "a.zarr", **SWEEP), sweep.run("sir", set={"gamma": 0.2}, **SWEEP)
    with warnings.catch_warnings(action="ignore"):
        other[["R0"]].rename(R0="other").to_zarr("a.zarr", mode="a")
    assert sweep.open("a.zarr").attrs["scenario"] == own.attrs["scenario"]


@pytest.fixture(params=[403, 404])
def host(request):
    """It lists no folders, and gives the same answer for a file that is missing."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(request.param)

        def send_error(self, code, *more):
            super().send_error(request.param)

        def log_message(self, *more):
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()
    server.server_close()


def test_a_store_on_a_web_host(host):
    sweep.run("sir", "a.zarr", **SWEEP)
    assert sweep.open(f"{host}/a.zarr").R0.values == pytest.approx([2, 3, 4, 5])
    assert sweep.status(f"{host}/a.zarr", verify=True).complete
    Path("a.zarr/status/c/1").unlink()
    with pytest.warns(sweep.SweepWarning, match="1 of 4 blocks are pending"):
        sweep.open(f"{host}/a.zarr")


def test_a_store_in_a_zip_file():
    sweep.run("sir", "a.zarr", **SWEEP)
    shutil.make_archive("top", "zip", "a.zarr")
    shutil.make_archive("within", "zip", ".", "a.zarr")
    for store in ("top.zip", "within.zip", "zip://::top.zip", "zip://a.zarr::within.zip"):
        assert sweep.open(store).R0.values == pytest.approx([2, 3, 4, 5])
        assert sweep.status(store, verify=True).complete
    with pytest.raises(sweep.SweepError, match="only read"):
        sweep.run("top.zip", "top.zip", overwrite=True)


def test_a_service_without_conditional_writes(monkeypatch, tmp_path):
    write = MemoryFileSystem.pipe_file

    def unconditional(self, path, value, mode="overwrite", **options):
        if mode == "create":
            raise OSError(errno.ENOSYS, "not implemented")  # as s3fs reports a 501
        write(self, path, value, **options)

    monkeypatch.setattr(MemoryFileSystem, "pipe_file", unconditional)
    with pytest.warns(sweep.SweepWarning, match="two runs .* cannot be told apart"):
        result = sweep.run("sir", f"memory://{tmp_path.name}/a.zarr", **SWEEP)
    assert result.R0.values == pytest.approx([2, 3, 4, 5])
