"""Asking for a disease-free state that is left open, with lines that are known to work."""

from collections.abc import Callable, Mapping

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.expr import Expr
from scenarios.language.parser import parse
from sweep.analysis import formula
from sweep.analysis.conservation import Laws, amount, laws_of
from sweep.analysis.disease_free import DiseaseFree, OpenError, without_disease
from sweep.analysis.dynamics import Dynamics
from sweep.analysis.populations import Origins

SUGGESTED = "\n  [disease_free]"  # what follows in the message is TOML


def question(dynamics: Dynamics, laws: Laws, error: OpenError, works: Callable[[Mapping[str, Expr]], bool]) -> str:
    """The message. `works` tells whether stated lines give an equilibrium with the right totals."""
    asked = f"{dynamics.source}: disease_free: {error}, as in a closed population."
    try:
        lines, example = _natural_lines(dynamics, laws, error.names)
        stated = {name: parse(text.strip('"')).expr for name, text in lines.items()}
    except SweepError:
        lines, stated = {}, {}
    if not lines or not works({**dynamics.stated, **stated}):
        return f"{asked} State {' and '.join(error.names)} in [disease_free], as numbers or expressions of parameters."
    place = "to the table" if dynamics.stated else f'with numbers or expressions such as "{example}"'
    table = "".join(
        f"\n  {name if name.isascii() and name.isidentifier() else repr(name)} = {text}" for name, text in lines.items()
    )
    return f"{asked} Add these lines{' ' if dynamics.stated else ', '}{place}:{SUGGESTED}{table}"


def _natural_lines(dynamics: Dynamics, laws: Laws, names: list[str]) -> tuple[dict[str, str], str]:
    """Where the start would settle if those infected at first had never been, and an example of an expression."""
    idle_laws = laws_of(dynamics, without_disease(dynamics, dynamics.stated)).values()
    start = Origins(dynamics).returned()
    totals = [(law, amount(law, dynamics.initial)) for law in laws.values()]
    loose = [(law, amount(law, start)) for law in idle_laws if not law.keys().isdisjoint(names)]
    natural = DiseaseFree(dynamics, dynamics.stated, [*loose, *totals])
    values = dict(zip(names, natural.at_probes([natural.state[name] for name in names]), strict=True))
    # People who share themselves out between compartments do so by the rates, which a number would not follow.
    shared = {name for law, _ in loose if sum(values[n].any() for n in law if n in values) > 1 for name in law}
    lines, example = {}, ""
    for name, row in values.items():
        written = None if name in natural.numeric else formula.written(natural.state[name], [])
        is_constant = np.ptp(row) <= 1e-12 * np.abs(row).max() and name not in shared
        lines[name] = f'"{written["text"]}"' if written and not is_constant else f"{row[0]:z.12g}"
        if written and not example and parse(written["text"]).written:
            example = written["text"]
    return lines, example or "N"
