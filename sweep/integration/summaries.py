"""What a system must follow for a scenario's summaries, and reading them from its solution."""

from collections.abc import Mapping

import numpy as np

from kernels.system import Solution
from scenarios.language.expr import Expr
from scenarios.model.rules import first_time
from scenarios.scenario.outputs import Outputs
from scenarios.scenario.summaries import SUMMARIES, Measure
from sweep.integration import misfit


def _key(kind: str, quantity: str) -> str:
    """The system's name for what is followed."""
    return f"-{quantity}" if SUMMARIES[kind].is_of_negative else quantity


def followed(outputs: Outputs, quantities: Mapping[str, Expr], *measures: Measure) -> dict[str, Expr]:
    return {
        _key(kind, name): -quantities[name] if SUMMARIES[kind].is_of_negative else quantities[name]
        for kind, name in outputs.summaries.values()
        if SUMMARIES[kind].measure in measures
    }


def row_of(kind: str, quantity: str) -> tuple[str, str]:
    """A summary's key among the system's rows."""
    key = _key(kind, quantity)
    rows = {
        Measure.FINAL: ("final", key),
        Measure.MAXIMUM: ("peak", key),
        Measure.TIME_OF_MAXIMUM: ("peak_time", key),
        Measure.INTEGRAL: ("final", misfit.integral(key)),
        Measure.FIRST_TIME: ("final", first_time(key).name),
    }
    return rows[SUMMARIES[kind].measure]


def read(outputs: Outputs, solution: Solution) -> dict[str, np.ndarray]:
    """A first time that has not come is still `NOT_YET`. An array has a column for each entry."""
    results = {}
    for name, (kind, quantity) in outputs.summaries.items():
        summary, values = SUMMARIES[kind], solution.summary(*row_of(kind, quantity)).T
        results[name] = 0.0 - values if summary.is_of_negative and not summary.is_time else values
    return results
