"""`sweep.plot`: picking the kind of figure that suits a variable, and reading only the slices it shows."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from scenarios.errors import SweepError
from scenarios.language.names import canonical
from sweep.plots import curves, derived, maps
from sweep.plots.style import label, panels, save, setting, spread_along
from sweep.store.layout import stored_scenario
from sweep.store.location import PathLike
from sweep.store.reading import as_dataset, group_dims, loaded, r0_name, require_name, select, ungrouped, with_entry

ALL_TRAJECTORIES = "trajectories"
_MOST = {"axis": 1500, "sample": 20_000, "lines": 8, "panels": 6, "trajectories": 12, "labels": 32}
_PANELS_OF_MANY = 3


def plot(
    result: xr.Dataset | xr.DataArray | PathLike,
    var: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    *,
    overwrite: bool = False,
) -> Figure:
    """Draw one variable of a store or dataset, and save the figure if `out` is given.

    Two dimensions give a heatmap, a third gives small multiples, and one gives a line. Other dimensions are held at
    `at`, or at the value nearest the parameter's own. Besides the stored variables, `var` may be "trajectories",
    "regime" or "strongest".
    """
    dataset = with_entry(select(as_dataset(result), at), var or "")
    if var in derived.DERIVED and var not in dataset:
        dataset = ungrouped(dataset)
    x, y = (
        "time" if axis == "date" and "time" in dataset.dims and axis not in dataset.dims else axis for axis in (x, y)
    )
    name = (
        default_variable(dataset)
        if var is None
        else require_name(var, [*dataset.data_vars, *derived.DERIVED, ALL_TRAJECTORIES], "variable")
    )
    if name == ALL_TRAJECTORIES and name not in dataset:
        names = _timed(dataset)[: _MOST["trajectories"]]
        if not names:
            raise SweepError("the result has no trajectories. Name some in [outputs] and run the sweep again.")
    else:
        names = [name]
    sources = [source for each in names for source in derived.sources(dataset, each)]
    dataset = dataset[list(dict.fromkeys([*sources, "status"]))]
    chosen = [
        require_name(axis, [c for c in dataset.coords if dataset[c].ndim], "axis") if axis else None for axis in (x, y)
    ]
    if x and y and canonical(x) == canonical(y):
        raise SweepError(f"x and y are both {x}. Choose two different axes.")
    return save(_draw(dataset, names, chosen[0], chosen[1]), out, overwrite)


def _timed(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name, variable in dataset.data_vars.items() if "time" in variable.dims]


def default_variable(dataset: xr.Dataset) -> str:
    """The misfit if there is one, else R0, unless the sweep is about something that R0 does not depend on."""
    if _timed(dataset) and dataset["status"].size == 1:
        return ALL_TRAJECTORIES
    others = [str(name) for name in dataset.data_vars if name not in (*_timed(dataset), r0_name(dataset), "status")]
    documents = (json.loads(dataset.attrs.get(key, "{}")) for key in ("model", "scenario"))
    intervenes = any("change" in document for document in documents)
    candidates = ["misfit" in dataset and "misfit", intervenes and next(iter(others), None), r0_name(dataset), *others]
    return next(
        (name for name in candidates if isinstance(name, str)), ALL_TRAJECTORIES if _timed(dataset) else "status"
    )


def reference_place(dataset: xr.Dataset, dim: str) -> int:
    """The position nearest the parameter's value in the model file."""
    parameters: dict[str, Any] = {}
    for key in ("model", "scenario"):
        parameters |= json.loads(dataset.attrs.get(key, "{}")).get("parameters", {})
    if "[" in dim and "scenario" in dataset.attrs:  # an entry, which the file may give in many ways
        parameters[dim] = stored_scenario(dataset.attrs, "the result").parameters[dim].to_dict()
    return int(np.abs(dataset[dim].values - parameters[dim]["value"]).argmin()) if dim in parameters else 0


def _slices(dataset: xr.Dataset, kept: Mapping[str | None, str]) -> tuple[xr.Dataset, str]:
    """The part to draw, in memory and in rising order, and a title that says where the other dimensions are held."""
    places: dict[str, Any] = {}
    for dim, size in dataset.sizes.items():
        role = kept.get(str(dim))
        if role is None:
            places[str(dim)] = reference_place(dataset, str(dim))
            continue
        numeric = dataset[dim].dtype.kind == "f"
        most = _PANELS_OF_MANY if role == "panels" and size > _MOST[role] and numeric else _MOST[role]
        if role in ("lines", "panels") and dim not in (*dataset["status"].dims, "time"):
            most = _MOST["labels"]
        picked = spread_along(dataset[dim].values, most)
        places[str(dim)] = slice(None) if len(picked) == size and (np.diff(picked) > 0).all() else picked
    part = loaded(dataset.isel(places))
    held = [
        setting(name, value.values[()] if value.dtype.kind == "M" else value.values.item())
        for name, value in part.coords.items()
        if value.ndim == 0
    ]
    return part, f"{dataset.attrs.get('title', '')}\n{', '.join(held)}"


def _draw(dataset: xr.Dataset, names: list[str], x: str | None, y: str | None) -> Figure:
    is_r0 = names == [r0_name(dataset)]
    # Time first, then numbers in the scenario's order; named cases do best as panels or lines.
    dims = sorted(
        (str(d) for d in dataset["status"].dims if dataset.sizes[d] > 1), key=lambda d: dataset[d].dtype.kind != "f"
    )
    is_sample = dims == ["sample"] and not _timed(dataset)
    # Groups take the place of the panels, or among several variables that of the lines.
    groups = list(dict.fromkeys(dim for name in dataset.data_vars for dim in group_dims(dataset, str(name))))
    before = 0 if len(names) > 1 else 1 if _timed(dataset) else 2
    dims = [*["time"] * bool(_timed(dataset)), *dims[:before], *groups, *dims[before:]]
    along = next((dataset[axis].dims[0] for axis in (x, y) if axis and axis not in dataset.dims), None)
    if along or (is_sample and "sample" not in (x, y)):
        return _draw_sample(dataset, names[0], str(along or "sample"), x, y)
    others = [dim for dim in dims if dim not in (x, y)]
    x = x or (others.pop(0) if others else y)
    if x is None:
        part, title = _slices(dataset, {})
        figure, [panel] = panels(1, title)
        data, flag = derived.values(part, names[0]), " (flagged)" * bool(part["status"])
        panel.text(0.5, 0.5, f"{label(data)}\n{float(data):.7g}{flag}", ha="center", va="center", fontsize=16)
        panel.set_axis_off()
        return figure
    if y is None and x != "time" and others and (dataset[others[0]].dtype.kind == "f" and dataset.sizes[others[0]] > 2):
        y = others.pop(0)
    if y and y != x and len(names) == 1:
        facet = next(iter(others), None)
        part, title = _slices(dataset, {x: "axis", y: "axis", facet: "panels"})
        return maps.heatmaps(derived.values(part, names[0]), _flagged(part, names), x, y, facet, title, is_r0)
    hue = next(iter(others), None)
    facet = others[1] if len(others) > 1 and len(names) == 1 else None
    part, title = _slices(dataset, {x: "axis", hue: "lines", facet: "panels"})
    pieces = (
        [(setting(facet, value), part.isel({facet: k})) for k, value in enumerate(part[facet].values)]
        if facet
        else [("", part)]
    )
    parts = [
        (heading, derived.values(piece, name), _flagged(piece, names)) for heading, piece in pieces for name in names
    ]
    return curves.lines(parts, x, hue, title, is_r0)


def _flagged(part: xr.Dataset, names: list[str]) -> xr.DataArray:
    return (part["status"] != 0) & (names != ["status"])


def _draw_sample(dataset: xr.Dataset, name: str, dim: str, x: str | None, y: str | None) -> Figure:
    parameters = [str(each) for each, value in dataset.coords.items() if value.dims == (dim,) and each != dim]
    if not {x, y} <= {None, *parameters} or _timed(dataset):
        raise SweepError(f"only summaries can be drawn against the parameters of {dim}, and only against {parameters}.")
    part, title = _slices(dataset, {dim: "sample"})
    against = [x] if x else [each for each in parameters if each != y][: 1 if y else _MOST["trajectories"]] or [str(y)]
    return curves.scatter(
        derived.values(part, name), _flagged(part, [name]), against, y, title, name == r0_name(dataset)
    )
