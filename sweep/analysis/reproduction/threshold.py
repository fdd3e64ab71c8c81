"""The value of one parameter at which R0 = 1."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from kernels.formulas import Formulas
from scenarios.scenario import Draft, Scenario
from sweep.analysis.equilibria.state_space import StateSpace
from sweep.analysis.reproduction.r0 import Reproduction, sparse_reproduction
from sweep.analysis.structure.looped import sparse_form

if TYPE_CHECKING:
    from sweep.analysis.sparse.r0 import SparseReproduction

Excess = Callable[[np.ndarray, np.ndarray], np.ndarray]  # R0 - 1, at values of the parameter and points

_SIMPLE_RATIOS = np.unique(np.divide.outer(np.arange(1, 13), np.arange(1, 13)))
_SHORT_OF = 1e-11  # of a value at which R0 jumps: far enough for the periods to count as apart


def scan_values(low: float, high: float) -> np.ndarray:
    """Even steps, and geometric ones from the low end and from 0, since a range may span many decades."""
    near = np.geomspace(1e-12, 1, 25)[:-1]
    values = np.concatenate([np.linspace(low, high, 33), low + near * (high - low), near * high, near * low])
    return np.unique(values[(low <= values) & (values <= high)])


class Threshold:
    """Finds the lowest crossing in the range: a scan brackets it, and Chandrupatla's method closes in to rounding."""

    def __init__(self, scenario: Scenario, parameter: str, between: tuple[float, float]) -> None:
        self.scan = scan_values(*between)
        if parameter in scenario.events.derived:  # it takes the values that are tried, and not its formula's
            scenario = Draft.of(scenario).amended("set", {parameter: scenario.parameters[parameter].value}).checked()
        self.reproduction: Reproduction | SparseReproduction
        self._ratios = []
        if looped := sparse_form(scenario):
            self.reproduction = sparse_reproduction(looped, {parameter: between})
        else:
            self.reproduction = Reproduction(StateSpace(scenario, {parameter: between}, repeats=len(self.scan)))
            dynamics = self.reproduction.space.dynamics
            ratios = (a.period / b.period for a, b in itertools.combinations(dynamics.forcing.waves, 2))
            self._ratios = [dynamics.formulas([ratio], repeats=0) for ratio in ratios if parameter in ratio.names]

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        from scipy.optimize.elementwise import find_root

        def excess(values: np.ndarray, points: np.ndarray) -> np.ndarray:
            return self.reproduction(np.vstack([parameters.take(points.astype(int), axis=1), values])) - 1

        roots = np.full(parameters.shape[1], np.nan)
        points, scanned = np.arange(len(roots)), np.full(len(roots), -np.inf)
        while len(points):  # a change of sign may be a pole or a jump, and the scan then goes on from there
            low, high = self._bracket(excess, points, scanned[points])
            roots[points[low == high]] = low[low == high]
            points, low, high = (each[low < high] for each in (points, low, high))
            if len(points):
                result = find_root(excess, (low, high), args=(points,))
                is_root = result.success & (np.abs(result.f_x) < 1e-6)
                roots[points[is_root]], scanned[points] = result.x[is_root], high
                points = points[~is_root]
        for ratio in self._ratios:
            points, values = self._resonances(ratio, parameters, np.fmin(roots, self.scan[-1]))
            before = values - _SHORT_OF * np.abs(values)
            jumps = excess(before, points) * excess(values, points) < 0
            np.fmin.at(roots, points[jumps], before[jumps])
        return roots

    def _resonances(self, ratio: Formulas, parameters: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points, and values up to their limits at which two periods are in a simple ratio.

        R0 has a value of its own there, which a scan would pass by: doses every 14 days always meet the same weekday.
        """
        from scipy.optimize.elementwise import find_root

        def gap(values: np.ndarray, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            return np.asarray(ratio(parameters[:, points.astype(int)], values[None])[0] / wanted - 1)

        points, wanted = (each.ravel() for each in np.meshgrid(np.arange(len(limits)), _SIMPLE_RATIOS))
        found = find_root(gap, (self.scan[int(self.scan[0] == 0)], limits[points]), args=(points, wanted))
        inside = found.success & (found.x > self.scan[0])
        return points[inside], found.x[inside]

    def _bracket(self, excess: Excess, points: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The first two values from `starts` on between which the sign changes: equal at a root, and NaN if none."""
        ends, (last_value, last_excess) = np.full((2, 2, len(points)), np.nan)
        going = np.arange(len(points))
        for value in self.scan[self.scan >= starts.min()]:
            now = np.where(starts[going] <= value, excess(np.full(len(going), value), points[going]), np.nan)
            exact, crossed, known = now == 0, now * last_excess[going] < 0, ~np.isnan(now)
            ends[:, going[exact]] = value
            ends[0, going[crossed]], ends[1, going[crossed]] = last_value[going[crossed]], value
            last_value[going[known]], last_excess[going[known]] = value, now[known]
            if not len(going := going[~(exact | crossed)]):
                break
        return ends


def beyond_the_range(scenario: Scenario, thresholds: Any) -> tuple[Any, Any]:
    """Of a DataArray's points with no threshold: those where R0 is below 1 all through the range, and those above."""
    name = str(thresholds.name).removeprefix("threshold_")
    search, is_missing = Threshold(scenario, name, scenario.outputs.thresholds[name]), thresholds.isnull()
    rows = [
        thresholds[each].broadcast_like(thresholds).transpose(*thresholds.dims).values for each in scenario.grid.values
    ]
    points = np.reshape([row[is_missing.values] for row in rows], (len(rows), int(is_missing.sum())))
    tried = search.scan[np.linspace(0, len(search.scan) - 1, 5).astype(int)]
    trials = [np.vstack([points, np.full(points.shape[1], value)]) for value in tried]
    radii, unknown = (
        np.array(list(map(each, trials))) for each in (search.reproduction, search.reproduction.is_unknown)
    )
    is_below, is_above = ((radii < 1) | unknown).any(axis=0), ((radii > 1) | unknown).any(axis=0)
    sides = is_missing.copy(), is_missing.copy()
    for side, places in zip(sides, (is_below & ~is_above, is_above & ~is_below), strict=True):
        side.values[is_missing.values] = places
    return sides
