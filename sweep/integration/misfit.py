"""Comparing solutions with observations."""

from collections.abc import Mapping

import numpy as np

from scenarios.language.expr import walk
from scenarios.scenario import Scenario
from scenarios.scenario.observations import DAILY, Observations

_SMALLEST_MEAN = 1e-300  # a Poisson mean of 0 would make any count infinitely unlikely


def integral(name: str) -> str:
    """The name of the state that accumulates a quantity."""
    return f"@total {name}"


def _series_of(scenario: Scenario, observed: str) -> str:
    """The series behind an observed name. A daily increase is the rise of a stock or of a flow's integral."""
    if observed in scenario.model.variables:
        return observed
    name = observed.removeprefix(DAILY)
    definition = scenario.model.definitions.get(name)
    is_stock = definition is None or all(
        node.op == "add" or node.name in scenario.model.equations for node in walk([definition])
    )
    return name if is_stock else integral(name)  # a plain sum of compartments is a stock too


def series_needed(scenario: Scenario) -> list[str]:
    return [_series_of(scenario, name) for name in scenario.observations.values] if scenario.observations else []


def times_needed(scenario: Scenario) -> np.ndarray:
    observations = scenario.observations
    if observations is None:
        return np.empty(0)
    if observations.values.keys() <= scenario.model.variables.keys():
        return observations.times
    return np.union1d(observations.times, _day_before(observations))


def _day_before(observations: Observations) -> np.ndarray:
    return np.maximum(observations.times - observations.day, 0)


def predictions(scenario: Scenario, series: Mapping[str, np.ndarray], stops: np.ndarray) -> dict[str, np.ndarray]:
    """For each observed name, the model's value at each observed time: a row for each parameter set."""
    observations, predicted = scenario.observations, {}
    assert observations
    for name in observations.values:
        values = series[_series_of(scenario, name)]
        predicted[name] = values[:, np.searchsorted(stops, observations.times)].astype(float)
        if name not in scenario.model.variables:
            predicted[name] -= values[:, np.searchsorted(stops, _day_before(observations))]
    return predicted


def residuals(observations: Observations, predicted: Mapping[str, np.ndarray]) -> np.ndarray:
    """A row for each parameter set, without the gaps. Their sum of squares is what a fit minimises."""
    parts = []
    with np.errstate(all="ignore"):
        for name, column in observations.values.items():
            data, model = column[~np.isnan(column)], predicted[name][:, ~np.isnan(column)]
            if observations.loss == "poisson":
                model = np.maximum(model, _SMALLEST_MEAN)
                deviance = 2 * (model - data + data * (np.log(np.where(data > 0, data, 1)) - np.log(model)))
                parts.append(np.sign(model - data) * np.sqrt(np.abs(deviance)))
            else:
                parts.append((model - data) / (data.mean() if observations.loss == "scaled" else 1))
    return np.hstack(parts)


def loss(observations: Observations, predicted: Mapping[str, np.ndarray]) -> np.ndarray:
    """The sum of squares, the root mean square of scaled residuals, or the Poisson deviance."""
    with np.errstate(over="ignore"):
        squares = residuals(observations, predicted) ** 2
        return np.asarray(np.sqrt(squares.mean(axis=1)) if observations.loss == "scaled" else squares.sum(axis=1))
