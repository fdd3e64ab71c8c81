"""The measurements that are made on one core, each in a process of its own."""

import os
from typing import Any

PARTS = (
    "defaults",
    "interventions",
    "stiff",
    "dynamics",
    "earlier",
    "language",
    "places",
    "sbml",
    "elementary",
    "policy",
    "costs",
)
PARTS += ("r0", "endemic", "periodic", "calibration", "decisions", "races")
PARTS += ("large fits", "coverage", "controls", "petab", "random", "delays", "forecasts", "formulas")
EARLIER = "831476a"  # the last release whose default was a schedule of RK4 steps


def on_one_core(part: str) -> Any:
    """The process is pinned before any library is imported and counts the cores."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    from benchmarks import (
        against_commit,
        calibration,
        controls,
        decisions,
        defaults,
        delays,
        dynamics,
        features,
        forecasts,
        formulas,
        imported,
        interventions,
        language,
        large_fits,
        many_places,
        petab_fits,
        race,
        random_runs,
    )
    from benchmarks.problems import PROBLEMS

    measures = {
        "earlier": lambda: list(against_commit.compared(EARLIER)),
        "interventions": interventions.interventions,
        "language": language.language,
        "places": many_places.many_places,
        "calibration": calibration.calibration,
        "dynamics": dynamics.dynamics,
        "decisions": decisions.decisions,
        "large fits": large_fits.large_fits,
        "coverage": large_fits.coverage,
        "controls": controls.controls,
        "petab": petab_fits.petab_fits,
        "random": random_runs.random_runs,
        "delays": delays.delays,
        "forecasts": forecasts.forecasts,
        "formulas": formulas.formulas,
        "sbml": imported.imported,
        "defaults": lambda: {
            problem.name: {outputs: defaults.beside_heyoka(problem, outputs) for outputs in defaults.OUTPUTS}
            for problem in PROBLEMS
        },
        "stiff": defaults.stiff_models,
        "elementary": defaults.elementary_functions,
        "policy": defaults.policy_grid,
        "costs": features.kernel_costs,
        "r0": features.r0_map,
        "endemic": features.endemic_map,
        "periodic": features.periodic_map,
        "races": lambda: {problem.name: race.race(problem, race.entries(problem)) for problem in PROBLEMS},
    }
    return measures[part]()
