"""Hamiltonian Monte Carlo on the unit cube, with a leapfrog step of all the chains as one batch.

The chains share the number of steps, so none waits for another as under NUTS, and together they learn a dense metric
within a few trajectories. Paths are reflected at the faces of the cube (Neal 2011, section 5.5.1.5). A transform that
removed the bounds would bend the straight ridges along which parameters trade off.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from scenarios.errors import SweepError
from sweep.inference.chains import Sampled, has_mixed, summarised
from sweep.inference.rescaling import FLAT, Rescaling
from sweep.inference.target import Target

_CHAINS = 32  # more would each need as long a run before their R-hat shows anything
_WINDOWS = 10, 15, 25, 40, 20  # of the warm-up, in trajectories. After each but the last, the metric is learnt.
_FIRST_RUN, _GROWTH = 128, 1.3
_ACCEPTANCE = 0.75  # as a harmonic mean over the chains, which one that is stuck pulls down (Hoffman et al. 2021)
_MOST_LEAPS, _LEAPS_A_STEP = 256, 48  # in a path, and on average, past which a path counts as several steps
_JITTER, _USUAL_NARROWING = 0.3, 0.2  # of the logarithm of a step
_RESCALINGS = 2  # of each scale, after a trajectory
_DIVERGENT = 1000  # an error of the energy, as Stan has it
_MOST_BOUNCES = 50  # in one step. More mean that it is far too long.
_HARMLESS = 0.02  # an error of the log density from the quickest runs
_PLAUSIBLE = 3  # how far below the chains' lowest log likelihood a point may lie and still matter
_GOLDEN = (math.sqrt(5) - 1) / 2


class _Chains:
    """Their points are columns. Velocities are in the coordinates in which the metric is the identity."""

    def __init__(self, target: Target, starts: np.ndarray, scales: Sequence[int], seed: int) -> None:
        self.scales, self.rescalings, self.leaps = scales, list[Rescaling](), 0
        self.lost: list[np.ndarray] = []  # the values at which paths have lately diverged
        self.target, self.random = target, np.random.default_rng(seed)
        self.points = np.clip(starts[:, np.arange(_CHAINS) % starts.shape[1]], 1e-6, 1 - 1e-6)
        information = target.expanded(self.points[:, :1], is_expected=True).information[0]
        sizes, axes = np.linalg.eigh(np.nan_to_num(information))
        self.root = axes / np.sqrt(np.abs(sizes) + FLAT)  # of the covariance
        self.step, self.widest, self.count, self.divergences = 0.2, 1.0, 0, 0
        self.make_accurate()
        self._evaluate()

    def _evaluate(self) -> None:
        self.log_densities, self.gradients = self.target(self.points), self.target.gradient(self.points)

    def make_accurate(self, points: np.ndarray | None = None) -> bool:
        """Refine the quickest runs until they are harmless at some points, or else at the chains'. Was there need?

        A fixed step can be accurate right up to where it blows up, and would then stand as a wall that no draw shows.
        So the points at which paths were lost count too, if they fit the data about as well.
        """
        likelihood, had_need = self.target.likelihood, False
        own = self.target.values(self.points if points is None else points)
        values, self.lost = np.column_stack([own, *self.lost[-_CHAINS:]]), []
        verified = likelihood.verified(values)
        counts = (np.arange(len(verified)) < own.shape[1]) | (verified > np.min(verified[: own.shape[1]]) - _PLAUSIBLE)
        values, verified = values[:, counts], verified[counts]
        while not (np.abs(likelihood(values) - verified) <= _HARMLESS).all() and likelihood.refine():
            had_need = True
        if had_need:
            self._evaluate()
        return had_need

    def _drift(self, points: np.ndarray, velocities: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The new points. The velocities of those that meet a face are reflected in place."""
        root, chains, left = self.root, np.arange(_CHAINS), steps
        speeds = root @ velocities
        ends, starts = points + left * speeds, points
        for _ in range(_MOST_BOUNCES):
            is_outside = np.abs(ends[:, chains] - 0.5) > 0.5
            if not (hits := is_outside.any(axis=0)).any():
                return np.asarray(ends)
            chains, starts, speeds, left = chains[hits], starts[:, hits], speeds[:, hits], left[hits]
            times = np.where(is_outside[:, hits], ((speeds > 0) - starts) / speeds, np.inf)
            normals, first = root[times.argmin(axis=0)].T, times.min(axis=0)
            starts, left = np.clip(starts + first * speeds, 0, 1), left - first
            own = velocities[:, chains]
            velocities[:, chains] = own = own - normals * (2 * (normals * own).sum(axis=0) / (normals**2).sum(axis=0))
            speeds = root @ own
            ends[:, chains] = starts + left * speeds
        velocities[:, chains] = np.nan
        return np.asarray(ends)

    def move(self) -> np.ndarray:
        """One trajectory of each. It gives their chances of being accepted."""
        self.count += 1
        duration = math.pi * self.widest * (0.15 + 0.85 * (self.count * _GOLDEN % 1))
        leaps = min(math.ceil(duration / self.step), _MOST_LEAPS)
        self.leaps += leaps
        # A chain's step is random, and shorter where its scales make the posterior narrow.
        jitters = self.random.standard_normal(_CHAINS)
        steps = self.step * np.exp(_JITTER * jitters - self._narrowing(self.points))
        velocities = self.random.standard_normal(self.points.shape)
        energies = (velocities**2).sum(axis=0) / 2 - self.log_densities
        points, gradients, transposed = self.points, self.gradients, self.root.T
        with np.errstate(all="ignore"):
            velocities += steps / 2 * (transposed @ gradients)
            for leap in range(leaps):
                points = self._drift(points, velocities, steps)
                if (is_lost := np.isnan(velocities[0])).any():  # it will be refused, and must run meanwhile
                    points[:, is_lost] = self.points[:, is_lost]
                gradients = self.target.gradient(points)
                velocities += (steps if leap < leaps - 1 else steps / 2) * (transposed @ gradients)
                if (diverges := ~(((velocities**2).sum(axis=0) < 4 * _DIVERGENT) | is_lost)).any():
                    velocities[:, diverges] = np.nan
                    self.lost += list(self.target.values(points[:, diverges]).T)
            log_densities = self.target(points)
            errors = np.nan_to_num((velocities**2).sum(axis=0) / 2 - log_densities - energies, nan=np.inf)
        back = jitters + (self._narrowing(points) - self._narrowing(self.points)) / _JITTER  # for the way back
        self.divergences += int(np.sum(errors > _DIVERGENT))
        is_kept = self._accept(points, log_densities, (jitters**2 - back**2) / 2 - errors)
        self.gradients = np.where(is_kept, gradients, self.gradients)
        self._rescale()
        return np.asarray(np.exp(-np.maximum(errors, 0)))

    def _narrowing(self, points: np.ndarray) -> np.ndarray:
        narrowings = [each.narrowing(points) for each in self.rescalings]
        return np.max([np.full(_CHAINS, _USUAL_NARROWING), *narrowings], axis=0)

    def _accept(self, points: np.ndarray, log_densities: np.ndarray, log_chances: np.ndarray) -> np.ndarray:
        is_kept = -self.random.exponential(size=_CHAINS) < log_chances
        self.points = np.where(is_kept, points, self.points)
        self.log_densities = np.where(is_kept, log_densities, self.log_densities)
        return is_kept

    def _rescale(self) -> None:
        for rescaling in self.rescalings * _RESCALINGS:
            points, log_ratios = rescaling.propose(self.points, self.random)
            is_inside = (np.abs(points - 0.5) < 0.5).all(axis=0)
            log_densities = np.where(is_inside, self.target(np.where(is_inside, points, self.points)), -np.inf)
            self._accept(points, log_densities, log_densities - self.log_densities + log_ratios)
        if self.rescalings:
            self.gradients = self.target.gradient(self.points)

    def warm_up(self, advance: Callable[[float], None]) -> None:
        for number, length in enumerate(_WINDOWS, 1):
            points, gradients, steps = [], [], []
            for turn in range(length):
                acceptance = 1 / np.mean(1 / (self.move() + 0.05)) - 0.05
                self.step = min(self.step * math.exp((acceptance - _ACCEPTANCE) / (1 + turn / 8)), 1.5)
                points.append(self.points)
                gradients.append(self.gradients)
                steps.append(self.step)
                advance(0.2 / sum(_WINDOWS))
            self.step = float(np.exp(np.log(steps[length // 2 :]).mean()))
            if number < len(_WINDOWS):
                self._learn(*self._straighten(np.hstack(points[length // 3 :]), np.hstack(gradients[length // 3 :])))
            self.make_accurate()

    def _straighten(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move to the scales that suit some recent points. It gives those, and their gradients, in the new cube."""
        old = self.target
        new = self.target = old.straightened(points, [row for row in range(old.size) if row not in self.scales])
        if new is old:
            return points, gradients
        centre = points.mean(axis=1, keepdims=True)
        self.root = self.root * old.box.slopes(centre) / new.box.slopes(new.units(old.values(centre)))
        points, self.points = (new.units(old.values(each)) for each in (points, self.points))
        self._evaluate()
        return points, new.gradient(points)

    def _learn(self, points: np.ndarray, gradients: np.ndarray) -> None:
        """The metric is the geometric mean of the points' covariance and the inverse of the gradients'.

        Those agree for a Gaussian. Elsewhere the first shows how far a path must go, and the second how short its steps
        must be (Seyboldt's nutpie). Both are drawn a little towards the metric so far, for the sake of a small sample.
        """
        self.rescalings = [Rescaling(self.target, row, self.scales, points) for row in self.scales]
        size, count = points.shape
        share = size / (size + count / 4)
        white = np.linalg.solve(self.root, points - points.mean(axis=1, keepdims=True))
        sizes, axes = np.linalg.eigh((1 - share) * white @ white.T / count + share * np.eye(size))
        root = self.root @ axes * np.sqrt(sizes)
        pulls = root.T @ np.nan_to_num(gradients)
        sizes, axes = np.linalg.eigh((1 - share) * pulls @ pulls.T / count + share * np.eye(size))
        widths = np.maximum(sizes, 1) ** 0.25  # a face of the cube confines the points with no gradient
        self.root, self.widest = root @ axes / widths, float(widths.max())


def sample(
    target: Target,
    starts: np.ndarray,
    scales: Sequence[int],
    count: int,
    most_steps: int,
    seed: int,
    advance: Callable[[float], None],
) -> Sampled:
    """`starts` has columns of good points, the best first, and `scales` are the rows that set a scale.

    `advance` is told each share of the work that an easy target takes.
    """
    chains = _Chains(target, starts, scales, seed)
    if not np.isfinite(chains.log_densities).all():
        raise SweepError("a scenario at the best fit was flagged, so there are no draws. Check it with `sweep run`.")
    chains.warm_up(advance)
    chains.leaps = 0
    fewest = max(4, math.ceil(count / _CHAINS))
    most, kept, was_interrupted = max(most_steps, fewest), list[np.ndarray](), False
    wanted, chains.divergences = min(max(_FIRST_RUN, fewest), most), 0
    try:
        while len(kept) < wanted:
            chains.move()
            kept.append(np.vstack([chains.points, chains.log_densities]).T)
            advance(0.4 / _FIRST_RUN)
            if chains.leaps > _LEAPS_A_STEP * most_steps:
                most = wanted = max(len(kept), fewest)
            if len(kept) < wanted:
                continue
            points = np.array(kept)[..., :-1]
            if chains.make_accurate(points[:: max(1, len(kept) // 8)].reshape(-1, target.size).T):
                kept, chains.divergences = [], 0
            elif not has_mixed(points, count):
                wanted = min(math.ceil(_GROWTH * wanted), most)
    except KeyboardInterrupt:
        if len(kept) < 4:
            raise
        was_interrupted = True
    found = summarised(np.array(kept), count, chains.random, chains.target.values)
    return found._replace(divergences=chains.divergences, was_interrupted=was_interrupted)
