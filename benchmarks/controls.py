"""Optimal control, beside CasADi with IPOPT."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import sweep
from benchmarks.timing import best_times

END, ACCURACY = 100, 1e-4


@dataclass(frozen=True)
class Control:
    """SIR with vaccination at the rate u or, if it has a `limit` on I, with transmission cut by the share u."""

    name: str
    cost: str
    highest: float
    optimum: float
    limit: float | None = None

    @property
    def model(self) -> dict[str, Any]:
        incidence, vaccinated = ("0.3*(1 - u)*S*I", "0") if self.limit else ("0.3*S*I", "u*S")
        return {
            "infected": ["I"],
            "parameters": {"u": 0},
            "definitions": {"cost": self.cost},
            "equations": {"S": f"-{incidence} - {vaccinated}", "I": f"{incidence} - 0.1*I"},
            "initial": {"S": 0.99, "I": 0.01},
        }

    def solved(self, **options: Any) -> Any:
        require = [f"peak_I <= {self.limit}"] if self.limit else []
        return sweep.optimize(
            self.model, (), "total_cost", require, control={"u": (0, self.highest)}, end=END, **options
        )


CONTROLS = (
    Control("Quadratic cost", "I + 100*u^2", 0.05, 5.697071),
    Control("Linear cost", "I + 2*u", 0.05, 4.19312),
    Control("A limit on the peak", "u^2", 0.8, 8.98052, limit=0.1),
)


def _casadi(problem: Control, intervals: int, substeps: int) -> float:
    """Multiple shooting with RK4 and constant pieces. Building it is timed too, as our reading of the model is."""
    import casadi

    y, u = casadi.SX.sym("y", 3), casadi.SX.sym("u")
    incidence = 0.3 * y[0] * y[1] * (1 - u if problem.limit else 1)
    cost = eval(problem.cost.replace("^", "**"), {"I": y[1], "u": u})
    f = casadi.Function(
        "f", [y, u], [casadi.vertcat(-incidence - (0 if problem.limit else u * y[0]), incidence - 0.1 * y[1], cost)]
    )
    step = casadi.simpleRK(f, substeps, 4).expand()
    states, controls = casadi.SX.sym("x", 2, intervals + 1), casadi.SX.sym("u", 1, intervals)
    ends = step.map(intervals)(casadi.vertcat(states[:, :-1], casadi.DM.zeros(1, intervals)), controls, END / intervals)
    nlp = {
        "x": casadi.veccat(states, controls),
        "f": casadi.sum2(ends[2, :]),
        "g": casadi.vec(ends[:2, :] - states[:, 1:]),
    }
    solver = casadi.nlpsol(
        "solver", "ipopt", nlp, {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False, "ipopt.tol": 1e-7}
    )
    low = [0.99, 0.01] + [0, 0] * intervals + [0] * intervals
    high = [0.99, 0.01] + [1, problem.limit or 1] * intervals + [problem.highest] * intervals
    guess = [0.99, 0.01] * (intervals + 1) + [problem.highest / 2] * intervals
    return float(solver(x0=guess, lbx=low, ubx=high, lbg=0, ubg=0)["f"])


def _beside_casadi(problem: Control) -> dict[str, float]:
    """Seconds. CasADi gets the coarsest mesh that is accurate enough, and is not charged for finding it."""

    def is_accurate(intervals: int, substeps: int) -> bool:
        return abs(_casadi(problem, intervals, substeps) / problem.optimum - 1) <= ACCURACY

    sizes = [round(25 * 2 ** (power / 2)) for power in range(12)]
    calls = {"episweep": partial(problem.solved, workers=1)}
    for substeps in (1, 2):  # the next size must do too, or it was luck
        intervals = next(a for a, b in pairwise(sizes) if is_accurate(a, substeps) and is_accurate(b, substeps))
        calls[str(substeps)] = partial(_casadi, problem, intervals, substeps)
    error = abs(problem.solved().objective / problem.optimum - 1)
    seconds = best_times(calls, rounds=10)
    return {"error": error, "episweep": seconds["episweep"], "casadi": min(seconds["1"], seconds["2"])}


def controls() -> dict[str, Any]:
    return {problem.name: _beside_casadi(problem) for problem in CONTROLS}
