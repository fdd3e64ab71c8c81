"""Comparing solutions with observations."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from scenarios.scenario import Scenario
from scenarios.scenario.counting import is_stock
from scenarios.scenario.observations import Observations
from sweep.integration import counts

Predictions = Mapping[str, np.ndarray]  # by observed name: a row for each point, a column for each time


def integral(name: str) -> str:
    """The name of the state that accumulates a quantity."""
    return f"@total {name}"


def series_of(scenario: Scenario, kind: str, quantity: str) -> str:
    """An increase is the rise of a stock, or of a flow's integral."""
    return quantity if kind in ("", "rise") or is_stock(scenario.model, quantity) else integral(quantity)


def series_needed(scenario: Scenario) -> list[str]:
    observations = scenario.observations
    return [series_of(scenario, *each) for each in observations.kinds.values()] if observations else []


def times_needed(scenario: Scenario) -> np.ndarray:
    observations = scenario.observations
    return np.unique([observations.times, *observations.since.values()]) if observations else np.empty(0)


def predictions(scenario: Scenario, series: Mapping[str, np.ndarray], stops: np.ndarray) -> dict[str, np.ndarray]:
    observations, predicted = scenario.observations, {}
    assert observations
    for name, (kind, quantity) in observations.kinds.items():
        values = series[series_of(scenario, kind, quantity)]
        predicted[name] = values[:, np.searchsorted(stops, observations.times)].astype(float)
        if kind:
            predicted[name] -= values[:, np.searchsorted(stops, observations.since[name])]
    return predicted


def differences(scenario: Scenario, names: Sequence[str], stops: np.ndarray) -> Any:
    """`predictions` without the gaps, as a sparse matrix. It acts on the series of those `names`, laid end to end."""
    from scipy import sparse

    observations, blocks = scenario.observations, []
    assert observations
    picks = sparse.identity(len(names) * len(stops), format="csr")
    for name, (kind, quantity) in observations.kinds.items():
        first, is_known = (
            names.index(series_of(scenario, kind, quantity)) * len(stops),
            ~np.isnan(observations.values[name]),
        )
        ends = picks[first + np.searchsorted(stops, observations.times[is_known])]
        blocks.append(
            ends - picks[first + np.searchsorted(stops, observations.since[name][is_known])] if kind else ends
        )
    return sparse.vstack(blocks, format="csr")


def compared(observations: Observations, predicted: Predictions) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The data and the model's values for each name, without the gaps."""
    for name, column in observations.values.items():
        is_known = ~np.isnan(column)
        yield column[is_known], predicted[name] if is_known.all() else predicted[name][:, is_known]


def dispersions(observations: Observations, predicted: Predictions, leverages: np.ndarray | None = None) -> np.ndarray:
    """Of the negative binomial: a row for each name, with the likeliest for each point unless one is stated."""
    rows, first, stated = [], 0, observations.dispersion
    for data, model in compared(observations, predicted):
        own = 0 if leverages is None else leverages[first : (first := first + len(data))]
        rows.append(np.full(len(model), stated) if stated else counts.likeliest(data, model, own))
    return np.array(rows)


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


def log_likelihood(observations: Observations, predicted: Predictions, dispersion: np.ndarray | None) -> float:
    """Of the first point, with every constant. Normal errors have their likeliest spread."""
    from scipy import stats

    if dispersion is not None:
        return float(-negbin_loss(observations, predicted, dispersion[:, None])[0] / 2)
    pairs = [(data, model[0]) for data, model in compared(observations, predicted)]
    if observations.loss == "poisson":
        from scipy.special import gammaln, xlogy

        return float(sum(np.sum(xlogy(y, np.maximum(m, counts.SMALLEST_MEAN)) - m - gammaln(y + 1)) for y, m in pairs))
    spread = np.sqrt(np.mean(residuals(observations, predicted)[0] ** 2))
    with np.errstate(all="ignore"):
        sizes = [spread * abs(y.mean() if observations.loss == "scaled" else 1) for y, _ in pairs]
        return float(sum(stats.norm.logpdf(y, m, size).sum() for (y, m), size in zip(pairs, sizes, strict=True)))
