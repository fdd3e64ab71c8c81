"""`sweep.threshold`: the value of one parameter at which R0 = 1."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from scenarios.language.names import canonical
from scenarios.scenario import Draft, ScenarioLike
from scenarios.scenario.axes import require_pair
from sweep.engine.run import prepare, run
from sweep.store.location import PathLike

if TYPE_CHECKING:
    import xarray as xr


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
    return run(checked, out, **options)[f"threshold_{canonical(parameter)}"]
