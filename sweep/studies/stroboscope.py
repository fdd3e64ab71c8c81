"""A forced model over one parameter, seen once in each period of the forcing."""

from dataclasses import dataclass

import numpy as np

from scenarios.scenario import Draft, Scenario
from sweep.analysis.structure.dynamics import Dynamics
from sweep.engine.block import Engine
from sweep.integration.planning import choose_plan
from sweep.integration.solver import SAMPLES, Solver
from sweep.store.flags import Fate, Status

_VALUES, _PERIODS = 401, 300  # about one for each pixel, and a run long enough to forget its start
_TOLERANCE = 1e-4  # far finer than a dot


@dataclass(frozen=True)
class Stroboscope:
    values: np.ndarray
    samples: np.ndarray  # for each value, of the last periods. NaN where a run was flagged or the disease died out.
    long_run: list[str]
    multiples: np.ndarray  # the period of a cycle, in periods of the forcing
    end: float


def stroboscope(scenario: Scenario, followed: tuple[str, ...] = ()) -> Stroboscope:
    """Each run begins at the scenario's own start. `followed` are the compartments to add up, if not the infected."""
    dynamics, [(name, given)] = Dynamics(scenario), scenario.grid.values.items()
    assert dynamics.forcing.period is not None
    common, *own = dynamics.at_probes([dynamics.forcing.period, *(wave.period for wave in dynamics.forcing.waves)])
    end = _PERIODS * float(common[0] if (common == common[0]).all() else np.max(own))
    draft = Draft.of(scenario).amended("sweep", {name: {"from": given.min(), "to": given.max(), "count": _VALUES}})
    run = draft.amended("time", {"end": end, "tolerance": _TOLERANCE}).replacing(outputs={"long_run": True}).checked()
    solver, engine, points = Solver(run, followed=followed), Engine(run), run.grid.points()
    results, _ = solver.solve(points, choose_plan(solver))
    if run.model.new_infections and not engine.space.usual.problem:
        engine.judge_fading(results, engine.reproduction(points.as_array()))
    fates = results["long_run"]
    is_shown = (results["status"] == Status.OK) & ((fates != Fate.DIES_OUT) | bool(followed))
    samples = np.where(is_shown[:, None], results[SAMPLES], np.nan)
    return Stroboscope(
        run.grid.values[name], samples, [Fate(code).name.lower() for code in fates], results["cycle_multiple"], end
    )
