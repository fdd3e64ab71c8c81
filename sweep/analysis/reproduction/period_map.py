"""Integrating periodic equations over one period, at many points at once."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from kernels.system import System
from scenarios.language.expr import ONE, TIME, Expr, names_in, remainder, substitute, symbol, where
from scenarios.model.changes import Change
from scenarios.model.events import Events
from scenarios.scenario.grid import Points
from sweep.analysis.structure.dynamics import Dynamics
from sweep.analysis.structure.forcing import Forcing
from sweep.solve.plan import SolverPlan
from sweep.solve.problem import Problem
from sweep.solve.verify import solve_verified

_LOCAL_TOLERANCE = 1e-9  # which leaves R0 good to about 1e-8
_TOLERANCE = 1e-7  # between two runs of a stiff point, of which the finer is 32 times as good
_EDGE = 1e-7  # of the time between doses: more than rounding, and too little to matter
_PATIENCE = 20_000  # steps. A stiff kernel for the monodromy matrix is slow to compile, so it is a last resort.


class PeriodMap:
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
        line = Events(tuple(changes), {}, initial).timeline({})
        ruled = (x for rule in line.rules for x in rule.values.values())
        used = names_in([*scaled.values(), *line.registers.values(), *ruled])
        fixed = {name: value for name, value in dynamics.fixed.items() if name in used}
        swept = (*dynamics.varying, *(f"@start {name}" if name in rates else name for name in inputs))
        system = System(
            scaled,
            initial,
            tuple(fixed),
            swept,
            events=line.events,
            registers=line.registers,
            rules=line.rules,
            relative=tuple(relative),
        )
        self.problem = Problem(system, np.array(list(fixed.values())), np.array([0.0, 1.0]), _TOLERANCE, "cpu")
        self.plan = SolverPlan(
            step=0,
            screen=math.inf,
            method=self.problem.explicit,
            local_tolerance=_LOCAL_TOLERANCE,
            switches_method=True,
            patience=_PATIENCE,
        )

    def __call__(self, points: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The states after a period, or NaN where no method gets there."""
        rows = np.vstack([points, inputs])
        ends = np.full((len(self.problem.system.rates), rows.shape[1]), np.nan)
        if len(known := np.flatnonzero(np.isfinite(rows).all(axis=0))):
            solution = solve_verified(self.problem, Points.of(rows[:, known]), self.plan).solution
            ends[:, known] = np.where(solution.succeeded, solution.states, np.nan)
        return ends


def _in_periods(change: Change, doses: Mapping[str, Expr], period: Expr) -> Change:
    """The repeats within one period. One at its very end belongs to the next."""
    assert change.at is not None and change.every is not None
    every, phase = change.every / period, remainder(change.at / change.every, ONE)
    at = where(phase > 1 - _EDGE, 0, phase) * every
    return Change({}, substitute(doses, {TIME.name: TIME * period}), at=at, every=every, until=1 - 0.5 * _EDGE * every)
