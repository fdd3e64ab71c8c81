"""The data behind the report's filter and map, thinned to a fixed size whatever the grid."""

import base64
import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex

from scenarios.language.names import display
from sweep.plots import derived
from sweep.plots.choose import reference_place
from sweep.plots.colours import colouring
from sweep.plots.style import Look, spread_along
from sweep.store.flags import Status
from sweep.store.peaks import peaked, still_rising, with_ends, witnesses
from sweep.store.reading import draw_dims, loaded, r0_name, scenario_of

_VALUES = 450_000  # in all, at four bytes each
_MOST_VARIABLES = 16  # they share the page's bytes, so more would make each too coarse
# Values kept along an axis of the map, along a slider, and along a grid that has no map.
_MAP_SIDE, _SLIDER_STOPS, _UNMAPPED_SIDE = 101, 21, 1024
_SHADES = 65  # an odd number, so that a diverging scale has a middle


def summaries(dataset: xr.Dataset) -> list[str]:
    grid = set(dataset["status"].dims)
    return [
        str(name)
        for name, data in dataset.data_vars.items()
        if grid <= set(data.dims) and "time" not in data.dims and name != "status"
    ]


def _thinned_sizes(sizes: list[int], points: int, is_mapped: bool) -> list[int]:
    """The first two dimensions make the map and keep the most; the others are sliders."""
    limits = [_MAP_SIDE] * 2 + [_SLIDER_STOPS] * len(sizes) if is_mapped else [_UNMAPPED_SIDE] * len(sizes)
    kept = list(map(min, sizes, limits))
    while math.prod(kept) > points:
        place = max(range(len(kept)), key=lambda k: (kept[k] - 1) / (8 if k < 2 else 1))
        kept[place] -= 1
    return kept


def _kept_places(coordinate: xr.DataArray, most: int) -> np.ndarray:
    if coordinate.name == "sample":  # evenly spaced draws of a Sobol sequence can all lie on one side
        return np.sort(np.random.default_rng(0).permutation(coordinate.size)[:most])
    return spread_along(coordinate.values, most)


def _packed(values: np.ndarray, dtype: str) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(values.astype(dtype).tobytes()).decode()


def explorer(dataset: xr.Dataset) -> dict[str, Any] | None:
    """None for a result with one scenario or no summary. A map needs two dimensions besides the draws."""
    dims = sorted(
        map(str, dataset["status"].dims),
        key=lambda dim: (dataset.sizes[dim] == 1, "fOTUi".find(dataset[dim].dtype.kind)),
    )
    whole_first = sorted(summaries(dataset), key=lambda name: "[" in name)
    names = [*whole_first[:_MOST_VARIABLES], *derived.available(dataset)]
    if not names or dataset["status"].size == 1:
        return None
    is_mapped = len(dims) > 1 and set(draw_dims(dataset)).isdisjoint(dims[:2]) and dataset.sizes[dims[1]] > 1
    kept = _thinned_sizes([dataset.sizes[dim] for dim in dims], _VALUES // len(names), is_mapped)
    places = {dim: _kept_places(dataset[dim], most) for dim, most in zip(dims, kept, strict=True)}
    needed = dict.fromkeys(source for name in names for source in derived.sources(dataset, name))
    part = loaded(dataset[[*needed, "status"]].isel(places)).transpose(*dims)
    return {
        "mapped": is_mapped,
        "axes": [
            {
                "label": _label(part[dim]),
                "values": [str(v)[:60] if isinstance(v, str) else v for v in part[dim].values.tolist()],
                "parameters": {
                    spelling: each.values.tolist()
                    for name, each in part.coords.items()
                    if each.dims == (dim,) and each.dtype.kind == "f"
                    for spelling in (name, display(str(name)))
                },
                "isCases": dim == "case",
                "start": reference_place(part, dim),
            }
            for dim in dims
        ],
        "variables": [_layer(derived.values(part, name), part["status"], name == r0_name(dataset)) for name in names],
        "rising": _rising(dataset, names, places),
        "fixed": _fixed(part),
        "status": _packed(part["status"].values, "u1"),
        "meanings": [code.meaning.replace("_", " ") for code in Status],
        "thinned": part["status"].size < dataset["status"].size,
    }


def _rising(dataset: xr.Dataset, names: list[str], places: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """For each variable about a peak, its quantity and a bit for each point at which that has yet to peak."""
    found = {}
    for name in filter(peaked, names):
        whole = with_ends(dataset, name)
        rising = still_rising(loaded(whole[witnesses(whole, name)].isel(places)), name)
        if rising is not None and rising.any():
            found[name] = {"of": peaked(name), "bits": _packed(np.packbits(rising.transpose(*places).values), "u1")}
    return found


def _fixed(part: xr.Dataset) -> dict[str, float]:
    scenario = scenario_of(part)
    values = {name: x for name, x in scenario.fixed.items() if not np.ndim(x)} | {
        str(name): float(x) for name, x in part.coords.items() if not x.ndim and x.dtype.kind == "f"
    }
    return {spelling: value for name, value in values.items() for spelling in (name, display(name))}


def _label(data: xr.DataArray) -> str:
    unit = data.attrs.get("units", "1")
    return str(data.attrs.get("long_name", data.name)) + (f" [{unit}]" if unit != "1" else "")


def _layer(data: xr.DataArray, status: xr.DataArray, is_r0: bool) -> dict[str, Any]:
    sound = data.where(status == 0).assign_attrs(data.attrs)
    colours, finite = colouring(sound, is_r0, Look()), sound.values[np.isfinite(sound.values)]
    norm, shades = colours["norm"], np.linspace(0, 1, len(data.attrs.get("categories", ())) or _SHADES)
    return {
        "name": "R0" if is_r0 else data.name,
        "label": _label(data),
        "least": float(finite.min()) * (1 + 1e-9) if finite.size else None,
        "most": float(finite.max()) * (1 - 1e-9) if finite.size else None,
        "isR0": is_r0,
        "categories": data.attrs.get("categories"),
        "colours": [to_hex(colour) for colour in colormaps.get_cmap(colours["cmap"])(shades)],
        "levels": np.asarray(norm.inverse(shades)).tolist(),
        "values": _packed(data.values, "<f4"),
    }
