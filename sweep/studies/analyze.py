"""`sweep.analyze`: R0, its sensitivity, and every equilibrium with its stability, at one point."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import SweepError, nearest, quote, warned
from scenarios.language.fields import to_number
from scenarios.language.names import canonical
from scenarios.model.display import Equation
from scenarios.scenario import Scenario, ScenarioLike
from sweep.analysis.equilibria.splitting import UnlistedError
from sweep.analysis.reproduction.branching import NoBranchingError, outbreak_chances
from sweep.analysis.reproduction.periodic import NO_PERIODIC_R0
from sweep.analysis.reproduction.r0 import RegimeR0
from sweep.analysis.reproduction.strains import NOT_FOR_PERIODS
from sweep.analysis.structure.caveats import time_note
from sweep.analysis.structure.dynamics import NoR0Error
from sweep.analysis.structure.looped import FOR_SMALLER_MODELS, is_too_coupled
from sweep.analysis.symbolic.derivation import TIME_LIMIT, Derivation
from sweep.engine.block import Engine
from sweep.engine.run import prepare
from sweep.files import replacing
from sweep.store.contents import labels_of
from sweep.store.flags import NO_INVASION_NUMBER
from sweep.store.location import PathLike
from sweep.studies import latex_document
from sweep.studies.equilibria import Equilibrium, equilibria_of, notes_on
from sweep.studies.formulas import blocks
from sweep.studies.paper import Paper
from sweep.studies.results import Result, Section, at_one_point, jsonable, left_out

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_WHOLE_ARRAYS = (
    "The index of a parameter with groups is for all its entries together. For each entry's own, name it in "
    "`sensitivity` in [outputs]."
)
_ONE_LINE = 110  # characters of a formula
_POINT = np.empty((0, 1))


@dataclass(frozen=True, repr=False)
class Analysis(Result):
    title: str
    R0: float | None
    contributions: dict[str, float]
    sensitivity: dict[str, float]
    equilibria: list[Equilibrium]
    notes: list[str]
    strains: dict[str, dict[str, float]]  # each one's R0 and invasion number
    _labels: dict[str, str]
    outbreak_chance: dict[str, float] = field(default_factory=dict)  # from one case in each infected compartment
    _paper: Paper = field(kw_only=True, compare=False)
    _shows_formulas: bool = field(kw_only=True, compare=False)

    @property
    def formula(self) -> dict[str, str] | None:
        """That of R0, as "text" and "latex"."""
        return self._paper.r0.written

    @property
    def formulas(self) -> dict[str, Any]:
        """As text in the model's own language. One that is left out is None, and `left_out` says why."""
        return self._paper.formulas

    @property
    def centre_manifold(self) -> dict[str, Any] | None:
        """`a`, `b` and `direction`, at the `value` of the `parameter` that brings R0 to 1."""
        return None if isinstance(found := self._paper.bifurcation, str) else found

    def notes_with_formulas(self) -> list[str]:
        """The notes, with those on what the formulas assume and leave out."""
        return [*self.notes, *self._paper.notes()]

    def ranked_indices(self) -> list[tuple[str, float]]:
        """The strongest first."""
        return sorted(self.sensitivity.items(), key=lambda item: -np.nan_to_num(abs(item[1]), nan=-1))

    def to_dict(self) -> dict[str, Any]:
        derived = {"formula": self.formula, "formulas": self.formulas, "centre_manifold": self.centre_manifold}
        return super().to_dict() | dict(jsonable(derived | {"notes": self.notes_with_formulas()}))

    def to_latex(self, out: PathLike | None = None, overwrite: bool = False) -> str:
        """A whole LaTeX document: the equations, the parameters, every formula and the numbers."""
        text = latex_document.document(self, self._paper)
        if out is not None:
            with replacing(Path(out), overwrite, ".tex") as partial:
                partial.write_text(text, encoding="ascii")
        return text

    def _r0_sections(self) -> Iterator[Section]:
        lines: list[Any] = [f"R0 = {self.R0:.10g}"] if self.R0 is not None else []
        is_short = self.formula and len(self.formula["text"]) <= _ONE_LINE
        if self.formula and is_short and not self._shows_formulas:
            lines += [Equation("  ", "R_0", self.formula["text"]), f"LaTeX: {self.formula['latex']}"]
        yield Section("", lines + [f"Through {name}: {part:z.10g}" for name, part in self.contributions.items()])
        if self._shows_formulas:
            yield from (block.section() for block in blocks(self.formulas))
            yield Section("Direction of the bifurcation at R0 = 1", self._paper.direction())
        elif (block := self._paper.r0.with_names) and not is_short:
            yield replace(block, heading="").section()

    def sections(self) -> list[Section]:
        ranked = self.ranked_indices()
        notes = self.notes_with_formulas() if self._shows_formulas else [*self.notes, *self._paper.r0.notes]
        return [
            *self._r0_sections(),
            Section(
                "Chance of a large outbreak",
                [(name, f"{chance:.10g}") for name, chance in self.outbreak_chance.items()],
                ("From one case in", "Chance"),
            ),
            Section(
                "",
                [(name, *(f"{x:.10g}" for x in numbers.values())) for name, numbers in self.strains.items()],
                ("Strain", "R0", "Invasion number"),
            ),
            Section(
                "Sensitivity of R0: (dR0/dp)(p/R0)",
                [(name, " none" if np.isnan(index) else f"{index: z.10f}") for name, index in ranked],
                ("Parameter", " Index"),
            ),
            *(section for equilibrium in self.equilibria for section in equilibrium.sections()),
            Section("Notes", notes),
        ]

    def plot(self, out: PathLike | None = None, **look: Any) -> Figure:
        """The sensitivity indices as a bar chart."""
        from sweep.plots import charts, style

        if not self.sensitivity:
            raise SweepError("there is no R0, and so no sensitivity to draw.")
        indices = {self._labels[name]: round(index, 12) + 0.0 for name, index in self.sensitivity.items()}
        if not (indices := {name: index for name, index in indices.items() if not np.isnan(index)}):
            raise SweepError("R0 has no sensitivity index here, so there is nothing to draw.")
        return style.save(
            charts.bars(
                {"": indices},
                f"{self.title}\nR₀ = {self.R0:.5g}",
                "% change of R₀ for a 1% rise in the parameter",
                style.Look(**look),
            ),
            out,
        )


def analyze(
    model: ScenarioLike,
    set: Mapping[str, Any] | None = None,
    *,
    formulas: bool = False,
    along: str | None = None,
    time_limit: float = TIME_LIMIT,
) -> Analysis:
    """R0 with its formula and sensitivity indices, and the equilibria with their stability, at the model's values.

    With `formulas`, the result also shows all its formulas, each of which has `time_limit` seconds. `along` is the
    parameter of the centre-manifold coefficients.
    """
    draft = prepare(model, set)
    scenario = at_one_point(draft).checked()
    if scenario.events.derived and scenario.model.new_infections:
        scenario = at_one_point(draft).replacing(outputs={"sensitivity": list(scenario.events.derived)}).checked()
    engine, notes = Engine(scenario), [*scenario.warnings, *left_out(draft)]
    along, time_limit = along and _require_parameter(scenario, along), _require_seconds(time_limit)
    if scenario.model.is_looped or (is_too_coupled(scenario) and engine.sparse):
        return _of_many_places(engine, notes, formulas)
    engine.sparse = None  # the equilibria need the dense matrices anyway
    regime = engine.space.usual
    radius, contributions, indices, own = None, {}, {}, None
    try:
        notes += warned(engine.reproduction.check())
    except NoR0Error as error:
        is_stated_wrongly = scenario.model.disease_free and scenario.model.new_infections and regime.problem
        if is_stated_wrongly or isinstance(error, UnlistedError):
            raise
        notes.append(str(error))
    else:
        own = None if regime.part(RegimeR0).is_unknown(_POINT)[0] else regime.part(RegimeR0)
    if own:
        values = own(_POINT)
        if np.isnan(values[0]):
            raise NoR0Error(f"{scenario.source}: {NO_PERIODIC_R0}")
        radius, contributions = (
            float(values[0]),
            {} if own.dynamics.scenario.model.inflows else own.contributions(_POINT),
        )
        derivatives = own.sensitivity(_POINT, values, list(map(scenario.lever, scenario.parameters)))
        indices = dict(zip(scenario.parameters, derivatives[:, 0].tolist(), strict=True))
        notes += _diagnostics(own, radius, indices)
    equilibria = []
    if scenario.model.infected:
        regime.require_no_fault()
        equilibria = equilibria_of(regime, own)
        notes += notes_on(regime, equilibria, own)
    if radius is None and not equilibria and not formulas:
        reason = next(x for x in notes if x.startswith(scenario.model.source) and x not in scenario.warnings)
        raise NoR0Error(f"{reason} No equilibrium was found either.")
    strains = _strains(engine, notes) if scenario.strains and own else {}
    chances = _outbreak_chances(own, radius, notes) if own and radius is not None and scenario.model.flows else {}
    derivation = Derivation(engine.space.dynamics, radius, time_limit)
    return Analysis(
        scenario.title,
        radius,
        contributions,
        indices,
        equilibria,
        notes,
        strains,
        labels_of(scenario, indices),
        chances,
        _paper=Paper(scenario, derivation, own, indices, along, is_patient=formulas),
        _shows_formulas=formulas or along is not None,
    )


def _require_parameter(scenario: Scenario, name: str) -> str:
    if canonical(name) not in scenario.fixed or canonical(name) not in scenario.parameters:
        known = [each for each in scenario.parameters if each in scenario.fixed]
        raise SweepError(f"along: {quote(name)} is not a parameter with a value of its own. {nearest(name, known)}")
    return canonical(name)


def _require_seconds(value: Any) -> float:
    try:
        if (seconds := to_number(value)) > 0:
            return seconds
    except SweepError:
        pass
    raise SweepError(f"time_limit: {quote(value)} is no time. Give a number of seconds above 0.")


def _of_many_places(engine: Engine, notes: list[str], shows_formulas: bool) -> Analysis:
    """R0, and its index for each whole parameter: that of a change in all its entries together."""
    scenario = engine.sparse
    assert scenario
    notes += [*warned(engine.reproduction.check()), *filter(None, [engine.time_note])]
    radius = engine.reproduction(_POINT)
    try:
        rows = engine.reproduction.sensitivity(_POINT, radius, list(scenario.parameters))
    except SweepError as error:
        indices = dict[str, float]()
        notes.append(str(error))
    else:
        indices = {name: float(row.sum()) for name, row in zip(scenario.parameters, rows, strict=True)}
        notes += [*_without_an_index(float(radius[0]), indices), _OF_WHOLE_ARRAYS]
    notes.append(
        f"The formula, the chance of an outbreak, the equilibria and any strains are left out. {FOR_SMALLER_MODELS}"
    )
    return Analysis(
        scenario.title,
        float(radius[0]),
        {},
        indices,
        [],
        notes,
        {},
        labels_of(scenario, indices),
        _paper=Paper(engine.scenario, "the model is too large to take apart"),
        _shows_formulas=shows_formulas,
    )


def _strains(engine: Engine, notes: list[str]) -> dict[str, dict[str, float]]:
    if engine.space.dynamics.forcing.period is not None:
        notes.append(NOT_FOR_PERIODS)
        return {}
    found = engine.strains(_POINT)
    numbers = {
        name: {kind: float(found[f"{kind}_{name}"][0]) for kind in ("R0", "invasion")}
        for name in engine.scenario.strains
    }
    for name in (name for name, own in numbers.items() if np.isnan(own["invasion"])):
        notes.append(f"{name} has no invasion number: {NO_INVASION_NUMBER}")
    return numbers


def _outbreak_chances(own: RegimeR0, radius: float, notes: list[str]) -> dict[str, float]:
    try:
        chances = outbreak_chances(own.free, radius)
    except NoBranchingError as error:
        notes.append(f"The chance of a large outbreak is left out: {error}.")
        return {}
    if time_note(own.dynamics):
        notes.append("The chance of a large outbreak is that if the rates stayed as they are at t = 0.")
    return chances


def _diagnostics(own: RegimeR0, radius: float, indices: dict[str, float]) -> list[str]:
    notes = []
    if own.misleads(_POINT, np.array([radius]))[0]:
        verdict = "below 1, but the disease-free state is unstable" if radius < 1 else "above 1, but it does not spread"
        notes += warned([f"{own.dynamics.source}: R0 is {verdict}. Check `infected` and [disease_free]."])
    return notes + _without_an_index(radius, indices)


def _without_an_index(radius: float, indices: dict[str, float]) -> list[str]:
    notes = []
    if radius > 0 and (missing := [name for name, index in indices.items() if np.isnan(index)]):
        notes.append(
            f"R0 has no index for {', '.join(missing)}: it has a corner or a jump here, as where two strains tie or "
            "two periods come back together."
        )
    return notes
