"""`sweep.bifurcate`: the branches of equilibria over one parameter, and the points where they change."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import SweepError, warned
from scenarios.language.names import base_of, canonical, shortened
from scenarios.scenario import Scenario, ScenarioLike
from sweep.analysis.branches import Branch, Point, Tracer
from sweep.analysis.reproduction import RegimeR0
from sweep.analysis.splitting import UnlistedError
from sweep.engine.block import Engine
from sweep.engine.run import prepare
from sweep.store.contents import parameter_wording
from sweep.store.location import PathLike
from sweep.store.reading import require_name
from sweep.studies.results import Result, Section, at_one_point, left_out

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HAIR = 1e-8  # of the range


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
                f"{point.value:z.10g}",
                ", ".join(f"{name} = {value:z.6g}" for name, value in point.state.items()),
            )
            for point in self.points
        ]
        branches = [
            (branch.kind, f"{values[0]:z.7g} to {values[-1]:z.7g}", "stable" if stable else "unstable")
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
        shown = [name for name in model.infected if name in states]
        if var:
            chosen = require_name(var, dict.fromkeys([*map(base_of, states), *states]), "compartment")
            shown = [name for name in states if chosen in (name, base_of(name))]
        names = shortened(shown, states)
        wording, unit = parameter_wording(self._scenario, self.parameter), model.variables[shown[0]].unit
        across = wording["long_name"] + f" [{wording['units']}]" * (wording["units"] != "1")
        up = f"{' + '.join(names) if len(names) < 6 else 'all infected'} at equilibrium" + f" [{unit}]" * bool(unit)
        return style.save(charts.branches(self, shown, self.title, across, up), out)


def bifurcate(
    model: ScenarioLike, parameter: str, start: float, stop: float, set: Mapping[str, Any] | None = None
) -> Bifurcation:
    """Follow the disease-free and endemic equilibria as `parameter` goes from `start` to `stop`."""
    draft, name = prepare(model, set), canonical(parameter)
    if start == stop:
        raise SweepError(f"{name}: the range has no width. Give two different ends.")
    scenario = at_one_point(draft).amended("sweep", {name: {"from": start, "to": stop, "count": 17}}).checked()
    engine, notes = Engine(scenario), left_out(draft, [name])
    regime = engine.space.usual
    regime.require_no_fault()
    own = _checked_r0(engine, notes)
    ends = np.sort(scenario.grid.values[name][[0, -1]])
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
    if regime.dynamics.time_note:
        notes.append(regime.dynamics.time_note)
    if own and own.periodic:
        notes.append(
            "The disease-free branch changes stability where the periodic R0 is 1. The endemic branch only "
            "approximates the middle of a cycle, and may begin elsewhere."
        )
    return Bifurcation(
        scenario.title, name, sorted(tracer.points, key=lambda point: point.value), tracer.branches, notes, scenario
    )


def _checked_r0(engine: Engine, notes: list[str]) -> RegimeR0 | None:
    """The diagram needs no R0, but a doubt about the disease-free state is one about the diagram too."""
    regime = engine.space.usual
    if regime.problem:
        return None
    notes += warned(regime.check())
    try:
        own = regime.part(RegimeR0)
        own.check()
    except UnlistedError:
        raise
    except SweepError:
        return None
    return own
