"""The value of one parameter at which R0 = 1."""

from typing import Any

import numpy as np

from scenarios.scenario import Draft, Scenario
from sweep.analysis.reproduction import Reproduction
from sweep.analysis.state_space import StateSpace


def scan_values(low: float, high: float) -> np.ndarray:
    """Even steps, and geometric ones from the low end and from 0, since a range may span many decades."""
    near = np.geomspace(1e-12, 1, 25)[:-1]
    values = np.concatenate([np.linspace(low, high, 33), low + near * (high - low), near * high, near * low])
    return np.unique(values[(low <= values) & (values <= high)])


class Threshold:
    """Finds the lowest crossing in the range: a scan brackets it, and Chandrupatla's method closes in to rounding."""

    def __init__(self, scenario: Scenario, parameter: str, between: tuple[float, float]) -> None:
        self.scan = scan_values(*between)
        if parameter in scenario.agenda.derived:  # it takes the values that are tried, and not its formula's
            scenario = Draft.of(scenario).amended("set", {parameter: scenario.parameters[parameter].value}).checked()
        self.reproduction = Reproduction(StateSpace(scenario, {parameter: between}, repeats=len(self.scan)))

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        from scipy.optimize.elementwise import find_root

        def excess(values: np.ndarray, points: np.ndarray) -> np.ndarray:
            return self.reproduction(np.vstack([columns.take(points.astype(int), axis=1), values])) - 1

        roots, low, high = np.full((3, columns.shape[1]), np.nan)
        points = np.arange(len(roots))
        last_value, last_excess = np.full((2, len(roots)), np.nan)
        for value in self.scan:
            now = excess(np.full(len(points), value), points)
            exact, crossed = now == 0, now * last_excess[points] < 0
            roots[points[exact]] = value
            low[points[crossed]], high[points[crossed]] = last_value[points[crossed]], value
            last_value[points], last_excess[points] = value, now
            points = points[~(exact | crossed)]
        points = np.flatnonzero(~np.isnan(low))
        if len(points):
            result = find_root(excess, (low[points], high[points]), args=(points,))
            roots[points] = np.where(
                result.success & (np.abs(result.f_x) < 1e-6), result.x, np.nan
            )  # not a pole or jump
        return roots


def beyond_the_range(scenario: Scenario, thresholds: Any) -> tuple[Any, Any]:
    """Of a DataArray's cells with no threshold: those where R0 is below 1 all through the range, and those above."""
    name = str(thresholds.name).removeprefix("threshold_")
    search, is_missing = Threshold(scenario, name, scenario.outputs.thresholds[name]), thresholds.isnull()
    rows = [
        thresholds[each].broadcast_like(thresholds).transpose(*thresholds.dims).values for each in scenario.grid.values
    ]
    columns = np.reshape([row[is_missing.values] for row in rows], (len(rows), int(is_missing.sum())))
    tried = search.scan[np.linspace(0, len(search.scan) - 1, 5).astype(int)]
    radii = np.array([search.reproduction(np.vstack([columns, np.full(columns.shape[1], value)])) for value in tried])
    is_below, is_above = (radii < 1).any(axis=0), (radii > 1).any(axis=0)
    sides = is_missing.copy(), is_missing.copy()
    for side, cells in zip(sides, (is_below & ~is_above, is_above & ~is_below), strict=True):
        side.values[is_missing.values] = cells
    return sides
