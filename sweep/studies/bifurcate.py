"""`sweep.bifurcate`: the branches of equilibria over one parameter, and the points where they change."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import SweepError
from scenarios.names import canonical
from scenarios.scenario import Scenario, ScenarioLike
from sweep.analysis.continuation import Continuation, Path, changes_along
from sweep.analysis.threshold import scan_values
from sweep.engine.block import Engine
from sweep.engine.run import prepare
from sweep.store.layout import parameter_wording
from sweep.store.location import PathLike
from sweep.store.reading import require_name
from sweep.studies.results import Result, Section, at_one_point, left_out

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEED_VALUES, _SEED_STARTS = 13, 48


@dataclass(frozen=True)
class Point:
    kind: str  # "transcritical", "fold" or "hopf"
    value: float
    state: dict[str, float]
    direction: str | None = None  # "forward" or "backward", where an endemic branch meets the disease-free one
    frequency: float | None = None  # at a Hopf point, in radians per time unit


@dataclass(frozen=True)
class Branch:
    kind: str
    values: np.ndarray
    states: dict[str, np.ndarray]
    stable: np.ndarray

    def stretches(self) -> Iterator[tuple[slice, bool]]:
        """The stable and unstable parts. A bifurcation point is itself neutral, and belongs to both of its sides."""
        first = 0
        for stable, steps in itertools.groupby(map(any, itertools.pairwise(self.stable))):
            last = first + len(list(steps))
            yield slice(first, last + 1), stable
            first = last


@dataclass(frozen=True, repr=False)
class Bifurcation(Result):
    title: str
    parameter: str
    points: list[Point]
    branches: list[Branch]
    notes: list[str]
    _scenario: Scenario

    def sections(self) -> list[Section]:
        points = [
            (
                " ".join(filter(None, (point.kind, point.direction and f"({point.direction})"))),
                f"{point.value:.10g}",
                ", ".join(f"{name} = {value:.6g}" for name, value in point.state.items()),
            )
            for point in self.points
        ]
        branches = [
            (branch.kind, f"{values[0]:.7g} to {values[-1]:.7g}", "stable" if stable else "unstable")
            for branch in self.branches
            for stretch, stable in branch.stretches()
            for values in [branch.values[stretch]]
        ]
        return [
            Section("", points, ("Point", self.parameter, "State"))
            if points
            else Section("", ["No bifurcation in this range."]),
            Section("", branches, ("Branch", self.parameter, "Stability")),
            Section("Notes", self.notes),
        ]

    def plot(self, out: PathLike | None = None, var: str | None = None) -> Figure:
        """The diagram for one compartment, or by default for all the infected together."""
        from sweep.plots import charts, style

        model, states = self._scenario.model, self.branches[0].states
        shown = (
            [require_name(var, states, "compartment")] if var else [name for name in model.infected if name in states]
        )
        wording, unit = parameter_wording(self._scenario, self.parameter), model.variables[shown[0]].unit
        across = wording["long_name"] + f" [{wording['units']}]" * (wording["units"] != "1")
        up = f"{' + '.join(shown) if len(shown) < 6 else 'all infected'} at equilibrium" + f" [{unit}]" * bool(unit)
        return style.save(charts.branches(self, shown, self.title, across, up), out)


def bifurcate(
    model: ScenarioLike, parameter: str, start: float, stop: float, set: Mapping[str, Any] | None = None
) -> Bifurcation:
    """Follow the disease-free and endemic equilibria as `parameter` goes from `start` to `stop`."""
    draft, name = prepare(model, set), canonical(parameter)
    if start == stop:
        raise SweepError(f"{name}: the range has no width. Give two different ends.")
    scenario = at_one_point(draft).amended("sweep", {name: {"from": start, "to": stop, "count": 17}}).checked()
    tracer = _Tracer(Engine(scenario), *sorted(scenario.grid.values[name][[0, -1]].tolist()))
    tracer.disease_free()
    tracer.endemic_branches()
    if not tracer.branches:
        raise SweepError(f"{scenario.source}: no equilibrium was found for {name} in this range. Try `sweep analyze`.")
    notes = left_out(draft, [name])
    if tracer.endemic.burns_out and all(branch.kind != "endemic" for branch in tracer.branches):
        notes.append("There is no endemic branch: nothing renews the susceptible population, so epidemics burn out.")
    return Bifurcation(
        scenario.title, name, sorted(tracer.points, key=lambda point: point.value), tracer.branches, notes, scenario
    )


class _Tracer:
    def __init__(self, engine: Engine, low: float, high: float) -> None:
        self.free, self.endemic, self.low, self.high = engine.disease_free, engine.endemic, low, high
        self.curve = Continuation(self.endemic, low, high)
        self.points: list[Point] = []
        self.branches: list[Branch] = []
        self.crossings: list[tuple[np.ndarray, np.ndarray]] = []  # transcritical points, each with a point beside it

    def spectrum(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = np.atleast_2d(points).T
        return self.endemic.spectrum(columns[-1:], columns[:-1])

    def growing(self, point: np.ndarray) -> int:
        return int((self.spectrum(point)[0].real > 0).sum())

    def add_branch(self, kind: str, rows: list[np.ndarray], between: Callable[[np.ndarray, np.ndarray], Path]) -> None:
        """Record a branch, with the points at which an eigenvalue crosses the axis put in their places."""
        counts = (self.spectrum(np.array(rows))[0].real > 0).sum(axis=1)
        points, special = [rows[0]], [self.is_crossing(rows[0])]
        for (first, second), (before, after) in zip(itertools.pairwise(rows), itertools.pairwise(counts), strict=True):
            if before != after and not (self.is_crossing(first) or self.is_crossing(second)):
                for point in changes_along(between(first, second), (first, second), self.growing):
                    self.add_point(kind, point, first, second)
                    points.append(point)
                    special.append(True)
            points.append(second)
            special.append(self.is_crossing(second))
        stable = self.spectrum(np.array(points))[1] & ~np.array(special)
        columns = np.array(points).T
        self.branches.append(Branch(kind, columns[-1], self.endemic.named(columns), stable))

    def is_crossing(self, point: np.ndarray) -> bool:
        return any(point is crossing for crossing, _ in self.crossings)

    def add_point(self, kind: str, point: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        eigenvalues = self.spectrum(point)[0][0]
        critical, state = (
            eigenvalues[np.abs(eigenvalues.real).argmin()],
            self.endemic.named(point.tolist()),
        )
        value = float(point[-1])
        if abs(critical.imag) > 1e-7 * np.abs(eigenvalues).max():
            self.points.append(Point("hopf", value, state, frequency=float(abs(critical.imag))))
        elif kind == "endemic":
            ways = [self.curve.tangent(end, second - first)[-1] for end in (first, second)]
            self.points.append(Point("fold" if ways[0] * ways[1] < 0 else "transcritical", value, state))
        elif (beside := None if self.endemic.burns_out else self.curve.branch_off(point)) is None:
            self.points.append(Point("transcritical", value, state))
        else:
            # Forward: the endemic states lie on the side where the disease-free state has lost its stability.
            unstable_side = (second[-1] - first[-1]) * (self.growing(second) - self.growing(first))
            self.points.append(
                Point(
                    "transcritical", value, state, "forward" if (beside[-1] - value) * unstable_side > 0 else "backward"
                )
            )
            self.crossings.append((point, beside))

    def free_points(self, values: np.ndarray) -> np.ndarray:
        assert self.free
        return np.vstack([self.endemic.in_order(self.free(values[None])), values]).T

    def disease_free(self) -> None:
        if self.free is None:
            return
        rows = self.free_points(np.union1d(np.linspace(self.low, self.high, 257), scan_values(self.low, self.high)))
        usable = np.isfinite(self.spectrum(rows)[0]).all(axis=1) & np.isfinite(rows).all(axis=1)

        def between(first: np.ndarray, second: np.ndarray) -> Path:
            return lambda share: self.free_points(first[-1:] + share * (second[-1:] - first[-1:]))[0]

        for exists, run in itertools.groupby(zip(usable, rows, strict=True), key=lambda pair: pair[0]):
            if exists:
                self.add_branch("disease-free", [row for _, row in run], between)

    def endemic_branches(self) -> None:
        """Seeds come from all over the range, so a branch is found wherever it begins."""
        curve = self.curve
        # Slightly uneven, so that no seed falls on a bifurcation at a round number.
        shares = np.linspace(0, 1, _SEED_VALUES) ** 1.0371
        seeds = [
            np.append(state, value)
            for value in np.clip(self.low + shares * (self.high - self.low), self.low, self.high)
            for state in self.endemic.every(np.array([[value]]), 1.0, _SEED_STARTS).T
        ]
        if seeds:
            curve.typical = np.abs(seeds).max(axis=0)[:-1]
        traced: list[np.ndarray] = []
        for seed in [*seeds, *(beside for _, beside in self.crossings if self.low <= beside[-1] <= self.high)]:
            if any(curve.is_near(seed, branch) for branch in traced):
                continue
            direction = curve.first_tangent(seed)
            onward = list(curve.follow(seed, direction))
            back = [] if onward and onward[-1] is seed else list(curve.follow(seed, -direction))
            rows = [*reversed(back), seed, *onward]
            rows = [*self.meeting(rows[0]), *rows, *self.meeting(rows[-1])]
            if len(rows) > 1:
                traced.append(np.array(rows))
                self.add_branch("endemic", rows if rows[0][-1] <= rows[-1][-1] else rows[::-1], curve.between)

    def meeting(self, end: np.ndarray) -> list[np.ndarray]:
        """The transcritical point at which a branch ends, if it does."""
        return [point for point, _ in self.crossings if np.abs((end - point) / self.curve.scale(end)).max() < 2e-3][:1]
