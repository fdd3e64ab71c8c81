"""The past of a run with delays: a ring of polynomials, one for each step and each delayed quantity.

Before a step, the three pieces that it can reach are loaded into variables. A delayed value is then a plain expression
of t, so methods, switches and outputs treat it as they do any forcing.

A jump at one time returns a delay later as a kink, and again smoother after each further delay. The end of each piece
keeps the generation of any such breaking point, and steps end on the first few (Bellen and Zennaro 2003, chapter 4).

A step that is longer than a delay needs values from within itself. It takes X(t) - (P(t) - P(t - delay)), with the
last piece P carried on. That is exact for a delay of 0, and as stable as the equations without the delay.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from kernels.ir.arithmetic import fma, to_integer, weighted
from kernels.ir.program import INTEGER_ARGUMENT, Home, Variable
from kernels.ir.statements import Array, If, Statement, Values, While, assign, end_to_end
from kernels.ir.variables import NEXT_EVENT, RETURN_CODE, STEP, STOP_COUNT, STOPS
from kernels.system import ReturnCode, System
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    every,
    floor,
    larger,
    number,
    replace,
    smaller,
    some,
    symbol,
    walk,
    where,
)

RING, CAPACITY = Array("history"), symbol("@pieces kept")  # arguments
_TERMS, _WINDOW = 6, 3  # of a polynomial, and the pieces at hand
_NODES = -np.cos(np.arange(_TERMS) * math.pi / (_TERMS - 1))  # Chebyshev's, from -1 to 1
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES, increasing=True)).round(12)  # so that no library's rounding counts
_MIDDLE, _SCALE, _END, _GENERATION = _HEAD = range(4)  # the columns of a piece before its coefficients
_NEWEST, _PASSED = symbol("@newest piece"), symbol("@generation passed")
_MODEL_EVENT, _LIMIT = symbol("@next own event"), symbol("@reach of the past")
_NO_TIME = 1e-12 * STOPS[STOP_COUNT - 1]  # times that are nearer than this differ by rounding
_CARRIED_ON = 2  # times its own length, the furthest that a piece is used beyond its end
# After four generations a jump is in the fifth derivative. Many delays multiply them, so error control takes the rest.
_GENERATIONS = {4: 4, 8: 3, math.inf: 2}  # by the most delays


def piece_width(system: System) -> int:
    quantities = {delay.quantity for delay in system.delays}
    return len(_HEAD) + _TERMS * sum(map(system.sizes, quantities))


@dataclass(frozen=True)
class _Window:
    """The pieces that one length of delay has reached."""

    length: Expr
    name: str

    def variable(self, *parts: object) -> Expr:
        return symbol(" ".join([self.name, *map(str, parts)]))

    @property
    def first(self) -> Expr:
        """The number of its first piece. Piece 0 stands for all the time before the run."""
        return self.variable("first")

    @property
    def overlaps(self) -> Expr:
        """Whether the step in hand is longer than the delay."""
        return self.variable("overlaps")

    @property
    def is_none(self) -> Expr:
        return self.length <= 4 * _NO_TIME

    def at(self, quantity: int, time: Expr) -> Expr:
        value = ZERO
        for piece in range(_WINDOW):
            x, own = (time - self.variable(piece, "middle")) * self.variable(piece, "scale"), ZERO
            for term in reversed(range(_TERMS)):
                own = fma(own, x, self.variable(piece, quantity, term))
            value = apply("choose", time - self.variable(piece, "from"), own, value) if piece else own
        return value


class History:
    """`system` has each delayed value written in terms of the windows. With no delays, it adds no statements."""

    def __init__(self, system: System) -> None:
        lengths = dict.fromkeys(delay.length for delay in system.delays)
        self._windows = {length: _Window(length, f"@delay {count}") for count, length in enumerate(lengths, 1)}
        distinct = list(dict.fromkeys(delay.quantity for delay in system.delays))
        self._read = [(self._windows[each.length], distinct.index(each.quantity)) for each in system.delays]
        values: list[Expr] = []
        for delay, (window, quantity) in zip(system.delays, self._read, strict=True):
            [present] = _written_in([delay.quantity], values)
            values.append(_value(window, quantity, present, delay.history))
        self.system = system.changed(lambda exprs: _written_in(exprs, values)) if values else system
        self.quantities = _written_in(distinct, values)
        columns = end_to_end((system.sizes(x) for x in distinct for _ in range(_TERMS)), len(_HEAD))
        self._columns = [columns[first : first + _TERMS] for first in range(0, len(columns), _TERMS)]
        nested = sum(any(node.op == "lag" for node in walk([x])) for x in distinct)  # which hands on a jump as it is
        self._smooth = nested + next(count for most, count in _GENERATIONS.items() if len(lengths) <= most)
        ring = Variable(home=Home.WORKSPACE, shape=(CAPACITY, number(piece_width(system))))
        self.declared: dict[Expr | Array, Variable] = {RING: ring, CAPACITY: INTEGER_ARGUMENT} if values else {}

    def __bool__(self) -> bool:
        return bool(self._windows)

    def start(self) -> list[Statement]:
        if not self:
            return []
        values: Values = {_NEWEST: 0, **{window.first: 0 for window in self._windows.values()}}
        before = {RING[0, column]: 0 for column in _HEAD}
        return [assign("Before the run", {**values, **before}), *self._load(ZERO)]

    def after_restart(self) -> list[Statement]:
        return [assign("", {_MODEL_EVENT: NEXT_EVENT, NEXT_EVENT: smaller(NEXT_EVENT, _LIMIT)})] if self else []

    def aim(self) -> list[Statement]:
        """Once the step's length is known."""
        overlaps = {each.overlaps: each.length + _NO_TIME < STEP for each in self._windows.values()}
        return [assign("", overlaps)] if self else []

    def fit(self, along: Callable[[Expr, Expr], Expr], quantities: Sequence[Expr], reach: Expr) -> list[Statement]:
        """The polynomials of the step in hand, as far as it counts. `quantities` may have their switches frozen."""
        values = {}
        for place, quantity in enumerate(quantities):
            first, *others = (along(quantity, reach * ((1 + node) / 2)) for node in _NODES.tolist())
            for term, row in enumerate(_TO_COEFFICIENTS):
                values[_new(place, term)] = weighted(row[1:], (x - first for x in others), ZERO if term else first)
        return [assign("The step's polynomials", values)] if self else []

    def errors(self, end: Expr, floor_of_errors: Expr) -> list[Expr]:
        """After `fit`, relative ones: of each polynomial, by its last term, and of carrying the one before on."""
        errors = []
        for window, quantity in dict.fromkeys(self._read):
            terms = [_new(quantity, term) for term in range(_TERMS)]
            missed = abs(weighted([1] * _TERMS, terms) - window.at(quantity, end))
            carried = where(window.overlaps * (1 - window.is_none), missed * smaller(ONE, 5 * window.length / STEP), 0)
            size = abs(terms[0]) + abs(terms[1]) + abs(terms[2]) + floor_of_errors
            errors.append(self.system.sizes.highest((abs(terms[-1]) / 16 + carried) / size))
        return errors

    def record(self, is_accepted: Expr, start: Expr, end: Expr, was_cut: Expr) -> list[Statement]:
        """Keep the step, move the windows on, and say where the next step must end."""
        if not self:
            return []
        piece = {_MIDDLE: 0.5 * (start + end), _SCALE: 2 / (end - start), _END: end, _GENERATION: number(self._smooth)}
        written = {_cell(_NEWEST, column): value for column, value in piece.items()}
        for quantity, columns in enumerate(self._columns):
            written |= {_cell(_NEWEST, column): _new(quantity, term) for term, column in enumerate(columns)}
        has_jumped = some([was_cut, end >= _MODEL_EVENT])
        generation = where(has_jumped, 0, smaller(_cell(_NEWEST, _GENERATION), _PASSED + 1))
        oldest = reduce(smaller, (window.first for window in self._windows.values()))
        is_full = every([_NEWEST - oldest >= CAPACITY - 1, RETURN_CODE < ReturnCode.STUCK])
        must_restart = some([has_jumped, self._smooth > _PASSED])
        body: list[Statement] = [
            If("", end - start > _NO_TIME, [assign("", {_NEWEST: _NEWEST + 1}), assign("", written)]),
            assign("", {_PASSED: self._smooth}),
            *(self._move_on(window, end) for window in self._windows.values()),
            assign("", {_cell(_NEWEST, _GENERATION): generation}),
            assign("", {RETURN_CODE: where(is_full, ReturnCode.OUT_OF_MEMORY, RETURN_CODE)}),
            *self._load(end),
            assign("", {NEXT_EVENT: where(must_restart, end, smaller(_MODEL_EVENT, _LIMIT))}),
        ]
        return [If("Keep the step for the delays", is_accepted, body)]

    def _move_on(self, window: _Window, now: Expr) -> Statement:
        is_over = _cell(window.first, _END) + window.length <= now + _NO_TIME
        passed = where(window.is_none, _PASSED, smaller(_PASSED, _cell(window.first, _GENERATION)))
        move = assign("", {window.first: window.first + 1, _PASSED: passed})
        return While("", every([window.first < _NEWEST, some([window.is_none, is_over])]), [move])

    def _load(self, now: Expr) -> list[Statement]:
        """No step may see past a breaking point, or past the pieces at hand."""
        values, limit = dict[Expr, Expr](), number(math.inf)
        for window in self._windows.values():
            reach, is_open = ZERO, ONE
            for piece in range(_WINDOW):
                place = smaller(window.first + piece, _NEWEST)
                middle, scale, end, generation = (_cell(place, column) for column in _HEAD)
                values |= {window.variable(piece, "middle"): middle, window.variable(piece, "scale"): scale}
                values |= {window.variable(piece, "from"): where(is_open, reach, math.inf)} if piece else {}
                for quantity in (quantity for own, quantity in self._read if own is window):
                    columns = enumerate(self._columns[quantity])
                    values |= {window.variable(piece, quantity, term): _cell(place, x) for term, x in columns}
                is_smooth = every([is_open, generation >= self._smooth])
                carried = larger(end, end + 2 * _CARRIED_ON / scale - window.length)
                reach = where(is_open, where(every([is_smooth, place >= _NEWEST]), carried, end), reach)
                is_open = every([is_smooth, place < _NEWEST])
            values[window.overlaps] = ZERO
            limit = where(window.is_none, limit, smaller(limit, reach + window.length))
        values[_LIMIT] = where(RETURN_CODE < ReturnCode.STUCK, larger(limit, now + 2 * _NO_TIME), math.inf)
        return [assign("Load the past", values)]


def _cell(piece: Expr, column: int | range) -> Expr:
    return RING[to_integer(piece - CAPACITY * floor(piece / CAPACITY)), column]


def _new(quantity: int, term: int) -> Expr:
    return symbol(f"@coefficient {term} of delayed quantity {quantity + 1}")


def _value(window: _Window, quantity: int, present: Expr, history: Expr) -> Expr:
    past = window.at(quantity, TIME - window.length)
    within = where(window.overlaps, present - (window.at(quantity, TIME) - past), past)
    without = where(window.length >= 0, present, math.nan)
    return where(window.is_none, without, where(window.first > 0, within, history))


def _written_in(exprs: Sequence[Expr], values: Sequence[Expr]) -> list[Expr]:
    lags = (node for node in walk(exprs, lambda node: node.op == "lag") if node.op == "lag")
    return replace(exprs, {node: values[int(node.args[1].value)] for node in lags})
