"""What a kernel integrates, and what it hands back."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Protocol

import numpy as np

from kernels.ir.statements import Place, count_of, end_to_end
from kernels.ir.variables import REPORT, RUN
from kernels.methods import FIXED_STEP
from kernels.methods.contract import Method
from kernels.transforms.tables import Tables
from scenarios.language.arrays import UNROLLED, Sizes, inferred, take
from scenarios.language.expr import ONE, TIME, ZERO, Expr, every, lookup, names_in, symbol, walk, where
from scenarios.model.event_times import SINCE
from scenarios.model.rules import Rule
from scenarios.scenario.grid import Points

_REPORT_ROWS = len(REPORT)
_DRAW = 250  # operations


class ReturnCode(IntEnum):
    """What a kernel met at one point. From STUCK on, the run did not reach its end."""

    SUCCESS = 0
    TROUGH = 1  # RK4 followed the infected back from below the error floor
    UNDERFLOW = 2  # under RK4 they underflowed, and they could have grown again
    GRAZE = 3  # a trigger was only just met, or only just missed, which magnifies errors
    STUCK = 4  # the step shrank to nothing
    EXHAUSTED = 5  # the steps allowed ran out
    CHATTER = 6  # switches flipped without end
    STIFF = 7  # a fast rate kept an explicit method's steps too short
    NEGATIVE_RATE = 8  # of a random flow
    NEGATIVE_COUNT = 9  # a change took more than there were
    OUT_OF_MEMORY = 10  # more steps lie within a delay than there was room for


@dataclass(frozen=True)
class Delay:
    quantity: Expr
    length: Expr
    history: Expr  # the delayed value, for as long as t is less than the length


@dataclass(frozen=True)
class Source:
    """A state that each event of a flow takes from."""

    name: str
    size: int
    multiple: int
    entries: Expr  # indices: the state's entry, for each of the flow's


@dataclass(frozen=True)
class RandomFlow:
    rate: Expr  # of its events
    size: int
    sources: tuple[Source, ...]

    @property
    def is_possible(self) -> Expr:
        """Whether its sources have enough for an event."""
        return every(take(symbol(x.name), x.entries.data, x.size) > x.multiple - 1 for x in self.sources)

    @property
    def possible_rate(self) -> Expr:
        return where(self.is_possible, self.rate, 0)


@dataclass(frozen=True, eq=False)
class System:
    """An initial-value problem over many points. Expressions name parameters, states, registers, `t` and `SINCE`."""

    rates: Mapping[str, Expr]
    initial: Mapping[str, Expr]
    fixed: tuple[str, ...]  # parameters passed as scalars
    swept: tuple[str, ...]  # parameters with a value for each point
    integrals: Mapping[str, Expr] = field(default_factory=dict)  # further states, from 0, that feed nothing back
    events: tuple[Expr, ...] = ()  # times at which SINCE moves on
    registers: Mapping[str, Expr] = field(default_factory=dict)  # with their starting values. Only rules change them.
    rules: tuple[Rule, ...] = ()  # tried at the start, at events, and where one of `watched` flips
    watched: tuple[Expr, ...] = ()
    repeats: bool = False  # some events come again and again
    series: Mapping[str, Expr] = field(default_factory=dict)  # recorded at every stop
    peaks: Mapping[str, Expr] = field(default_factory=dict)
    finals: Mapping[str, Expr] = field(default_factory=dict)
    maxima_of: Expr | None = None  # the quantity whose recent maxima are noted
    notes: tuple[Expr, ...] = ()  # further finals, which are not subject to the tolerance
    nonnegative: tuple[str, ...] = ()
    infected: tuple[str, ...] | None = None  # where to look for troughs: if empty, everywhere, and if None, nowhere
    relative: tuple[str, ...] = ()  # states whose error is relative however small they are
    magnified: tuple[str, ...] = ()  # names whose true values count however deep a trough is
    saves_often: bool = False  # a step is likely to hold many stops, which changes no result
    estimates_error: bool = True  # a fixed step reports its largest local error
    precision: str = "float64"  # only a fixed step has another
    method: Method = FIXED_STEP
    system_math: bool = False  # exp and the like from the system's library, one lane at a time
    lengths: Mapping[str, int] = field(default_factory=dict)  # of each state and parameter, if the model is looped
    # Of each state, final or series that is a derivative, the name of its quantity, beside which its error counts.
    derivatives: Mapping[str, str] = field(default_factory=dict)
    flows: tuple[RandomFlow, ...] = ()  # of a random run
    effects: Mapping[str, Expr] = field(default_factory=dict)  # what they add to states, by `events_of` each flow
    counts: tuple[str, ...] = ()  # the states that they move, which stay whole
    delays: tuple[Delay, ...] = ()  # a `lag` in any expression has the place of its own in place of its length

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for two systems that have the same kernel, since equal expressions are one object."""

        def hashable(value: object) -> object:
            if isinstance(value, Mapping):
                return tuple(value.items())
            if isinstance(value, Rule):
                return value.condition, hashable(value.values)
            return tuple(map(hashable, value)) if isinstance(value, tuple) else value

        return tuple(hashable(getattr(self, each.name)) for each in fields(self))

    def changed(self, change: Callable[[list[Expr]], list[Expr]]) -> System:
        """With a change made to all the expressions that move in the course of a run."""

        def in_table(table: Mapping[str, Expr]) -> dict[str, Expr]:
            return dict(zip(table, change(list(table.values())), strict=True))

        return replace(
            self,
            rates=in_table(self.rates),
            integrals=in_table(self.integrals),
            series=in_table(self.series),
            peaks=in_table(self.peaks),
            finals=in_table(self.finals),
            watched=tuple(change(list(self.watched))),
            rules=tuple(Rule(change([rule.condition])[0], in_table(rule.values)) for rule in self.rules),
        )

    @cached_property
    def sizes(self) -> Sizes:
        """An integral or a register is as large as what it is made of."""
        given = [*self.integrals.items(), *self.registers.items()]
        given += (
            (name, where(rule.condition, x, symbol(name))) for rule in self.rules for name, x in rule.values.items()
        )
        return inferred(self.lengths, given) if self.lengths else UNROLLED

    @cached_property
    def places(self) -> dict[str, Place]:
        """Of each state and integral among them all."""
        names = [*self.rates, *self.integrals]
        return dict(zip(names, end_to_end(self.sizes(symbol(name)) for name in names), strict=True))

    @cached_property
    def state_count(self) -> int:
        """With the integrals."""
        return sum(map(count_of, self.places.values()))

    @cached_property
    def model_rows(self) -> int:
        return sum(count_of(self.places[name]) for name in self.rates)

    @cached_property
    def operations(self) -> int:
        """Roughly, the arithmetic in one step of one point."""
        rates = [*self.rates.values(), *self.integrals.values(), *(flow.rate for flow in self.flows)]
        return 3 * self.sizes.operations(walk(rates)) + 8 * self.model_rows + _DRAW * self.flow_count

    @property
    def is_random(self) -> bool:
        return RUN.name in self.swept

    @property
    def flow_count(self) -> int:
        return sum(flow.size for flow in self.flows)

    @property
    def continuous(self) -> dict[str, Expr]:
        """The rates of the states that move between a random run's events."""
        return {name: rate for name, rate in self.rates.items() if rate is not ZERO}

    @property
    def source_names(self) -> list[str]:
        return list(dict.fromkeys(source.name for flow in self.flows for source in flow.sources))

    def sources_of(self, flow: Expr) -> list[tuple[Expr, Expr]]:
        """By the place of an entry among all the flows', the place of each source among the states, and its multiple.

        A flow with fewer sources than another has the place past the last state for the rest.
        """
        width = max(1, *(len(each.sources) for each in self.flows))
        rows, multiples = np.full((width, self.flow_count), self.state_count), np.ones((width, self.flow_count))
        for each, place in zip(self.flows, end_to_end(each.size for each in self.flows), strict=True):
            for rank, source in enumerate(each.sources):
                rows[rank, np.atleast_1d(place)] = np.atleast_1d(self.places[source.name])[source.entries.data]
                multiples[rank, np.atleast_1d(place)] = source.multiple
        return [
            (lookup(row, flow), ONE if (multiple == 1).all() else lookup(multiple, flow))
            for row, multiple in zip(rows, multiples, strict=True)
        ]

    @property
    def has_events(self) -> bool:
        return bool(self.events or self.rules or self.delays)

    @property
    def can_fire_again(self) -> bool:
        """Whether a trigger could be undone, by another or after a time, and so come again."""
        is_timed_by_rules = not names_in(self.events).isdisjoint(self.registers)
        return len(self.watched) > 1 or (bool(self.watched) and is_timed_by_rules)

    @property
    def shares_events(self) -> bool:
        """Whether all points have their events at the same times, as with inputs."""
        are_known = bool(self.events) and not (self.rules or self.delays)
        return are_known and names_in(self.events) <= {*self.fixed, SINCE.name}

    @cached_property
    def tables(self) -> Tables:
        exprs = [*self.events, *(rule.condition for rule in self.rules)]
        for named in (
            self.rates,
            self.integrals,
            self.series,
            self.peaks,
            self.finals,
            self.effects,
            *(r.values for r in self.rules),
        ):
            exprs += named.values()
        exprs += (flow.rate for flow in self.flows)
        exprs += (expr for delay in self.delays for expr in (delay.quantity, delay.history))
        exprs += (table for source in (self.sources_of(TIME) if self.flows else ()) for table in source)
        return Tables([*exprs, *self.notes, *self.watched, *filter(None, [self.maxima_of])])

    @cached_property
    def summary_places(self) -> list[Place]:
        """Of the final states, other finals, peaks, their times, notes and the report."""
        peaks = self.peaks.values()
        exprs = [*map(symbol, self.rates), *self.finals.values(), *peaks, *peaks, *self.notes, *REPORT]
        return end_to_end(map(self.sizes, exprs))

    @cached_property
    def rows(self) -> dict[tuple[str, str], Place]:
        """The place of each summary, by its kind and its quantity."""
        finals = [("final", name) for name in (*self.rates, *self.finals)]
        peaks = [(kind, name) for kind in ("peak", "peak_time") for name in self.peaks]
        return dict(zip([*finals, *peaks], self.summary_places, strict=False))

    @cached_property
    def summary_rows(self) -> int:
        return sum(map(count_of, self.summary_places))

    @cached_property
    def peak_rows(self) -> int:
        return sum(map(self.sizes, self.peaks.values()))

    @cached_property
    def series_places(self) -> dict[str, Place]:
        return dict(zip(self.series, end_to_end(map(self.sizes, self.series.values())), strict=True))

    @cached_property
    def series_rows(self) -> int:
        return sum(map(count_of, self.series_places.values()))

    @cached_property
    def rows_differentiated(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row of the summaries, and then of the series, that of which it is a derivative, or else itself."""
        finals = {name: place for (kind, name), place in self.rows.items() if kind == "final"}
        found = np.arange(self.summary_rows), np.arange(self.series_rows)
        for rows, places in zip(found, (finals, self.series_places), strict=True):
            for name in places.keys() & self.derivatives.keys():
                rows[_index(places[name])] = np.resize(places[self.derivatives[name]], np.shape(places[name]))
        return found


@dataclass(frozen=True, eq=False)
class Schedule:
    """Times to stop and record at, from 0, and the number of equal steps that leads to each.

    Events cut steps into pieces, and every piece is taken in `parts` equal parts. So doubling `parts` halves every
    step, even one between two close events, which doubling `steps` would leave as it was.
    """

    stops: np.ndarray
    steps: np.ndarray
    parts: int = 1
    estimates_all: bool = False  # every step estimates its error, and not just a sample of them
    method: Method = FIXED_STEP
    pieces: int = 0  # of the past that a point has room for

    @classmethod
    def through(cls, stops: np.ndarray, longest_step: float | np.ndarray) -> Schedule:
        """With one longest step, or one for each stop."""
        # The margin keeps 1.1 / 0.1 = 11.000000000000002 at 11 steps.
        return cls(stops, np.ceil(np.diff(stops, prepend=0) / longest_step * (1 - 1e-9)).astype(np.int64))

    @property
    def settings(self) -> list[float]:
        return []

    def halved(self) -> Schedule:
        return replace(self, parts=2 * self.parts)

    @property
    def total(self) -> int:
        return int(self.steps.sum()) * self.parts

    @property
    def step(self) -> float:
        """The longest step taken."""
        return float(f"{np.max(np.diff(self.stops) / self.steps[1:]) / self.parts:.12g}")


@dataclass(frozen=True, eq=False)
class Control:
    """What an adaptive method is asked for. The `stops` are the times to record, from 0 to the end."""

    method: Method
    stops: np.ndarray
    tolerance: float  # of the error in one step
    most_steps: int
    patience: float = math.inf  # the steps still to go at which an explicit method gives up on a stiff point
    pieces: int = 0

    @property
    def settings(self) -> list[float]:
        return [self.tolerance, float(self.stops[-1]), float(self.most_steps), self.patience]


@dataclass(frozen=True, eq=False)
class Solution:
    """The kernel's two output arrays, with the rows of `summaries` named."""

    system: System
    series: np.ndarray  # quantity, point, stop
    summaries: np.ndarray  # row, point

    @classmethod
    def empty(cls, system: System, count: int, stops: int) -> Solution:
        series = np.empty((system.series_rows, count, stops), system.precision)
        return cls(system, series, np.empty((system.summary_rows, count)))

    @classmethod
    def joined(cls, parts: Sequence[Solution]) -> Solution:
        series = np.concatenate([part.series for part in parts], axis=1)
        return cls(parts[0].system, series, np.hstack([part.summaries for part in parts]))

    @property
    def values(self) -> np.ndarray:
        """The rows that are subject to the tolerance: final states, other finals, and peaks."""
        return self.summaries[: -_REPORT_ROWS - len(self.system.notes) - self.system.peak_rows]

    @property
    def notes(self) -> np.ndarray:
        return self.summaries[-_REPORT_ROWS - len(self.system.notes) : -_REPORT_ROWS]

    @property
    def states(self) -> np.ndarray:
        return self.summaries[: self.system.model_rows]

    @property
    def most_negative(self) -> np.ndarray:
        """Of the values that the non-negative states took, or 0."""
        return self.summaries[-4]

    @property
    def difficulty(self) -> np.ndarray:
        """What shows that a point is harder than its pilot: `max_local_error` or `n_steps`, as the method has it."""
        return self.summaries[-3]

    max_local_error = difficulty  # of a fixed step, relative to the state
    n_steps = difficulty  # that an adaptive method tried

    @property
    def floor(self) -> np.ndarray:
        """The size below which errors count as absolute."""
        return self.summaries[-2]

    @property
    def return_code(self) -> np.ndarray:
        return self.summaries[-1]

    @property
    def succeeded(self) -> np.ndarray:
        """Whether each point reached the end with finite states."""
        return np.asarray(np.isfinite(self.states).all(axis=0) & (self.return_code < ReturnCode.STUCK))

    def summary(self, kind: str, name: str) -> np.ndarray:
        """Of an array, with a row for each entry."""
        return self.summaries[_index(self.system.rows[kind, name])]

    def recorded(self, name: str) -> np.ndarray:
        return self.series[_index(self.system.series_places[name])]

    def take(self, places: np.ndarray) -> Solution:
        return Solution(self.system, self.series[:, places], self.summaries[:, places])

    def put(self, places: np.ndarray, other: Solution) -> None:
        self.summaries[:, places] = other.summaries
        if len(self.series):  # without any, a graded schedule has stops of its own
            self.series[:, places] = other.series


def _index(place: Place) -> int | slice:
    return slice(place.start, place.stop) if isinstance(place, range) else place


class Integrator(Protocol):
    def __call__(self, values: np.ndarray, points: Points, timing: Schedule | Control) -> Solution: ...
