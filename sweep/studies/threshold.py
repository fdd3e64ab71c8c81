"""`sweep.threshold`: the value of one parameter at which R0 = 1."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.language.names import canonical
from scenarios.scenario import Draft, ScenarioLike
from scenarios.scenario.axes import require_pair
from sweep.analysis.reproduction.threshold import beyond_the_range
from sweep.engine.run import prepare, run
from sweep.store.layout import stored_scenario
from sweep.store.location import PathLike

if TYPE_CHECKING:
    import xarray as xr
from sweep.store.reading import origin_of


def solving_for(draft: Draft, parameter: str, between: Any = None) -> Draft:
    """The scenario with the parameter taken off the grid, and its threshold as the only output besides R0."""
    name = canonical(parameter)
    axes = {canonical(key): entry for key, entry in draft.table("sweep").items() if canonical(key) != name}
    outputs = {"thresholds": {name: {} if between is None else require_pair(name, between)}}
    return draft.timeless().replacing(sweep=axes, outputs=outputs)


def threshold(
    scenario: ScenarioLike,
    parameter: str,
    between: tuple[float, float] | str | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    **options: Any,
) -> xr.DataArray:
    """The lowest value of `parameter` at which R0 = 1, over the scenario's other axes; NaN where there is none.

    The search covers `between`, or by default the parameter's bounds. `out` and `options` are those of `run`.
    """
    checked = solving_for(prepare(scenario, set, sweep), parameter, between).checked()
    result = run(checked, out, **options)
    return result[f"threshold_{canonical(parameter)}"].assign_attrs(origin_of(result))


def why_none(thresholds: xr.DataArray) -> xr.DataArray:
    """For each point: "none needed" where R0 is below 1 all through the range, "none is enough" where above, or ""."""
    below, above = beyond_the_range(stored_scenario(thresholds.attrs, "the result"), thresholds)
    return thresholds.copy(data=np.select([below.values, above.values], ["none needed", "none is enough"], ""))
