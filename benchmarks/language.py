"""What groups cost, and how large models scale. One core."""

import sys
from functools import partial
from typing import Any

import numpy as np

import sweep
from benchmarks.defaults import SIDE, Contest, ranked
from benchmarks.policy_models import GROUPED_AGES, POLICY, policy_model, reduced_radii
from benchmarks.problems import AGES
from benchmarks.timing import best_times, timed
from kernels.backends.cpu import integrator, machine
from kernels.backends.cpu.lowering import lowered
from kernels.transforms.lanes import in_lanes
from scenarios.scenario.grid import Points
from sweep.engine.block import Engine
from sweep.integration.planning import choose_plan
from sweep.integration.solver import Solver

_SETS = 2048


def default_rates(scenarios: dict[str, dict[str, Any]], sets: int = _SETS) -> dict[str, float]:
    """Scenarios a second over a stretch of a grid of a million, with the pilot and any reruns counted."""
    calls, pilots = {}, {}
    for name, document in scenarios.items():
        scenario = sweep.Scenario(**document)
        solver = Solver(scenario)
        plan = choose_plan(solver)  # compiles
        print(name, plan.title, round(plan.cost), plan.screen, file=sys.stderr)
        pilots[name] = timed(partial(choose_plan, solver))[0]
        columns = scenario.grid.points().take(np.random.default_rng(0).integers(scenario.grid.size, size=sets))
        calls[name] = partial(solver.solve, Points.of(columns), plan)
    times = best_times(calls, rounds=10)
    return {name: 1 / (times[name] / sets + pilots[name] / SIDE**2) for name in calls}


def grouped_and_written() -> dict[str, float]:
    return default_rates({"written": AGES.scenario(SIDE, SIDE), "grouped": GROUPED_AGES.scenario(SIDE, SIDE)}, 256)


def beside_heyoka() -> dict[str, dict[str, Any]]:
    contest = Contest(POLICY, "finals", checked=8)
    return ranked([contest.ours("auto"), *contest.heyoka([8])])


def compile_times() -> dict[str, float]:
    """Seconds from the model to the default kernel, with contacts between neighbouring ages alone."""

    def build(ages: int) -> None:
        solver = Solver(sweep.Scenario(**POLICY.scenario(2, 2, model=policy_model(ages, is_dense=False))))
        system = solver.problem.system_for(solver.problem.pair)
        machine.object_code(lowered(in_lanes(integrator.program(system)), flushes_denormals=True))

    return {str(24 * ages): timed(partial(build, ages))[0] for ages in (16, 32)}


def r0_map() -> dict[str, float]:
    """Points a second."""
    engine = Engine(sweep.Scenario(**POLICY.scenario(128, 128, time=None)))
    columns = engine.scenario.grid.points().as_array()
    few = columns[:, ::16]
    np.testing.assert_allclose(engine.reproduction(few), reduced_radii(*few), rtol=1e-11)
    times = best_times({"episweep": partial(engine.reproduction, columns), "eigvals": partial(reduced_radii, *few)}, 5)
    return {"episweep": columns.shape[1] / times["episweep"], "eigvals": few.shape[1] / times["eigvals"]}


def language() -> dict[str, Any]:
    return {
        "grouped": grouped_and_written(),
        "heyoka": beside_heyoka(),
        "compile": compile_times(),
        "r0": r0_map(),
    }
