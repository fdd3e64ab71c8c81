"""The Python of the CUDA printers, lowered and run on this processor, against Python's own reading of it."""

import ctypes

import numpy as np
import pytest
from llvmlite import ir

from kernels import machine
from kernels.cache import load_module
from kernels.cuda_printer.instructions import DOUBLE, FUNCTIONS, WHOLE
from kernels.cuda_printer.lowering import Array, lower
from kernels.emit import IMPORTED

SOURCE = """
from kernels.cuda_printer.functions import float32, float64, inf, local_array, where

def function(count, out):
    if count >= out.shape[1] or (count > 0 and out[0, count] > 5):
        return
    a, b = float64(1.0), -2.5
    a, b = b, a
    held = local_array(3)
    for i in range(1, 3):
        held[i] = a * i + count // 2 % 3
    step = taken = 0
    seen = False
    while not step >= count:
        step += 1
        for part in range(step):
            if part == 2:
                break
            taken += 1
        seen |= step == 3
    out[1, 0], out[1, 1], out[1, 2] = held[2] / b, taken, float64(seen and count != 4)
    out[1, 3] = float32(0.1) * float32(count) if (count < 2) | (count > 3) else float32(-inf)
    out[1, 4] = where(a < b, int(7.9 * count), len(out))
"""


def lowered(source):
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [WHOLE, DOUBLE.as_pointer()]), "function")
    builder = ir.IRBuilder(function.append_basic_block())
    lower(source, builder, [function.args[0], Array(function.args[1], [WHOLE(2), WHOLE(7)])])
    builder.ret_void()
    [address] = machine.addresses(machine.object_code(str(module)), ["function"])
    return ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p)(address)


def test_it_means_what_it_does_in_python():
    ours, pythons = lowered(SOURCE), load_module(SOURCE).function
    for count in range(9):
        found, expected = np.arange(14.0).reshape(2, 7), np.arange(14.0).reshape(2, 7)
        ours(count, found.ctypes.data)
        pythons(count, expected)
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("body", "error"),
    [("x = float32(1.0); x = 0.1", TypeError), ("count = 0.5", TypeError), ("x = [1]", NotImplementedError)],
)
def test_what_could_change_a_number_is_refused(body, error):
    with pytest.raises(error):
        lowered(f"def function(count, out): {body}")


def test_every_function_of_the_language_has_instructions():
    assert set(IMPORTED) - set(FUNCTIONS) == {"inf", "nan"}
