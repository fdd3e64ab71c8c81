"""The driver for CUDA: a thread finds its point, and may pause and go on again in a later launch."""

from dataclasses import dataclass

from kernels.backends.driver import COUNT, SERIES, SUMMARIES, Declared, Driver
from kernels.ir.arithmetic import modulo, quotient, to_integer
from kernels.ir.program import INTEGER_ARGUMENT, Program, Type, array_argument
from kernels.ir.statements import (
    Array,
    If,
    Reduce,
    Save,
    SaveUntil,
    Statement,
    While,
    assign,
    rewritten,
    variable_of,
)
from kernels.ir.variables import SAVED_TIME, STOP, STOP_COUNT, STOP_TIME, STOPS
from kernels.system import System
from kernels.transforms.liveness import carried
from scenarios.language.expr import Expr, every, symbol

THREAD, FIRST = symbol("@thread"), symbol("@first")  # the launch has COUNT points, from the grid's FIRST on
AXES = Array("axes")  # the values of each swept parameter, end to end
LAYOUT = Array("layout")  # for each: where its values start, how often each is repeated, and how many they are
LAUNCH, BUDGET = symbol("@launch"), symbol("@budget")  # its number, and the steps that a thread may take in it
REQUEST = Array("request")  # where a thread that has steps left puts the number of the next launch
CARRIED = Array("carried")  # from one launch to the next: whether the point has ended, and then its variables

_LIMIT = symbol("@step limit")


@dataclass(frozen=True)
class Thread:
    program: Program
    carried_rows: int


def thread(system: System) -> Thread:
    """The thread is the last index of every array, so neighbouring threads write neighbouring addresses."""
    driver = Driver(system, is_tiled=False)
    loop, point = driver.loop, FIRST + THREAD
    swept = {
        symbol(name): AXES[LAYOUT[row, 0] + modulo(quotient(point, LAYOUT[row, 1]), LAYOUT[row, 2])]
        for row, name in enumerate(system.swept)
    }
    sum_up = assign("Sum up", {SUMMARIES[row, THREAD]: value for row, value in enumerate(driver.step.summaries)})
    start, body, finish = (rewritten(part, _for_one_point) for part in (loop.start, loop.body, [*loop.finish, sum_up]))
    steps = While("", every([loop.running, loop.steps_taken < _LIMIT]), body)
    declared: Declared = {
        **dict.fromkeys([THREAD, FIRST, LAUNCH, BUDGET], INTEGER_ARGUMENT),
        AXES: array_argument(0),
        LAYOUT: array_argument(0, 3, type=Type.INTEGER),
        REQUEST: array_argument(0),
        CARRIED: array_argument(0, COUNT),
        SERIES: array_argument(0, STOP_COUNT, COUNT, type=driver.precision),
        SUMMARIES: array_argument(0, COUNT),
    }

    # What a pause must keep is found from the rest of the program.
    draft = driver.program([*driver.prologue, assign("", swept), *start, steps, *finish], declared)
    rows = {target: CARRIED[row, THREAD] for row, target in enumerate(carried(draft, [steps], finish), 1)}
    integers = {target for target in rows if draft.variables[variable_of(target)].type is Type.INTEGER}
    resume = assign("", {target: to_integer(row) if target in integers else row for target, row in rows.items()})
    pause = assign("", {**{row: target for target, row in rows.items()}, CARRIED[0, THREAD]: 0, REQUEST[0]: LAUNCH + 1})
    run: list[Statement] = [
        *driver.prologue,
        assign("", swept),
        *start,
        If("Go on where the last launch ended", LAUNCH > 0, [resume]),
        assign("", {_LIMIT: loop.steps_taken + BUDGET}),
        steps,
        If("The rest is for another launch", loop.running, [pause]),
        If("", 1 - loop.running, [assign("", {CARRIED[0, THREAD]: 1}), *finish]),
    ]
    has_work = If("", every([LAUNCH > 0, CARRIED[0, THREAD] > 0]) <= 0, run)
    return Thread(driver.program([If("", THREAD < COUNT, [has_work])], declared), len(rows) + 1)


def _for_one_point(statement: Statement) -> list[Statement]:
    match statement:
        case Reduce(target, _, value):
            return [assign("", {target: value})]
        case Save(values):
            return [_save(list(values))]
        case SaveUntil(values, until):
            move_on = assign("", {STOP: STOP + 1, STOP_TIME: STOPS[STOP + 1]})
            return [While("", until > STOP_TIME, [assign("", {SAVED_TIME: STOP_TIME}), _save(list(values)), move_on])]
    return [statement]


def _save(values: list[Expr]) -> Statement:
    return assign("Save", {SERIES[row, STOP, THREAD]: value for row, value in enumerate(values)})
