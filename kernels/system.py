"""What a kernel integrates, and what it hands back."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import IntEnum
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from kernels.phases import tables_in
from scenarios.language.expr import Expr, names_in, walk
from scenarios.model.clock import SINCE
from scenarios.model.rules import Rule
from scenarios.scenario.grid import Points

_REPORT_ROWS = 4


class Trouble(IntEnum):
    """What a kernel met in one set."""

    NONE = 0
    TROUGH = 1  # RK4 followed the infected back from below the error floor
    UNDERFLOW = 2  # RK4 lost them, and they could have grown again
    GRAZE = 3  # a trigger was only just met, or only just missed, which magnifies errors
    STUCK = 4  # the step shrank to nothing
    EXHAUSTED = 5  # the steps allowed ran out
    CHATTER = 6  # switches flipped without end
    STIFF = 7  # a fast rate kept an explicit method's steps too short


@dataclass(frozen=True, eq=False)
class System:
    """An initial-value problem over many sets. Expressions name parameters, states, registers, `t` and `SINCE`."""

    rates: Mapping[str, Expr]
    initial: Mapping[str, Expr]
    fixed: tuple[str, ...]  # parameters passed as scalars
    swept: tuple[str, ...]  # parameters with a value for each set
    integrals: Mapping[str, Expr] = field(default_factory=dict)  # further states, from 0, that feed nothing back
    events: tuple[Expr, ...] = ()  # times at which SINCE moves on
    registers: Mapping[str, Expr] = field(default_factory=dict)  # with their starting values. Only rules change them.
    rules: tuple[Rule, ...] = ()  # tried at the start, at events, and where one of `watched` flips
    watched: tuple[Expr, ...] = ()
    repeats: bool = False  # some events come again and again
    series: Mapping[str, Expr] = field(default_factory=dict)  # recorded at every stop
    peaks: Mapping[str, Expr] = field(default_factory=dict)
    finals: Mapping[str, Expr] = field(default_factory=dict)
    tops: Expr | None = None  # the quantity whose last tops are noted
    notes: tuple[Expr, ...] = ()  # further finals, which are not subject to the tolerance
    nonnegative: tuple[str, ...] = ()
    infected: tuple[str, ...] | None = None  # where to look for troughs: if empty, everywhere, and if None, nowhere
    relative: tuple[str, ...] = ()  # states whose error is relative however small they are
    audited: bool = True
    precision: str = "float64"  # only RK4 has another
    method: str = "rk4"  # or "dopri5", "dop853" or "rodas5p"
    system_math: bool = False  # exp and the like from the system's library, one lane at a time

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

    @cached_property
    def operations(self) -> int:
        """Roughly, the arithmetic in one step of one set."""
        return 3 * len(walk([*self.rates.values(), *self.integrals.values()])) + 8 * len(self.rates)

    @property
    def has_events(self) -> bool:
        return bool(self.events or self.rules)

    @property
    def shares_events(self) -> bool:
        """Whether all sets have their events at the same times, as with inputs."""
        return bool(self.events) and not self.rules and names_in(self.events) <= {*self.fixed, SINCE.name}

    @cached_property
    def tables(self) -> dict[Expr, int]:
        """Where each table starts among the values that follow the fixed parameters."""
        tables = (
            self.rates,
            self.integrals,
            self.series,
            self.peaks,
            self.finals,
            *(rule.values for rule in self.rules),
        )
        roots = [
            *self.events,
            *(rule.condition for rule in self.rules),
            *(x for exprs in tables for x in exprs.values()),
        ]
        return tables_in(roots)

    @cached_property
    def table_values(self) -> np.ndarray:
        return np.concatenate([[], *(table.data for table in self.tables)])

    @cached_property
    def rows(self) -> dict[tuple[str, str], int]:
        """The place of each summary, by its kind and its quantity."""
        finals = [("final", name) for name in (*self.rates, *self.finals)]
        peaks = [(kind, name) for kind in ("peak", "peak_time") for name in self.peaks]
        return {key: row for row, key in enumerate([*finals, *peaks])}

    @property
    def summary_rows(self) -> int:
        return len(self.rates) + len(self.finals) + 2 * len(self.peaks) + len(self.notes) + _REPORT_ROWS


@dataclass(frozen=True, eq=False)
class Schedule:
    """Times to stop and record at, from 0, and the number of equal steps that leads to each.

    Events cut steps into pieces, and every piece is taken in `parts` equal parts. So doubling `parts` halves every
    step, even one between two close events, which doubling `steps` would leave as it was.
    """

    stops: np.ndarray
    steps: np.ndarray
    parts: int = 1

    method: ClassVar[str] = "rk4"

    @classmethod
    def through(cls, stops: np.ndarray, longest_step: float | np.ndarray) -> Schedule:
        """With one longest step, or one for each stop."""
        # The margin keeps 1.1 / 0.1 = 11.000000000000002 at 11 steps.
        return cls(stops, np.ceil(np.diff(stops, prepend=0) / longest_step * (1 - 1e-9)).astype(np.int64))

    def halved(self) -> Schedule:
        return Schedule(self.stops, self.steps, 2 * self.parts)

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

    method: str
    stops: np.ndarray
    tolerance: float  # of the error in one step
    most_steps: int
    patience: float = math.inf  # the steps still to go at which an explicit method gives up on a stiff set

    @property
    def settings(self) -> list[float]:
        return [self.tolerance, float(self.stops[-1]), float(self.most_steps), self.patience]


@dataclass(frozen=True, eq=False)
class Solution:
    """The kernel's two output arrays, with the rows of `summaries` named."""

    system: System
    series: np.ndarray  # quantity, set, stop
    summaries: np.ndarray  # row, set

    @classmethod
    def empty(cls, system: System, count: int, stops: int) -> Solution:
        series = np.empty((len(system.series), count, stops), system.precision)
        return cls(system, series, np.empty((system.summary_rows, count)))

    @classmethod
    def joined(cls, parts: Sequence[Solution]) -> Solution:
        series = np.concatenate([part.series for part in parts], axis=1)
        return cls(parts[0].system, series, np.hstack([part.summaries for part in parts]))

    @property
    def values(self) -> np.ndarray:
        """The rows that are subject to the tolerance: final states, other finals, and peaks."""
        return self.summaries[: -_REPORT_ROWS - len(self.system.notes) - len(self.system.peaks)]

    @property
    def notes(self) -> np.ndarray:
        return self.summaries[-_REPORT_ROWS - len(self.system.notes) : -_REPORT_ROWS]

    @property
    def states(self) -> np.ndarray:
        return self.summaries[: len(self.system.rates)]

    @property
    def lowest(self) -> np.ndarray:
        """The lowest value that any non-negative state took, if below 0."""
        return self.summaries[-4]

    @property
    def roughness(self) -> np.ndarray:
        """How hard the set was: RK4's largest relative local error, or the steps that an adaptive method tried."""
        return self.summaries[-3]

    @property
    def floor(self) -> np.ndarray:
        return self.summaries[-2]

    @property
    def trouble(self) -> np.ndarray:
        return self.summaries[-1]

    def summary(self, kind: str, name: str) -> np.ndarray:
        return self.summaries[self.system.rows[kind, name]]

    def take(self, sets: np.ndarray) -> Solution:
        return Solution(self.system, self.series[:, sets], self.summaries[:, sets])

    def put(self, sets: np.ndarray, other: Solution) -> None:
        self.summaries[:, sets] = other.summaries
        if len(self.series):  # without any, a graded schedule has stops of its own
            self.series[:, sets] = other.series


class Integrator(Protocol):
    def __call__(self, values: np.ndarray, points: Points, timing: Schedule | Control) -> Solution: ...
