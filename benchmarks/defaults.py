"""What a user gets with no tuning, pilot counted, beside each peer at its best. One core."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import sweep
from benchmarks import adaptive
from benchmarks.problems import END, HIV, ROBERTSON, WARY, Problem, error
from benchmarks.race import BOUND, CHECKED, ORDERS, TOLERANCES, cheapest
from benchmarks.timing import best_times, timed
from scenarios.scenario.grid import Points
from sweep.integration.planning import choose_plan
from sweep.integration.solver import Solver
from sweep.solve.uniform import uniform
from sweep.solve.verify import solve_verified

SIDE = 1000  # of the grid over which the pilot's time is spread
OUTPUTS = {"finals": {"trajectories": [], "summaries": []}, "peaks": {"trajectories": []}, "daily": {"summaries": []}}
FIRST_RELEASE = "one RK4 step, with the system's exp and pow"


@dataclass(frozen=True)
class Contender:
    name: str
    setting: str
    call: Callable[[], Any]
    sets: int
    error: float
    pilot: float = 0  # seconds


class Contest:
    def __init__(self, problem: Problem, outputs: str, checked: int = CHECKED) -> None:
        self.problem, self.outputs, self.checked = problem, outputs, checked
        self.sets = 4096 // (16 if len(problem.start) > 32 else 1) // (4 if outputs == "daily" else 1)
        grid = sweep.Scenario(**self.document()).grid
        self.columns = grid.points().take(np.random.default_rng(0).integers(grid.size, size=self.sets))
        self.reference = np.stack([self._exact(*pair) for pair in self.columns.T[: self.checked].tolist()], axis=1)

    def document(self, **tables: Any) -> dict[str, Any]:
        return self.problem.scenario(SIDE, SIDE, **tables)

    def _exact(self, a: float, b: float) -> np.ndarray:
        if self.outputs == "daily":
            return self.problem.reference(a, b, range(END + 1))
        finals = self.problem.reference(a, b)[:, 0]
        return np.append(finals, self.problem.peaks(a, b)) if self.outputs == "peaks" else finals

    def ours(self, method: str) -> Contender:
        time = {"end": self.problem.end, "method": "rk4" if method == FIRST_RELEASE else method}
        scenario = sweep.Scenario(**self.document(outputs=OUTPUTS[self.outputs], time=time))

        def planned() -> tuple[Solver, Any]:
            solver = Solver(scenario, system_math=method == FIRST_RELEASE)
            if method == FIRST_RELEASE:
                return solver, uniform(solver.problem, scenario.grid.probe(), solver.is_smooth)
            return solver, choose_plan(solver)

        solver, plan = planned()  # compiles
        found = solve_verified(solver.problem, Points.of(self.columns[:, : self.checked]), plan).solution
        miss = error(found.series if self.outputs == "daily" else found.values, self.reference)
        setting = f"{plan.title}, {solver.typical_steps(plan):,} steps"
        call = partial(solver.solve, Points.of(self.columns), plan)
        return Contender(method, setting, call, self.sets, miss, min(timed(planned)[0] for _ in range(2)))

    def peer(self, name: str, variant: str, solve: adaptive.Solve, settings: Sequence[float], sets: int) -> Contender:
        place, misses, _ = cheapest(
            lambda x: error(solve(*self.columns[:, : self.checked], x), self.reference), settings
        )
        call = partial(solve, *self.columns[:, :sets], settings[place])
        return Contender(name, f"{variant}, tolerance {settings[place]:.0e}", call, sets, misses[place])

    def heyoka(self, widths: Sequence[int] = (8, 16)) -> list[Contender]:
        solvers = {f"{lanes} lanes": adaptive.heyoka_batch(self.problem, lanes, self.outputs) for lanes in widths}
        return [self.peer("heyoka", variant, solve, ORDERS, self.sets // 2) for variant, solve in solvers.items()]

    def stiff_peers(self) -> list[Contender]:
        peers = [("compiled", "libroadrunner CVODE", adaptive.roadrunner_cvode(self.problem), 64)]
        peers += [("compiled", "numbalsoda", adaptive.numba_lsoda(self.problem), 64)] if find_spec("numbalsoda") else []
        peers += [("scipy", "LSODA", adaptive.scipy_loop(self.problem, "LSODA"), 4)]  # its BDF and Radau are far slower
        return [self.peer(name, variant, solve, TOLERANCES[:16], sets) for name, variant, solve, sets in peers]


def ranked(contenders: list[Contender]) -> dict[str, dict[str, Any]]:
    """Each name's fastest variant, of those that meet the bound if any does."""
    seconds = best_times(dict(enumerate(each.call for each in contenders)), rounds=15)
    rows = [
        {
            "name": each.name,
            "setting": each.setting,
            "error": each.error,
            "rate": 1 / (seconds[place] / each.sets + each.pilot / SIDE**2),
        }
        for place, each in enumerate(contenders)
    ]
    return {row["name"]: row for row in sorted(rows, key=lambda row: (row["error"] <= BOUND, row["rate"]))}


def beside_heyoka(problem: Problem, outputs: str) -> dict[str, dict[str, Any]]:
    print(problem.name, outputs, file=sys.stderr)
    contest = Contest(problem, outputs)
    methods = ["auto", "rk4", "taylor", "adaptive"]
    return ranked([*map(contest.ours, methods), *contest.heyoka()])


def stiff_models() -> dict[str, dict[str, dict[str, Any]]]:
    found = {}
    for problem, methods in ((ROBERTSON, ["auto", "stiff"]), (HIV, ["auto", "stiff", "adaptive", "rk4"])):
        contest = Contest(problem, "finals")
        found[problem.name] = ranked([*map(contest.ours, methods), *contest.stiff_peers()])
    return found


def elementary_functions() -> dict[str, dict[str, Any]]:
    return ranked(list(map(Contest(WARY, "peaks").ours, ["auto", "rk4", "adaptive", FIRST_RELEASE])))


def policy_grid() -> dict[str, float]:
    """Seconds for all of `sweep.run` in memory, R0 included."""
    default = sweep.Scenario.load("policy-grid").to_dict()
    scenarios = {"default": default, "step 0.31": default | {"time": {"end": END, "step": 0.31}}}
    return best_times({name: partial(sweep.run, each, workers=1) for name, each in scenarios.items()}, rounds=3)
