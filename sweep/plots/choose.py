"""`sweep.plot`: picking the kind of figure that suits the dimensions, and reading only the slices it shows."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from scenarios.errors import SweepError, quote
from scenarios.language.names import canonical, display, entry_name, parts
from scenarios.scenario.randomness import RUN
from sweep.plots import contours, curves, derived, layers, maps, ranking
from sweep.plots.layers import MEETS, Layer
from sweep.plots.style import Look, finished, label, panels, save, setting, short, spread_along
from sweep.store.conditions import Condition, not_stored
from sweep.store.layout import stored_warnings
from sweep.store.location import PathLike
from sweep.store.peaks import with_ends
from sweep.store.reading import (
    as_dataset,
    draw_dims,
    group_dims,
    loaded,
    r0_name,
    require_name,
    scenario_of,
    select,
    ungrouped,
    with_entry,
)

ALL_TRAJECTORIES = "trajectories"
_MOST = {"axis": 1500, "dots": 20_000, "draws": 2000, "lines": 8, "panels": 6, "trajectories": 12, "names": 40}
_MOST |= {"portraits": 6}
_KINDS = None, "map", "contour", "surface"
_PANELS_OF_MANY = 3  # the two ends of a dimension and its middle
_MOST_CELLS = 2e7  # that are read for one variable
_MOST_BANDED = 3  # lines in one panel


def plot(
    result: xr.Dataset | xr.DataArray | PathLike,
    var: str | Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    *,
    kind: str | None = None,
    phase: str | Sequence[str] | None = None,
    where: str | None = None,
    quantile: float = 0.5,
    scale: str | None = None,
    limits: Any = None,
    title: str | None = None,
    size: Any = None,
    ax: Any = None,
    overwrite: bool = False,
) -> Figure:
    """Draw a variable of a store or dataset, or several on one axes, and save the figure if `out` is given.

    Two dimensions give a heatmap, a third gives small multiples, and one gives a line. Draws beside them are shown
    by their `quantile`, with bands. Other dimensions are held at `at`, or at the value nearest the parameter's own.
    Besides the stored variables, `var` may be "trajectories", "regime", "strongest" or "winner". `where` shows the
    region that meets a condition, or over draws its chance. `scale` ("log" or "linear") and `limits` are those of
    the values, `size` is in inches, and `ax` is a Matplotlib axes to draw in. `kind` is "contour" or "surface", in
    place of a heatmap. `phase` names two trajectories, for a phase portrait.
    """
    look = Look(title, size, scale, limits, ax)
    return save(Drawing(result, var, at, where, quantile, phase).figure(x, y, look, kind), out, overwrite)


def _timed(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name, variable in dataset.data_vars.items() if "time" in variable.dims]


def default_variable(dataset: xr.Dataset) -> str:
    """The misfit or the long run if there is one, else R0, unless the sweep is about what R0 does not feel."""
    runs = dataset.sizes[RUN] if RUN in draw_dims(dataset) else 1
    if _timed(dataset) and dataset["status"].size == runs:
        return ALL_TRAJECTORIES
    others = [str(name) for name in dataset.data_vars if name not in (*_timed(dataset), r0_name(dataset), "status")]
    documents = (json.loads(dataset.attrs.get(key, "{}")) for key in ("model", "scenario"))
    intervenes = runs > 1 or any("change" in document for document in documents)
    asked = [name for name in ("misfit", "long_run") if name in dataset] + (
        ["winner"] if "winner" in derived.available(dataset) else []
    )
    candidates = [*asked, intervenes and next(iter(others), None), r0_name(dataset), *others]
    return next(
        (name for name in candidates if isinstance(name, str)), ALL_TRAJECTORIES if _timed(dataset) else "status"
    )


def reference_place(dataset: xr.Dataset, dim: str) -> int:
    """The position nearest the parameter's own value."""
    parameters = scenario_of(dataset).parameters if "scenario" in dataset.attrs else {}
    is_known = dim in parameters and dataset[dim].dtype.kind == "f"
    return int(np.abs(dataset[dim].values - parameters[dim].value).argmin()) if is_known else 0


def _asked(var: Any, phase: Any, where: str | None) -> list[str]:
    texts = [given] if isinstance(given := var if phase is None else phase, str) else given or ()
    names = list(dict.fromkeys(canonical(name) for text in texts for name in parts(str(text))))
    if phase is not None and (var or where or len(names) != 2):
        raise SweepError("phase: name two different trajectories, as in S,I, and give no var and no where.")
    if len(names) > (most := _MOST["trajectories"]):
        raise SweepError(f"var: {len(names)} lines could not be told apart. Name {most} at most.")
    return names


def _with_all(dataset: xr.Dataset, names: list[str]) -> xr.Dataset:
    """With the entries that are named, beside the variables that they belong to."""
    for name in names:
        if name not in (found := with_entry(dataset, name)).data_vars:
            raise not_stored(dataset, name, [])
        dataset = dataset.assign({key: found[key] for key in found.data_vars if key not in dataset})
    if len({"time" in dataset[name].dims for name in names}) > 1:
        raise SweepError("var: trajectories and single numbers cannot share an axes. Draw them apart.")
    return dataset


class Drawing:
    """What is to be drawn. `findings` are for a command to print, and stand in the title with the `notes`."""

    def __init__(
        self,
        result: Any,
        var: str | Sequence[str] | None,
        at: Mapping[str, Any] | None,
        where: str | None,
        quantile: float = 0.5,
        phase: str | Sequence[str] | None = None,
    ) -> None:
        asked, self.is_phase = _asked(var, phase, where), phase is not None
        self.is_together = len(asked) > 1
        if not isinstance(quantile, int | float) or not 0 <= quantile <= 1:
            raise SweepError(f"quantile: {quote(quantile)} must be from 0 to 1, as in 0.95.")
        dataset, self.quantile = select(as_dataset(result), at), quantile
        self.notes, self.findings = list[str](), list[str]()
        self.condition = Condition(dataset, where) if where else None
        self.share = self.condition.share_in_words(dataset) if self.condition else ""
        self.findings += filter(None, [self.share])
        whole = dataset
        if self.is_together:
            self.names, dataset = asked, _with_all(dataset, asked)
        else:
            var = next(iter(asked), None)
            dataset = with_entry(dataset, var or "")
            if var in derived.DERIVED and var not in dataset:
                dataset = ungrouped(dataset)
            self.names = self._names(dataset, var)
            # The relatives of a single entry tell whether its peak has passed.
            if "[" in self.names[0] and not group_dims(dataset, self.names[0]):
                dataset = ungrouped(whole, self.names)
        for name in self.names if self.is_together else self.names[:1]:
            dataset = with_ends(dataset, name)
        dataset = dataset.assign(self.condition.flat(whole).data_vars) if self.condition else dataset
        sources = [source for name in self.names for source in layers.sources(dataset, name, self.condition)]
        self.dataset = dataset[list(dict.fromkeys([*sources, "status"]))]
        comments = (self.dataset[name].attrs.get("comment") for name in sources)
        self.notes += dict.fromkeys(filter(None, comments))
        if count := len(stored_warnings(whole.attrs)):
            self.notes.append(f"The run gave {'a warning' if count == 1 else 'warnings'}: see `sweep status`.")
        self.best = self._best_fit() if self.names == ["misfit"] else {}

    def _names(self, dataset: xr.Dataset, var: str | None) -> list[str]:
        if var is None and self.condition:
            return [MEETS]
        name = default_variable(dataset) if var is None else canonical(var)
        if name not in (*dataset.data_vars, *derived.DERIVED, ALL_TRAJECTORIES):
            raise not_stored(dataset, name, derived.available(dataset))
        if name != ALL_TRAJECTORIES or name in dataset:
            return [name]
        if not (names := _timed(dataset)):
            raise SweepError("the result has no trajectories. Name some in [outputs] and run the sweep again.")
        if len(names) > (most := _MOST["trajectories"]):
            self.notes.append(f"The first {most} of {len(names)} trajectories. Name another with --var.")
        return names[:most]

    def _best_fit(self) -> dict[str, int]:
        part = loaded(self.dataset[["misfit", "status"]])
        misfit = part["misfit"].where(part["status"] == 0)
        if misfit.isnull().all() or not misfit.dims:
            return {}
        places = dict(zip(map(str, misfit.dims), np.unravel_index(np.nanargmin(misfit), misfit.shape), strict=True))
        values = [
            setting(name, value.values.item()) for name, value in misfit.isel(places).coords.items() if part[name].ndim
        ]
        self.findings.append(f"The best fit, {short(float(misfit.min()))}, is at {', '.join(values)}")
        return {dim: int(place) for dim, place in places.items()}

    def _axis(self, name: str | None) -> str | None:
        dataset = self.dataset
        name = "time" if name == "date" and "time" in dataset.dims and name not in dataset.dims else name
        return require_name(name, [each for each in dataset.coords if dataset[each].ndim], "axis") if name else None

    def _is_named(self, dim: str) -> bool:
        return self.dataset[dim].dtype.kind not in "fi" or dim not in (*self.dataset["status"].dims, "time")

    def _is_crowded(self, dim: str) -> bool:
        """A group with too many labels to tell apart, such as the places of a country."""
        return dim not in (*self.dataset["status"].dims, "time") and self.dataset.sizes[dim] > _MOST["names"]

    def _most(self, dim: str, role: str) -> int:
        if self._is_crowded(dim):
            is_row_of_a_name = (
                role == "axis" and self.dataset[dim].dtype.kind not in "fi" and "time" not in self.dataset.dims
            )
            return _MOST["names" if is_row_of_a_name else role]
        if self._is_named(dim) and role not in ("dots", "portraits"):
            return _MOST["names"] * (1 + (role == "axis"))
        is_many = role == "panels" and self.dataset.sizes[dim] > _MOST[role] and self.dataset[dim].dtype.kind == "f"
        return _PANELS_OF_MANY if is_many else _MOST[role]

    def _sliced(self, roles: Mapping[str | None, str]) -> tuple[xr.Dataset, str]:
        """The part to draw, in memory and in rising order, and the words for where the other dimensions are held."""
        dataset = self.dataset
        counts = {dim: min(self._most(dim, role), dataset.sizes[dim]) for dim, role in roles.items() if dim}
        while math.prod(counts.values()) > _MOST_CELLS:
            counts[max(counts, key=counts.__getitem__)] //= 2
        places: dict[str, Any] = {}
        for dim, size in ((str(dim), size) for dim, size in dataset.sizes.items()):
            if dim not in counts:
                places[dim] = self.best[dim] if dim in self.best else reference_place(dataset, dim)
                continue
            if self._is_crowded(dim):
                continue
            picked = spread_along(dataset[dim].values, counts[dim])
            if dim in self.best and self.best[dim] not in picked:
                picked[np.abs(picked - self.best[dim]).argmin()] = self.best[dim]
            places[dim] = slice(None) if len(picked) == size and (np.diff(picked) > 0).all() else picked
            if len(picked) < size:
                kind = {"sample": "draws", RUN: "runs", "case": "cases", "time": "times"}.get(
                    dim, f"values of {display(dim)}"
                )
                self.notes.append(f"{len(picked):,} of {size:,} {kind} are shown.")
        part = dataset.isel(places)
        for dim in filter(self._is_crowded, counts):
            part = self._ranked(part, dim, counts[dim], roles[dim])
        part = loaded(part)
        held = [
            setting(
                name,
                value.values[()] if value.dtype.kind == "M" else value.values.item(),
                dataset[name].values.ravel() if value.dtype.kind == "f" else (),
            )
            for name, value in part.coords.items()
            if value.ndim == 0
        ]
        return part, ", ".join(held)

    def _ranked(self, part: xr.Dataset, dim: str, count: int, role: str) -> xr.Dataset:
        """With the most affected labels. Numbers keep their order along an axis, and names get one that shows more."""
        name = next(name for name in (*self.names, *part.data_vars) if name in part and dim in part[name].dims)
        size, is_numbered = part.sizes[dim], part[dim].dtype.kind in "fi"
        places, words = ranking.most_affected(part[name], dim, count)
        if count < size:
            within = f" in {display(name)}" if len(self.names) > 1 else ""
            self.notes.append(f"Of {size:,} values of {display(dim)}, the {count:,} {words}{within} are shown.")
        if role == "axis" and is_numbered:
            return part.isel({dim: np.sort(places)})
        part = loaded(part.isel({dim: places}))
        if role == "axis" and part.sizes.get("time", 0) > 1:
            self.notes.append("The rows are in the order of their changes in time.")
            return part.isel({dim: ranking.order_of_arrival(part[name], dim)})
        return part.assign_coords({dim: (dim, list(map(str, part[dim].values)), part[dim].attrs)})

    def _layers(self, roles: Mapping[str | None, str]) -> tuple[list[Layer], str]:
        """One for each name, and the title."""
        part, held = self._sliced(roles)
        found = [layers.layer_of(part, name, self.condition, self.notes) for name in self.names]
        if draws := [dim for dim, role in roles.items() if dim and role == "draws"]:
            found = [layers.over_draws(layer, draws, self.quantile, self.notes) for layer in found]
        elif self.best:
            best = {dim: self.dataset[dim].values[place] for dim, place in self.best.items() if dim in part.dims}
            found = [dataclasses.replace(layer, best=best) for layer in found]
        lines = [self.dataset.attrs.get("title", ""), held, *self.findings, " ".join(dict.fromkeys(self.notes))]
        return found, "\n".join(lines)

    def _dims(self, x: str | None, y: str | None) -> tuple[list[str], list[str]]:
        """In the order in which they take the axes, the lines and the panels, and then the draws to sum up."""
        dataset, is_timed = self.dataset, "time" in self.dataset.dims
        grid = sorted((str(d) for d in dataset["status"].dims if dataset.sizes[d] > 1), key=self._is_named)
        own = [name for name in self.names if name in dataset]
        groups = list(dict.fromkeys(dim for name in own for dim in group_dims(dataset, name)))
        draws = [dim for dim in draw_dims(dataset) if dim in grid and dim not in (x, y)]
        if not (is_timed or groups or len(grid) > len(draws)):  # a sample is then drawn against its parameters
            draws = [dim for dim in draws if dim != "sample"]
        grid = [dim for dim in grid if dim not in draws]
        if len(self.names) == 1 and any(map(self._is_crowded, groups)):  # it goes down the side of a map
            groups.sort(key=lambda dim: not self._is_crowded(dim))
            across = ["time"] if is_timed else [dim for dim in grid[:1] if not self._is_named(dim)]
            return [*across, *groups, *(dim for dim in grid if dim not in across)], draws
        # Groups take the place of the panels, or among several variables that of the lines.
        before = 0 if len(self.names) > 1 else 1 if is_timed else 2
        return [*(["time"] if is_timed else []), *grid[:before], *groups, *grid[before:]], draws

    def figure(self, x: str | None, y: str | None, look: Look, kind: str | None = None) -> Figure:
        dataset, (x, y) = self.dataset, map(self._axis, (x, y))
        if kind not in _KINDS:
            raise SweepError(f'kind: {quote(kind)} must be "map", "contour" or "surface".')
        if self.is_phase:
            return self._phase(x or y or kind, look)
        if x and x == y:
            raise SweepError(f"x and y are both {x}. Choose two different axes.")
        dims, draws = self._dims(x, y)
        along = next((str(dataset[axis].dims[0]) for axis in (x, y) if axis and axis not in dataset.dims), None)
        is_scatter = along or (dims == ["sample"] and "sample" not in (x, y))
        if kind and (is_scatter or len(self.names) > 1 or len(dims) < 2):
            raise SweepError(f"kind: a {kind} shows one variable over two dimensions. Here, leave it out.")
        if self.is_together:
            return self._together([] if is_scatter or y else dims, draws, x, look)
        if is_scatter:
            return self._scatter(along or "sample", draws, x, y, look)
        roles: dict[str | None, str] = dict.fromkeys(draws, "draws")
        others = [dim for dim in dims if dim not in (x, y)]
        x = x or (others.pop(0) if others else y)
        if x is None:
            return self._distribution(look) if draws and self.names != [MEETS] else self._one_number(roles, look)
        is_fine = bool(others) and not self._is_named(others[0]) and dataset.sizes[others[0]] > 2
        has_many_rows = bool(others) and self._is_crowded(others[0]) and len(self.names) == 1
        y = others.pop(0) if y is None and (kind or has_many_rows or (x != "time" and is_fine)) else y
        if y and y != x and len(self.names) == 1:
            facet = next(iter(others), None)
            [layer], title = self._layers(roles | {x: "axis", y: "axis", facet: "panels"})
            if kind in ("contour", "surface"):
                contours.require_smooth(layer, x, y, kind)
            if kind == "surface":
                return contours.surfaces(layer, x, y, facet, title, look)
            return maps.heatmaps(layer, x, y, facet, title, look, as_contours=kind == "contour")
        hue, facet = next(iter(others), None), others[1] if len(others) > 1 and len(self.names) == 1 else None
        is_crowded = bool(draws) and hue is not None and dataset.sizes[hue] > _MOST_BANDED and not self._is_named(x)
        if is_crowded and facet is None and len(self.names) == 1:
            hue, facet, is_crowded = None, hue, False
        self.notes += ["Medians only. For bands, name one variable or hold a dimension."] if is_crowded else []
        found, title = self._layers(roles | {x: "axis", hue: "lines", facet: "panels"})
        found = [dataclasses.replace(layer, bands=None) for layer in found] if is_crowded else found
        parts = [("", layer) for layer in found]
        if facet:
            values = found[0].data[facet].values
            parts = [(setting(facet, value, values), found[0].at({facet: k})) for k, value in enumerate(values)]
        return curves.lines(parts, x, hue, title, look)

    def _together(self, dims: list[str], draws: list[str], x: str | None, look: Look) -> Figure:
        if not dims:
            raise SweepError("var: several variables are drawn as lines, over time, one parameter or the cases.")
        shared = [dim for dim in dims if all(dim in self.dataset[name].dims for name in self.names)]
        if (x := x or next(iter(shared), dims[0])) not in shared:
            raise SweepError(f"var: not all of these vary over {x}. Draw them apart, or hold it with --at.")
        facet = next((dim for dim in dims if dim != x), None)
        if is_crowded := bool(draws) and len(self.names) > _MOST_BANDED:
            self.notes.append(f"Medians only. For bands, name {_MOST_BANDED} variables at most.")
        found, title = self._layers({**dict.fromkeys(draws, "draws"), x: "axis", facet: "panels"})
        found = [dataclasses.replace(layer, bands=None) for layer in found] if is_crowded else found
        return curves.together(found, x, facet, title, look)

    def _phase(self, refused: str | None, look: Look) -> Figure:
        from sweep.plots.phase import portraits

        dataset = self.dataset
        if refused or dataset.sizes.get("time", 0) < 2 or "time" not in dataset[self.names[0]].dims:
            raise SweepError("phase: a portrait shows two trajectories over all their times. It takes no x, y or kind.")
        for name in (name for name in self.names if group_dims(dataset, name)):
            labels = [dataset[dim].values[0] for dim in group_dims(dataset, name)]
            raise SweepError(f"phase: {name} has groups. Name one entry, as in {entry_name(name, labels)}.")
        varied = [str(dim) for dim in dataset["status"].dims if dataset.sizes[dim] > 1]
        dim = RUN if RUN in draw_dims(dataset) and RUN in varied else next(iter(varied), None)
        (across, up), title = self._layers({"time": "dots", dim: "portraits"})
        return portraits(across, up, dataset, title, look, self.notes)

    def _distribution(self, look: Look) -> Figure:
        [layer], title = self._layers({RUN: "dots"})
        return curves.histogram(layer, title, look)

    def _one_number(self, roles: Mapping[str | None, str], look: Look) -> Figure:
        [layer], title = self._layers(roles)
        figure, [panel] = panels(1, title, look)
        value, categories = float(layer.data), layer.data.attrs.get("categories")
        missing = "flagged" if layer.flagged else layer.blank
        words = [missing if np.isnan(value) else categories[int(value)] if categories else f"{value:.7g}"]
        words += [mark for mark, mask in layer.marks.items() if mask]
        panel.text(0.5, 0.5, "\n".join(words), ha="center", va="center", fontsize=16)
        panel.set(xticks=[], yticks=[], xlabel=label(layer.data), frame_on=False)
        return finished(figure, [panel], look, values_on=None)

    def _scatter(self, dim: str, draws: list[str], x: str | None, y: str | None, look: Look) -> Figure:
        dataset = self.dataset
        parameters = [str(each) for each, value in dataset.coords.items() if value.dims == (dim,) and each != dim]
        if not {x, y} <= {None, *parameters} or "time" in dataset.dims:
            raise SweepError(
                f"only summaries can be drawn against the parameters of {dim}, and only against {parameters}."
            )
        against = (
            [x] if x else [each for each in parameters if each != y][: 1 if y else _MOST["trajectories"]] or [str(y)]
        )
        if not (x or y) and len(against) < len(parameters):
            self.notes.append(f"The first {len(against)} of {len(parameters)} parameters. Name another with -x.")
        [layer], title = self._layers({**dict.fromkeys(draws, "draws"), dim: "dots"})
        return curves.scatter(layer, against, y, title, look)
