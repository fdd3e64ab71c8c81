"""What a paper derives by hand, which an analysis works out only when it is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from scenarios.errors import SweepError
from scenarios.model.display import Equation, stated
from scenarios.scenario import Scenario
from sweep.analysis.continuation.centre_manifold import NoCoefficientsError, centre_manifold
from sweep.analysis.reproduction.r0 import RegimeR0
from sweep.analysis.structure.rational import NoFormulaError
from sweep.analysis.symbolic.derivation import Derivation
from sweep.analysis.symbolic.r0 import require_closed_form
from sweep.studies import formulas

_PARTS = ("equations", "parameters", "r0", "formulas", "bifurcation")
_QUICK = 2.0  # seconds, for each step towards the formula of R0 when nothing more is asked for


@dataclass
class R0Formula:
    written: dict[str, str] | None = None
    with_names: formulas.Block | None = None
    notes: list[str] = field(default_factory=list)


class Paper:
    """`derivation` may be the reason why there is none. `own` is None where there is no R0."""

    def __init__(
        self,
        scenario: Scenario,
        derivation: Derivation | str,
        own: RegimeR0 | None = None,
        indices: Mapping[str, float] | None = None,
        along: str | None = None,
        is_patient: bool = False,
    ) -> None:
        self._scenario, self._derivation, self._is_patient = scenario, derivation, is_patient
        self._own, self._indices, self._along = own, indices or {}, along

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code cannot be pickled, so what it gives goes in its place."""
        return {name: getattr(self, name) for name in _PARTS}

    @cached_property
    def equations(self) -> tuple[list[Equation], list[str]]:
        model = self._scenario.model
        equations, remarks = model.shown()
        values = {name: entry["value"] for name, entry in model.to_dict()["parameters"].items()}
        derived = self._scenario.events.derived
        return [*(stated(name, x) for name, x in values.items() if name in derived), *equations], remarks

    @cached_property
    def parameters(self) -> list[tuple[str, float | str, str, str]]:
        """Each one's name, value, unit and meaning."""
        return [
            (name, x.value if x.entries is None else f"{len(x.entries):,} values", x.unit, x.label)
            for name, x in self._scenario.parameters.items()
        ]

    @cached_property
    def r0(self) -> R0Formula:
        found = R0Formula()
        if self._own and isinstance(derivation := self._derivation, Derivation):
            try:
                if not self._own.periodic:
                    require_closed_form(*self._own.matrices(np.empty((0, 1))))
                with derivation.within(np.inf if self._is_patient else _QUICK):
                    found.with_names = formulas.r0_with_names(derivation)
                    found.written = formulas.r0_formula(derivation)
            except NoFormulaError as error:
                found.notes += [] if found.with_names else [f"There is no formula for R0, since {error}."]
        return found

    @cached_property
    def formulas(self) -> dict[str, Any]:
        if isinstance(self._derivation, str):
            return formulas.none_because(self._derivation)
        return formulas.gathered(self._derivation)

    @cached_property
    def bifurcation(self) -> dict[str, Any] | str:
        """The centre-manifold coefficients, or why there are none."""
        if self._own is None:
            return self._derivation if isinstance(self._derivation, str) else "there is no R0"
        try:
            return dict(vars(centre_manifold(self._own, self._indices, self._along)))
        except (NoCoefficientsError, SweepError, np.linalg.LinAlgError) as error:
            return str(error).rstrip(".")

    def notes(self) -> list[str]:
        notes = [*self.formulas["notes"], *formulas.omissions(self.formulas)]
        if isinstance(self.bifurcation, str):
            notes.append(f"There are no centre-manifold coefficients, since {self.bifurcation}.")
        return notes

    def direction(self) -> list[Equation | str]:
        if isinstance(found := self.bifurcation, str):
            return []
        at = stated(found["parameter"], f"{found['value']:.10g}", "where R0 = 1")
        b = stated("b", f"{found['b']:z.10g}")
        if found["direction"] is None:
            return [
                at,
                b,
                "Epidemics burn out, so no endemic branch leaves the disease-free states, and there is no a.",
            ]
        verdict = {
            "forward": "a < 0, so the bifurcation is forward: the endemic state leaves towards R0 > 1.",
            "backward": "a > 0, so the bifurcation is backward: infection can persist with R0 below 1.",
            "degenerate": "a = 0, so these coefficients do not decide the direction.",
        }
        return [at, stated("a", f"{found['a']:z.10g}"), b, verdict[found["direction"]]]
