"""What an observed name means: a quantity itself, or its increase over a period."""

import numpy as np

from scenarios.language.algebra import directional_derivatives
from scenarios.language.expr import evaluator, symbol, walk
from scenarios.model import Model, calendar

KINDS = ("daily", "weekly", "monthly", "total", "rise")
PERIODS = {"daily": "day", "weekly": "week", "monthly": "month"}
_STATES_TRIED = 256  # random ones, in search of a fall. They take one evaluation.


def observable(model: Model) -> dict[str, tuple[str, str]]:
    """Each name with its kind, or "", and the quantity that it counts. A name of the model's own stays that."""
    counted = {f"{kind}_{name}": (kind, name) for kind in KINDS for name in model.variables}
    own = {name: ("", name) for name in model.variables}
    return own | counted | own


def is_stock(model: Model, quantity: str) -> bool:
    """A compartment, or a plain sum of compartments. Any other definition is taken for a flow."""
    definition = model.definitions.get(quantity)
    return definition is None or all(node.op == "add" or node.name in model.equations for node in walk([definition]))


def only_rises(model: Model, quantity: str) -> bool:
    """Whether the equations make it rise at each of many states, as they do a count of all who were ever infected."""
    [slope] = directional_derivatives([model.definitions.get(quantity, symbol(quantity))], model.equations)
    random = np.random.default_rng(0)
    values = {name: 10 ** random.uniform(-4, 7, _STATES_TRIED) for name in sorted(slope.names)}
    values |= {name: each.value for name, each in model.parameters.items() if name in values}  # type: ignore[misc]
    derivatives = np.atleast_1d(evaluator([slope])(values)[0])
    return bool(
        (derivatives > 0).any()
        and (derivatives >= -1e-9 * np.abs(derivatives).max()).all()
        and np.median(derivatives) > 0
    )


def typical_gap(days: np.ndarray) -> float | None:
    return float(np.quantile(np.diff(np.unique(days)), 0.5, method="lower")) if len(np.unique(days)) > 1 else None


def spacing(days: np.ndarray) -> str | None:
    """The period of the calendar at which rows come, if any."""
    gap = typical_gap(days) or 0
    is_four_weekly = len(days) > 2 and np.allclose(np.diff(np.unique(days)), 28)
    fits = {"day": abs(gap - 1) < 0.1, "week": abs(gap - 7) < 0.2, "month": 28 <= gap <= 31, "year": 364 <= gap <= 366}
    return None if is_four_weekly else next((period for period, is_it in fits.items() if is_it), None)


def spacing_in_words(days: np.ndarray) -> str:
    if (gap := typical_gap(days)) is None:
        return "a single time"
    period = spacing(days)
    gaps, usual = np.diff(np.unique(days)), calendar.days_in(period) if period else gap
    is_even = bool((np.abs(gaps / usual - 1) < 0.1).all())
    return f"{'' if is_even else 'mostly '}{f'a {period}' if period else f'{gap:.4g} days'} apart"
