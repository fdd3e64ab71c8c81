"""A real scheduler with two worker processes, and S3 on a mock server. Everything listens on loopback only."""

import os
import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import dask
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import sweep
from sweep.engine import cluster
from sweep.store.statistics import Statistics
from tests import warm
from tests.helpers import ROOT, contents, span

pytestmark = pytest.mark.usefixtures("rough_figures")

SCENARIO = {"model": "sir", "sweep": {"beta": span(0.1, 0.5, 20), "gamma": span(0.05, 0.2, 20)}, "time": {"end": 30}}
LOOPBACK = "127.0.0.1"


@pytest.fixture(scope="module", autouse=True)
def forked_workers():
    warm.start_server()
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        yield


def local_cluster(workers):
    ports = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "worker_dashboard_address": f"{LOOPBACK}:0"}
    return LocalCluster(n_workers=workers, threads_per_worker=1, env={"PYTHONPATH": str(ROOT)}, **ports)


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as local, Client(local, set_as_default=False) as connected:
        yield connected


def test_a_worker_killed_midway_changes_no_bit(client, monkeypatch):
    sweep.run(SCENARIO, "local.zarr", block_size=4)
    victim, add, finished, queued = min(client.run(os.getpid).values()), Statistics.add, [], []

    def killing(self, other):
        finished.append(other)
        queued.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        if len(finished) == 20:
            os.kill(victim, signal.SIGKILL)
        add(self, other)

    monkeypatch.setattr(Statistics, "add", killing)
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


def test_an_adaptive_cluster_starts_from_nothing_grows_and_outlives_all_its_workers(monkeypatch):
    scenario = SCENARIO | {"time": {"end": 30, "step": 0.1}, "outputs": {"trajectories": ["I"], "summaries": []}}
    sweep.run(scenario, "local.zarr", block_size=2)
    add, sizes, victims = Statistics.add, [], []

    def with_a_walltime(self, other):
        workers = watcher.nthreads()
        sizes.append(len(workers))
        if len(workers) < 3 and not victims:
            time.sleep(0.2)  # they take longer to start than the whole sweep does
        elif not victims:
            victims.extend(watcher.run(os.getpid).values())
            for victim in victims:
                os.kill(victim, signal.SIGKILL)
        add(self, other)

    monkeypatch.setattr(Statistics, "add", with_a_walltime)
    monkeypatch.setattr(cluster, "_BACKLOG", 50)
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.02)  # a forked worker is soon there
    with local_cluster(0) as local, Client(local, set_as_default=False) as watcher:
        local.adapt(minimum=0, maximum=3, interval="100ms", target_duration="10ms", wait_count=100)
        with pytest.warns(sweep.SweepWarning, match="no workers") as said:
            sweep.run(scenario, "cluster.zarr", block_size=2, scheduler=local)
    assert len(victims) == max(sizes) == 3
    assert "waiting for the first" in str(said[0].message)
    assert any("waiting for new ones" in str(each.message) for each in said)
    assert contents("cluster.zarr") == contents("local.zarr")


def test_a_result_that_takes_longer_than_a_poll_still_arrives(client, monkeypatch):
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 1e-4)
    sweep.run(SCENARIO, "local.zarr", workers=1)
    sweep.run(SCENARIO, "cluster.zarr", scheduler=client)
    assert contents("cluster.zarr") == contents("local.zarr")


def test_a_task_that_times_out_is_an_error_and_is_not_waited_for(client, monkeypatch):
    def write(block):
        raise TimeoutError("the disk does not answer")

    monkeypatch.setattr(cluster, "pickle", cloudpickle)  # which can send a function of a test
    with pytest.raises(sweep.SweepError, match="the disk does not answer"):
        cluster.Cluster(client, "cpu").map(SimpleNamespace(write=write), "write", [0], print)


def test_something_else_as_the_scheduler_is_refused():
    with pytest.raises(sweep.SweepError, match="an address, a dask Client or a dask cluster"):
        sweep.run("sir", scheduler=8786)


@pytest.mark.parametrize("orders", [("AB", "BA"), ("AB", "AB")], ids=["dask-cuda", "plain"])
def test_each_worker_gets_a_card_of_its_own(client, orders):
    def pretend(cards):
        from kernels.backends.cuda import devices

        devices.real = getattr(devices, "real", devices._usable)
        devices._usable = (lambda: [SimpleNamespace(uuid=card) for card in cards]) if cards else devices.real
        devices._assigned.clear()

    def taken():
        from kernels.backends.cuda import devices

        return devices.own_device().uuid

    try:
        for address, cards in zip(sorted(client.nthreads()), orders, strict=True):
            client.run(pretend, cards, workers=[address])
        cluster.Cluster(client, "cuda").require_ready()
        assert sorted(client.run(taken).values()) == ["A", "B"]
    finally:
        client.run(pretend, "")


@pytest.fixture
def bucket(monkeypatch):
    import moto.backends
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
    moto.backends.get_backend("s3").reset()  # the next server would still hold the bucket
    s3fs.S3FileSystem.clear_instance_cache()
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


def test_s3_names_are_not_patterns_and_an_empty_folder_is_vacant(bucket):
    def held(name):
        return {
            key: bucket.cat_file(key) for key in bucket.find(f"results/{name}") if not key.rstrip("/").endswith(name)
        }

    bucket.call_s3("put_object", Bucket="results", Key="run1.zarr/")
    for name in ("run1.zarr", "run[1].zarr"):
        sweep.run("sir", f"s3://results/{name}", sweep={"beta": [0.2, 0.3]})
    bucket.invalidate_cache()
    before = held("run1.zarr")
    assert float(sweep.run("sir", "s3://results/run[1].zarr", overwrite=True).R0) == pytest.approx(3)
    bucket.invalidate_cache()
    assert held("run1.zarr") == before
    assert not [key for key in held("run[1].zarr") if "beta" in key]
