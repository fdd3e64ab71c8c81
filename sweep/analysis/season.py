"""Integrating periodic equations over one period, at many points at once."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from kernels.cpu import CpuIntegrator
from kernels.methods.rosenbrock import linear_operations
from kernels.system import Control, System, Trouble
from scenarios.language.expr import TIME, Expr, names_in, substitute, symbol
from scenarios.scenario.grid import Points
from sweep.analysis.dynamics import Dynamics

_TOLERANCE = 1e-9  # of one step
_MOST_STEPS = 200_000
_PATIENCE = 20_000


class Season:
    """`inputs` names the rows that follow the varying parameters. One that is a state gives its start.

    The `relative` states keep their relative accuracy however small they get.
    """

    def __init__(
        self, dynamics: Dynamics, rates: Mapping[str, Expr], inputs: Sequence[str], relative: Sequence[str] = ()
    ) -> None:
        period = dynamics.forcing.period
        assert period is not None
        # Time is counted in periods, so that the period can differ between points.
        scaled = {name: period * rate for name, rate in substitute(rates, {TIME.name: TIME * period}).items()}
        self.fixed = {name: value for name, value in dynamics.fixed.items() if name in names_in(scaled.values())}
        swept = (*dynamics.varying, *(f"@start {name}" if name in rates else name for name in inputs))
        initial = {name: symbol(f"@start {name}") for name in rates}
        self.system = System(scaled, initial, tuple(self.fixed), swept, relative=tuple(relative))
        self._integrators: dict[str, CpuIntegrator] = {}

    def _run(self, method: str, rows: np.ndarray, patience: float = math.inf) -> tuple[np.ndarray, np.ndarray]:
        if method not in self._integrators:
            self._integrators[method] = CpuIntegrator(dataclasses.replace(self.system, method=method))
        control = Control(method, np.array([0.0, 1.0]), _TOLERANCE, _MOST_STEPS, patience)
        solution = self._integrators[method](np.array(list(self.fixed.values())), Points.of(rows), control)
        return np.where(solution.trouble == Trouble.NONE, solution.states, np.nan), solution.trouble

    def __call__(self, columns: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The states after a period, or NaN where no method gets there."""
        rows = np.vstack([columns, inputs])
        if not rows.shape[1]:
            return np.empty((len(self.system.rates), 0))
        ends, trouble = self._run("dop853", rows, _PATIENCE)
        if len(stiff := np.flatnonzero(trouble == Trouble.STIFF)):
            is_sparse = linear_operations(self.system.rates) is not None
            ends[:, stiff] = self._run("rodas5p" if is_sparse else "dop853", rows[:, stiff])[0]
        return ends
