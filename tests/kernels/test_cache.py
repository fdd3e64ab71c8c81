from pathlib import Path

import pytest

from benchmarks.problems import SIR
from kernels import cpu
from sweep import Scenario
from sweep.integration.solver import Solver
from tests.warm import outputs_of

LOOP = """
import sys
from kernels.cache import compiled
function = compiled(f"def f(x):\\n    return x * {sys.argv[1]}\\n", "f", "float64(float64)")
print(function(3.0), "compiled" if function.stats.cache_misses else "loaded")
"""
FUNCTIONS = """
import sys
import numpy as np
from kernels import machine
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


EITHER_KIND = pytest.mark.parametrize(
    ("script", "name"), [(LOOP, "*.nbc"), (FUNCTIONS, "code")], ids=["loop", "functions"]
)


def call(script, factor, cache="cache"):
    return outputs_of(script, factor, EPISWEEP_CACHE_DIR=cache)[0].split()


@EITHER_KIND
def test_a_second_process_loads_but_never_stale_or_damaged_code(script, name):
    assert [call(script, 2), call(script, 2)] == [["6.0", "compiled"], ["6.0", "loaded"]]
    [code] = Path("cache").rglob(name)
    data = bytearray(code.read_bytes())
    data[len(data) // 4] ^= 1
    code.write_bytes(data)
    assert [call(script, 2), call(script, 5)] == [["6.0", "compiled"], ["15.0", "compiled"]]
    assert call(script, 2) == ["6.0", "loaded"]


def test_without_a_writable_cache():
    Path("file").touch()
    assert call(FUNCTIONS, 2, "file/cache") == ["6.0", "compiled"]


def test_models_share_a_loop():
    one, other = (cpu.printed(Solver(Scenario(model=name, time={"end": 9})).system) for name in ("sir", "seihcrd"))
    assert (one.loop, one.signature) == (other.loop, other.signature)
    assert one.functions != other.functions


def test_eight_processes_on_an_empty_cache():
    [result] = set(outputs_of(RUN, copies=8, EPISWEEP_CACHE_DIR="cache"))
    assert abs(float(result) / SIR.reference(0.3, 0.1, [100])[0, 0] - 1) < 1e-6
    assert [len(list(Path("cache").rglob(name))) for name in ("*.nbc", "code")] == [1, 1]
