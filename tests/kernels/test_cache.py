from pathlib import Path

import pytest

from benchmarks.problems import SIR
from tests.helpers import output_of, start_python

SCRIPT = """
import sys
from kernels.cache import compiled
function = compiled(f"def f(x):\\n    return x * {sys.argv[1]}\\n", "f", "float64(float64)")
print(function(3.0), "compiled" if function.stats.cache_misses else "loaded")
"""
RUN = """
import sweep
print(float(sweep.run("sir", end=100).final_S))
"""


def call(factor, cache="cache"):
    return output_of(start_python("-c", SCRIPT, factor, EPISWEEP_CACHE_DIR=cache)).split()


@pytest.mark.slow
def test_a_second_process_loads_but_never_stale_or_damaged_code():
    assert [call(2), call(2)] == [["6.0", "compiled"], ["6.0", "loaded"]]
    [code] = Path("cache").rglob("*.nbc")
    data = bytearray(code.read_bytes())
    data[len(data) // 4] ^= 1
    code.write_bytes(data)
    assert [call(2), call(5)] == [["6.0", "compiled"], ["15.0", "compiled"]]


def test_without_a_writable_cache():
    Path("file").touch()
    assert call(2, "file/cache") == ["6.0", "compiled"]


@pytest.mark.slow
def test_eight_processes_on_an_empty_cache():
    processes = [start_python("-c", RUN, EPISWEEP_CACHE_DIR="cache") for _ in range(8)]
    [result] = {output_of(process) for process in processes}
    assert abs(float(result) / SIR.reference(0.3, 0.1, [100])[0, 0] - 1) < 1e-6
    assert len(list(Path("cache").rglob("*.nbc"))) == 1
