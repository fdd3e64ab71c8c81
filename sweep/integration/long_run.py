"""What becomes of the infected in the end, judged from what a kernel notes over the last stretch of the run.

The stretch is the last quarter, and with forcing a whole number of its periods. Over it the kernel keeps the range of
each infected compartment. It also samples their total: at its maxima or, with forcing, once in each period.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kernels.controllers.infected import TINY
from kernels.outputs import maxima
from kernels.system import Solution, System
from scenarios.language.algebra import directional_derivatives, magnitudes
from scenarios.language.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    every,
    floor,
    larger,
    number,
    put_in,
    smaller,
    some,
    symbol,
    total,
    where,
)
from scenarios.model.rules import Rule
from scenarios.scenario import Scenario
from sweep.analysis.structure.dynamics import Dynamics
from sweep.analysis.structure.forcing import Forcing
from sweep.integration import recurrence
from sweep.integration.final_growth import FinalGrowth
from sweep.store.flags import Fate

_OPEN, _TURN = symbol("@stretch is open"), symbol("@strobe turn")
_FIRST_PRESSURE = symbol("@pressure as the stretch opens")
_STROBES = [symbol(f"@strobe {count}") for count in range(len(maxima.VALUES))]
_ALL = "@all infected"
_SHARE = 0.25  # of the run, at its end. The rest is left for the start to be forgotten.
_STEADY = 1e-3  # of a compartment's highest value
_GONE = 1e-3, 1e-6  # of the error floor, and of everyone at the end
_RISE = 1e-4  # of the terms in the growth rate of a few infected: a smaller gain is no sign of a return
_NOTHING = 1e-9  # of the error floor: a range that reaches below this is said to reach 0
_UNDERFLOW = 1e-30  # below which a fall may stop for want of smaller numbers, in float32


@dataclass(frozen=True)
class Verdicts:
    fate: np.ndarray
    period: np.ndarray  # NaN but for a cycle
    multiple: np.ndarray  # of the forcing's period
    is_fading: np.ndarray  # the infected are all but gone, and whether they stay so is for R0 to say
    samples: np.ndarray  # of the followed quantity, the latest first, and NaN where there are fewer

    @property
    def is_restless(self) -> np.ndarray:
        """Irregular or unsettled, which come with no period and no range."""
        return self.fate >= Fate.IRREGULAR


class LongRun:
    """`followed` names the compartments whose total is sampled, if not the infected."""

    def __init__(self, scenario: Scenario, followed: tuple[str, ...] = ()) -> None:
        assert scenario.time
        self.infected, self.end = scenario.model.infected, scenario.time.end
        self.followed = followed or self.infected
        dynamics = Dynamics(scenario)
        self.forcing_period = _forcing_period(dynamics.forcing)
        self.is_forced = self.forcing_period is not ZERO
        self._is_dosed = any(name in self.followed for change in dynamics.forcing.doses for name in change.doses)
        is_switched = dynamics.forcing.drifts or dynamics.forcing.switches_later
        self.final_growth = FinalGrowth(dynamics, self.end) if is_switched else None

    def _ranged(self) -> dict[str, Expr]:
        return {name: symbol(name) for name in self.infected} | {self.total: total(map(symbol, self.followed))}

    @property
    def total(self) -> str:
        """The name under which the range of the followed quantity is kept."""
        return self.followed[0] if len(self.followed) == 1 else _ALL

    def watching(self, system: System) -> System:
        period, signal = self.forcing_period, self._ranged()[self.total]
        is_forced = period > 0
        turns = floor(self.end * (1 + 1e-12) / where(is_forced, period, 1))
        judged = smaller(larger(floor(_SHARE * turns), ONE), number(recurrence.LONGEST))
        opens = larger(self.end - where(is_forced, judged * period, _SHARE * self.end), ZERO)
        then = {name: symbol(f"@then {name}") for name in system.rates}
        pressures = _pressures(system.rates, self.infected, then)
        noted = {_OPEN.name: ONE} | {slot.name: symbol(name) for name, slot in then.items()}
        final_notes = []
        if self.final_growth:
            noted[_FIRST_PRESSURE.name], final_notes = pressures[0], [_FIRST_PRESSURE, *self.final_growth.notes]
        opening, registers = Rule(every([opens <= TIME, _OPEN <= 0]), noted), dict.fromkeys(noted, ZERO)
        events, rules, strobes, taken = [opens], [opening], [ZERO] * len(_STROBES), ZERO
        if self.is_forced:
            first = larger(turns - (len(_STROBES) - 1), ZERO)
            # A hair later where a dose comes at the same time, so that the sample is always after it.
            due = where(is_forced, (_TURN + 1e-9 * self._is_dosed) * period, math.inf)
            pushed = {slot.name: value for slot, value in zip(_STROBES, [signal, *_STROBES], strict=False)}
            registers |= dict.fromkeys(pushed, ZERO) | {_TURN.name: first}
            events, rules = [*events, due], [*rules, Rule(due <= TIME, pushed | {_TURN.name: _TURN + 1})]
            strobes, taken = _STROBES, _TURN - first
        followed = where(is_forced, ZERO, where(_OPEN > 0, signal, ZERO))
        has_maxima = followed is not ZERO and not _is_always_on(period)
        values, times, count = (
            (maxima.VALUES, maxima.TIMES, maxima.COUNT) if has_maxima else (strobes, [ZERO] * len(maxima.TIMES), taken)
        )
        samples = [where(is_forced, strobe, value) for strobe, value in zip(strobes, values, strict=True)]
        counts = [where(is_forced, taken, count), where(is_forced, judged, count)]
        notes = [period, *counts, *pressures, *samples, *times]
        peaks = {
            f"@{side} {name}": where(_OPEN > 0, sign * value, -1e300)
            for side, sign in (("high", 1), ("low", -1))
            for name, value in self._ranged().items()
        }
        return dataclasses.replace(
            system,
            events=(*system.events, *events),
            registers={**system.registers, **registers},
            rules=(*system.rules, *rules),
            peaks={**system.peaks, **peaks},
            maxima_of=followed if has_maxima else None,
            notes=(*notes, *(then[name] for name in self.infected), *final_notes),
        )

    def ranges(self, solution: Solution, name: str) -> tuple[np.ndarray, np.ndarray]:
        low, high = -solution.summary("peak", f"@low {name}"), solution.summary("peak", f"@high {name}")
        return np.where(np.abs(low) < _NOTHING * solution.floor, 0, low), high

    def verdicts(self, solution: Solution, points: np.ndarray | None = None) -> Verdicts:
        """Only with the `points` of swept values can they tell a fall that the final rates would reverse."""
        with np.errstate(all="ignore"):
            return _Reading(self, solution).verdicts(points)

    def is_restless(self, solution: Solution) -> np.ndarray:
        return self.verdicts(solution).is_restless

    def agree(self, coarse: Solution, fine: Solution, is_all_that_counts: bool) -> np.ndarray:
        """Where finer steps could tell no more, though two runs end far apart."""
        first, second = self.verdicts(coarse), self.verdicts(fine)
        if not is_all_that_counts:
            return np.asarray((first.fate == Fate.IRREGULAR) & (second.fate == Fate.IRREGULAR))
        highs = [self.ranges(each, self.total)[1] for each in (coarse, fine)]
        is_same_cycle = np.isclose(first.period, second.period, rtol=1e-3) & np.isclose(
            highs[0], highs[1], rtol=2e-3, atol=0
        )
        is_restless = first.is_restless & second.is_restless
        return np.asarray(is_restless | np.where(second.fate == Fate.CYCLE, is_same_cycle, first.fate == second.fate))


def _forcing_period(forcing: Forcing) -> Expr:
    """0 where there is none: where amplitudes of 0 turn it off, or its waves never come back together."""
    if forcing.period is None:
        return ZERO
    is_off = every(wave.is_off for wave in forcing.waves)
    return where(some([is_off, 1 - (forcing.period > 0)]) if len(forcing.waves) > 1 else is_off, ZERO, forcing.period)


def _is_always_on(period: Expr) -> bool:
    return period is not ZERO and not (period.op == "where" and period.args[1] is ZERO)


def _pressures(rates: Mapping[str, Expr], infected: tuple[str, ...], then: Mapping[str, Expr]) -> list[Expr]:
    """How readily a few infected would multiply, now and among the uninfected of the stretch's start, and its size."""
    [growth] = directional_derivatives([total(rates[name] for name in infected)], dict.fromkeys(infected, ONE))
    [now] = put_in([growth], dict.fromkeys(infected, ZERO))
    return [now, *put_in([now], then), *magnitudes([now])]


class _Reading:
    """The notes of some points, by name."""

    def __init__(self, watch: LongRun, solution: Solution) -> None:
        self.watch, self.solution = watch, solution
        head, self.samples, self.times, self.then, self.final_notes = np.split(
            solution.notes, np.cumsum([6, len(maxima.VALUES), len(maxima.TIMES), len(watch.infected)])
        )
        self.forcing_period, known, judged, self.pressure, self.pressure_then, self.pressure_size = head
        self.known, self.judged = (np.minimum(np.nan_to_num(x), len(self.samples)).astype(int) for x in (known, judged))
        self.is_forced = self.forcing_period > 0
        self.low, self.high = watch.ranges(solution, watch.total)
        self.lows, self.highs = np.transpose([watch.ranges(solution, name) for name in watch.infected], (1, 0, 2))
        self.now = np.array([solution.summary("final", name) for name in watch.infected])

    def verdicts(self, points: np.ndarray | None) -> Verdicts:
        is_sound = self.solution.succeeded
        is_present = self.highs.sum(axis=0) > _UNDERFLOW  # a fall that has run out of numbers looks level
        is_steady = self._is_steady() & is_present
        is_fading = self._is_fading() & ~is_steady & is_sound
        is_rebounding = is_fading & self._is_rebounding(is_fading, points)
        lengths, is_erratic = self._recurrence(is_sound & is_present & ~is_steady)
        # An outbreak within the stretch uses up susceptibles, and would hide that they are being replaced.
        is_quiet = self.highs.sum(axis=0) <= self._negligible
        has_no_way_back = is_quiet & ~(self.pressure - self.pressure_then > _RISE * self.pressure_size)
        fates = {
            Fate.UNSETTLED: ~is_sound,
            Fate.STEADY: is_steady,
            Fate.CYCLE: lengths > 0,
            Fate.DIES_OUT: is_fading & has_no_way_back & ~is_rebounding,
            Fate.IRREGULAR: is_erratic & ~is_fading,
        }
        fate = np.select(list(fates.values()), list(fates), Fate.UNSETTLED).astype(np.int8)
        between_maxima = self.times[0] - np.take_along_axis(self.times, lengths[None], axis=0)[0]
        multiple = np.where((fate == Fate.CYCLE) & self.is_forced, lengths, np.nan)
        period = np.where(self.is_forced | (fate != Fate.CYCLE), multiple * self.forcing_period, between_maxima)
        samples = np.where(np.arange(len(self.samples))[:, None] < self.known, self.samples, np.nan)
        return Verdicts(fate, period, multiple, is_fading & ~is_rebounding & (fate == Fate.UNSETTLED), samples)

    @property
    def _is_rare(self) -> np.ndarray:
        return np.asarray(self.highs <= _STEADY * self.highs.sum(axis=0))

    def _is_steady(self) -> np.ndarray:
        """A strain that is rare and still falling leaves the rest steady. Growing maxima are a cycle on its way."""
        allowed = np.where(self.is_forced, _STEADY**2, _STEADY)
        is_level = (self.highs - self.lows <= allowed * self.highs) | (self._is_rare & (self.now <= self.then))
        gains = self.samples[:2] - self.samples[1:3]
        is_swelling = ~self.is_forced & (self.known > 2) & (gains > 1e-6 * self.high).all(axis=0)
        return np.asarray(is_level.all(axis=0) & (self.lows.sum(axis=0) > 0) & ~is_swelling)

    @property
    def _negligible(self) -> np.ndarray:
        everyone = np.abs(self.solution.states).sum(axis=0)
        return np.asarray(np.maximum(_GONE[0] * self.solution.floor, _GONE[1] * everyone))

    def _is_fading(self) -> np.ndarray:
        load, before = np.abs(self.now).sum(axis=0), np.abs(self.then).sum(axis=0)
        is_gone = load <= self._negligible
        return np.asarray(is_gone & ((load < (1 - _STEADY) * before) | (load <= np.clip(before, TINY, _UNDERFLOW))))

    def _is_rebounding(self, is_fading: np.ndarray, points: np.ndarray | None) -> np.ndarray:
        """Whether the infected, though fewer than when the stretch opened, are on their way up at the end."""
        has_risen = self.is_forced & (self.known > 1) & (self.samples[0] > np.maximum(self.samples[1], _UNDERFLOW))
        if (growth := self.watch.final_growth) is None or points is None:
            return np.asarray(has_risen)
        # A fall over whole periods is the better evidence, unless it was under other rates or too deep to measure.
        are_rates_higher = self.pressure_then - self.final_notes[0] > _RISE * self.pressure_size
        is_unproven = ~self.is_forced | are_rates_higher | (self.samples[0] <= _UNDERFLOW)
        places = np.flatnonzero(is_fading & is_unproven & ~has_risen)
        states = {name: self.solution.summary("final", name)[places] for name in growth.compartments}
        has_risen[places] = growth.is_positive(
            points[:, places], states, self.final_notes[1:, places], self.forcing_period[places]
        )
        return np.asarray(has_risen)

    def _recurrence(self, is_open: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With forcing, the samples may lie deep in a trough, so their logarithms are compared."""
        is_counted = np.arange(len(self.samples))[:, None] < self.known
        samples = np.where(is_counted, np.where(self.is_forced, np.log(np.abs(self.samples)), self.samples), 0)
        swing = self.high - self.low
        is_invaded = (
            self._is_rare & (self.now > 3 * self.then * np.where(self.is_forced, 1, self.high / self.low))
        ).any(axis=0)
        known = np.where(is_open & np.isfinite(samples).all(axis=0), self.known, 0)
        size = np.where(self.is_forced, 1, swing)
        lengths = recurrence.cycle_lengths(samples, known, self.judged, size)
        # The range is that of the whole stretch, of which the maxima may cover only the end.
        last_cycle = np.where(np.arange(len(samples))[:, None] < lengths, samples, 0).max(axis=0)
        is_shrinking = ~self.is_forced & (self.high - last_cycle > recurrence.CLOSING * swing)
        has_stopped = ~self.is_forced & (
            self.watch.end - self.times[0] > 2 * np.abs(np.diff(self.times[:3], axis=0)).sum(axis=0)
        )
        is_erratic = recurrence.is_erratic(samples, np.where(lengths > 0, 0, known), size)
        return np.where(is_shrinking | is_invaded | has_stopped, 0, lengths), is_erratic
