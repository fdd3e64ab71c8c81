"""A real scheduler with two worker processes, and S3 on a mock server. Everything listens on loopback only."""

import os
import signal
import sys
from pathlib import Path

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import sweep
from sweep.engine import cluster
from sweep.store.tally import Tally
from tests.helpers import ROOT, contents, span

SCENARIO = {"model": "sir", "sweep": {"beta": span(0.1, 0.5, 20), "gamma": span(0.05, 0.2, 20)}, "time": {"end": 30}}
LOOPBACK = "127.0.0.1"


@pytest.fixture(scope="module")
def client():
    ports = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "worker_dashboard_address": f"{LOOPBACK}:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, env={"PYTHONPATH": str(ROOT)}, **ports) as local,
        Client(local, set_as_default=False) as connected,
    ):
        yield connected


def test_a_worker_killed_midway_changes_no_bit(client, monkeypatch):
    sweep.run(SCENARIO, "local.zarr", block_size=4)
    victim, add, finished, queued = min(client.run(os.getpid).values()), Tally.add, [], []

    def killing(self, other):
        finished.append(other)
        queued.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        if len(finished) == 20:
            os.kill(victim, signal.SIGKILL)
        add(self, other)

    monkeypatch.setattr(Tally, "add", killing)
    sweep.run(SCENARIO, "cluster.zarr", block_size=4, scheduler=client.scheduler.address)
    assert contents("cluster.zarr") == contents("local.zarr")
    assert len(finished) == 100
    assert max(queued) < 25  # the scheduler never held more than a window of tasks
    client.wait_for_workers(2)
    assert victim not in client.run(os.getpid).values()


def test_the_active_client_is_used_for_memory_results_and_repairs(client, capsys):
    local = sweep.run(SCENARIO, "a.zarr", block_size=100).load()
    Path("a.zarr/I/c/0/0/0").write_bytes(b"damaged")
    with client.as_current():
        xr.testing.assert_equal(sweep.run(SCENARIO), local)
        repaired = sweep.run(SCENARIO, "a.zarr", progress=True)
    xr.testing.assert_equal(repaired, local)
    assert "2 dask workers" in capsys.readouterr().err


def test_another_version_is_found_before_any_work(client, monkeypatch):
    monkeypatch.setattr(cluster, "release", lambda: "0.0.1")
    with pytest.raises(sweep.SweepError, match=r"2 of 2 workers lack episweep 0\.0\.1"):
        sweep.run(SCENARIO, "a.zarr", scheduler=client)
    assert not Path("a.zarr").exists()


def test_a_missing_package_is_found_before_any_work(client):
    one = [min(client.nthreads())]
    client.run(lambda: sys.modules.update({"sweep.engine.cluster": None}), workers=one)
    try:
        with pytest.raises(sweep.SweepError, match=r"1 of 2 workers(.|\n)*not installed"):
            sweep.run(SCENARIO, "a.zarr", scheduler=client)
    finally:
        client.run(lambda: sys.modules.pop("sweep.engine.cluster"), workers=one)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a path that means another folder to each process")
def test_workers_with_disks_of_their_own_are_found_before_any_work(client, tmp_path_factory):
    elsewhere = tmp_path_factory.mktemp("worker")
    client.run(os.chdir, elsewhere)
    with pytest.raises(sweep.SweepError, match="2 of 2 workers cannot use the store"):
        sweep.run(SCENARIO, "/proc/self/cwd/a.zarr", scheduler=client)
    assert not any(elsewhere.iterdir())


def test_workers_without_a_gpu_are_found_before_any_work(client):
    client.run(lambda: os.environ.update(CUDA_VISIBLE_DEVICES=""))
    with pytest.raises(sweep.SweepError, match="cannot use a GPU"):
        sweep.run(SCENARIO, "a.zarr", scheduler=client, backend="cuda")


@pytest.fixture
def bucket(monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(LOOPBACK, port=0, verbose=False)
    server.start()
    settings = {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "EC2_METADATA_DISABLED": "true"}
    settings |= {"DEFAULT_REGION": "eu-west-1", "ENDPOINT_URL": f"http://{LOOPBACK}:{server.get_host_and_port()[1]}"}
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    system = s3fs.S3FileSystem(skip_instance_cache=True)
    system.mkdir("results", region_name="eu-west-1")
    yield system
    server.stop()


def test_s3_works_and_resumes(bucket, cli):
    url, expected = "s3://results/runs/a.zarr", sweep.run(SCENARIO)
    xr.testing.assert_equal(sweep.run(SCENARIO, url, block_size=100), expected)
    bucket.rm("results/runs/a.zarr/status/c/1/1")
    bucket.pipe("results/runs/a.zarr/I/c/0/0/0", b"damaged")
    assert sweep.status(url, verify=True).done == 200
    assert "200 are done already" in cli("run", url).err
    xr.testing.assert_equal(sweep.open(url), expected)
    assert Path("a.png").exists()
    assert list(sweep.run("sir", url, overwrite=True).data_vars) == ["R0", "status"]
    with pytest.raises(sweep.SweepError, match=r"s3://absent/a\.zarr"):
        sweep.run("sir", "s3://absent/a.zarr")
