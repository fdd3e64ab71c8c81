"""How the other parameters follow one that sets a scale, such as a dispersion or the step of a random walk.

They spread out or draw together with it, as in a funnel. Hamiltonian paths climb that only slowly, since each keeps its
energy. A Metropolis move changes the scale and takes the others along, keeping their scores in a Gaussian
approximation, as interweaving does (Yu and Meng 2011). A poor approximation costs only refusals.
"""

from collections.abc import Sequence

import numpy as np

from sweep.inference.target import Target

FLAT = 12  # the precision of a flat distribution from 0 to 1
_BINS, _REACH = 64, 8  # each with one approximation, over so many of the scale's standard deviations each way


class Rescaling:
    """Of one `row` among the `scales`, learnt from some points that are typical."""

    def __init__(self, target: Target, row: int, scales: Sequence[int], typical: np.ndarray) -> None:
        self.row, self.others = row, np.setdiff1d(np.arange(target.size), scales)
        centre, self.spread = typical.mean(axis=1), float(typical[row].std())
        reach = _REACH * self.spread
        self.edges = np.linspace(max(centre[row] - reach, 0), min(centre[row] + reach, 1), _BINS + 1)
        points = np.repeat(centre[:, None], _BINS, axis=1)
        points[row] = (self.edges[:-1] + self.edges[1:]) / 2
        with np.errstate(all="ignore"):
            gradient, information = map(np.nan_to_num, target.expanded(points, is_expected=True)[:2])
        precisions = information[:, self.others][:, :, self.others] + FLAT * np.eye(len(self.others))
        # In the coordinates of the usual one they commute, so their roots move a point no further than they must.
        sizes, axes = np.linalg.eigh(precisions[self._bins(centre)])
        white = axes / np.sqrt(np.abs(sizes))
        sizes, axes = np.linalg.eigh(white.T @ precisions @ white)
        self.roots = white @ (axes / np.sqrt(np.abs(sizes))[:, None]) @ axes.swapaxes(1, 2)
        self.inverses, self.log_volumes = np.linalg.inv(self.roots), -np.log(np.abs(sizes)).sum(axis=1) / 2
        self._narrowings = np.log(np.abs(sizes).max(axis=1)) / 2
        pulls = np.einsum("bji,jb->bi", self.roots, gradient[self.others])
        self.means = centre[self.others] + np.einsum("bij,bj->bi", self.roots, pulls)

    def _bins(self, points: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], points[self.row])

    def narrowing(self, points: np.ndarray) -> np.ndarray:
        """The log of how much narrower than usual the funnel is at each."""
        return np.asarray(self._narrowings[self._bins(points)])

    def propose(self, points: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """New points, and the log of the map's Jacobian."""
        new, count = points.copy(), points.shape[1]
        new[self.row] += self.spread * random.choice([0.5, 2], count) * random.standard_normal(count)
        before, after = self._bins(points), self._bins(new)
        scores = self.inverses[before] @ (points[self.others].T - self.means[before])[..., None]
        new[self.others] = (self.means[after] + (self.roots[after] @ scores)[..., 0]).T
        return new, self.log_volumes[after] - self.log_volumes[before]
