"""The one description of a step, from a method, a controller and outputs."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from functools import reduce

from kernels.controllers.adaptive import ErrorControl
from kernels.controllers.binomial import BinomialSteps
from kernels.controllers.contract import Controller, Step, TimeLoop
from kernels.controllers.fixed import FixedSchedule
from kernels.controllers.gillespie import NextReaction
from kernels.events.rules import next_event, pass_event
from kernels.ir.statements import Assign, Statement, assign, assignments_in
from kernels.ir.variables import DIFFICULTY, ERROR_FLOOR, MOST_NEGATIVE, NEXT_EVENT, NOW, REPORT, RETURN_CODE
from kernels.outputs.contract import Output
from kernels.outputs.maxima import RecentMaxima
from kernels.outputs.peaks import Peaks
from kernels.outputs.series import series
from kernels.system import System
from kernels.transforms.hoisting import Hoisting, hoist_forcing
from scenarios.language.arrays import UNROLLED, Sizes
from scenarios.language.expr import ONE, ZERO, Expr, smaller, symbol, where
from scenarios.model.event_times import SINCE

# By whether the system has random flows, and whether each point has its own time.
_CONTROLLERS: dict[tuple[bool, bool], Callable[[System], Controller]] = {
    (False, False): FixedSchedule,
    (False, True): ErrorControl,
    (True, False): BinomialSteps,
    (True, True): NextReaction,
}


def describe(system: System, is_tiled: bool) -> tuple[Step, TimeLoop]:
    """The step, and the loop over time that its controller puts round it."""
    controller = _CONTROLLERS[bool(system.flows), system.method.is_adaptive](system)
    system, history = controller.system, controller.history
    stepper, peaks = controller.stepper, Peaks.of(controller)
    outputs: list[Output] = [peaks]
    outputs += [RecentMaxima.of(controller, system.maxima_of)] if system.maxima_of else []
    outputs += [series(controller)] if system.series else []

    def of_outputs(part: Callable[[Output], list[Statement]]) -> list[Statement]:
        return [statement for output in outputs for statement in part(output)]

    observe = of_outputs(lambda each: each.observe())
    statements = [
        *controller.attempt(of_outputs(lambda each: each.examine())),
        *controller.judge(),
        *controller.look_within(of_outputs(lambda each: each.after_cut()), of_outputs(lambda each: each.refine())),
        *of_outputs(lambda each: each.accept()),
        *controller.advance(),
    ]
    hoisted = _Hoisted(controller, statements)

    event = pass_event(system, controller.present, controller.jump)
    event += controller.after_rules() if system.rules else []
    event += controller.switches.initial_modes(stepper.present)
    coefficients = assign("Until the next restart", {**hoisted.until_restart, **next_event(system)})
    start = [_initial_values(controller), assign("Coefficients", hoisted.for_each_point)]
    finals = controller.reported([*map(symbol, system.rates), *controller.frozen(system.finals)])
    step = Step(
        constants=assign("Constants", hoisted.constants),
        start=[*start, *history.start(), *stepper.start(), *controller.start(), *of_outputs(lambda each: each.start())],
        pass_event=event,
        restart=[*event, *controller.renormalise(), coefficients, *history.after_restart(), *stepper.restart()],
        observe=observe,
        step=hoisted.statements,
        at_stop=of_outputs(lambda each: each.at_stop()),
        finish=[*observe, *of_outputs(lambda each: each.finish()), *controller.finish()],
        summaries=[*finals, *peaks.rows, *controller.reported(system.notes), *REPORT],
        routines=hoisted.routines,
        forcing=hoisted.forcing,
        narrow=hoisted.narrow,
    )
    loop = controller.time_loop(step, is_tiled)
    return step, dataclasses.replace(loop, declared={**loop.declared, **history.declared})


def error_floor(initial: Iterable[Expr], sizes: Sizes = UNROLLED) -> Expr:
    """The size below which errors count as absolute: the smallest starting value that is not 0, and at most 1."""
    return reduce(smaller, (sizes.lowest(where(abs(value) > 0, abs(value), ONE)) for value in initial), ONE)


def _initial_values(controller: Controller) -> Assign:
    system, stepper = controller.system, controller.stepper
    values: dict[Expr, Expr | float] = {
        stepper.state[name]: system.initial.get(name, ZERO) for name in stepper.rhs.states
    }
    values |= {symbol(name): value for name, value in system.registers.items()}
    values |= {NOW: 0, SINCE: 0, NEXT_EVENT: math.inf, DIFFICULTY: 0, RETURN_CODE: 0}
    values[ERROR_FLOOR] = error_floor(system.initial.values(), system.sizes)
    values[MOST_NEGATIVE] = reduce(
        smaller, (system.sizes.lowest(system.initial[name]) for name in system.nonnegative), ZERO
    )
    return assign("Start", values)


class _Hoisted:
    """A step without what changes less often than the state, and those values by how often they change.

    They are computed in float64, and handed to narrow assignments in the working precision.
    """

    def __init__(self, controller: Controller, statements: list[Statement]) -> None:
        system, routines = controller.system, controller.stepper.routines
        changing = {*system.registers, SINCE.name, *(each.name for each in controller.steady)}
        steady = {*system.fixed, *system.swept, *changing}
        statements, self.forcing = hoist_forcing(statements, steady)
        narrow = assignments_in(statements, is_narrow=True)
        for_narrow = Hoisting(narrow, "c", steady, bare=system.precision != "float64")
        for_wide = Hoisting([*assignments_in(statements), *routines.values()], "w", steady)
        self.statements = for_wide.cut_all(for_narrow.cut_all(statements, is_narrow=True))
        self.routines = {name: for_wide.cut(routine) for name, routine in routines.items()}
        targets = (target for assignment in narrow for target in assignment.values)
        self.narrow = {each.name for each in (*targets, *self.forcing, *for_narrow.values, ERROR_FLOOR, MOST_NEGATIVE)}

        values, fixed = for_narrow.values | for_wide.values, set(system.fixed)
        self.constants = _where(values, lambda names: names <= fixed)
        self.for_each_point = _where(values, lambda names: not names <= fixed and names.isdisjoint(changing))
        self.until_restart = _where(values, lambda names: not names.isdisjoint(changing))


def _where(values: Mapping[Expr, Expr], test: Callable[[frozenset[str]], bool]) -> dict[Expr, Expr]:
    return {variable: value for variable, value in values.items() if test(value.names)}
