"""Results as xarray datasets."""

from __future__ import annotations

import contextlib
import functools
import itertools
import json
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import SweepError, nearest, quote, warn
from scenarios.language.fields import to_number
from scenarios.language.names import base_of, canonical, entry_name, label_key, split_entry
from scenarios.model import calendar
from scenarios.scenario.fit_record import FROM_FIT
from scenarios.scenario.randomness import RUN
from sweep.store.flags import Status
from sweep.store.layout import Layout, stored_scenario, stored_warnings
from sweep.store.location import Location, PathLike, locate
from sweep.store.metadata import arrays_of, recorded, require_root
from sweep.store.ownership import looks_copied

if TYPE_CHECKING:
    import xarray as xr

    from scenarios.scenario import Scenario

_FEW_ENTRIES = 200  # more take xarray seconds to part


def open_store(store: PathLike, *, storage_options: Mapping[str, Any] | None = None, **options: Any) -> xr.Dataset:
    """A store as a lazy dataset, with a warning if it is unfinished. `options` go to `xarray.open_zarr`."""
    import xarray as xr

    location = locate(store, storage_options)
    root = require_root(location)
    is_copy = looks_copied(location, root)
    options = {"consolidated": False if "node_type" in root and not arrays_of(root) else None} | options
    options.setdefault("zarr_format", root.get("zarr_format"))  # or zarr would ask a host for files that it lacks
    try:
        dataset: xr.Dataset = xr.open_zarr(
            location.for_zarr(), storage_options=location.storage_options or None, **options
        )
    except ValueError as error:
        raise damaged(location.name, error) from error
    if "status" in dataset and (pending := _pending(location, dataset["status"], is_copy)):
        finish = "It is a copy, so finish the original." if is_copy else f"`sweep run {location.name}` finishes it."
        warn(f"{location.name} is unfinished: {pending} are pending and read as NaN. {finish}")
    dataset.attrs = dict(root["attributes"])
    order = [name for name in json.loads(dataset.attrs["plan"])["variables"] if name in dataset]
    order = list(dict.fromkeys([*order, *dataset.data_vars, *dataset.coords]))
    # xarray cannot yet take idxmax, and more, along NumPy's own kind of text.
    texts = {name: x.variable for name, x in dataset.coords.items() if x.dtype.kind == "T"}
    dataset = dataset.assign_coords({name: (x.dims, x.values.astype(object), x.attrs) for name, x in texts.items()})
    dataset = dataset[order]
    dataset.encoding["source"] = location.name
    return dataset


def _pending(location: Location, status: xr.DataArray, is_copy: bool) -> str | None:
    if is_copy:  # xarray leaves out a chunk that holds only the fill value, so files prove nothing there
        count = int((status == Status.PENDING).sum())
        return f"{count:,} of {status.size:,} scenarios" if count else None
    counts = [-(-size // side) for size, side in zip(status.shape, status.encoding["chunks"], strict=True)]
    keys = ["/".join(["status", "c", *map(str, place)]) for place in np.ndindex(*counts)]
    pending = len(keys) - len(recorded(location, keys))
    return f"{pending:,} of {len(keys):,} blocks" if pending else None


def damaged(name: str, error: Exception) -> SweepError:
    return SweepError(
        f"{name}: cannot be read ({error}). Check it with `sweep status --verify`; `sweep run` repairs it."
    )


def origin_of(result: xr.Dataset | xr.DataArray) -> dict[str, Any]:
    """The attributes that a variable needs by itself, for a figure to name it and to explain a NaN."""
    return {key: result.attrs[key] for key in ("title", "model", "scenario", "warnings") if key in result.attrs}


def caveats_of(dataset: xr.Dataset, names: Iterable[str]) -> list[str]:
    """What must be said wherever those variables are shown: what they mean, and what the run warned of."""
    comments = (dataset[name].attrs.get("comment") for name in names if name in dataset.data_vars)
    return list(dict.fromkeys([*filter(None, comments), *stored_warnings(dataset.attrs)]))


def as_dataset(result: xr.Dataset | xr.DataArray | PathLike) -> xr.Dataset:
    """A result to draw or export from. Without dask, indexing reads just the chunks that it touches."""
    import xarray as xr

    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value").assign_attrs(origin_of(result))
    if not isinstance(result, xr.Dataset):
        result = open_store(result, chunks=None)
    if "status" in result:
        return result
    sizes = {dim: size for dim, size in result.sizes.items() if dim != "time"}
    return result.assign(status=(list(sizes), np.zeros(list(sizes.values()), np.int8)))


def name_of(dataset: xr.Dataset) -> str:
    return str(dataset.encoding.get("source", "the dataset"))


def scenario_of(dataset: xr.Dataset) -> Scenario:
    if not {"scenario", "model"} <= dataset.attrs.keys():
        raise SweepError(f"{name_of(dataset)} does not have its scenario in its attributes. Use the result of a run.")
    return _read_back(dataset.attrs["scenario"], dataset.attrs["model"], name_of(dataset))


def outline_of(dataset: xr.Dataset) -> Scenario:
    """The scenario with a single draw, for its names and settings. To draw a whole sample again takes a second."""
    document = json.loads(dataset.attrs.get("scenario", "{}"))
    names = [
        key for key, entry in document.get("sample", {}).items() if isinstance(entry, list | dict) and key != FROM_FIT
    ]
    if not names or "model" not in dataset.attrs or not all(name in dataset.coords for name in names):
        return scenario_of(dataset)
    document["sample"] = {name: [float(dataset[name].variable[(0,) * dataset[name].ndim].values)] for name in names}
    try:
        return _read_back(json.dumps(document), dataset.attrs["model"], name_of(dataset))
    except SweepError:  # that draw is one of the flagged
        return scenario_of(dataset)


@functools.lru_cache(maxsize=2)
def _read_back(scenario: str, model: str, source: str) -> Scenario:
    return stored_scenario({"scenario": scenario, "model": model}, source)


@contextlib.contextmanager
def explaining_damage() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if isinstance(error, SweepError) or "checksum" not in str(error):
            raise
        raise damaged("the store", error) from error


def loaded(dataset: xr.Dataset) -> xr.Dataset:
    with explaining_damage():
        return dataset.compute()


def boxes(sizes: Mapping[Any, int], room: int) -> Iterator[dict[Any, slice]]:
    """That cover those dimensions in their order, with at most `room` cells in each."""
    cuts, lengths = [], list(sizes.values())
    for place, size in enumerate(lengths):
        side = max(1, room // math.prod(lengths[place + 1 :]))
        cuts.append([slice(first, first + side) for first in range(0, size, side)])
    return (dict(zip(sizes, box, strict=True)) for box in itertools.product(*cuts))


def in_memory(layout: Layout, arrays: Mapping[str, np.ndarray], attrs: Mapping[str, Any]) -> xr.Dataset:
    import xarray as xr

    variables = {
        name: (
            variable.dims,
            arrays[name],
            {key: value for key, value in variable.attrs.items() if key != "coordinates"},
        )
        for name, variable in layout.variables.items()
    }
    coordinates = {name: (v.dims, np.array(values), v.attrs) for name, (values, v) in layout.coordinates.items()}
    dataset = xr.Dataset(variables, coordinates, dict(attrs))
    return xr.decode_cf(dataset, mask_and_scale=False, decode_timedelta=False) if "date" in coordinates else dataset


def draw_dims(dataset: xr.Dataset) -> list[str]:
    """Those that stand for what is uncertain or left to chance. A parameter may be called `run` too."""
    has_runs = RUN in dataset["status"].dims and dataset[RUN].dtype.kind == "i"
    return [*(["sample"] if "sample" in dataset.dims else []), *([RUN] if has_runs else [])]


def group_dims(dataset: xr.Dataset, name: str) -> list[str]:
    return [str(dim) for dim in dataset[name].dims if dim not in (*dataset["status"].dims, "time")]


def ungrouped(dataset: xr.Dataset, wanted: Collection[str] | None = None) -> xr.Dataset:
    """With each entry of the variables that have groups as a variable of its own, such as `peak_I[65+]`.

    Of a variable with very many, any `wanted` names say which labels to keep.
    """
    import xarray as xr

    found, brackets = {}, {canonical(name).partition("[")[2] for name in wanted or ()}
    for name, data in dataset.data_vars.items():
        dims = group_dims(dataset, str(name))
        coordinates = [dataset[dim].values for dim in dims]
        is_whole = wanted is None or math.prod(map(len, coordinates)) <= _FEW_ENTRIES
        for places in np.ndindex(*map(len, coordinates)) if is_whole or brackets else ():
            labels = [own[place] for own, place in zip(coordinates, places, strict=True)]
            if (key := _joined(str(name), labels)).partition("[")[2] in brackets or is_whole:
                title = f"{data.attrs.get('long_name', name)}, {', '.join(map(str, labels))}"
                entry = data.isel(dict(zip(dims, places, strict=True)), drop=True)
                found[key] = entry.assign_attrs(long_name=title) if dims else entry
    return xr.Dataset(found, attrs=dataset.attrs)


def _joined(name: str, labels: list[Any]) -> str:
    """The gradient of one entry has a label in its name already."""
    base, own = split_entry(name)
    return entry_name(base, [*own, *labels]) if labels else name


def holding(dataset: xr.Dataset, entry: str) -> list[str]:
    """The variables with groups of which a name could be an entry."""
    names = map(str, dataset.data_vars)
    return [name for name in names if base_of(name) == base_of(entry) and group_dims(dataset, name)]


def with_entry(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """The dataset such that `name` is in it, if that is an entry of one of its variables."""
    if canonical(name) in dataset or not (wholes := holding(dataset, canonical(name))):
        return dataset
    entries = ungrouped(dataset[[*wholes, "status"]], [name])
    return dataset if len(entries) == 1 else dataset.drop_vars(wholes).assign(entries.data_vars)


def r0_name(dataset: xr.Dataset) -> str | None:
    name = json.loads(dataset.attrs["plan"])["r0_name"] if "plan" in dataset.attrs else "R0"
    return name if name in dataset.data_vars else None


def require_name(name: str, among: Any, kind: str) -> str:
    valid = list(map(str, among))
    if canonical(name) not in valid:
        raise SweepError(f"the result has no {kind} {quote(name)}. {nearest(canonical(name), valid)}")
    return canonical(name)


def select(dataset: xr.Dataset, at: Mapping[str, Any] | None) -> xr.Dataset:
    """The dataset at given coordinate values. One between grid values takes the nearest, with a warning."""
    places = {}
    for written, wanted in (at or {}).items():
        if written == "date" and "date" in dataset.coords and dataset["date"].dims == ("time",):
            written, wanted = "time", _time_of(dataset, wanted)
        name = require_name(written, dataset.dims, "dimension")
        values = dataset[name].values
        if values.dtype.kind not in "fi":
            labels = values.tolist()
            if not (
                found := [k for spell in (str, label_key) for k, x in enumerate(labels) if spell(x) == spell(wanted)]
            ):
                raise SweepError(f"at {name}: there is no {quote(wanted)}. {nearest(str(wanted), labels)}")
            places[name] = found[0]
            continue
        try:
            value = to_number(wanted)
        except SweepError as error:
            raise SweepError(f"at {name}: {quote(wanted)} {error}") from None
        place = places[name] = int(np.argmin(np.abs(values - value)))
        if math.isclose(values[place], value, rel_tol=1e-9):
            continue
        if not values.min() < value < values.max():
            raise SweepError(
                f"at {name}: {value:g} is outside the sweep. Choose from {values.min():g} to {values.max():g}."
            )
        warn(f"{name} = {value:g} is not on the grid; using {values[place]:g}.")
    return dataset.isel(places)


def _time_of(dataset: xr.Dataset, date: Any) -> float:
    if (moment := calendar.as_date(date)) is None:
        raise SweepError(f"at date: {quote(date)} is no date. Write it as 2021-07-31.")
    dates, times = dataset["date"].values, dataset["time"].values
    share = (np.datetime64(moment) - dates[0]) / max(dates[-1] - dates[0], np.timedelta64(1, "s"))
    return float(times[0] + share * (times[-1] - times[0]))
