"""The classical Runge-Kutta method of order 4.

k1 = f(t, y)                   k2 = f(t + h/2, y + h/2 k1)
k3 = f(t + h/2, y + h/2 k2)    k4 = f(t + h, y + h k3)        y(t + h) = y + h/6 (k1 + 2 k2 + 2 k3 + k4)
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from kernels.phases import STEP, Phase, fma
from scenarios.language.expr import ONE, TIME, ZERO, Expr, apply, larger, replace, smaller, symbol

_REACH = (ZERO, STEP * 0.5, STEP * 0.5, STEP)


@dataclass(frozen=True)
class Ending:
    """The fourth stage and the new state, as expressions that others can build on in the same phase."""

    updates: dict[str, Expr]  # by slot
    first_slopes: list[Expr]
    last_slopes: list[Expr]
    labels: dict[Expr, str]


def slope_slot(stage: int, name: str) -> Expr:
    return symbol(f"@k{stage} {name}")


def carry_slot(name: str) -> Expr:
    return symbol(f"@lost {name}")


def _slopes(stage: int, rates: Mapping[str, Expr]) -> tuple[list[Expr], dict[Expr, str]]:
    """The rates at one stage, from the slots of the stage before, and labels for the source."""
    reach = _REACH[stage - 1]
    inputs = {symbol(name): fma(reach, slope_slot(stage - 1, name), symbol(name)) for name in rates}
    slopes = replace(rates.values(), inputs | {TIME: TIME + reach})
    labels = {value: f"{y.name}_{stage}" for y, value in inputs.items()}
    return slopes, labels | {slope: f"d{name}_{stage}" for name, slope in zip(rates, slopes, strict=True)}


def early_stage(stage: int, rates: Mapping[str, Expr]) -> Phase:
    slopes, labels = _slopes(stage, rates)
    assignments = [(slope_slot(stage, name).name, slope) for name, slope in zip(rates, slopes, strict=True)]
    return Phase(f"Stage {stage}", assignments, wide=False, labels=labels)


def ending(rates: Mapping[str, Expr], compensated: bool, unless_idle: Callable[[Expr, Expr], Expr]) -> Ending:
    """`unless_idle(new, old)` keeps the old value in a step of length 0."""
    last_slopes, labels = _slopes(4, rates)
    updates = {}
    for name, k4 in zip(rates, last_slopes, strict=True):
        y, (k1, k2, k3) = symbol(name), (slope_slot(stage, name) for stage in (1, 2, 3))
        slope = fma(2, k2 + k3, k1) + k4
        if compensated:
            # Kahan summation: at 1e8 people, single precision would round away a flow of 4 people a step.
            lost = carry_slot(name)
            gain = fma(STEP * (1 / 6), slope, lost)
            updates[name] = unless_idle(y + gain, y)
            updates[lost.name] = unless_idle(gain - ((y + gain) - y), lost)
        else:
            updates[name] = fma(STEP * (1 / 6), slope, y)
        labels[updates[name]] = f"{name}_next"
    return Ending(updates, [slope_slot(1, name) for name in rates], last_slopes, labels)


def error_slopes(rates: Mapping[str, Expr]) -> list[Expr]:
    """After a step, k4 - f(t + h, y). Times h/6, that is the gap to the third-order method that uses f for k4."""
    slopes = replace(rates.values(), {TIME: TIME + STEP})
    return [slope_slot(4, name) - slope for name, slope in zip(rates, slopes, strict=True)]


def interpolant(name: str, x: Expr) -> Expr:
    """After a step, a state at a share x of it, to third order (Hairer, Nørsett and Wanner, section II.6).

    The stages have the weights b1 = x - 3x²/2 + 2x³/3, b2 = b3 = x² - 2x³/3 and b4 = 2x³/3 - x²/2. The state at the
    start is gone, so these are counted back from the end, with u = 1 - x.
    """
    k1, k2, k3, k4 = (slope_slot(stage, name) for stage in (1, 2, 3, 4))
    u, middle = 1 - x, k2 + k3
    bend, twist = middle - 0.5 * k1 - 1.5 * k4, (2 / 3) * (k1 - middle + k4)
    return fma(-STEP * u, fma(u, fma(u, twist, bend), k4), symbol(name))


def top_of_cubic(start: Expr, rise: Expr, first: Expr, last: Expr) -> tuple[Expr, Expr]:
    """Where in [0, 1] RK4's interpolant is highest, and its value there, for a slope from `first` > 0 to `last` < 0.

    The cubic start + a x + b x² + c x³ with those ends has its top at the root of a + 2 b x + 3 c x², which is written
    as a / (√(b² - 3 a c) - b) so that it holds for c = 0 too.
    """
    a, b, c = first, 3 * rise - 2 * first - last, first + last - 2 * rise
    x = smaller(ONE, a / (apply("sqrt", larger(ZERO, b * b - 3 * a * c)) - b))
    return x, start + x * (a + x * (b + x * c))
