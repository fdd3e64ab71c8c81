"""The discrete adjoint of a run on a timetable: the derivatives of one cost with respect to all the parameters.

The forward sweep keeps the state before each step on a tape. The backward sweep takes the steps in reverse order, works
out their stages again, and goes back through them. So the derivatives are exactly those of the numbers that the forward
sweep gave, whatever its error, which is what optimisers and samplers need.

The cost may be any function of the series. Its derivatives by those are the *seeds*.
"""

import dataclasses
from collections.abc import Sequence

from kernels.ir.arithmetic import equal
from kernels.ir.program import INDEX, INTEGER_ARGUMENT, Type, Variable, array_argument
from kernels.ir.statements import Array, Assign, Barrier, CopyLanes, If, Statement, assign, assignments_in, for_range
from kernels.ir.variables import STEP, STOP, STOP_COUNT
from kernels.methods import FIXED_STEP
from kernels.methods.contract import FixedStepper, RightHandSide
from kernels.sensitivities.reverse import adjoint_of, reversed_assignment, reversed_stages
from kernels.sensitivities.timetable import NO_RULE, moving_registers
from kernels.system import System
from kernels.transforms.hoisting import Hoisting
from scenarios.language.expr import TIME, ZERO, Expr, as_expr, substitute, symbol
from scenarios.model.event_times import SINCE
from scenarios.model.rules import Rule

# The arguments that a `Timetable` gives.
SEGMENT_TIMES, SEGMENTS, SEGMENT_COUNT = Array("segment times"), Array("segments"), symbol("@segment count")
PIECE_TIMES, PIECES = Array("piece times"), Array("pieces")
# Those with a column for each point. The inputs are the swept parameters, and then the controls at each node in turn.
INPUTS, GRADIENT, TAPE, TAPE_ROWS = Array("inputs"), Array("gradient"), Array("tape"), symbol("@tape rows")
VALUES, SEEDS, COSTATES = Array("values"), Array("seeds"), Array("costates")  # by quantity and stop

_SEGMENT, _PIECE, _STEPS_DONE, _TOP = map(symbol, ("@segment", "@piece", "@steps done", "@top of the tape"))
_SEGMENTS_DONE, _PIECES_DONE = symbol("@segments done"), symbol("@pieces done")
_NODE_TIME, _PER_TIME = symbol("@node time"), symbol("@per time")  # the start of an interval, and 1 over its length
_RULE, _FIRST_PIECE, _LAST_PIECE, _INTERVAL = (SEGMENTS[_SEGMENT, column] for column in range(4))
_STEP_COUNT = PIECES[_PIECE, 0]


def _ends(control: str) -> tuple[Expr, Expr]:
    return symbol(f"@left {control}"), symbol(f"@right {control}")


def with_controls(system: System, controls: Sequence[str]) -> System:
    """Some swept parameters become lines between their values at the two ends of an interval."""
    share = (TIME - _NODE_TIME) * _PER_TIME
    lines = {name: left + (right - left) * share for name in controls for left, right in [_ends(name)]}
    return dataclasses.replace(
        system,
        rates=substitute(system.rates, lines),
        integrals=substitute(system.integrals, lines),
        series=substitute(system.series, lines),
        rules=tuple(Rule(rule.condition, substitute(rule.values, lines)) for rule in system.rules),
    )


class Sweeps:
    """The statements of both, for a tile whose `first` point is in that column, of `count`."""

    def __init__(self, system: System, controls: Sequence[str], first: Expr, count: Expr) -> None:
        self.first, self.count = first, count
        self.system = system = with_controls(system, controls)
        self.swept = [symbol(name) for name in system.swept if name not in controls]
        self.nodes = {
            end: len(self.swept) + (_INTERVAL + side) * len(controls) + place
            for place, name in enumerate(controls)
            for side, end in enumerate(_ends(name))
        }
        self.registers = list(map(symbol, moving_registers(system)))
        self.shared = [name for name in system.registers if symbol(name) not in self.registers]
        self.states = list(map(symbol, [*system.rates, *system.integrals]))
        self.remembered = [*self.states, *self.registers]
        self.saved = [symbol(f"@series {name}") for name in system.series]

        stepper = FIXED_STEP.stepper(RightHandSide(system.rates, system.integrals))
        assert isinstance(stepper, FixedStepper)
        *inner, last = assignments_in(stepper.stages({}, is_interpolated=False), is_narrow=True)
        stages = [assign(each.comment, each.values) for each in inner]
        stages.append(assign(last.comment, {state: last.values[state] for state in self.states}))
        saving = assign("Save", dict(zip(self.saved, system.series.values(), strict=True)))
        steady = {*system.fixed, *system.swept, *system.registers, SINCE.name, _NODE_TIME.name, _PER_TIME.name}
        hoisting = Hoisting([*stages, saving], "c", steady | {end.name for end in self.nodes})
        self.stages, self.saving = list(map(hoisting.cut, stages)), hoisting.cut(saving)
        self.coefficients = assign("Until the next event", hoisting.values)

        start = {**dict.fromkeys(system.integrals, ZERO), **system.initial, **system.registers}
        self.start = assign("Start", {each: start[each.name] for each in self.remembered})
        self.rules = [
            assign("A change", {x: rule.values[x.name] for x in self.remembered if x.name in rule.values})
            for rule in system.rules
        ]
        own = {each.name for each in (*self.swept, *self.nodes, *self.registers)}
        self.moving = [name for name, value in hoisting.values.items() if not value.names.isdisjoint(own)]
        self.active = dict.fromkeys([*self.remembered, *self.swept, *self.nodes, *self.moving, *self.saved])

    @property
    def varying(self) -> list[str]:
        """The variables that each point has for itself."""
        return [name for each in self.active for name in (each.name, adjoint_of(each).name)]

    @property
    def declared(self) -> dict[Expr | Array, Variable]:
        return {
            SEGMENT_TIMES: array_argument(0, 3 + len(self.shared)),
            SEGMENTS: array_argument(0, 4, type=Type.INTEGER),
            PIECE_TIMES: array_argument(0, 3),
            PIECES: array_argument(0, 2, type=Type.INTEGER),
            **dict.fromkeys([SEGMENT_COUNT, STOP_COUNT, TAPE_ROWS], INTEGER_ARGUMENT),
            **dict.fromkeys([INPUTS, TAPE], array_argument(0, self.count)),
            **dict.fromkeys([_SEGMENT, _PIECE, _TOP, STOP], INDEX),
        }

    def _loaded(self, array: Array, rows: dict[Expr, Expr]) -> list[Statement]:
        return [CopyLanes(variable, array[row, self.first]) for variable, row in rows.items()]

    def _stored(self, array: Array, rows: dict[Expr, Expr]) -> list[Statement]:
        return [CopyLanes(array[row, self.first], variable) for variable, row in rows.items()]

    def _push(self, variables: Sequence[Expr]) -> list[Statement]:
        return [*self._stored(TAPE, _rows(variables, _TOP)), assign("", {_TOP: _TOP + len(variables)})]

    def _pop(self, variables: Sequence[Expr]) -> list[Statement]:
        return [assign("", {_TOP: _TOP - len(variables)}), *self._loaded(TAPE, _rows(variables, _TOP))]

    def _enter(self, segment: Expr) -> list[Statement]:
        given = [SINCE, _NODE_TIME, _PER_TIME, *map(symbol, self.shared)]
        return [
            assign("", {_SEGMENT: segment}),
            assign("", {each: SEGMENT_TIMES[_SEGMENT, column] for column, each in enumerate(given)}),
            assign("", {TIME: SINCE}),
            *self._loaded(INPUTS, self.nodes),
        ]

    def forward(self) -> list[Statement]:
        """It gives VALUES, and the tape."""
        written = [CopyLanes(VALUES[row, STOP, self.first], each) for row, each in enumerate(self.saved)]
        step = [_clock(_STEPS_DONE), *self._push(self.states), *_apart(self.stages)]
        piece: list[Statement] = [assign("", {_PIECE: _PIECES_DONE}), for_range(_STEPS_DONE, 0, _STEP_COUNT, *step)]
        piece += _at_a_stop([self.saving, *written])
        segment = self._enter(_SEGMENTS_DONE)
        for place, rule in enumerate(self.rules):
            segment += [If("", equal(_RULE, place), [*self._push(list(rule.values)), rule])] if rule.values else []
        pieces = for_range(_PIECES_DONE, _FIRST_PIECE, _LAST_PIECE, *piece)
        segment.append(If("", equal(_RULE, NO_RULE), [self.coefficients, pieces]))
        return [
            *self._loaded(INPUTS, _rows(self.swept)),
            assign("", {_TOP: len(self.remembered)}),
            self.start,
            for_range(_SEGMENTS_DONE, 0, SEGMENT_COUNT, *segment),
            *self._stored(TAPE, _rows(self.remembered)),
        ]

    def backward(self) -> list[Statement]:
        """From the tape and SEEDS it gives COSTATES, and adds to a GRADIENT that starts at 0."""
        seeds = [CopyLanes(adjoint_of(each), SEEDS[row, STOP, self.first]) for row, each in enumerate(self.saved)]
        costates = [CopyLanes(COSTATES[row, STOP, self.first], adjoint_of(x)) for row, x in enumerate(self.states)]
        step = [_clock(_STEP_COUNT - 1 - _STEPS_DONE), *self._pop(self.states)]
        step += _apart(reversed_stages(self.stages, self.active))
        piece: list[Statement] = [assign("", {_PIECE: _LAST_PIECE - 1 - _PIECES_DONE})]
        piece += _at_a_stop([*seeds, self._back(self.saving), *costates])
        piece.append(for_range(_STEPS_DONE, 0, _STEP_COUNT, *step))
        node_adjoints = {adjoint_of(end): row for end, row in self.nodes.items()}
        segment = [*self._enter(SEGMENT_COUNT - 1 - _SEGMENTS_DONE), *self._loaded(GRADIENT, node_adjoints)]
        for place, rule in enumerate(self.rules):
            body = [*self._pop(list(rule.values)), self._back(rule)]
            segment += [If("", equal(_RULE, place), body)] if rule.values else []
        pieces = for_range(_PIECES_DONE, 0, _LAST_PIECE - _FIRST_PIECE, *piece)
        segment.append(If("", equal(_RULE, NO_RULE), [self.coefficients, pieces, self._back(self.coefficients)]))
        return [
            *self._loaded(INPUTS, _rows(self.swept)),
            *self._loaded(TAPE, _rows(self.remembered)),
            assign("", {_TOP: TAPE_ROWS, **dict.fromkeys(map(adjoint_of, self.active), 0)}),
            for_range(_SEGMENTS_DONE, 0, SEGMENT_COUNT, *segment, *self._stored(GRADIENT, node_adjoints)),
            self._back(self.start),
            *self._stored(GRADIENT, _rows(list(map(adjoint_of, self.swept)))),
        ]

    def _back(self, assignment: Assign) -> Assign:
        return reversed_assignment(assignment, self.active)

    def tape_rows(self, steps: int, rules: Sequence[int]) -> int:
        """The first hold the final state. `rules` are the places of those that apply, in turn."""
        return len(self.remembered) + steps * len(self.states) + sum(len(self.rules[k].values) for k in rules)


def _rows(variables: Sequence[Expr], first: Expr | int = 0) -> dict[Expr, Expr]:
    return {variable: as_expr(first) + place for place, variable in enumerate(variables)}


def _clock(turn: Expr) -> Assign:
    return assign("", {TIME: PIECE_TIMES[_PIECE, 0] + turn * PIECE_TIMES[_PIECE, 1], STEP: PIECE_TIMES[_PIECE, 1]})


def _at_a_stop(body: Sequence[Statement]) -> list[Statement]:
    return [assign("", {STOP: PIECES[_PIECE, 1], TIME: PIECE_TIMES[_PIECE, 2]}), If("", STOP >= 0, body)]


def _apart(stages: Sequence[Assign]) -> list[Statement]:
    return [each for stage in stages for each in (stage, Barrier())]
