"""The equilibria of one point with their stability, as an analysis reports them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scenarios.errors import warned
from scenarios.model.chains import visible
from sweep.analysis.equilibria.conservation import sum_text
from sweep.analysis.equilibria.endemic import AT_THRESHOLD, Endemic
from sweep.analysis.equilibria.state_space import Regime
from sweep.analysis.reproduction.periodic import Periodic
from sweep.analysis.reproduction.r0 import RegimeR0
from sweep.analysis.structure.caveats import omissions, time_note
from sweep.analysis.structure.dynamics import flat, stacked
from sweep.studies.results import Section

_POINT = np.empty((0, 1))
_LARGEST_POLYNOMIAL = 20  # past this degree the coefficients say nothing that rounding has not spoiled


@dataclass(frozen=True)
class Equilibrium:
    kind: str
    state: dict[str, float]
    stable: bool
    eigenvalues: list[complex]
    polynomial: list[float]  # a1, a2, … of s^n + a1 s^(n-1) + …
    hurwitz: list[float]  # the Routh-Hurwitz determinants, all positive exactly when every root decays
    infected_polynomial: list[float]  # of the infected compartments alone, at a disease-free state

    def sections(self) -> list[Section]:
        def listed(letter: str, values: list[float]) -> str:
            return ", ".join(f"{letter}{k} = {value:z.10g}" for k, value in enumerate(values, 1))

        lines = [", ".join(f"{name} = {value:z.10g}" for name, value in self.state.items())]
        lines.append(
            "Eigenvalues: "
            + ", ".join(
                f"{z.real:z.6g}" + (f" ± {z.imag:.6g}i" if z.imag else "") for z in self.eigenvalues if z.imag >= 0
            )
        )
        if self.polynomial:
            failed = [f"Δ{k}" for k, value in enumerate(self.hurwitz, 1) if not value > 0]
            verdict = f"not positive: {', '.join(failed)}" if failed else "all positive"
            lines.append(f"Characteristic polynomial: {listed('a', self.polynomial)}")
            lines.append(f"Routh-Hurwitz ({verdict}): {listed('Δ', self.hurwitz)}")
        if self.infected_polynomial:
            lines.append(f"Of the infected block alone: {listed('a', self.infected_polynomial)}")
        return [Section(f"{self.kind.capitalize()} equilibrium: {'stable' if self.stable else 'unstable'}", lines)]


def _steady_radius(own: RegimeR0 | None) -> float:
    return float(own.of_average_rates(_POINT)[0]) if own else np.nan


def equilibria_of(regime: Regime, own: RegimeR0 | None) -> list[Equilibrium]:
    endemic = regime.part(Endemic)
    free = endemic.disease_free
    found = [("disease-free", state) for state in endemic.in_order(free.every(_POINT)).T] if free else []
    found += [("endemic", state) for state in endemic.every(_POINT, _steady_radius(own)).T]
    described = [_describe(endemic, kind, state[:, None]) for kind, state in found]
    if own and own.periodic:
        described[0] = _describe_periodic(endemic, own.periodic)
    return [equilibrium for equilibrium in described if np.isfinite(equilibrium.eigenvalues).all()]


def _describe_periodic(endemic: Endemic, periodic: Periodic) -> Equilibrium:
    """The disease-free state at t = 0, with Floquet exponents in place of the infected's eigenvalues."""
    states, exponents = periodic.at_one_point(_POINT)
    others = endemic.uninfected_spectrum(_POINT, endemic.in_order(periodic.free(_POINT)))[0]
    eigenvalues = np.sort_complex(np.concatenate([exponents[np.isfinite(exponents)], others]))[::-1]
    stable = exponents.real.max() < 0 and not (others.real > 0).any()
    state = visible(endemic.named(endemic.in_order(states)[:, 0].tolist()))
    return Equilibrium("disease-free", state, bool(stable), eigenvalues.tolist(), [], [], [])


def _describe(endemic: Endemic, kind: str, state: np.ndarray) -> Equilibrium:
    eigenvalues, stable = endemic.spectrum(_POINT, state)
    eigenvalues = np.sort_complex(eigenvalues[0])[::-1] + 0.0
    polynomial, block = [] if endemic.dynamics.has_delays else _polynomial(eigenvalues), []
    if kind == "disease-free" and polynomial:
        rows = [row[endemic.infected] for row in endemic.newton.jacobian[endemic.infected]]
        matrix = stacked(endemic.dynamics.formulas(flat(rows), endemic.states)(state), len(rows))[0]
        block = _polynomial(np.linalg.eigvals(matrix))
    ordered = visible(endemic.named((state[:, 0] + 0.0).tolist()))
    return Equilibrium(kind, ordered, bool(stable[0]), eigenvalues.tolist(), polynomial, _hurwitz(polynomial), block)


def _polynomial(roots: np.ndarray) -> list[float]:
    usable = 0 < len(roots) <= _LARGEST_POLYNOMIAL and np.isfinite(roots).all()
    return (np.poly(roots)[1:].real + 0.0).tolist() if usable else []


def _hurwitz(polynomial: list[float]) -> list[float]:
    size, coefficients = len(polynomial), dict(enumerate([1.0, *polynomial]))
    matrix = np.array([[coefficients.get(2 * j - i + 1, 0.0) for j in range(size)] for i in range(size)])
    return [float(np.linalg.det(matrix[:k, :k])) + 0.0 for k in range(1, size + 1)]


def notes_on(regime: Regime, equilibria: list[Equilibrium], own: RegimeR0 | None) -> list[str]:
    dynamics, endemic, notes = regime.dynamics, regime.part(Endemic), []
    if unread := visible(dynamics.unread):
        notes.append(f"Left out of the equilibria, as only accumulating: {', '.join(unread)}.")
    if dynamics.has_delays:
        notes.append("With a delay there are infinitely many eigenvalues. All that could be unstable are given.")
    for law in regime.laws.values():
        notes.append(f"{sum_text(dynamics, law)} is conserved; its eigenvalue of 0 is left out.")
    if endemic.disease_free and endemic.burns_out:
        notes.append(
            "The disease-free states form a continuum; eigenvalues of 0 along it do not count against stability."
        )
    elif _steady_radius(own) > 1 + AT_THRESHOLD and all(each.kind != "endemic" for each in equilibria):
        notes.append("R0 is above 1, but the search found no endemic equilibrium.")
    notes += [*filter(None, [time_note(dynamics)]), *warned(omissions(dynamics))]
    if own and own.periodic:
        notes.append("The disease-free state is that at t = 0, and its stability is that under the periodic rates.")
    return notes
