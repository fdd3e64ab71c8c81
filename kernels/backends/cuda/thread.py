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
    Values,
    While,
    assign,
    for_range,
    rewritten,
    variable_of,
)
from kernels.ir.variables import SAVED_TIME, STOP, STOP_COUNT, STOP_TIME, STOPS
from kernels.system import System
from kernels.transforms.liveness import carried
from scenarios.language.expr import every, symbol

THREAD, FIRST = symbol("@thread"), symbol("@first")  # the launch has COUNT points, from the grid's FIRST on
AXES = Array("axes")  # the values of each swept parameter, end to end
LAYOUT = Array("layout")  # for each: where its values start, how often each is repeated, and how many they are
LAUNCH, BUDGET = symbol("@launch"), symbol("@budget")  # its number, and the steps that a thread may take in it
REQUEST = Array("request")  # where a thread that has steps left puts the number of the next launch
CARRIED = Array("carried")  # from one launch to the next: whether the point has ended, and then its variables

_LIMIT, _ROW = symbol("@step limit"), symbol("@row")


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
    sum_up = assign(
        "Sum up",
        {
            SUMMARIES[row, THREAD]: value
            for row, value in zip(system.summary_places, driver.step.summaries, strict=True)
        },
    )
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

    pause: Values = {CARRIED[0, THREAD]: 0, REQUEST[0]: LAUNCH + 1}
    begin: list[Statement] = [*driver.prologue, assign("", swept), *start]

    def program(begin: list[Statement], kept: Values) -> Program:
        run: list[Statement] = [
            *begin,
            assign("", {_LIMIT: loop.steps_taken + BUDGET}),
            steps,
            If("The rest is for another launch", loop.running, [assign("", {**kept, **pause})]),
            If("", 1 - loop.running, [assign("", {CARRIED[0, THREAD]: 1}), *finish]),
        ]
        has_work = If("", every([LAUNCH > 0, CARRIED[0, THREAD] > 0]) <= 0, run)
        return driver.program([If("", THREAD < COUNT, [has_work])], declared)

    if system.sizes:  # its variables are too large for a thread's own memory, and live in CARRIED all along
        count = sum(each.size for each in program(begin, {}).variables.values() if not each.is_given) + 2
        clear = for_range(_ROW, 0, count, assign("", {CARRIED[_ROW, THREAD]: 0}))
        return Thread(program([If("", LAUNCH <= 0, [clear, *begin])], {}), count)

    # What a pause must keep is found from the rest of the program.
    draft = driver.program([*begin, steps, *finish], declared)
    rows = {target: CARRIED[row, THREAD] for row, target in enumerate(carried(draft, [steps], finish), 1)}
    integers = {target for target in rows if draft.variables[variable_of(target)].type is Type.INTEGER}
    resume = assign("", {target: to_integer(row) if target in integers else row for target, row in rows.items()})
    begin.append(If("Go on where the last launch ended", LAUNCH > 0, [resume]))
    return Thread(program(begin, {row: target for target, row in rows.items()}), len(rows) + 1)


def _for_one_point(statement: Statement) -> list[Statement]:
    match statement:
        case Reduce(target, _, value):
            return [assign("", {target: value})]
        case Save():
            return [_save(statement)]
        case SaveUntil(until=until):
            move_on = assign("", {STOP: STOP + 1, STOP_TIME: STOPS[STOP + 1]})
            return [While("", until > STOP_TIME, [assign("", {SAVED_TIME: STOP_TIME}), _save(statement), move_on])]
    return [statement]


def _save(save: Save | SaveUntil) -> Statement:
    return assign("Save", {SERIES[row, STOP, THREAD]: value for row, value in zip(save.rows, save.values, strict=True)})
