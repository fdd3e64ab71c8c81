"""What an observed name means: a quantity itself, or its increase over a period."""

from collections.abc import Iterable

import numpy as np

from scenarios.language.algebra import directional_derivatives
from scenarios.language.arrays import as_column, evaluated
from scenarios.language.expr import walk
from scenarios.language.names import canonical
from scenarios.model import Model, calendar

KINDS = ("daily", "weekly", "monthly", "total", "rise")
PERIODS = {"daily": "day", "weekly": "week", "monthly": "month"}
_STATES_TRIED = 256  # random ones, in search of a fall. They take one evaluation.
_VALUES_TRIED = 2**20  # in all of those, which bounds the memory


def observable(model: Model, asked: Iterable[str]) -> dict[str, tuple[str, str]]:
    """Each name with its kind, or "", and the quantity that it counts. A name of the model's own stays that.

    Of a looped model's arrays, it has only the entries that are `asked` for.
    """
    names = [name for name in model.variables if not model.scope.shape(name)]
    if model.is_looped:
        labels = {"".join(canonical(str(text)).partition("[")[1:]) for text in asked} - {""}
        names += [
            name + each for name in model.variables for each in labels if model.scope.place_of(name + each) is not None
        ]
    counted = {f"{kind}_{name}": (kind, name) for kind in KINDS for name in names}
    own = {name: ("", name) for name in names}
    return own | counted | own


def is_stock(model: Model, quantity: str) -> bool:
    """A compartment, or a plain sum of compartments. Any other definition is taken for a flow."""
    nodes = walk([model.quantity(quantity)])
    return all(node.op in ("add", "take", "sum_by", "indices") or node.name in model.equations for node in nodes)


def only_rises(model: Model, quantity: str) -> bool:
    """Whether the equations make it rise at each of many states, as they do a count of all who were ever infected."""
    [slope] = directional_derivatives([model.quantity(quantity)], model.equations)
    random, count = np.random.default_rng(0), min(_STATES_TRIED, 1 + _VALUES_TRIED // model.size)
    values = {
        name: as_column(model.parameters[name].numbers)
        if name in model.parameters
        else 10 ** random.uniform(-4, 7, (model.scope.size(name), count))
        for name in sorted(slope.names)
    }
    derivatives = evaluated(slope, values)[0]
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
