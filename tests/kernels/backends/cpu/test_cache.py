from pathlib import Path

from benchmarks.problems import SIR
from kernels.backends.cpu import integrator
from sweep import Scenario
from sweep.integration.solver import Solver
from tests.warm import outputs_of

FORMULA = """
import sys
import numpy as np
from kernels.backends.cpu import machine
from kernels.formulas import COMPILE_ABOVE, Formulas
from scenarios.language.unroll import expr_of
made, object_code = [], machine.object_code
machine.object_code = lambda *args: made.append(args) or object_code(*args)
[[value]] = Formulas([expr_of(f"x * {sys.argv[1]}")], {}, ["x"], COMPILE_ABOVE)(np.array([[3.0]]))
print(value, "compiled" if made else "loaded")
"""
RUN = """
import sweep
print(float(sweep.run("sir", end=100).final_S))
"""


def call(factor, cache="cache"):
    return outputs_of(FORMULA, factor, EPISWEEP_CACHE_DIR=cache)[0].split()


def test_a_second_process_loads_but_never_stale_or_damaged_code():
    assert [call(2), call(2)] == [["6.0", "compiled"], ["6.0", "loaded"]]
    [code] = Path("cache").rglob("code")
    data = bytearray(code.read_bytes())
    data[len(data) // 4] ^= 1
    code.write_bytes(data)
    assert [call(2), call(5)] == [["6.0", "compiled"], ["15.0", "compiled"]]
    assert call(2) == ["6.0", "loaded"]


def test_without_a_writable_cache():
    Path("file").touch()
    assert call(2, "file/cache") == ["6.0", "compiled"]


def test_a_kernel_is_kept_by_all_that_shapes_its_code_and_by_nothing_else():
    def digest(model="sir", **tables):
        return integrator.program(Solver(Scenario(model=model, **{"time": {"end": 9}} | tables)).system).digest()

    def with_input(values):
        return digest(inputs={"beta": {"times": range(len(values)), "values": values}})

    assert digest() == digest(set={"beta": 0.9}, time={"end": 90})
    assert with_input([1, 3, 2, 7]) == with_input([2, 1, 5, 3])
    others = [digest("seihcrd"), digest(sweep={"beta": [1]}), with_input([1, 3, 2, 7]), with_input([1, 3, 2, 7, 1])]
    others += [digest(time={"end": 9, "precision": "float32"}), digest(time={"end": 9, "step": 1})]
    assert len({digest(), *others}) == 7


def test_eight_processes_on_an_empty_cache():
    [result] = set(outputs_of(RUN, copies=8, EPISWEEP_CACHE_DIR="cache"))
    assert abs(float(result) / SIR.reference(0.3, 0.1, [100])[0, 0] - 1) < 1e-6
    assert len(list(Path("cache").rglob("code"))) == 1
