"""The posterior of a fit as a density on the unit cube, and the noise that goes with its draws."""

import numpy as np

from scenarios.scenario.fit_record import Noise
from sweep.inference.batches import Predictor
from sweep.inference.box import Box
from sweep.inference.free import Free
from sweep.integration import counts, misfit

_VALUES_AT_ONCE = 2**22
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

    def noise(self, values: np.ndarray, random: np.random.Generator) -> dict[str, Noise]:
        """Of each observed name, at some draws."""
        (own, dispersions), observations = self.split(values), self.observations
        if observations.loss == "poisson":
            return {name: Noise(kind="poisson") for name in observations.values}
        if observations.loss == "negbin":
            pairs = zip(observations.values, dispersions.tolist(), strict=True)
            return {name: Noise(kind="negbin", sizes=sizes) for name, sizes in pairs}
        batches = np.array_split(own, -(-own.shape[1] * len(observations.times) // _VALUES_AT_ONCE), axis=1)
        squares = np.concatenate(
            [(misfit.residuals(observations, self.predictor(x)) ** 2).sum(axis=1) for x in batches if x.size]
        )
        count = sum(np.isfinite(data).sum() for data in observations.values.values())
        squares = np.where(np.isnan(squares), np.nanmedian(squares), squares)
        spread = np.sqrt(squares / random.chisquare(count, len(squares)))
        is_scaled = observations.loss == "scaled"
        return {
            name: Noise(kind="normal", sizes=(spread * (abs(np.nanmean(data)) if is_scaled else 1)).tolist())
            for name, data in observations.values.items()
        }
