"""A mixture of Student's t distributions that is fitted to some points, and proposes others like them."""

import warnings

import numpy as np

_FREEDOM = 6  # heavy tails, so that no part of the target is out of reach
_POINTS_EACH = 16  # for each component and dimension
_MOST_COMPONENTS, _ROUNDS = 12, 5  # it only proposes moves, so a rough fit will do
_WHOLE_SHARE = 0.15  # for one component over all the points


class Mixture:
    """Points are rows. All its work is in coordinates in which they have the unit covariance."""

    def __init__(self, points: np.ndarray, random: np.random.Generator) -> None:
        self._centre, dims = points.mean(axis=0), points.shape[1]
        _, sizes, directions = np.linalg.svd((points - self._centre) / np.sqrt(len(points)), full_matrices=False)
        self._to_points = np.maximum(sizes, 1e-13)[:, None] * directions
        self._to_white = np.linalg.inv(self._to_points)
        white = self._white(points)
        shares = _clusters(white, int(np.clip(len(points) // (_POINTS_EACH * dims), 1, _MOST_COMPONENTS)), random)
        for _ in range(_ROUNDS):  # of expectation and maximisation, as for Gaussians
            self._fit(white, shares)
            densities = self._log_terms(white, is_gaussian=True)
            shares = np.exp(densities - densities.max(axis=0))
            shares /= shares.sum(axis=0)
        self._fit(white, np.vstack([(1 - _WHOLE_SHARE) * shares, np.full(len(white), _WHOLE_SHARE)]))

    def _white(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self._centre) @ self._to_white)

    def _fit(self, white: np.ndarray, shares: np.ndarray) -> None:
        dims = white.shape[1]
        shares = shares[shares.sum(axis=1) > min(dims + 1, shares.sum(axis=1).max() / 2)]
        counts = shares.sum(axis=1)
        self._weights, self._means = counts / counts.sum(), shares @ white / counts[:, None]
        offsets = white - self._means[:, None]
        covariances = (offsets * shares[:, :, None]).transpose(0, 2, 1) @ offsets / counts[:, None, None]
        self._roots = np.linalg.cholesky(covariances + 1e-8 * np.eye(dims))
        self._inverse_roots = np.linalg.inv(self._roots)

    def _log_terms(self, white: np.ndarray, is_gaussian: bool = False) -> np.ndarray:
        scaled = (white - self._means[:, None]) @ self._inverse_roots.transpose(0, 2, 1)
        squares = np.einsum("kni,kni->kn", scaled, scaled)
        falling = squares / 2 if is_gaussian else (_FREEDOM + white.shape[1]) / 2 * np.log1p(squares / _FREEDOM)
        log_probabilities = np.log(self._weights) - np.log(self._roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(log_probabilities[:, None] - falling)

    def _log_density(self, white: np.ndarray) -> np.ndarray:
        terms = self._log_terms(white)
        return np.asarray(terms.max(axis=0) + np.log(np.exp(terms - terms.max(axis=0)).sum(axis=0)))

    def _offsets(self, count: int, random: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        components = random.choice(len(self._weights), count, p=self._weights)
        noise = random.standard_normal((count, len(self._centre)))
        noise /= np.sqrt(random.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return components, np.einsum("nij,nj->ni", self._roots[components], noise)

    def jump(self, points: np.ndarray, random: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        """Proposals that ignore where the walkers are, and so cross between modes, with Hastings' correction."""
        components, offsets = self._offsets(len(points), random)
        white = self._means[components] + offsets
        return self._centre + white @ self._to_points, self._log_density(self._white(points)) - self._log_density(white)

    def walk(self, points: np.ndarray, random: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        """Steps of many lengths, which free a walker from where the mixture is thin."""
        _, offsets = self._offsets(len(points), random)
        lengths = 2.4 / np.sqrt(points.shape[1]) * 10 ** random.uniform(-0.8, 0.1, (len(points), 1))
        return points + lengths * offsets @ self._to_points, np.zeros(len(points))


def _clusters(white: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """A row for each cluster, with 1 for its points."""
    from scipy.cluster.vq import kmeans2

    with warnings.catch_warnings(action="ignore"):  # about a cluster that ends up empty
        _, labels = kmeans2(white, count, iter=5, minit="points", rng=random)
    return np.asarray(labels == np.arange(count)[:, None], float)
