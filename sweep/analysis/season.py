"""Integrating periodic equations over one period, at many points at once."""

from collections.abc import Mapping, Sequence

import numpy as np

from kernels.cpu import CpuIntegrator
from kernels.system import Schedule, System
from scenarios.expr import TIME, Expr, names_in, substitute, symbol
from scenarios.grid import Points
from sweep.analysis.dynamics import Dynamics


class Season:
    """`inputs` names the rows that follow the varying parameters. One that is a state gives its start."""

    def __init__(self, dynamics: Dynamics, rates: Mapping[str, Expr], inputs: Sequence[str]) -> None:
        period = dynamics.forcing.period
        assert period is not None
        # Time is counted in periods, so that the period can differ between points.
        scaled = {name: period * rate for name, rate in substitute(rates, {TIME.name: TIME * period}).items()}
        self.fixed = {name: value for name, value in dynamics.fixed.items() if name in names_in(scaled.values())}
        swept = (*dynamics.varying, *(f"@start {name}" if name in rates else name for name in inputs))
        initial = {name: symbol(f"@start {name}") for name in rates}
        self.integrator = CpuIntegrator(System(scaled, initial, tuple(self.fixed), swept, audited=False))
        self.cycles = dynamics.forcing.cycles

    def __call__(self, columns: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The states after a period, or NaN where halving the step does not settle them."""
        rows, fixed = np.vstack([columns, inputs]), np.array(list(self.fixed.values()))
        ends = np.full((len(self.integrator.system.rates), rows.shape[1]), np.nan)
        going, before = np.arange(rows.shape[1]), ends.copy()
        for halvings in range(8, 18):
            if not len(going):
                break
            schedule = Schedule.through(np.array([0.0, 1.0]), 0.5**halvings / self.cycles)
            now = self.integrator(fixed, Points.of(rows[:, going]), schedule).states
            with np.errstate(invalid="ignore"):
                settled = (np.abs(now - before) <= 1e-9 * (np.abs(now) + 1)).all(axis=0)
            ends[:, going[settled]] = now[:, settled]
            going, before = going[~settled], now[:, ~settled]
        return ends
