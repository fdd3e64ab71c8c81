"""All that happens in a run, worked out beforehand, for a system whose events come at the same times at every point."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernels.system import System
from scenarios.language.expr import TIME, Expr, dependents, evaluator, names_in
from scenarios.language.operations import JUMPS
from scenarios.model.event_times import SINCE

NO_RULE = NO_STOP = -1
_MOST_OPERATIONS = 12_000  # of a step. The code is written out, and this much takes a quarter of a minute to compile.
MOST_EVENTS = 100_000  # with each rule that applies counted as one


def _given_values(system: System) -> list[tuple[str, Expr]]:
    """Each that a register starts with, or that a rule gives a name."""
    return [*system.registers.items(), *(item for rule in system.rules for item in rule.values.items())]


def moving_registers(system: System) -> list[str]:
    """Those whose values differ between points."""
    given, moving = _given_values(system), {*system.swept, *system.rates}
    while found := {name for name, value in given if name not in moving and not value.names.isdisjoint(moving)}:
        moving |= found
    return [name for name in system.registers if name in moving]


def timing_names(system: System) -> set[str]:
    """All that decides when an event comes, or whether a rule applies."""
    given = _given_values(system)
    names = set(names_in([*system.events, *(rule.condition for rule in system.rules)]))
    while found := names_in(value for name, value in given if name in names and name in system.registers) - names:
        names |= found
    return names


def obstacle(system: System) -> str | None:
    """What keeps a system from having a timetable, in a user's words."""
    if system.lengths or system.operations > _MOST_OPERATIONS:
        return "a model this large"
    if system.watched:
        return "a trigger or a first time"
    if not timing_names(system).isdisjoint([*system.swept, *system.rates]):
        return "a change or a switch whose time moves"
    exprs = [*system.rates.values(), *system.integrals.values()]
    if any(node.op in JUMPS - {"eq"} for node in dependents(exprs, [*system.rates, TIME.name])):
        return "a rate that jumps at a time which is not known ahead"
    return None


@dataclass(frozen=True)
class Moment:
    """A rule that applies at some time, or else the start of a stretch without events."""

    time: float
    rule: int
    registers: list[float]  # those that all points share


def moments_of(system: System, fixed: Mapping[str, float], end: float) -> list[Moment] | None:
    """None if they are too many."""
    moments = list(itertools.islice(_moments(system, fixed, end), MOST_EVENTS + 1))
    return moments if len(moments) <= MOST_EVENTS else None


def _moments(system: System, fixed: Mapping[str, float], end: float) -> Iterator[Moment]:
    """The rules are tried as a kernel tries them: see `events/rules.py`."""
    moving = moving_registers(system)
    shared = [name for name in system.registers if name not in moving]
    values = {name: float(x) for name, x in fixed.items()} | {TIME.name: 0.0, SINCE.name: 0.0}
    values |= zip(shared, evaluator([system.registers[name] for name in shared])(values).tolist(), strict=True)
    rules = []
    for rule in system.rules:
        own = [name for name in rule.values if name in shared]
        rules.append((evaluator([rule.condition]), own, evaluator([rule.values[name] for name in own])))
    events, now = evaluator(system.events), 0.0
    while now <= end:
        values |= {TIME.name: now, SINCE.name: now}
        has_applied = True
        while has_applied:
            has_applied = False
            for place, (condition, own, new) in enumerate(rules):
                if condition(values)[0] > 0:
                    yield Moment(now, place, [values[name] for name in shared])
                    values |= zip(own, new(values).tolist(), strict=True)
                    has_applied = True
        yield Moment(now, NO_RULE, [values[name] for name in shared])
        now = min((time for time in events(values).tolist() if time > now), default=math.inf)


@dataclass(frozen=True, eq=False)
class Timetable:
    """The run as segments, each of which is a rule or has some pieces. A piece is equal steps and then perhaps a stop.

    The `mesh` has the times between which a control is linear. It ends segments as events do.
    """

    moments: list[Moment]
    stops: np.ndarray
    mesh: np.ndarray
    longest_step: float
    parts: int = 1  # into which each step is cut. Doubling it halves even the shortest.

    @cached_property
    def _stretches(self) -> tuple[np.ndarray, np.ndarray]:
        """When each segment that has pieces starts, and the place of its moment."""
        places = np.flatnonzero([each.rule == NO_RULE for each in self.moments])
        times = np.array([self.moments[place].time for place in places])
        starts = np.union1d(times, self.mesh[:-1])
        return starts, places[np.searchsorted(times, starts, "right") - 1]

    @cached_property
    def pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each its start, step and end, its count of steps and its stop, and the stretch that it is in."""
        starts = self._stretches[0]
        edges = np.union1d(starts, self.stops)
        # A stop at the time of an event comes after it, in a piece without steps.
        first, last = np.append(starts, edges[:-1]), np.append(starts, edges[1:])
        is_stop = np.isin(last, self.stops) & ((first == last) | ~np.isin(last, starts))
        order = np.lexsort([last, first])
        order = order[(is_stop | (first < last))[order]]
        first, last, is_stop = first[order], last[order], is_stop[order]
        counts = np.ceil((last - first) / self.longest_step * (1 - 1e-9)) * self.parts
        times = np.column_stack([first, (last - first) / np.maximum(counts, 1), last])
        places = np.column_stack([counts, np.where(is_stop, np.searchsorted(self.stops, last), NO_STOP)])
        return times, places.astype(np.int64), np.searchsorted(starts, first, "right") - 1

    @cached_property
    def segments(self) -> tuple[np.ndarray, np.ndarray]:
        """For each its event's time, its interval of the mesh and its registers; and its rule, pieces and interval."""
        starts, of_moment = self._stretches
        rules = np.flatnonzero([each.rule != NO_RULE for each in self.moments])
        bounds = np.searchsorted(self.pieces[2], np.arange(len(starts) + 1))
        places = np.append(of_moment, rules)
        order = np.argsort(places, kind="stable")
        moments = [self.moments[place] for place in places[order]]
        times = np.append(starts, [self.moments[place].time for place in rules])[order]
        first, last = (np.append(x, np.zeros(len(rules)))[order] for x in (bounds[:-1], bounds[1:]))
        interval = np.minimum(np.searchsorted(self.mesh, times, "right"), len(self.mesh) - 1) - 1
        registers = np.reshape([each.registers for each in moments], (len(moments), -1))
        since, applied = np.transpose([(each.time, each.rule) for each in moments])
        reals = np.column_stack([since, self.mesh[interval], 1 / np.diff(self.mesh)[interval], registers])
        return reals, np.column_stack([applied, first, last, interval]).astype(np.int64)

    @cached_property
    def steps(self) -> int:
        return int(self.pieces[1][:, 0].sum())
