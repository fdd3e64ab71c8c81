"""The values to draw: a stored variable, or a map of categories made from several."""

import json
from collections.abc import Iterable

import numpy as np
import xarray as xr

from scenarios.errors import SweepError
from scenarios.language.names import base_of, display
from sweep.store.reading import r0_name

REGIMES = ("disease-free", "endemic", "bistable", "unstable endemic", "no stable state")
DERIVED = ("regime", "strongest")


def _levers(names: Iterable[object]) -> list[str]:
    return [str(name) for name in names if str(name).startswith("sensitivity_")]


def _an_infected_state(dataset: xr.Dataset) -> str:
    """One that is NaN only where there is no endemic state. Others may only accumulate in part of the grid."""
    states, infected = (
        json.loads(dataset.attrs["plan"])["endemic_states"],
        json.loads(dataset.attrs["model"])["infected"],
    )
    return str(next(name for name in states if name in infected or base_of(name) in infected))


def _is_periodic(dataset: xr.Dataset) -> bool:
    return "periodic" in dataset.attrs.get("comment", "")


def sources(dataset: xr.Dataset, name: str) -> list[str]:
    """The stored variables that `name` is drawn from."""
    if name in dataset.data_vars:
        return [name]
    if name == "regime" and _is_periodic(dataset):
        raise SweepError("a regime map needs equilibria, and a model with periodic rates has cycles instead. Plot R0.")
    if name == "regime" and "endemic_stable" in dataset and (radius := r0_name(dataset)):
        return [radius, "endemic_stable", f"endemic_{_an_infected_state(dataset)}"]
    if name == "strongest" and _levers(dataset.data_vars):
        return _levers(dataset.data_vars)
    needs = {"regime": "an R0 and equilibria = true", "strongest": 'sensitivity = ["eta", "zeta"]'}[name]
    raise SweepError(f"a {name} map needs {needs} in [outputs]. Add that and run the sweep again.")


def available(dataset: xr.Dataset) -> list[str]:
    possible = {
        "regime": "endemic_stable" in dataset and r0_name(dataset) and not _is_periodic(dataset),
        "strongest": len(_levers(dataset.data_vars)) > 1,
    }
    return [name for name in DERIVED if possible[name] and name not in dataset]


def values(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """With categories, the values are their numbers, and `attrs["categories"]` their names."""
    parts = [dataset[source] for source in sources(dataset, name)]
    if name in dataset.data_vars:
        return parts[0]
    if name == "regime":
        radius, stable, state = (part.values for part in parts)
        # Unstable endemic states below threshold leave the disease-free state as the only attractor found.
        cases = [
            np.isnan(radius + stable),
            (stable == 1) & (radius < 1),
            stable == 1,
            radius <= 1 + 1e-9,
            ~np.isnan(state),
        ]
        codes, categories, title = np.select(cases, [np.nan, 2, 1, 0, 3], 4), list(REGIMES), "long-run regime"
    else:
        sizes = np.abs([part.values for part in parts])
        codes = np.where(sizes.max(axis=0) > 0, sizes.argmax(axis=0), np.nan)
        categories = [display(str(part.name).removeprefix("sensitivity_")) for part in parts]
        title = "largest effect on R₀ for a 1% change"
    return xr.DataArray(codes, parts[0].coords, parts[0].dims, name, {"long_name": title, "categories": categories})
