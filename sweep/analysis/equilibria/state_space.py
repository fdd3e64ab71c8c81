"""The one owner of conserved totals and the disease-free state, at every point of a grid.

A rate of 0 can change what is conserved: births at a rate μ leave no total, and μ = 0 does. So the points are sorted
into regimes, each with its own compartments, laws and disease-free state. A point's regime follows from its values
alone, whether they are swept or set.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from kernels.formulas import Formulas
from scenarios.errors import SweepError
from scenarios.language.expr import ONE, ZERO, Expr, apply, every, names_in, total, where
from scenarios.scenario import Scenario
from scenarios.scenario.grid import Grid
from sweep.analysis.equilibria import splitting
from sweep.analysis.equilibria.conservation import Laws, amount, laws_of, left_open, open_conditions
from sweep.analysis.equilibria.disease_free import DiseaseFree, OpenError, Total, without_disease
from sweep.analysis.equilibria.populations import Census, populations
from sweep.analysis.equilibria.suggestion import question
from sweep.analysis.structure.dynamics import Dynamics, NoR0Error

_LARGEST_COVER = 2**16  # points that are looked at to list a grid's regimes
_PROBES = 256  # that a regime keeps

Part = TypeVar("Part")
Places = slice | np.ndarray


class Regime:
    """Points at which the same compartments matter and the same totals are conserved.

    Building one never fails. Without a disease-free state, `disease_free` is None and `check` says why.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.laws: Laws = laws_of(dynamics, {n: dynamics.rates[n] for n in (*dynamics.uninfected, *dynamics.infected)})
        self.disease_free: DiseaseFree | None = None
        self.suggested: dict[str, str | float] = {}  # lines for [disease_free], once `check` has asked for some
        self._censuses: list[Census] = []
        self._obstacle: NoR0Error | None = None
        self._parts: dict[Any, Any] = {}
        try:
            self.disease_free, self._censuses = self._completed(dynamics.stated)
        except NoR0Error as error:
            self._obstacle = error

    def _completed(self, stated: Mapping[str, Expr]) -> tuple[DiseaseFree, list[Census]]:
        free = DiseaseFree(self.dynamics, stated, self._starting_totals(stated))
        counted = populations(self.dynamics, self.laws) if stated else []
        censuses = [Census(free, each, stated) for each in counted if not each.law.keys().isdisjoint(stated)]
        free.valid = every([free.valid, *(1 - census.contradicts for census in censuses)])
        return free, censuses

    def _starting_totals(self, stated: Mapping[str, Expr]) -> list[Total]:
        dynamics, laws = self.dynamics, list(self.laws.values())
        # With R = 0 stated, even a compartment that only accumulates can close a total.
        if told := [name for name in dynamics.unread if name in stated]:
            laws += laws_of(dynamics, {name: dynamics.all_rates[name] for name in (*dynamics.rates, *told)}).values()
        return [(law, amount(law, dynamics.scenario.initial)) for law in laws]

    @property
    def structure(self) -> tuple[Any, ...]:
        """All that the numbers depend on. Points with the same structure can share their compiled code."""
        free = self.disease_free
        laws = [tuple(law.items()) for law in self.laws.values()]
        state = free and (*free.state.values(), *free.equations, free.valid)
        return tuple(self.dynamics.rates), *laws, state, str(self._obstacle)

    @cached_property
    def totals(self) -> dict[str, Expr]:
        """What each law adds up to, in every equilibrium: as at the start, unless the stated state has its own."""
        free, totals = self.disease_free, {}
        for leader, law in self.laws.items():
            totals[leader] = start = amount(law, self.dynamics.initial)
            if free and not law.keys().isdisjoint(self.dynamics.stated):
                held, stated = amount(law, free.state), amount(law, free.stated)
                unseeded = amount(law, {name: self.dynamics.initial[name] for name in self.dynamics.uninfected})
                has_formula = held.names.isdisjoint(free.numeric)
                totals[leader] = held if has_formula else where(abs(stated - unseeded) <= 1e-8 * start, stated, start)
        return totals

    def part(self, build: Callable[[Regime], Part]) -> Part:
        """What `build` makes of this regime, made once."""
        if build not in self._parts:
            self._parts[build] = build(self)
        return self._parts[build]  # type: ignore[no-any-return]

    def check(self) -> list[str]:
        """Raise what stands in the way of a disease-free state at the probed points, or return any warnings."""
        try:
            if self._obstacle:
                raise self._obstacle
            assert self.disease_free
            self.disease_free.require_equilibrium()
        except NoR0Error as error:
            splitting.require_all_infected_listed_at_start(self.dynamics)
            splitting.require_no_imports(self.dynamics)
            if isinstance(error, OpenError):
                raise self._question(error) from None
            raise
        for census in self._censuses:
            census.require_room(lambda: self._works({}))
        self.disease_free.require_nonnegative()
        return [diagnostic for census in self._censuses if (diagnostic := census.diagnostic())]

    def _works(self, stated: Mapping[str, Expr]) -> bool:
        try:
            free, censuses = self._completed(stated)
        except NoR0Error:
            return False
        return bool(free.at_probes([every([free.valid, *(1 - census.differs for census in censuses)])]).all())

    def _question(self, error: OpenError) -> SweepError:
        dynamics = self.dynamics
        text, self.suggested = question(dynamics, self.laws, error, self._works)
        # Open only at these values, as with births switched off, is no fault of the file, and trajectories go on.
        is_always_open = left_open(dynamics, without_disease(dynamics, dynamics.stated), moved="all")
        return SweepError(text) if is_always_open and not dynamics.scenario.model.infers_infections else NoR0Error(text)

    @cached_property
    def problem(self) -> SweepError | None:
        try:
            self.check()
        except SweepError as error:
            return error
        return None

    def require_no_fault(self) -> None:
        """Raise what the file must put right. A model that simply has no disease-free state passes."""
        if self.problem and not isinstance(self.problem, NoR0Error):
            raise self.problem


class StateSpace:
    """The regimes of a scenario's grid. `free` gives the ranges of parameters that vary besides the grid's."""

    def __init__(self, scenario: Scenario, free: Mapping[str, tuple[float, float]] | None = None, repeats: int = 1):
        self.dynamics = dynamics = Dynamics(scenario, free)
        dynamics.points *= repeats
        self._free = free or {}
        marks = self._marks()
        covering, is_exhaustive = self._covering(marks)
        covering = covering if marks else covering[:, :0]
        self._classify: Formulas = dynamics.formulas(marks)
        self._by_marks: dict[bytes, Regime] = {}
        self._by_structure: dict[tuple[Any, ...], Regime] = {}
        self.regimes = self._listed(
            np.hstack([dynamics.probe if free else scenario.grid.probe(), covering]),
            dynamics.formulas(marks, repeats=0),
        )
        self._is_uniform = is_exhaustive and len(self.regimes) == 1

    @property
    def usual(self) -> Regime:
        """The regime in which the least is switched off."""
        return self.regimes[0]

    def _marks(self) -> list[Expr]:
        """Conditions on the varying parameters that between them decide the regime."""
        dynamics = self.dynamics
        is_open = open_conditions(dynamics, without_disease(dynamics, {}))
        if dynamics.stated:
            is_open += open_conditions(dynamics, without_disease(dynamics, dynamics.stated))
        marks = [condition for condition in is_open if self._can_vary(condition)]
        # A total can be conserved only where the disease-free equations leave something open.
        always_open = dynamics.at_probes([condition for condition in is_open if condition not in marks]).any()
        any_open = ONE if always_open else total(marks) > 0
        switched_off = [apply("eq", switch, 0) for switch in dynamics.switches] if any_open is not ZERO else []
        return marks + [any_open * condition for condition in switched_off if self._can_vary(condition)]

    def _can_vary(self, condition: Expr) -> bool:
        if condition.names.isdisjoint(self.dynamics.varying):
            return False
        points, is_exhaustive = self._covering([condition])
        return not is_exhaustive or bool(np.ptp(self.dynamics.formulas([condition], repeats=0)(points)))

    def _covering(self, exprs: Sequence[Expr]) -> tuple[np.ndarray, bool]:
        """Points at which the expressions take every value that they do on the grid, if that is not too many."""
        dynamics, used = self.dynamics, names_in(exprs)
        axes = Grid(tuple(axis for axis in dynamics.scenario.grid.axes if not used.isdisjoint(axis.values)))
        is_exhaustive = axes.size <= _LARGEST_COVER and used.isdisjoint(self._free)
        values = axes.probe(_LARGEST_COVER if is_exhaustive else _PROBES)
        points = dynamics.probe[:, np.arange(values.shape[1]) % dynamics.probe.shape[1]]
        points[[dynamics.varying.index(name) for name in axes.values]] = values
        return points, is_exhaustive

    def _listed(self, points: np.ndarray, classify: Formulas) -> list[Regime]:
        """The regimes at some points. Kinds of point that turn out to have one structure share a regime."""
        kinds = sorted(_grouped(classify(points)), key=lambda kind: (sum(kind[0]), kind[0]))
        places_of: dict[Regime, list[np.ndarray]] = {}
        for marks, places in kinds:
            places_of.setdefault(self._register(marks, points[:, places]), []).append(places)
        for regime, parts in places_of.items():
            regime.dynamics.probe = _thinned(points[:, np.concatenate(parts)])
        return list(places_of)

    def _register(self, marks: bytes, points: np.ndarray) -> Regime:
        regime = Regime(self.dynamics.narrowed(_thinned(points)))
        self._by_marks[marks] = self._by_structure.setdefault(regime.structure, regime)
        return self._by_marks[marks]

    def split(self, points: np.ndarray) -> Iterator[tuple[Regime, Places]]:
        """Each regime among the points, with the places of its own."""
        if self._is_uniform:
            yield self.usual, slice(None)
            return
        found: dict[Regime, list[np.ndarray]] = {}
        for marks, places in _grouped(self._classify(points)):
            if marks not in self._by_marks:
                self._register(marks, points[:, places])
            found.setdefault(self._by_marks[marks], []).append(places)
        for regime, parts in found.items():
            yield regime, np.concatenate(parts) if len(found) > 1 else slice(None)

    def is_usual(self, points: np.ndarray) -> np.ndarray:
        usual = np.zeros(points.shape[1], bool)
        for regime, places in self.split(points):
            usual[places] = regime is self.usual
        return usual

    def gathered(self, points: np.ndarray, compute: Callable[[Regime, Places], np.ndarray], rows: int) -> np.ndarray:
        """The `rows` that `compute` gives for each regime's points, put back in the points' order."""
        result = None
        for regime, places in self.split(points):
            if isinstance(places, slice):
                return compute(regime, places)
            result = np.empty((rows, points.shape[1])) if result is None else result
            result[:, places] = compute(regime, places)
        return np.empty((rows, 0)) if result is None else result


def _thinned(points: np.ndarray) -> np.ndarray:
    if not len(points):
        return points[:, :1]
    distinct = np.sort(np.unique(points, axis=1, return_index=True)[1])
    return points[:, distinct[:: math.ceil(len(distinct) / _PROBES)]]


def _grouped(marks: np.ndarray) -> list[tuple[bytes, np.ndarray]]:
    """Each distinct column of 0s and 1s, with the places at which it stands."""
    marks, groups = marks == 1, []
    waiting = np.arange(marks.shape[1])
    while len(waiting):
        same = (marks == marks[:, :1]).all(axis=0)
        groups.append((marks[:, 0].tobytes(), waiting[same]))
        marks, waiting = marks[:, ~same], waiting[~same]
    return groups
