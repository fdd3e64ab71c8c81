"""CUDA three ways: end to end in numba's simulator, really compiled without a GPU, and on a GPU if there is one.

The first two run in processes of their own, since the simulator is chosen when numba is imported.
"""

import re
import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import sweep
from benchmarks.problems import SEASONAL
from kernels import cuda
from scenarios import library
from sweep.integration.solver import Solver
from tests.helpers import contents, output_of, sir, span, start_python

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
    "outputs": {"summaries": ["peak_I", "peak_time_I", "total_incidence", "peak_load", "final_incidence"]},
}
SCENARIOS = {
    "everything": EVERYTHING,
    "float32": {
        "model": "seihcrd",
        "sweep": {"eta": span(0, 0.9, 5)},
        "time": {"end": 30, "step": 1, "precision": "float32"},
    },
    "auto": {"model": "sir", "time": {"end": 10}, "outputs": {"trajectories": []}},
}


def has_gpu():
    try:
        return cuda.device_count() > 0
    except sweep.SweepError:
        return False


def compare_with_cpu(name):
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        on_cpu = sweep.run(SCENARIOS[name])
        on_gpu = sweep.run(SCENARIOS[name], f"{name}.zarr", backend="cuda", workers=1, block_size=5)
        whole = contents(f"{name}.zarr")
        next(path for path in Path(f"{name}.zarr/status").rglob("*") if path.is_file() and path.name in "c0").unlink()
        sweep.run(SCENARIOS[name], f"{name}.zarr", backend="cuda", workers=1)
    assert contents(f"{name}.zarr") == whole
    assert on_gpu.attrs["backend"] == "cuda"
    for variable in on_cpu.data_vars:
        tolerance = 1e-11 if name != "float32" else 1e-4 if "time_" in variable else 1e-5
        np.testing.assert_allclose(on_gpu[variable], on_cpu[variable], rtol=tolerance, err_msg=variable)


def simulate():
    cuda.THREADS, cuda._SMALLEST_PIECE = 4, 2  # so that a few scenarios take several pieces on both streams
    for name in SCENARIOS:
        compare_with_cpu(name)
        print(name)


def compile_for_real(precision):
    ptxas = next(path for folder in sys.path for path in Path(folder).glob("nvidia/cu13/bin/ptxas"))
    scenarios = {
        name: {"model": name, "sweep": {"gamma" if name != "sv2eiir" else "alpha": [0.1, 0.2]}}
        for name in library.builtin("models")
    }
    for name, scenario in (scenarios | {"everything": EVERYTHING, "seasonal": SEASONAL.scenario(2, 2)}).items():
        system = Solver(sweep.Scenario(**scenario | {"time": {"end": 365, "precision": precision}})).system
        for capability in (8, 9):
            if (
                capability == 8 or name == "everything"
            ):  # PTX for sm_80 is also the input for sm_90, and is slow to make
                Path("kernel.ptx").write_text(cuda.compile_ptx(system, (capability, 0)))
            command = [ptxas, "-v", f"-arch=sm_{capability}0", "kernel.ptx", "-o", "kernel.cubin"]
            print(name, subprocess.run(command, capture_output=True, text=True, check=True).stderr.replace("\n", " "))


def elsewhere(call, **environment):
    return output_of(start_python("-c", f"from tests.kernels.test_cuda import *; {call}", **environment))


def test_end_to_end_in_the_simulator():
    assert elsewhere("simulate()", NUMBA_ENABLE_CUDASIM="1").split() == list(SCENARIOS)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_every_built_in_compiles_for_sm_80_and_sm_90_without_spills(precision):
    reports = elsewhere(f"compile_for_real({precision!r})").splitlines()
    assert len(reports) == 2 * (len(library.builtin("models")) + 2)
    for report in reports:
        assert re.search(r"Compiling entry function .* for 'sm_[89]0'.*Used \d+ registers", report)
        assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, report


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_a_real_gpu(name):
    if not has_gpu():
        pytest.skip("needs an NVIDIA GPU")
    compare_with_cpu(name)


def test_without_a_gpu_there_is_an_error_and_no_fallback():
    process = start_python("-m", "sweep", "run", "sir", "--end", 5, "--backend", "cuda", CUDA_VISIBLE_DEVICES="")
    assert "no usable NVIDIA GPU" in output_of(process, code=2)
    assert not Path("sir.zarr").exists()
