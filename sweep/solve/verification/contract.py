"""What a way of verifying must give: finer and finer runs, and a measure of how far two of them are apart."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from kernels.methods.contract import Method
from kernels.system import Solution
from sweep.solve.plan import SolverPlan
from sweep.solve.problem import Problem


class Verification(Protocol):
    """A timing is what a kernel is told about its steps: a `Schedule` or a `Control`."""

    retries_failures: bool  # a finer run can succeed where a coarser one has failed
    controls_error: bool  # a run is meant to be within the tolerance, so a dip below 0 of that size is no fault

    def serves(self, method: Method) -> bool: ...

    def first(self, problem: Problem, plan: SolverPlan) -> Any:
        """The timing of the first run."""

    def finer(self, problem: Problem, timing: Any) -> Iterator[Any]:
        """The timings to go on with, as far as they are worth trying."""

    def gap(self, coarse: Solution, fine: Solution, tolerance: float) -> np.ndarray:
        """For each point, an estimate of the coarser run's error."""
