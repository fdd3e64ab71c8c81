"""Asking for a disease-free state that is left open, with lines that are known to work."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.expr import ONE, Expr, put_in, walk
from scenarios.language.printing import text_of
from scenarios.language.unroll import expr_of
from scenarios.model.events import SCALE
from sweep.analysis.equilibria.conservation import Laws, amount, laws_of
from sweep.analysis.equilibria.disease_free import DiseaseFree, OpenError, without_disease
from sweep.analysis.equilibria.populations import Origins
from sweep.analysis.structure.dynamics import Dynamics
from sweep.analysis.structure.rational import NoFormulaError, factored

_LONGEST = 700  # characters, beyond which nobody would read a formula


@dataclass(frozen=True)
class _Line:
    name: str
    number: float
    formula: str | None
    is_constant: bool  # over the grid, so that the number will do for this run

    @property
    def value(self) -> str | float:
        return self.formula or self.number

    def __str__(self) -> str:
        key = self.name if self.name.isascii() and self.name.isidentifier() else repr(self.name)
        if self.formula and not self.is_constant:
            return f'{key} = "{self.formula}"'
        advice = f'  # or "{self.formula}", which follows the parameters in sweeps and indices' if self.formula else ""
        return f"{key} = {self.number:.12g}{advice}"


def question(
    dynamics: Dynamics, laws: Laws, error: OpenError, works: Callable[[Mapping[str, Expr]], bool]
) -> tuple[str, dict[str, str | float]]:
    """The message, and its lines as formulas. `works` tells whether lines give an equilibrium with the right totals."""
    asked = f"{dynamics.source}: disease_free: {error}, as in a closed population."
    try:
        lines = _natural_lines(dynamics, laws, error.names)
        stated = {line.name: expr_of(str(line.value)) for line in lines}
    except SweepError:
        lines, stated = [], {}
    if not lines or not works({**dynamics.stated, **stated}):
        fix = f"State {' and '.join(error.names)} in [disease_free], as numbers or expressions of parameters."
        return f"{asked} {fix}", {}
    table = "\n  ".join(["", "[disease_free]", *map(str, lines)])
    place = " to the table" if dynamics.stated else ""
    return f"{asked} Add these lines{place}:{table}", {line.name: line.value for line in lines}


def _natural_lines(dynamics: Dynamics, laws: Laws, names: list[str]) -> list[_Line]:
    """Where the start would come to rest if those infected at first had never been."""
    idle_laws = laws_of(dynamics, without_disease(dynamics, dynamics.stated)).values()
    start = Origins(dynamics).returned()
    totals = [(law, amount(law, dynamics.initial)) for law in laws.values()]
    loose = [(law, amount(law, start)) for law in idle_laws if not law.keys().isdisjoint(names)]
    natural = DiseaseFree(dynamics, dynamics.stated, [*loose, *totals])
    values = dict(zip(names, natural.at_probes([natural.state[name] for name in names]), strict=True))
    # People who share themselves out between compartments do so by the rates, which a number would not follow.
    shared = {name for law, _ in loose if sum(values[n].any() for n in law if n in values) > 1 for name in law}
    lines = []
    for name, row in values.items():
        text = None if name in natural.numeric else _formula(natural.state[name])
        is_constant = np.ptp(row) <= 1e-12 * np.abs(row).max() and name not in shared
        lines.append(_Line(name, float(f"{row[0]:z.12g}"), text, bool(is_constant)))
    return lines


def _formula(expr: Expr) -> str | None:
    """Unless it is a number, or too long."""
    [expr] = put_in([expr], {name: ONE for name in expr.names if name.startswith(SCALE)})
    if len(nodes := walk([expr])) > _LONGEST or any(node.op == "lookup" for node in nodes):
        return None
    try:
        expr = factored(expr)
    except NoFormulaError:
        return None
    return text if expr.names and len(text := text_of(expr)) <= _LONGEST else None
