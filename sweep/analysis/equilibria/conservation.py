"""Linear conservation laws, which make the Jacobian singular unless they replace some of the equations."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from scenarios.language.algebra import collect, jacobian, magnitudes, solve
from scenarios.language.expr import ONE, ZERO, Expr, number, substitute, symbol, total, where
from scenarios.model.chains import is_hidden
from sweep.analysis.structure.dynamics import Dynamics, Moved, flat, picked
from sweep.numerics.linear import null_space

Law = dict[str, Expr]  # the weight of each compartment in a sum that never changes
Laws = dict[str, Law]  # each under its leader: a compartment of weight 1 that appears in no other

_CANCELLED = 1e-11  # of the terms in a sum: anything smaller is rounding


def amount(law: Mapping[str, Expr], state: Mapping[str, Expr]) -> Expr:
    """The law's total in a state, in which compartments that are left out are empty."""
    return total(weight * state.get(name, ZERO) for name, weight in law.items())


def sum_text(dynamics: Dynamics, law: Law) -> str:
    weights = dict(zip(law, dynamics.at_probes(list(law.values()))[:, 0], strict=True))
    ordered = (name for name in dynamics.all_rates if name in law and not is_hidden(name))
    terms = " + ".join(name if weights[name] == 1 else f"{weights[name]:g}·{name}" for name in ordered)
    return f"{terms}, allowing for what is under way in the delays," if any(map(is_hidden, law)) else terms


def laws_of(dynamics: Dynamics, rates: Mapping[str, Expr]) -> Laws:
    """The laws of some equations that hold at all the probed points. Leaders are as early in `rates` as can be."""
    middle = dynamics.at(dynamics.probe[:, [dynamics.probe.shape[1] // 2]])
    found = _numeric_laws(middle, rates)
    nearby = _numeric_laws(middle.moved("nonzero"), rates) if found else {}
    laws = {}
    for leader, weights in found.items():
        law = {name: number(weight) for name, weight in weights.items()}
        # Weights may be parameters, as when two towns are written in shares of their own sizes.
        if nearby.get(leader, weights) != weights or not _holds(dynamics, law, rates):
            law = _as_formulas(middle, rates, leader, list(weights)) or law
        if _holds(dynamics, law, rates):
            laws[leader] = law
    return laws


def _sampled(dynamics: Dynamics, exprs: Sequence[Expr], size: int) -> np.ndarray:
    # States of very different sizes, so that a slow leak is the largest term in some of them.
    return dynamics.at_random(exprs, 4 * size + 64, decades=8)


def _holds(dynamics: Dynamics, law: Law, rates: Mapping[str, Expr]) -> bool:
    change = amount(law, rates)
    values, sizes = _sampled(dynamics, [change, *magnitudes([change])], len(law))
    return bool((np.abs(values) <= 1e-10 * sizes).all())


def _numeric_laws(dynamics: Dynamics, rates: Mapping[str, Expr]) -> dict[str, dict[str, float]]:
    """The null space of the sampled rates, in reduced row echelon form."""
    exprs = list(rates.values())
    values, sizes = np.split(_sampled(dynamics, [*exprs, *magnitudes(exprs)], len(exprs)), 2)
    basis = null_space(np.where(np.abs(values) > 1e-14 * sizes, values, 0).T)
    rows: dict[str, int] = {}
    for column, name in enumerate(rates):
        spare = basis[len(rows) :]
        if len(spare) and (weights := np.abs(spare[:, column]) / np.abs(spare).max(axis=1)).max() > 1e-9:
            row = len(rows)
            basis[[row, row + weights.argmax()]] = basis[[row + weights.argmax(), row]]
            pivot = basis[row] / basis[row, column]
            basis -= np.outer(basis[:, column], pivot)
            basis[row], rows[name] = pivot, row
    return {
        leader: {name: weight for name, weight in zip(rates, map(_tidy, basis[row].tolist()), strict=True) if weight}
        for leader, row in rows.items()
    }


def _tidy(weight: float) -> float:
    simple = float(Fraction(weight).limit_denominator(100))
    return simple if abs(simple - weight) < 1e-7 * abs(simple) + 1e-11 else weight


def _as_formulas(dynamics: Dynamics, rates: Mapping[str, Expr], leader: str, members: list[str]) -> Law | None:
    """Solve weights · Jacobian = 0 in terms of the parameters, from as many of its columns as are needed."""
    others = [name for name in members if name != leader]
    derivatives = jacobian([rates[name] for name in (*others, leader)], list(rates))
    state = dynamics.any_state()
    columns = [
        list(substitute(dict(zip([*others, leader], column, strict=True)), state).values())
        for column in zip(*derivatives, strict=True)
    ]
    values = dynamics.at_probes(flat(columns))[:, 0].reshape(len(columns), -1)
    picks = pivot_rows(values[:, :-1])
    if None in picks:
        return None
    chosen = [columns[pick] for pick in picks if pick is not None]
    solved = solve([column[:-1] for column in chosen], [[-column[-1] for column in chosen]])
    return solved and {leader: ONE} | dict(zip(others, solved[0][0], strict=True))


def pivot_rows(matrix: np.ndarray) -> list[int | None]:
    """For each column in turn, the first row left that has a pivot there, or None. Chosen rows need no pivoting."""
    matrix, sizes = matrix.astype(float), np.abs(matrix)
    picks: list[int | None] = []
    for column in range(matrix.shape[1]):
        usable = np.flatnonzero(np.abs(matrix[:, column]) > _CANCELLED * sizes[:, column])
        picks.append(int(usable[0]) if len(usable) else None)
        if len(usable):
            ratios = matrix[:, column] / matrix[usable[0], column]
            sizes = sizes + np.outer(np.abs(ratios), sizes[usable[0]])
            matrix = matrix - np.outer(ratios, matrix[usable[0]])
    return picks


def open_conditions(dynamics: Dynamics, rates: Mapping[str, Expr]) -> list[Expr]:
    """For each compartment, 1 where the equations leave it open: where its pivot cancels in their elimination.

    Flows form M-matrices, whose elimination meets a pivot of 0 exactly at the last compartment of each set that
    nobody leaves. The pivot is then skipped, so there is one such compartment for each total.
    """
    names, state = list(rates), dynamics.any_state()
    rows: list[dict[int, Expr]] = []
    sizes: list[dict[int, Expr]] = []
    for derivatives in jacobian(list(rates.values()), names):
        entries = {name: slope for name, slope in zip(names, derivatives, strict=True) if slope is not ZERO}
        places, values = [names.index(name) for name in entries], list(substitute(entries, state).values())
        rows.append(dict(zip(places, values, strict=True)))
        sizes.append(dict(zip(places, magnitudes(values), strict=True)))
    conditions = []
    for k, pivot_row in enumerate(rows):
        pivot = pivot_row.get(k, ZERO)
        conditions.append(abs(pivot) <= _CANCELLED * sizes[k].get(k, ZERO))
        inverse = where(conditions[-1], 0, 1 / pivot)
        for row, size in zip(rows[k + 1 :], sizes[k + 1 :], strict=True):
            if (ratio := row.get(k, ZERO) * inverse) is not ZERO:
                for j in (j for j in pivot_row if j > k):
                    row[j] = row.get(j, ZERO) - ratio * pivot_row[j]
                    size[j] = size.get(j, ZERO) + abs(ratio) * sizes[k][j]
    return conditions


def left_open(dynamics: Dynamics, rates: Mapping[str, Expr], moved: Moved = "none") -> list[str]:
    """The compartments that the equations leave open at every probed point."""
    conditions = dynamics.moved(moved).at_probes(open_conditions(dynamics, rates))
    return picked(rates, conditions.all(axis=1))


def jacobian_within(rates: Mapping[str, Expr], laws: Laws) -> list[list[Expr]]:
    """The Jacobian with each law's leader eliminated, which takes away the law's eigenvalue of 0."""
    independent = [name for name in rates if name not in laws]
    full = jacobian([rates[name] for name in independent], list(rates))
    derivatives = [dict(zip(rates, row, strict=True)) for row in full]
    return [
        [row[name] - total(law.get(name, ZERO) * row[leader] for leader, law in laws.items()) for name in independent]
        for row in derivatives
    ]


class Balance:
    """An equilibrium's equations, with each conservation law in place of a rate, and the Jacobian within the laws."""

    def __init__(self, dynamics: Dynamics, laws: Laws, totals: Mapping[str, Expr]) -> None:
        self.states = [*dynamics.uninfected, *dynamics.infected]  # an order in which the diagonal makes good pivots
        collected = collect([dynamics.rates[name] for name in self.states], self.states)
        self.laws = laws
        rates, unknown = dict(zip(self.states, collected, strict=True)), {name: symbol(name) for name in self.states}
        conserved = {leader: totals[leader] - amount(law, unknown) for leader, law in laws.items()}
        self.equations: list[Expr] = list((rates | conserved).values())
        self.jacobian = jacobian_within(rates, laws)
