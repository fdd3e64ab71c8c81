"""Running a system with delays, whose ring of past steps is made larger for as long as some point fills it."""

import dataclasses

import numpy as np

from kernels.controllers.history import piece_width
from kernels.system import Control, Integrator, ReturnCode, Schedule, Solution, System
from scenarios.scenario.grid import Points

_FIRST, _GROWTH = 64, 4  # pieces
_MOST_BYTES = 2**23  # for one point, unless its pieces are very wide
_FEWEST_AT_MOST = 1024


class GrowingHistory:
    """The size of the ring changes no result, so the last that was needed is kept for the next call."""

    def __init__(self, system: System, integrator: Integrator) -> None:
        self.integrator, self.pieces = integrator, _FIRST
        self.most = max(_FEWEST_AT_MOST, _MOST_BYTES // (8 * piece_width(system)))

    def __call__(self, values: np.ndarray, points: Points, timing: Schedule | Control) -> Solution:
        pieces = self.pieces
        solution = self.integrator(values, points, dataclasses.replace(timing, pieces=pieces))
        while len(full := np.flatnonzero(solution.return_code == ReturnCode.OUT_OF_MEMORY)) and pieces < self.most:
            self.pieces = pieces = min(_GROWTH * pieces, self.most)
            again = self.integrator(values, Points.of(points.take(full)), dataclasses.replace(timing, pieces=pieces))
            solution.put(full, again)
        return solution
