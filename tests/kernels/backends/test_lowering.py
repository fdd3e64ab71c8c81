"""One program with integers, arrays, loops and branches, lowered for a tile and for a thread, against plain Python."""

import math
from dataclasses import replace

import numpy as np
import pytest

from kernels.backends.cpu.cache import Kernel
from kernels.backends.cpu.tile import FIRST, IN_ORDER, LANES, WIDTH, each_tile
from kernels.backends.cuda.launcher import _on_this_processor
from kernels.backends.cuda.thread import THREAD
from kernels.backends.driver import COUNT
from kernels.ir.arithmetic import equal, modulo, quotient, to_integer
from kernels.ir.listing import listing
from kernels.ir.program import INTEGER_ARGUMENT, Home, Program, Type, Variable, array_argument, own_array
from kernels.ir.statements import EACH, LANE, Array, EachLane, If, While, assign, for_range
from kernels.transforms.lanes import find_shared, in_lanes
from kernels.transforms.liveness import carried, temporaries
from scenarios.language.expr import symbol, where

TABLE, HELD = Array("table"), Array("held")
X, N, STEPS, A, B, SCALE, SWITCH, SINGLE = map(symbol, ["x", "n", "steps", "a", "b", "scale", "switch", "single"])
RESULTS = [STEPS, A, B, HELD[2], SINGLE, SWITCH]
STATEMENTS = [
    assign("", {N: to_integer(X), STEPS: 0, A: 1, B: X, SCALE: TABLE[0, 1] * 2, SWITCH: 0}),
    While(
        "Collatz",
        N > 1,
        [
            assign("", {N: where(equal(modulo(N, 2), 0), quotient(N, 2), 3 * N + 1), STEPS: STEPS + 1}),
            If("Swap", equal(modulo(STEPS, 3), 0), [assign("", {A: B, B: A + SCALE})]),
        ],
    ),
    for_range(EACH, 1, 3, assign("", {HELD.each: A * EACH})),
    If("", X > 40, [assign("", {SWITCH: SCALE})]),
    assign("", {SINGLE: X / 3 + 0.1}, is_narrow=True),
]
DECLARED = {TABLE: array_argument(0, COUNT), COUNT: INTEGER_ARGUMENT, HELD: own_array(3)}
DECLARED |= dict.fromkeys([N, STEPS], Variable(Type.INTEGER))


def in_python(x, scale):
    n, steps, a, b = math.floor(x), 0, 1, x
    while n > 1:
        n, steps = 3 * n + 1 if n % 2 else n // 2, steps + 1
        if steps % 3 == 0:
            a, b = b, a + scale
    return steps, a, b, 2 * a, np.float32(x) / np.float32(3) + np.float32(0.1), scale if x > 40 else 0


def moving(point):
    write = assign("", {TABLE[row, point]: result for row, result in enumerate(RESULTS, 1)})
    return assign("", {X: TABLE[0, point]}), write


def for_a_tile(statements=STATEMENTS, **declared):
    read, write = moving(FIRST + LANE)
    body = [each_tile(EachLane(WIDTH, [read]), *statements, EachLane(WIDTH, [write]))]
    program = Program.of(body, DECLARED | IN_ORDER | {symbol(name): each for name, each in declared.items()})
    return find_shared(replace(program, lanes=LANES, precision=Type.FLOAT32), [])


def on_a_tile(table):
    Kernel(for_a_tile())({TABLE: table, COUNT: table.shape[1]})


def on_threads(table):
    read, write = moving(THREAD)
    program = Program.of([read, *STATEMENTS, write], DECLARED | {THREAD: INTEGER_ARGUMENT})
    run = _on_this_processor(replace(program, precision=Type.FLOAT32))
    for thread in range(table.shape[1]):
        run(thread, (table, table.shape[1]))


@pytest.mark.parametrize("run", [on_a_tile, on_threads])
def test_it_means_what_it_does_in_python(run):
    table = np.zeros((1 + len(RESULTS), 2 * LANES + 5))
    table[0] = np.random.default_rng(0).uniform(0, 80, table.shape[1])
    run(table)
    np.testing.assert_array_equal(table[1:].T, [in_python(x, 2 * table[0, 1]) for x in table[0]])


def test_a_variable_is_shared_only_if_neither_its_value_nor_its_turn_depends_on_the_point():
    program = for_a_tile()
    assert {x for x in (X, A, STEPS, SCALE, SWITCH) if program.variables[x.name].home is Home.TILE} == {SCALE}
    compile(listing(in_lanes(program)), "listing", "exec")


def test_only_what_outlasts_a_loop_is_kept():
    body = [assign("", {A: X * X}), If("", X > 0, [assign("", {B: A})]), assign("", {X: A + B, HELD[1]: HELD[0] + A})]
    after = [assign("", {SINGLE: HELD[1]})]
    assert carried(Program.of([*body, *after], DECLARED), body, after) == [B, X, HELD[1]]
    in_registers = temporaries(in_lanes(Program.of([assign("", {A: X, B: X}), *body], DECLARED)))
    assert in_registers & {"a", "b", "x"} == {"a"}


@pytest.mark.parametrize(
    ("statement", "message"),
    [(assign("", {N: X}), "an integer is needed"), (If("", X > 0, [assign("", {SCALE: 1})]), "value of their own")],
)
def test_what_could_change_a_number_is_refused(statement, message):
    with pytest.raises(TypeError, match=message):
        Kernel(for_a_tile([statement], scale=Variable(home=Home.TILE)))
