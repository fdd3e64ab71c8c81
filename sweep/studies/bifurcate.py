"""`sweep.bifurcate`: the branches of equilibria over one parameter, and the points where they change."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import SweepError, plural, quote, warned
from scenarios.language.names import base_of, canonical, display, parts, shortened
from scenarios.model.chains import visible
from scenarios.scenario import Scenario, ScenarioLike
from scenarios.scenario.delays import WITH_STAGES
from sweep.analysis.continuation.branches import Branch, Point, Tracer
from sweep.analysis.continuation.cycles import LARGEST, Cycle, CycleTracer
from sweep.analysis.continuation.field import Field
from sweep.analysis.equilibria.splitting import UnlistedError
from sweep.analysis.reproduction.r0 import RegimeR0
from sweep.analysis.structure.caveats import omissions, time_note
from sweep.engine.block import Engine
from sweep.engine.run import prepare
from sweep.store.contents import axis_label
from sweep.store.location import PathLike
from sweep.store.reading import require_name
from sweep.studies.diagram import Diagram, diagram_of
from sweep.studies.results import Result, Section, at_one_point, left_out, require_range
from sweep.studies.stroboscope import Stroboscope, stroboscope

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HAIR = 1e-8  # of the range
_MOST_STRETCHES = 16  # that are listed in words. Chaos has countless windows.
_ENDINGS = {
    "homoclinic": "end in a homoclinic orbit near {}, where their period grows without bound",
    "infinite period": "were lost at {}, where their period had grown a hundredfold. They may go on beyond it",
}


@dataclass(frozen=True, repr=False)
class Bifurcation(Result):
    title: str
    parameter: str
    points: list[Point]
    branches: list[Branch]
    notes: list[str]
    cycles: list[Cycle]
    stroboscope: Stroboscope | None  # of a forced model
    _scenario: Scenario

    def sections(self) -> list[Section]:
        points = [
            (
                " ".join(filter(None, (point.kind, *(x and f"({x})" for x in (point.direction, point.criticality))))),
                f"{point.value:z.10g}",
                "none" if point.R0 is None else f"{point.R0:.7g}",
                ", ".join(f"{name} = {value:z.6g}" for name, value in point.state.items()),
            )
            for point in self.points
        ]
        branches = [
            (branch.kind, f"{values[0]:z.7g} to {values[-1]:z.7g}", "stable" if stable else "unstable")
            for branch in self.branches
            for stretch, stable in branch.stretches()
            for piece in _one_way(branch.values, stretch)
            for values in [branch.values[piece]]
        ]
        cycles = [
            (
                *(f"{x[piece][0]:z.7g} to {x[piece][-1]:z.7g}" for x in (cycle.values, cycle.periods)),
                "stable" if stable else "unstable",
            )
            for cycle in self.cycles
            for stretch, stable in cycle.stretches()
            for piece in _one_way(cycle.values, stretch)
        ]
        return [
            Section("", points, ("Point", self.parameter, "R0", "State"))
            if points
            else Section("", ["No bifurcation was found in this range."]),
            Section("", branches, ("Branch", self.parameter, "Stability")),
            Section("Cycles", cycles, (self.parameter, "Period", "Stability")),
            Section("In the long run", self._fates(), (self.parameter, "Outcome")),
            Section("Notes", self.notes),
        ]

    def _fates(self) -> list[tuple[str, str]]:
        if not (seen := self.stroboscope):
            return []
        words = [
            f"cycle of {plural(count, 'period')}" if fate == "cycle" else fate.replace("_", " ")
            for fate, count in zip(seen.long_run, seen.multiples, strict=True)
        ]
        runs = [
            (word, [value for _, value in run])
            for word, run in itertools.groupby(zip(words, seen.values, strict=True), lambda x: x[0])
        ]
        longest = sorted(len(values) for _, values in runs)[-_MOST_STRETCHES:][0]
        rows = [
            (f"{values[0]:z.6g} to {values[-1]:z.6g}", word)
            for word, values in runs
            if len(values) > longest or len(runs) <= _MOST_STRETCHES
        ]
        return rows + ([("elsewhere", f"{len(runs) - len(rows)} shorter stretches")] if len(rows) < len(runs) else [])

    def plot(self, out: PathLike | None = None, var: str | None = None, x: str | None = None, **look: Any) -> Figure:
        """The diagram for one compartment, or by default for all the infected together. `x` may be "R0"."""
        from sweep.plots import diagrams, style

        model, states = self._scenario.model, self.branches[0].states
        shown = [name for name in model.infected if name in states]
        if var:
            chosen = require_name(var, dict.fromkeys([*map(base_of, states), *states]), "compartment")
            shown = [name for name in states if chosen in (name, base_of(name))]
        names = shortened(shown, states)
        across, unit = axis_label(self._scenario, self.parameter), model.variables[shown[0]].unit
        summed, unit = " + ".join(names) if len(names) < 6 else "all infected", f" [{unit}]" if unit else ""
        found = self
        if self.stroboscope and var:
            found = dataclasses.replace(self, stroboscope=stroboscope(self._scenario, tuple(shown)))
        if x is not None and canonical(x) != self.parameter:
            found, across = found._against_r0(x), f"R₀, as {display(self.parameter)} varies"
        if seen := found.stroboscope:
            thresholds = [
                point.value for point in found.points if not any(point.state.get(name) for name in model.infected)
            ]
            return style.save(
                diagrams.strobed(
                    seen, thresholds, self.title, across, f"{summed}, once in each period{unit}", style.Look(**look)
                ),
                out,
            )
        up = summed + ("" if self.cycles else " at equilibrium") + unit
        return style.save(diagrams.branches(found, shown, self.title, across, up, style.Look(**look)), out)

    def _against_r0(self, x: str) -> Bifurcation:
        """With R0 in the place of each value of the parameter."""
        if canonical(x) != "R0":
            raise SweepError(f"x: a diagram is drawn against {self.parameter} or R0, not {quote(x)}.")
        engine = Engine(self._scenario)
        engine.reproduction.check()

        def moved(curve: Any) -> Any:
            return dataclasses.replace(curve, values=engine.reproduction(curve.values[None]))

        branches = list(map(moved, self.branches))
        order = np.concatenate([branch.values for branch in self.branches]).argsort()
        radii = np.concatenate([branch.values for branch in branches])[order]
        steps, rounding = np.diff(radii), 1e-9 * radii.max()
        if not np.isfinite(radii).all() or (steps > rounding).any() == (steps < -rounding).any():
            raise SweepError(
                f"x: R0 does not only rise, or only fall, over this range of {self.parameter}, so one R0 would stand "
                "for several values or none. Narrow the range, or choose another parameter."
            )
        return dataclasses.replace(
            self,
            points=[dataclasses.replace(each, value=each.R0) for each in self.points if each.R0 is not None],
            branches=branches,
            cycles=list(map(moved, self.cycles)),
            stroboscope=self.stroboscope and moved(self.stroboscope),
        )


def _one_way(values: np.ndarray, stretch: slice) -> list[slice]:
    """A stretch cut at its folds, so that the ends of each piece give its whole range."""
    steps = np.diff(values[stretch])
    moving = np.flatnonzero(np.abs(steps) > _HAIR * np.ptp(values))
    turns = moving[1:][np.diff(np.sign(steps[moving])) != 0]
    ends = stretch.start + np.array([0, *turns[turns > 1], len(steps)])  # a stretch may begin a step before its fold
    return [slice(first, last + 1) for first, last in itertools.pairwise(ends)]


def bifurcate(
    model: ScenarioLike,
    parameter: str,
    start: float,
    stop: float,
    set: Mapping[str, Any] | None = None,
    *,
    against: str | Mapping[str, Any] | tuple[str, float, float] | None = None,
) -> Bifurcation | Diagram:
    """Follow the equilibria and the cycles as `parameter` goes from `start` to `stop`.

    With `against`, such as {"v": (0, 40)} or "v=0:40", follow their bifurcations over that plane instead.
    """
    draft, name = prepare(model, set), canonical(parameter)
    ranges = {name: [start, stop]} | _second_range(against, name)
    for each in (each for each, ends in ranges.items() if ends[0] == ends[1]):
        raise SweepError(f"{each}: the range has no width. Give two different ends.")
    count = 17 if len(ranges) == 1 else 9
    axes = {each: {"from": ends[0], "to": ends[1], "count": count} for each, ends in ranges.items()}
    scenario = at_one_point(draft).amended("sweep", axes).checked()
    if against:
        scenario.require_no_delay("a diagram over two parameters")
    engine, notes = Engine(scenario), [*scenario.warnings, *left_out(draft, ranges)]
    engine.sparse = None  # the branches need the dense matrices anyway
    engine.space.usual.require_no_fault()
    own = _checked_r0(engine, notes)
    notes += warned(omissions(engine.space.dynamics))
    return diagram_of(engine.space, own, notes) if against else _over_one(engine, own, notes)


def _second_range(against: Any, first: str) -> dict[str, list[float]]:
    if against is None:
        return {}
    if isinstance(against, str):
        name, *rest = parts(against, "=")
        against = {name: "=".join(rest)}
    elif not isinstance(against, Mapping):
        against = {against[0]: against[1] if len(against) == 2 else against[1:]}
    if len(against) != 1 or first in map(canonical, against):
        raise SweepError(f"against: name one parameter other than {first}, as in --against v=0:40.")
    return {canonical(name): require_range(name, ends) for name, ends in against.items()}


def _over_one(engine: Engine, own: RegimeR0 | None, notes: list[str]) -> Bifurcation:
    scenario, dynamics = engine.scenario, engine.space.usual.dynamics
    [(name, values)] = scenario.grid.values.items()
    ends = np.sort(values[[0, -1]])
    for place, inward in enumerate(_HAIR * (ends[::-1] - ends)):
        if not engine.space.is_usual(ends[None, [place]])[0]:
            notes.append(f"At {name} = {ends[place]:zg} other totals are conserved, so the branches stop just short.")
            ends[place] += inward
    tracer = Tracer(engine.space, *ends.tolist())
    tracer.disease_free()
    tracer.endemic_branches()
    if own and own.periodic:
        tracer.judge_by_period(own)
    if not tracer.branches:
        raise SweepError(f"{scenario.source}: no equilibrium was found for {name} in this range. Try `sweep analyze`.")
    if tracer.endemic.burns_out and all(branch.kind != "endemic" for branch in tracer.branches):
        notes.append("There is no endemic branch: nothing renews the susceptible population, so epidemics burn out.")
    notes += [f"An endemic branch stops at {name} = {value:z.7g}: {why}." for value, why in tracer.curve.failures]
    notes += warned(
        f"R0 passes 1 between {name} = {low:z.7g} and {high:z.7g}, but has no value in between, so no point is given."
        for low, high in tracer.unplaced
    )
    notes += filter(None, [time_note(dynamics)])
    if own and own.periodic:
        notes.append(
            "The disease-free branch changes stability where the periodic R0 is 1. The endemic branch only "
            "approximates the middle of a cycle, and may begin elsewhere."
        )
    points, is_forced = sorted(tracer.points, key=lambda point: point.value), dynamics.forcing.period is not None
    points, cycles = (points, []) if is_forced else _with_cycles(tracer, points, name, notes)
    seen = stroboscope(scenario) if is_forced else None
    radii = own(np.array([[point.value for point in points]])).tolist() if own and points else [np.nan] * len(points)
    points = [
        dataclasses.replace(point, state=visible(point.state), R0=None if np.isnan(radius) else radius)
        for point, radius in zip(points, radii, strict=True)
    ]
    branches = [dataclasses.replace(branch, states=visible(branch.states)) for branch in tracer.branches]
    return Bifurcation(scenario.title, name, points, branches, notes, cycles, seen, scenario)


def _with_cycles(tracer: Tracer, points: list[Point], name: str, notes: list[str]) -> tuple[list[Point], list[Cycle]]:
    """The points with each Hopf's criticality, and the cycles that leave them."""
    hopfs, cycles = [point for point in points if point.kind == "hopf"], []
    if not hopfs:
        return points, []
    if tracer.endemic.dynamics.has_delays:
        notes.append(f"With a constant delay, the cycles from a Hopf point are not followed. {WITH_STAGES}")
        return points, []
    field, judged, reached = Field(tracer.endemic), {}, list[Point]()
    for hopf in hopfs:
        place = np.array([*(hopf.state[each] for each in field.names), hopf.value])
        lyapunov = field.lyapunov(place)
        judged[id(hopf)] = "supercritical" if lyapunov < 0 else "subcritical" if lyapunov > 0 else "degenerate"
        if field.size > LARGEST:
            notes.append(f"Cycles are followed for up to {LARGEST} compartments. Here, use long_run = true.")
        elif not any(hopf is each for each in reached):
            follower = CycleTracer(field, place, tracer.low, tracer.high)
            cycle = follower.trace()
            cycles += [cycle] if cycle else []
            end, last = (cycle.end, cycle.values[-1]) if cycle else ("failed", hopf.value)
            if end == "hopf":
                reached.append(min(hopfs, key=lambda other, last=last: abs(other.value - last)))  # type: ignore[misc]
            elif end != "range" and not (cycle is None and min(last - tracer.low, tracer.high - last) < 1e-9):
                ending = _ENDINGS.get(end, f"could not be followed beyond {{}}: {follower.failure}")
                notes.append(f"The cycles from {name} = {hopf.value:z.7g} {ending.format(f'{name} = {last:z.6g}')}.")
    return [dataclasses.replace(point, criticality=judged.get(id(point))) for point in points], cycles


def _checked_r0(engine: Engine, notes: list[str]) -> RegimeR0 | None:
    """The diagram needs no R0, but a warning about the disease-free state is one about the diagram too."""
    regime = engine.space.usual
    if regime.problem:
        return None
    notes += warned(regime.check())
    try:
        own = regime.part(RegimeR0)
        diagnostics = own.check()
    except UnlistedError:
        raise
    except SweepError:
        return None
    notes += warned(diagnostics if own.periodic else ())  # only then does the diagram rest on R0
    return own
