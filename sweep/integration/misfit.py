"""Comparing solutions with observations."""

from collections.abc import Iterator, Mapping

import numpy as np

from scenarios.scenario import Scenario
from scenarios.scenario.counting import is_stock
from scenarios.scenario.observations import Observations
from sweep.integration import counts

Predictions = Mapping[str, np.ndarray]  # by observed name: a row for each point, a column for each time


def integral(name: str) -> str:
    """The name of the state that accumulates a quantity."""
    return f"@total {name}"


def _series_of(scenario: Scenario, kind: str, quantity: str) -> str:
    """An increase is the rise of a stock, or of a flow's integral."""
    return quantity if kind in ("", "rise") or is_stock(scenario.model, quantity) else integral(quantity)


def series_needed(scenario: Scenario) -> list[str]:
    observations = scenario.observations
    return [_series_of(scenario, *each) for each in observations.kinds.values()] if observations else []


def times_needed(scenario: Scenario) -> np.ndarray:
    observations = scenario.observations
    return np.unique([observations.times, *observations.since.values()]) if observations else np.empty(0)


def predictions(scenario: Scenario, series: Mapping[str, np.ndarray], stops: np.ndarray) -> dict[str, np.ndarray]:
    observations, predicted = scenario.observations, {}
    assert observations
    for name, (kind, quantity) in observations.kinds.items():
        values = series[_series_of(scenario, kind, quantity)]
        predicted[name] = values[:, np.searchsorted(stops, observations.times)].astype(float)
        if kind:
            predicted[name] -= values[:, np.searchsorted(stops, observations.since[name])]
    return predicted


def compared(observations: Observations, predicted: Predictions) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The data and the model's values for each name, without the gaps."""
    for name, column in observations.values.items():
        is_known = ~np.isnan(column)
        yield column[is_known], predicted[name] if is_known.all() else predicted[name][:, is_known]


def dispersions(observations: Observations, predicted: Predictions) -> np.ndarray:
    """Of the negative binomial: a row for each name, with the likeliest for each point unless one is stated."""
    return np.array(
        [
            np.full(len(model), observations.dispersion) if observations.dispersion else counts.likeliest(data, model)
            for data, model in compared(observations, predicted)
        ]
    )


def residuals(observations: Observations, predicted: Predictions, dispersion: np.ndarray | None = None) -> np.ndarray:
    """A row for each point. Their sum of squares is what a fit minimises, at one `dispersion` for each name."""
    parts = []
    with np.errstate(all="ignore"):
        for place, (data, model) in enumerate(compared(observations, predicted)):
            if dispersion is not None or observations.loss == "poisson":
                deviance = counts.deviance(data, model, None if dispersion is None else dispersion[place])
                parts.append(np.sign(model - data) * np.sqrt(np.abs(deviance)))
            else:
                parts.append((model - data) / (data.mean() if observations.loss == "scaled" else 1))
    return np.hstack(parts)


def negbin_loss(observations: Observations, predicted: Predictions, dispersion: np.ndarray) -> np.ndarray:
    pairs = zip(compared(observations, predicted), dispersion, strict=True)
    return np.asarray(-2 * sum(counts.log_likelihood(data, model, each) for (data, model), each in pairs))


def loss(observations: Observations, predicted: Predictions) -> np.ndarray:
    """The sum of squares, the root mean square of scaled residuals, the Poisson deviance, or -2 log likelihood."""
    if observations.loss == "negbin":
        return negbin_loss(observations, predicted, dispersions(observations, predicted))
    with np.errstate(over="ignore"):
        squares = residuals(observations, predicted) ** 2
        return np.asarray(np.sqrt(squares.mean(axis=1)) if observations.loss == "scaled" else squares.sum(axis=1))
