"""The reproduction numbers that go with a fit: R0, and Rt where the rates change with time."""

from typing import Any

import numpy as np

from scenarios.errors import SweepError, recorded_warnings
from scenarios.scenario import Draft, Scenario
from scenarios.scenario.grid import Points
from scenarios.scenario.outputs import EFFECTIVE
from sweep.analysis.structure.caveats import omissions
from sweep.engine.block import Engine
from sweep.inference.free import Free
from sweep.inference.horizon import last_time
from sweep.integration.planning import choose_plan
from sweep.integration.solver import Solver
from sweep.store.flags import Status

_MOST_TIMES = 200  # of the data's, at which Rt is given
_DRAWS, _MOST_STATES = (40, 1000), 2 * 10**6  # a large model has fewer of its draws run
_TYPICAL = 16  # draws at which the method is chosen


def r0_at(base: Scenario, free: Free, columns: np.ndarray) -> tuple[np.ndarray | None, list[str], list[str]]:
    """R0 at some points, with the notes and the warnings that go with it. None unless it holds at all of them."""
    if not base.model.new_infections:
        return None, [], []
    try:
        with recorded_warnings(silent=True):  # those of reading it have been given
            engine = Engine(free.over(Draft.of(base).timeless().replacing(outputs=None), columns).checked())
        found = engine.reproduction.check()
        radius = engine.reproduction(columns)
    except SweepError as error:
        return None, [f"No R0 is given. {error}"], []
    if np.isnan(radius).any() or engine.reproduction.misleads(columns, radius).any():
        return None, ["No R0 is given, since it is undefined or misleading here. `sweep analyze` says why."], []
    return (
        radius,
        list(filter(None, [engine.time_note])),
        found + ([] if engine.sparse else omissions(engine.space.dynamics)),
    )


def rt_over_time(
    base: Scenario, free: Free, best: np.ndarray, draws: np.ndarray | None
) -> tuple[dict[str, Any] | None, list[str]]:
    """At the times of the data, or a note on why it cannot be had."""
    data = base.observations
    assert data
    if not (base.model.new_infections and base.changes_with_time) or EFFECTIVE in base.model.variables:
        return None, []
    times = data.times[data.times <= last_time(data)]
    times = times[::-1][:: -(-len(times) // _MOST_TIMES)][::-1]
    count = int(np.clip(_MOST_STATES // (len(times) * base.model.size), *_DRAWS))
    columns = best[:, None] if draws is None else np.column_stack([best, draws[:, :count]])
    outputs = {"trajectories": [EFFECTIVE], "summaries": []}
    end = max(times[-1], 1e-9)
    draft = Draft.of(base).replacing(observations=None, outputs=outputs)
    draft = draft.amended("time", {"end": end, "save_every": end / len(times)})
    try:
        with recorded_warnings(silent=True):  # those of reading it have been given
            solver = Solver(free.over(draft, columns[:, :_TYPICAL]).checked(), saved=times)
            results, _ = solver.solve(Points.of(columns), choose_plan(solver))
    except SweepError as error:
        return None, [f"No Rt is given. {error}"]
    values = np.where(results["status"][:, None] == Status.OK, results[EFFECTIVE], np.nan)
    values = values[:, np.searchsorted(solver.saved, times)]
    found = {"times": times, "best": values[0]}
    if len(sound := values[1:][np.isfinite(values[1:]).all(axis=1)]):
        found |= zip(("median", "low", "high"), np.quantile(sound, [0.5, 0.025, 0.975], axis=0), strict=True)
    return {key: row.tolist() for key, row in found.items()}, []
