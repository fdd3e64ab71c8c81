"""CUDA three ways: the real compiler's kernels on a stand-in driver, numba's simulator, and a GPU if there is one.

The first two run in processes of their own, since the driver and the simulator are chosen when numba is imported.
"""

import gc
import os
import re
import shutil
import sys
import traceback
import warnings
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import sparse

import sweep
from benchmarks.dynamics import CONVEX
from kernels.backends.cuda import devices, integrator, workspace
from kernels.methods import METHODS
from sweep.engine.run import Options, execute
from sweep.integration.solver import Solver
from sweep.solve.plan import SolverPlan
from tests.helpers import CONTACTS, IN_CI, by_age, contents, ode, output_of, sir, span, start_python
from tests.kernels.backends.cuda import stand_in

pytestmark = pytest.mark.skipif(find_spec("numba_cuda") is None, reason="needs the cuda extra")

EVERYTHING = {
    "model": sir(
        definitions={
            "incidence": "beta*(1 + 0.1*cos(t))*S*I/N",
            "load": "max(sqrt(I), abs(R)^1.5) if I > 50 else exp(-t)",
        }
    ),
    "parameters": {"day": 5},
    "sweep": {"beta": [0.3, 1e300, 0.9], "day": [0, 4.3, 10]},
    "change": [{"at": "day", "set": {"gamma": "10*gamma"}}],
    "time": {"end": 20, "step": 0.5, "save_every": 5},
    "outputs": {"summaries": ["peak_I", "peak_time_I", "total_incidence", "peak_load", "lowest_I", "final_incidence"]},
}
SWITCHING = {
    "model": sir(parameters={"day": 5}, definitions={"incidence": "beta*(0.5 if I > 40 else 1)*S*I/N"}),
    "sweep": {"beta": [0.15, 0.3, 0.9], "day": [0, 4.3]},
    "change": [{"at": "day", "set": {"gamma": "0.5*gamma"}}],
    "outputs": {"trajectories": ["I"], "summaries": ["peak_I", "lowest_incidence"]},
}
PLAIN = {"model": "sir", "sweep": {"beta": [0.05, 0.3, 0.9]}, "outputs": {"trajectories": ["I"]}}
TRIGGERED = {
    "model": by_age(
        inputs={"m": {"times": [0, 1.5, 7, 9], "values": [1, 3, 2, 2.5]}},
        definitions={
            "force[age]": "m*beta*(1 + log10(1 + t % 7))*sum(C[age, b]*I[b]/N[b] for b in age)",
            "full": "old > 9",
        },
    ),
    "sweep": {"beta": [0.01, 0.04, 0.05]},
    "change": [
        {"when": "infectious > 30", "lasts": 2, "set": {"beta": "now(beta)/2"}},
        {"at": 2, "every": 5, "set": {"S[age]": "0.9*S[age]"}},
    ],
    "outputs": {"trajectories": ["I"], "summaries": ["peak_infectious", "first_time_full"]},
}
CALLS = ["exp(a)", "log(a)", "log2(a)", "log10(a)", "sqrt(a)", "sin(a)", "cos(a)", "tanh(a)", "atan(a)", "a^1.7"]
CALLS += ["erf(a)", "abs(1 - a)", "floor(4*a)", "min(a, 1)", "max(a, 1)", "-a if a == 2 else 1/a"]
FUNCTIONS = {
    "model": ode({"a": "0"} | {f"y{place}": text for place, text in enumerate(CALLS)}, {"a": "start"}, start=1),
    "sweep": {"start": [0.01, 0.3, 0.7, 1, 2, 5, 9]},
    "outputs": {"summaries": []},
}
LOOPED = {
    "model": by_age(
        parameters={"C[age, age]": sparse.csr_array(np.triu(CONTACTS)), "open[age]": 1},
        flows={"S[age] -> I[age]": "open[age]*force[age]*S[age]"},
    ),
    "sweep": {"beta": [0.01, 0.04, 0.05]},
    "change": [{"when": "I[age] > 3", "lasts": 2, "set": {"open[age]": 0.5}}],
    "outputs": {"trajectories": ["I"], "summaries": ["peak_I", "total_infectious"]},
}
RANDOM = LOOPED | {
    "model": by_age(parameters={"N[age]": [30, 900, 10], "open[age]": 1}, flows={"-> I[age]": "0.3*open[age]"}),
    "sweep": {"beta": [0.05]},
    "time": {"end": 8, "save_every": 4},
    "outputs": {"trajectories": ["I"], "summaries": ["peak_time_I"]},
}
DELAYED = {
    "model": ode({"y[a]": "-y[a](t - tau)"}, {"y[a]": "a"}, tau=1) | {"groups": {"a": [1, 2]}},
    "sweep": {"tau": [0, 0.01, 0.7, 3.1]},
}
SAVING = {"end": 20, "save_every": 5}
SCENARIOS = {
    "everything": EVERYTHING,
    "float32": {
        "model": "seihcrd-vax",
        "sweep": {"eta": span(0, 0.9, 5)},
        "time": {"end": 30, "step": 1, "precision": "float32"},
    },
    "functions": FUNCTIONS | {"time": {"end": 1, "step": 1}},
    "functions, float32": FUNCTIONS | {"time": {"end": 1, "step": 1, "precision": "float32"}},
    "rules, rk4": TRIGGERED | {"time": {"end": 12, "step": 0.25, "save_every": 4}},
    "rules, taylor": TRIGGERED | {"time": {"end": 12, "save_every": 4, "tolerance": 1e-3}},
    "long run": {
        "model": CONVEX
        | {"parameters": {"a": 0, "b": 0.4, "v": 40}, "definitions": {"n": "b*(1 + a*sin(t/2))*S*I*(1 + v*I)"}},
        "sweep": {"a": [0, 0.1], "b": [0.1, 0.4, 0.9]},
        "time": {"end": 900, "step": 1},
        "outputs": {"long_run": True},
    },
    "taylor": PLAIN | {"time": SAVING},
    "taylor, switching": SWITCHING | {"time": SAVING | {"method": "taylor", "tolerance": 1e-3}},
    "dop853": PLAIN | {"time": SAVING | {"method": "adaptive"}},
    "dopri5": SWITCHING | {"time": SAVING | {"method": "adaptive", "tolerance": 1e-3}},
    "rodas5p": PLAIN | {"time": SAVING | {"method": "stiff", "precision": "float32"}},
    "gradients": {
        "model": "sir",
        "sweep": {"beta": [0.25, 0.3, 0.9]},
        "change": [{"when": "I > 20", "set": {"gamma": "2*gamma"}}],
        "time": {"end": 8, "step": 0.5},
        "outputs": {"trajectories": [], "summaries": ["final_I"], "gradients": ["beta"]},
    },
    "looped, taylor": LOOPED | {"time": {"end": 8, "save_every": 4, "tolerance": 1e-3}},
    "looped, rodas5p": LOOPED
    | {"change": [], "time": {"end": 2, "save_every": 1, "method": "stiff", "tolerance": 1e-3}},
    "delays": DELAYED | {"time": {"end": 5, "save_every": 1, "step": 0.04}},
    "delays, looped": DELAYED | {"time": {"end": 5, "save_every": 1, "tolerance": 1e-3}},
    "random, exact": RANDOM | {"random": {"runs": 6}},
    "random, looped, binomial": RANDOM | {"random": {"runs": 6, "step": 0.5}},
    "random, moving rates": RANDOM
    | {"model": {"flows": {"-> I": "2 + cos(t)", "I ->": "I"}}, "sweep": {}, "change": [], "random": {"runs": 6}},
}


def has_gpu():
    try:
        return devices.device_count() > 0
    except sweep.SweepError:
        return False


def compare_with_cpu(name):
    looping = mock.patch("sweep.integration.solver.is_worth_looping", return_value="looped" in name)
    with looping, warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        on_cpu = sweep.run(SCENARIOS[name])
        on_gpu = sweep.run(SCENARIOS[name], f"{name}.zarr", backend="cuda", workers=1, block_size=5)
        whole = contents(f"{name}.zarr")
        next(path for path in Path(f"{name}.zarr/status").rglob("*") if path.is_file() and path.name in "c0").unlink()
        sweep.run(SCENARIOS[name], f"{name}.zarr", backend="cuda", workers=1)
    assert contents(f"{name}.zarr") == whole
    assert on_gpu.attrs["backend"] == "cuda"
    for variable in on_cpu.data_vars:
        tolerance = 1e-4 if "time_" in variable else 1e-5
        if "float32" not in name:  # rounding may change an adaptive method's steps
            tolerance = 1e-11 if name in ("everything", "functions") else 2e-7
        tolerance *= "random" not in name
        np.testing.assert_allclose(on_gpu[variable], on_cpu[variable], rtol=tolerance, err_msg=variable)


def from_knot_to_knot():
    """Only a long sweep would choose it."""
    contact = {"times": list(range(20)), "values": [0.3 + 0.1 * (day % 3) for day in range(20)]}
    scenario = sweep.Scenario(model="sir", inputs={"beta": contact}, sweep={"gamma": span(0.1, 0.5, 7)}, time=SAVING)
    plan = SolverPlan(1, screen=1, method=METHODS["fixed-taylor6"], switches_method=True)
    (on_cpu, _), (on_gpu, reruns) = (
        Solver(scenario, each).solve(scenario.grid.points(), plan) for each in ("cpu", "cuda")
    )
    assert not reruns
    for name, values in on_cpu.items():
        np.testing.assert_allclose(on_gpu[name], values, rtol=1e-9, err_msg=name)


def in_small_pieces():
    """So that a few scenarios take several pieces, each of several launches and several copies."""
    integrator.THREADS, integrator._MOST_POINTS, integrator._OPERATIONS_A_THREAD = 4, 3, 1000
    workspace.PINNED_BYTES = 64


def simulate():
    in_small_pieces()
    for name in SCENARIOS:
        compare_with_cpu(name)
    from_knot_to_knot()


def stack_bytes(binary):
    """The largest frame in the ELF's .nv.info: local arrays and spilled registers."""
    return max(int.from_bytes(found, "little") for found in re.findall(rb"(?s)\x04\x11\x08\x00....(....)", binary))


def each_method(driver):
    in_small_pieces()
    for name in SCENARIOS:
        print(name, flush=True)  # which shows if it fails
        driver.launches.clear()
        stand_in.host.libraries.clear()
        runs_and_links(driver, name)
    stand_in.host.libraries.clear()
    from_knot_to_knot()
    links("from knot to knot")


def runs_and_links(driver, name):
    compare_with_cpu(name)
    assert len(driver.launches) > 4
    assert not any(driver.stacks.values())
    links(name)


def links(name):
    for library in stand_in.host.libraries.values():
        for capability in ((8, 0), (9, 0)):
            binary = bytes(library.get_cubin((*capability, "")).code)
            assert f"sm_{capability[0]}0".encode() in binary
            if name in ("everything", "float32"):
                assert stack_bytes(binary) <= 40  # which CUDA's cos takes, so RK4 spills nothing


def sharing_the_work(driver):
    scenario = {"model": "sir", "sweep": {"beta": span(0.1, 0.5, 30_000)}, "time": {"end": 150, "step": 1}}
    on_gpu = sweep.run(scenario, backend="cuda")
    assert [threads for _, threads in driver.launches] == [30_080]
    np.testing.assert_allclose(on_gpu.I, sweep.run(scenario).I, rtol=1e-11)
    del driver.launches[:], driver.pinned[:]
    before = driver.allocations
    plan = execute(sweep.Scenario(**scenario), None, Options(2, backend="cuda", block_size=1000)).plan
    assert {device for device, _ in driver.launches} == {0, 2}  # the second card is too old
    assert sum(driver.pinned) <= 2 * workspace.PINNED_BYTES < plan.memory_bytes - plan.disk_bytes - 300 * 2**20
    assert driver.allocations - before < 30  # for 30 blocks
    assert not any(driver.stacks.values())


def with_little_memory(driver):
    scenario = {"model": "sir", "sweep": {"beta": span(0.1, 0.5, 4000)}, "time": {"end": 99, "step": 1}}
    on_cpu, series_bytes = sweep.run(scenario), 4000 * 3 * 100 * 8

    def pieces():
        gc.collect()  # the last run's buffers
        driver.launches.clear()
        np.testing.assert_allclose(sweep.run(scenario, backend="cuda").I, on_cpu.I, rtol=1e-11)
        return len(driver.launches)

    driver.local_bytes = driver.free_bytes // driver.RESIDENT_THREADS + 1
    with pytest.raises(sweep.SweepError, match=r"kernel needs 16\.1 GB of the GPU's memory for itself"):
        sweep.run("seihcrd", end=5, backend="cuda")
    driver.local_bytes = (driver.free_bytes - 2 * series_bytes) // driver.RESIDENT_THREADS
    assert pieces() in (2, 3)  # a piece takes a quarter of what the local memory leaves
    assert pieces() == 1  # which is set aside only once
    driver.largest_allocation = series_bytes // 3  # another program takes what was free
    assert pieces() == 4
    driver.largest_allocation = 1000
    with pytest.raises(sweep.SweepError, match="too little free memory for even one scenario"):
        pieces()


def without_further_multiply_adds(driver):
    model = ode({"y": "a*y"}, {"y": 1}, a=0.5, b=0.1) | {"definitions": {"left": "a % b"}}
    outputs = {"trajectories": [], "summaries": ["final_left"]}
    result = sweep.run({"model": model, "time": {"end": 1, "step": 1}, "outputs": outputs}, backend="cuda")
    assert result.final_left == 0
    [library] = stand_in.host.libraries.values()
    ptx = library.get_asm_str((8, 0, ""))
    # ptxas fuses a product that names no rounding, and never one that does.
    assert "mul.rn.f64" in ptx
    assert not re.search(r"\bmul\.f64", ptx)
    assert 0 < ptx.count("fma.rn.f64") <= "".join(library.llvm_strs).count('call double @"llvm.fma')


def refused(driver, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run("sir", "a.zarr", end=5, backend="cuda")
    assert not Path("a.zarr").exists()


def with_a_driver(check, *arguments, **settings):
    from tests.kernels.backends.cuda.stand_in.driver import Driver

    warnings.filterwarnings("error", ".*under-utilization")
    code = 0
    try:
        check(Driver(**settings).install(), *arguments)
    except BaseException:
        code = traceback.print_exc() or 1
    sys.stderr.flush()
    os._exit(code)  # the driver is Python code, and could not answer while Python shuts down


def elsewhere(call, **environment):
    return output_of(start_python("-c", f"from tests.kernels.backends.cuda.test_cuda import *; {call}", **environment))


@pytest.fixture(scope="session")
def driver(tmp_path_factory):
    if not shutil.which("cc") and not IN_CI:
        pytest.skip("needs a C compiler")
    return stand_in.build(tmp_path_factory.mktemp("driver"))


def test_end_to_end_in_the_simulator():
    elsewhere("simulate()", NUMBA_ENABLE_CUDASIM="1")


def test_the_compiled_kernels_run_and_link_for_sm_80_and_sm_90(driver):
    elsewhere("with_a_driver(each_method)", **driver)


def test_a_launch_takes_a_whole_block_and_buffers_are_used_again(driver):
    elsewhere("with_a_driver(sharing_the_work, capabilities=(80, 70, 80))", **driver)


def test_local_memory_is_in_the_budget_and_a_full_card_gives_smaller_pieces_or_a_clear_error(driver):
    elsewhere("with_a_driver(with_little_memory)", **driver)


def test_nvidia_s_compiler_adds_no_multiply_add_of_its_own(driver):
    elsewhere("with_a_driver(without_further_multiply_adds)", **driver)


@pytest.mark.parametrize(
    ("settings", "message"),
    [("capabilities=[70]", r"capability 7\.0.*cuda12"), ("version=12040", r"CUDA 12\.4.*driver 580.*cuda12")],
)
def test_an_old_card_or_driver_is_refused_before_anything_is_written(driver, settings, message):
    if not find_spec("nvidia.cu13"):
        pytest.skip("needs CUDA 13")
    elsewhere(f"with_a_driver(refused, {message!r}, {settings})", **driver)


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_a_real_gpu(name):
    if not has_gpu():
        pytest.skip("needs an NVIDIA GPU")
    compare_with_cpu(name)


def test_without_a_gpu_there_is_an_error_and_no_fallback():
    process = start_python("-m", "sweep", "run", "sir", "--end", 5, "--backend", "cuda", CUDA_VISIBLE_DEVICES="")
    assert "no usable NVIDIA GPU" in output_of(process, code=2)
    assert not Path("sir.zarr").exists()
