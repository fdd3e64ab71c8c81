"""A periodic orbit as a boundary-value problem, by Radau collocation on a mesh that follows it.

Time runs from 0 to 1 over one period. A compartment is held as its logarithm, since an epidemic cycle can span many
decades. Radau's points, unlike Gauss's, damp a stiff mode, so its Floquet multiplier comes out near 0 as it should.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from sweep.analysis.continuation.field import Field
from sweep.numerics.newton import newton_at_one_point

_STAGES = 4  # which gives order 7 at the ends of the intervals
_POINTS = (legendre.legroots([*[0] * (_STAGES - 1), -1, 1]) + 1) / 2  # the last of them is 1
_BASIS = np.linalg.inv(np.vander([0, *_POINTS], increasing=True))  # from an interval's values to its polynomial
_DIFFERENTIATION = np.vander([0, *_POINTS], _STAGES, increasing=True) * np.arange(1, _STAGES + 1) @ _BASIS[1:]
_WEIGHTS = np.linalg.solve(np.vander(_POINTS, increasing=True).T, 1 / np.arange(1, _STAGES + 1))
_TOLERANCE, _ITERATIONS = 1e-6, 8  # of Newton's method. A guess that needs more was too long a step.


@dataclass(frozen=True)
class Orbit:
    """Or a direction among orbits. `vector` has the values at each interval's points, then log period and parameter."""

    mesh: np.ndarray
    vector: np.ndarray

    @staticmethod
    def times_of(mesh: np.ndarray) -> np.ndarray:
        return np.asarray(mesh[:-1, None] + np.diff(mesh)[:, None] * _POINTS)

    @property
    def values(self) -> np.ndarray:
        """By interval, point and compartment."""
        return self.vector[:-2].reshape(len(self.mesh) - 1, _STAGES, -1)

    @property
    def with_starts(self) -> np.ndarray:
        return np.concatenate([np.roll(self.values[:, -1:], 1, axis=0), self.values], axis=1)

    @property
    def weights(self) -> np.ndarray:
        """That make a sum of products the mean over the period."""
        each = np.broadcast_to((np.diff(self.mesh)[:, None] * _WEIGHTS)[..., None], self.values.shape)
        return np.append(each, [1, 1])

    @property
    def swing(self) -> np.ndarray:
        """The values less their mean."""
        weights = self.weights[:-2].reshape(self.values.shape)
        return np.asarray(self.values - (weights * self.values).sum(axis=(0, 1)))

    def at(self, times: np.ndarray) -> np.ndarray:
        places = np.clip(np.searchsorted(self.mesh, times) - 1, 0, len(self.mesh) - 2)
        shares = (times - self.mesh[places]) / np.diff(self.mesh)[places]
        return np.asarray(
            np.einsum("tk,tkn->tn", np.vander(shares, _STAGES + 1, True) @ _BASIS, self.with_starts[places])
        )

    def on(self, mesh: np.ndarray) -> Orbit:
        return Orbit(mesh, np.append(self.at(self.times_of(mesh).ravel()), self.vector[-2:]))


class Collocation:
    """For the orbits round the equilibrium `centre`. The parameter is held in multiples of `unit`."""

    def __init__(self, field: Field, centre: np.ndarray, unit: float) -> None:
        self.field, self.unit, state = field, unit, centre[:-1]
        self.present = np.flatnonzero((state != 0) | ~field.is_bounded)  # an absent strain stays absent
        self.is_log = field.is_bounded[self.present]
        self.sizes = np.where(state[self.present] != 0, np.abs(state[self.present]), np.abs(state).max() or 1)
        self.origin = np.where(self.is_log, 0, state[self.present] / self.sizes)

    def points(self, values: np.ndarray, orbit: Orbit) -> np.ndarray:
        values = values.reshape(-1, len(self.present))
        points = np.zeros((self.field.size + 1, len(values)))
        with np.errstate(over="ignore"):
            points[self.present] = (np.where(self.is_log, np.exp(values), values) * self.sizes).T
        points[-1] = orbit.vector[-1] * self.unit
        return points

    def _linearised(self, values: np.ndarray, orbit: Orbit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates in the orbit's own coordinates and time, and their derivatives by the values and the parameter."""
        points, present = self.points(values, orbit), self.present
        rates, derivatives = self.field.linearised(points)
        stretch = np.where(self.is_log, points[present].T, self.sizes)
        with np.errstate(all="ignore"):  # a wild Newton step overflows, and is then rejected
            period = np.exp(orbit.vector[-2])
            own = period * rates[:, present] / stretch
            by_values = period * derivatives[:, present[:, None], present] * stretch[:, None] / stretch[:, :, None]
            by_values -= np.eye(len(present)) * (own * self.is_log)[:, None]
            by_parameter = period * derivatives[:, present, -1] * self.unit / stretch
        return own.reshape(values.shape), by_values.reshape(*values.shape, -1), by_parameter.reshape(values.shape)

    def corrected(self, guess: Orbit, normal: np.ndarray) -> tuple[Orbit, Orbit, int] | None:
        """The orbit on the plane through `guess`, the branch's direction there, and the iterations that it took."""
        from scipy.sparse.linalg import splu

        # Of all the shifts in time, the one nearest the guess.
        phase = np.append(_DIFFERENTIATION[1:] @ guess.with_starts * _WEIGHTS[:, None], [0, 0])
        factorisations = []

        def step_from(vector: np.ndarray) -> np.ndarray | None:
            residual, matrix = self._system(Orbit(guess.mesh, vector), np.array([phase, normal]))
            if not (np.isfinite(residual).all() and np.isfinite(matrix.data).all()):
                return None
            try:
                factorisations.append(splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01))
            except RuntimeError:  # exactly singular
                return None
            return np.asarray(factorisations[-1].solve(np.append(-residual, [0, 0])))

        if (vector := newton_at_one_point(step_from, guess.vector, 1, _TOLERANCE, _ITERATIONS)) is None:
            return None
        direction = factorisations[-1].solve(np.eye(1, len(vector), len(vector) - 1)[0])
        direction /= np.sqrt(direction**2 @ guess.weights)
        return Orbit(guess.mesh, vector), Orbit(guess.mesh, direction), len(factorisations)

    def _system(self, orbit: Orbit, borders: np.ndarray) -> tuple[np.ndarray, Any]:
        from scipy import sparse

        lengths, size = np.diff(orbit.mesh)[:, None, None], len(self.present)
        rates, by_values, by_parameter = self._linearised(orbit.values, orbit)
        residual = _DIFFERENTIATION[1:] @ orbit.with_starts - lengths * rates
        own = np.arange(residual.size).reshape(residual.shape)
        with_starts = np.concatenate([np.roll(own[:, -1:], 1, axis=0), own], axis=1)
        extra = np.arange(2) + residual.size
        parts = [
            (own[:, :, None], with_starts[:, None], _DIFFERENTIATION[1:, :, None]),
            (own[..., None], own[:, :, None], -lengths[..., None] * by_values),
            (own, extra[0], -lengths * rates),
            (own, extra[1], -lengths * by_parameter),
            (extra[:, None], np.arange(borders.shape[1]), borders),
        ]
        rows, columns, entries = (
            np.concatenate([x.ravel() for x in each])
            for each in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        )
        return residual.ravel(), sparse.csc_array(
            (entries, (rows, columns)), shape=(size * _STAGES * len(lengths) + 2,) * 2
        )

    def errors(self, orbit: Orbit) -> np.ndarray:
        """For each interval, how far the polynomial strays from the equations at its start, where it is free to."""
        lengths, starts = np.diff(orbit.mesh)[:, None], orbit.with_starts[:, :1]
        rates, derivatives, _ = self._linearised(starts, orbit)
        defects = _DIFFERENTIATION[0] @ orbit.with_starts - lengths * rates[:, 0]
        damping = 1 + lengths * np.abs(derivatives[:, 0].diagonal(axis1=1, axis2=2))
        return np.asarray(np.abs(defects / damping).max(axis=1))

    def mesh_for(self, orbit: Orbit, count: int) -> np.ndarray:
        """One on which the errors, which go as the fifth power of the length, are alike."""
        density = self.errors(orbit) ** (1 / (_STAGES + 1)) / np.diff(orbit.mesh)
        density = (np.roll(density, 1) + 2 * density + np.roll(density, -1)) / 4
        shares = np.cumsum((density + 0.2 * density @ np.diff(orbit.mesh) + 1e-300) * np.diff(orbit.mesh))
        return np.asarray(np.interp(np.linspace(0, shares[-1], count + 1), [0, *shares], orbit.mesh))

    def multiplier(self, orbit: Orbit) -> float:
        """The size of the largest Floquet multiplier, but for the 1 that a shift along the orbit has."""
        rates, derivatives, _ = self._linearised(orbit.values, orbit)
        # The flow's own direction is taken out after every interval, or near a saddle it would swamp the rest.
        across = np.linalg.svd(rates[:, -1:])[2][:, 1:]
        largest = _radius_of_product(across @ _transfers(orbit, derivatives) @ np.roll(across, 1, axis=0).mT)
        if len(absent := np.setdiff1d(np.arange(self.field.size), self.present)):
            invading = self.field.linearised(self.points(orbit.values, orbit))[1][:, absent[:, None], absent]
            invading = np.exp(orbit.vector[-2]) * invading.reshape(len(derivatives), _STAGES, len(absent), -1)
            largest = max(largest, _radius_of_product(_transfers(orbit, invading)))
        return largest


def _transfers(orbit: Orbit, derivatives: np.ndarray) -> np.ndarray:
    """For each interval, what becomes of a small deviation."""
    count, _, size, _ = derivatives.shape
    blocks = np.einsum("ij,niab->niajb", np.eye(_STAGES), derivatives)
    matrices = np.kron(_DIFFERENTIATION[1:, 1:], np.eye(size)) - np.diff(orbit.mesh)[:, None, None] * blocks.reshape(
        count, _STAGES * size, -1
    )
    return np.asarray(np.linalg.solve(matrices, -np.kron(_DIFFERENTIATION[1:, :1], np.eye(size))[None])[:, -size:])


def _radius_of_product(matrices: np.ndarray) -> float:
    product, logarithm = np.eye(matrices.shape[1]), 0.0
    for matrix in matrices:
        product = matrix @ product
        size = np.abs(product).max(initial=0) or 1
        product, logarithm = product / size, logarithm + np.log(size)
    return float(np.abs(np.linalg.eigvals(product)).max(initial=0) * np.exp(min(logarithm, 700)))
