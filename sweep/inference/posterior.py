"""The posterior of a fit as a density on the unit cube, and the data that its draws predict."""

import numpy as np

from sweep.inference.batches import Predictor
from sweep.inference.box import Box
from sweep.inference.free import Free
from sweep.integration import counts, misfit

DISPERSION_PRIOR = "1/√dispersion is exponential with mean 1"


class Posterior:
    """Its dimensions are the free parameters, then any dispersions that are fitted."""

    def __init__(self, predictor: Predictor, free: Free, box: Box) -> None:
        self.predictor, self.observations, self.free = predictor, predictor.observations, free
        is_fitted = self.observations.loss == "negbin" and not self.observations.dispersion
        lows, highs = np.tile(counts.DISPERSIONS, (len(self.observations.values) * is_fitted, 1)).T
        self.box = Box(np.append(box.low, lows), np.append(box.high, highs), priors=box.priors)
        self.tried = self.flagged = 0

    def __call__(self, points: np.ndarray) -> np.ndarray:
        log_probabilities = np.full(len(points), -np.inf)
        if (is_inside := ((points > 0) & (points < 1)).all(axis=1)).any():
            values, scores = (convert(points[is_inside].T) for convert in (self.box.values, self.box.scores))
            likelihood = self.log_likelihood(values)
            self.tried += len(likelihood)
            self.flagged += int(np.isnan(likelihood).sum())
            log_probabilities[is_inside] = likelihood + self._log_prior(values, scores) + self.box.log_stretch(values)
        return np.where(log_probabilities < np.inf, log_probabilities, -np.inf)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters' rows, and a row of dispersions for each observed name."""
        own, dispersions = np.split(values, [len(self.free.names)])
        if stated := self.observations.dispersion:
            return own, np.full((len(self.observations.values), own.shape[1]), stated)
        return own, dispersions

    def _log_prior(self, values: np.ndarray, scores: np.ndarray) -> np.ndarray:
        own, dispersions = np.split(values, [len(self.free.names)])
        pairs = zip(self.free.priors.values(), own, strict=True)
        terms = [*(prior.log_density(row) for prior, row in pairs if prior.is_range), *(-(scores**2) / 2)]
        # An exponential density for k^(-1/2), times the slope of that by k. It leans to Poisson unless the data object.
        return np.asarray(np.sum([*terms, *(-(dispersions**-0.5) - 1.5 * np.log(dispersions))], axis=0))

    def log_likelihood(self, values: np.ndarray) -> np.ndarray:
        own, dispersions = self.split(values)
        observations, predicted = self.observations, self.predictor(own)
        if observations.loss == "negbin":
            return -misfit.negbin_loss(observations, predicted, dispersions) / 2
        residuals = misfit.residuals(observations, predicted)
        with np.errstate(all="ignore"):
            squares = np.einsum("ij,ij->i", residuals, residuals)
            # Normal errors of unknown spread σ, with the prior 1/σ, integrate to (sum of squares)^(-n/2).
            return (
                -squares / 2 if observations.loss == "poisson" else -residuals.shape[1] / 2 * np.log(squares + 1e-300)
            )

    def replicas(self, values: np.ndarray, random: np.random.Generator) -> dict[str, np.ndarray]:
        """Data as each draw would give them, noise included."""
        own, dispersions = self.split(values)
        observations, predicted = self.observations, self.predictor(own)
        if observations.loss in ("poisson", "negbin"):
            means = [np.clip(np.nan_to_num(rows), 0, 1e15) for rows in predicted.values()]
            if observations.loss == "negbin":
                means = [random.gamma(k[:, None], m / k[:, None]) for m, k in zip(means, dispersions, strict=True)]
            return {name: random.poisson(rows).astype(float) for name, rows in zip(predicted, means, strict=True)}
        residuals = misfit.residuals(observations, predicted)
        spread = np.sqrt((residuals**2).sum(axis=1) / random.chisquare(residuals.shape[1], len(residuals)))[:, None]
        noise = random.standard_normal(spread.shape)  # the same at every time, which keeps the bands smooth
        scales = {
            name: np.nanmean(data) if observations.loss == "scaled" else 1 for name, data in observations.values.items()
        }
        return {name: rows + spread * scales[name] * noise for name, rows in predicted.items()}
