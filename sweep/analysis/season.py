"""Integrating periodic equations over one period, at many points at once."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from kernels.cpu import CpuIntegrator
from kernels.methods.rosenbrock import linear_operations
from kernels.system import Control, System, Trouble
from scenarios.language.expr import ONE, TIME, Expr, names_in, remainder, substitute, symbol, where
from scenarios.model.agenda import Agenda
from scenarios.model.changes import Change
from scenarios.scenario.grid import Points
from sweep.analysis.dynamics import Dynamics
from sweep.analysis.forcing import Forcing

_TOLERANCE = 1e-9  # of one step
_EDGE = 1e-7  # of the time between doses: more than rounding, and too little to matter
_MOST_STEPS = 200_000
_PATIENCE = 20_000


class Season:
    """`inputs` names the rows that follow the varying parameters. One that is a state gives its start.

    The `relative` states keep their relative accuracy however small they get. `doses` has the new values of the states
    at each of the forcing's doses.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        forcing: Forcing,
        rates: Mapping[str, Expr],
        inputs: Sequence[str],
        relative: Sequence[str],
        doses: Sequence[Mapping[str, Expr]],
    ) -> None:
        period = forcing.period
        assert period is not None
        # Time is counted in periods, so that the period can differ between points.
        scaled = {name: period * rate for name, rate in substitute(rates, {TIME.name: TIME * period}).items()}
        initial = {name: symbol(f"@start {name}") for name in rates}
        changes = (_in_periods(*pair, period) for pair in zip(forcing.doses, doses, strict=True))
        line = Agenda(tuple(changes), {}, initial).timeline({})
        ruled = (x for rule in line.rules for x in rule.values.values())
        used = names_in([*scaled.values(), *line.registers.values(), *ruled])
        self.fixed = {name: value for name, value in dynamics.fixed.items() if name in used}
        swept = (*dynamics.varying, *(f"@start {name}" if name in rates else name for name in inputs))
        self.system = System(
            scaled,
            initial,
            tuple(self.fixed),
            swept,
            events=line.events,
            registers=line.registers,
            rules=line.rules,
            relative=tuple(relative),
        )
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


def _in_periods(change: Change, doses: Mapping[str, Expr], period: Expr) -> Change:
    """The repeats within one period. One at its very end belongs to the next."""
    assert change.at is not None and change.every is not None
    every, phase = change.every / period, remainder(change.at / change.every, ONE)
    at = where(phase > 1 - _EDGE, 0, phase) * every
    return Change({}, substitute(doses, {TIME.name: TIME * period}), at=at, every=every, until=1 - 0.5 * _EDGE * every)
