"""PEtab's parameter table: what is estimated, in which scale, and under which prior."""

import math
from dataclasses import dataclass

from scenarios.errors import quote
from scenarios.language.expr import ZERO, Expr, symbol
from scenarios.language.functions import log
from scenarios.petab.files import Row, as_number

SCALES = "lin", "log", "log10"
_FLAT = "parameterScaleUniform"
_PRIORS = (
    _FLAT,
    "uniform",
    "normal",
    "laplace",
    "logNormal",
    "logLaplace",
    "parameterScaleNormal",
    "parameterScaleLaplace",
)


def in_scale(scale: str, x: Expr) -> Expr:
    return x if scale == "lin" else x.apply(scale)


@dataclass(frozen=True)
class Estimated:
    id: str
    scale: str
    low: float
    high: float
    nominal: float  # NaN if it has none
    prior: str
    prior_parameters: tuple[float, float]

    @property
    def symbol(self) -> Expr:
        return symbol(f"@estimated {self.id}")

    @property
    def is_flat(self) -> bool:
        return self.prior.lower().endswith("uniform")

    def log_prior(self, x: Expr) -> Expr:
        """The density of the value or, for the priors that are named so, of its scale. A constant is left out."""
        if self.is_flat:
            return ZERO
        is_of_log, (centre, width) = self.prior.startswith("log"), self.prior_parameters
        score = (in_scale("log" if is_of_log else self.scale if self._is_of_scale else "lin", x) - centre) / width
        return (-0.5 * score * score if self.prior.lower().endswith("normal") else -abs(score)) - (
            log(x) if is_of_log else 0
        )

    def log_stretch(self, x: Expr) -> Expr:
        """What turns that into a density of the value."""
        return -log(x) if self._is_of_scale and self.scale != "lin" else ZERO

    @property
    def _is_of_scale(self) -> bool:
        return self.prior.startswith("parameterScale")

    @property
    def prior_in_words(self) -> str:
        if self.is_flat:
            return "flat in the logarithm" if self._is_of_scale and self.scale != "lin" else "flat"
        return "{}, {:g} and {:g}".format(self.prior, *self.prior_parameters)


def is_estimated(row: Row) -> bool:
    if (flag := row.number("estimate")) not in (0, 1):
        row.fail("estimate", "it must be 0 or 1.")
    return bool(flag)


def read_estimated(row: Row) -> Estimated:
    row.text("parameterScale")
    scale, prior = row.choice("parameterScale", SCALES), row.choice("objectivePriorType", _PRIORS)
    low, high, pair = row.number("lowerBound"), row.number("upperBound"), (math.nan, math.nan)
    if not prior.lower().endswith("uniform") or "objectivePriorParameters" in row.cells:
        pair = _pair(row, "objectivePriorParameters")
    if prior.lower().endswith("uniform") and not math.isnan(pair[0]):
        base = {"log": math.e, "log10": 10}.get(scale) if prior == _FLAT else None
        first, last = (base ** min(end, 300) if base else end for end in pair)
        low, high = max(low, first), min(high, last)
    elif pair[1] <= 0:
        row.fail("objectivePriorParameters", "the second, which is the width, must be above 0.")
    if not low <= high:
        row.fail("lowerBound", "the bounds, with any uniform prior, leave no value. Correct them.")
    return Estimated(row.text("parameterId"), scale, low, high, row.number("nominalValue", math.nan), prior, pair)


def _pair(row: Row, column: str) -> tuple[float, float]:
    first, second = (as_number(part.strip()) for part in row.text(column).partition(";")[::2])
    if first is None or second is None:
        row.fail(column, f"{quote(row.text(column))} must be two numbers, as in 0;1.")
    return first, second
