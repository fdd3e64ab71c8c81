"""`sweep.bifurcate` over two parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.scenario import Scenario
from sweep.analysis.continuation.plane import Curve, Excess, Meeting, Plane
from sweep.analysis.equilibria.state_space import StateSpace
from sweep.analysis.reproduction.r0 import RegimeR0
from sweep.analysis.structure.caveats import time_note
from sweep.store.contents import axis_label
from sweep.store.location import PathLike
from sweep.studies.regions import REGIONS, regions
from sweep.studies.results import Result, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HAIR = 1e-8  # of a range


@dataclass(frozen=True, repr=False)
class Diagram(Result):
    title: str
    parameter: str
    against: str
    curves: list[Curve]
    points: list[Meeting]
    notes: list[str]
    _scenario: Scenario
    _plane: Plane
    _periodic: Excess | None

    def sections(self) -> list[Section]:
        def place(value: float, against: float) -> str:
            return f"({value:z.6g}, {against:z.6g})"

        points = [(point.kind, f"{point.value:z.10g}", f"{point.against:z.10g}") for point in self.points]
        curves = [
            ("R0 = 1" if c.kind == "transcritical" else c.kind, *(place(c.values[k], c.against[k]) for k in (0, -1)))
            for c in self.curves
        ]
        return [
            Section("", curves, ("Curve", f"From ({self.parameter}, {self.against})", "To"))
            if curves
            else Section("", ["No bifurcation was found in this plane."]),
            Section("", points, ("Point", self.parameter, self.against)),
            Section("Notes", self.notes),
        ]

    @cached_property
    def _picture(self) -> np.ndarray:
        return regions(self._plane, self._scenario, self._periodic)

    def region_at(self, value: float, against: float) -> str:
        """The name of what is stable there."""
        shares = self._plane.shares_of(np.array([[value], [against]]))[:, 0]
        return REGIONS[self._picture[tuple((shares * len(self._picture)).astype(int).clip(0, len(self._picture) - 1))]]

    def plot(self, out: PathLike | None = None, var: str | None = None, **look: Any) -> Figure:
        """The regions by what is stable in them, with the curves and points on top."""
        from sweep.plots import diagrams, style

        across, up = (axis_label(self._scenario, name) for name in (self.parameter, self.against))
        return style.save(
            diagrams.plane(self, self._picture, REGIONS, self._plane.ends, across, up, style.Look(**look)), out
        )


def diagram_of(space: StateSpace, r0: RegimeR0 | None, notes: list[str]) -> Diagram:
    scenario = space.dynamics.scenario
    names, ends = list(scenario.grid.values), np.array([np.sort(x[[0, -1]]) for x in scenario.grid.values.values()])
    for row, place in np.ndindex(2, 2):
        edge = np.where(np.arange(2) == row, ends[row, place], ends @ [0.4142, 0.5858])
        if not space.is_usual(edge[:, None])[0]:
            notes.append(
                f"At {names[row]} = {ends[row, place]:zg} other totals are conserved, so curves stop just short."
            )
            ends[row, place] += _HAIR * (ends[row, 1 - place] - ends[row, place])
    plane, is_forced = Plane(space, ends), space.dynamics.forcing.period is not None
    excess: Excess | None = (lambda columns: r0(columns) - 1) if r0 else None
    if excess or (plane.endemic.disease_free and not is_forced):
        plane.add_thresholds(excess or plane.growth, has_branches=not (is_forced or plane.endemic.burns_out))
    if is_forced:
        notes.append(
            "With periodic rates there are cycles and no endemic equilibria, so only R0 = 1 is followed. For what lies "
            "beyond it, run the plane with long_run = true."
        )
    else:
        plane.add_folds_and_hopfs()
    notes += filter(None, [time_note(space.dynamics)])
    for kind, point, reason in plane.failures:
        notes.append(f"The {kind} curve stops at {names[0]} = {point[0]:z.7g}, {names[1]} = {point[1]:z.7g}: {reason}.")
    points = sorted(plane.points, key=lambda point: (point.kind, point.value))
    return Diagram(
        scenario.title, names[0], names[1], plane.curves, points, notes, scenario, plane, excess if is_forced else None
    )
