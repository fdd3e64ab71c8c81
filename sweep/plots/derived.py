"""The values to draw: a stored variable, or a map of categories made from several."""

import json
from collections.abc import Iterable

import numpy as np
import xarray as xr

from scenarios.errors import SweepError
from scenarios.language.names import base_of, display
from sweep.store.flags import Fate
from sweep.store.reading import r0_name

REGIMES = ("disease-free", "endemic", "bistable", "unstable endemic", "no stable state")
DERIVED = ("regime", "strongest", "winner")
_FATES = ("dies out", "steady", "cycle", "irregular", "not yet settled")
_MULTIPLES = ("cycle of 1 period", "cycle of 2 periods", "cycle of 3 periods", "cycle of 4 or more")
_FATE_COLOURS = dict(zip(_FATES, ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#eeeeee"), strict=True))
_FATE_COLOURS |= dict(zip(_MULTIPLES, ("#009E73", "#56B4E9", "#CC79A7", "#F0E442"), strict=True))


def _levers(names: Iterable[object]) -> list[str]:
    return [str(name) for name in names if str(name).startswith("sensitivity_")]


def _strains(dataset: xr.Dataset) -> list[str]:
    names = (str(name).removeprefix("invasion_") for name in dataset.data_vars if str(name).startswith("invasion_"))
    return [name for name in names if f"R0_{name}" in dataset]


def is_long_run(dataset: xr.Dataset, name: str) -> bool:
    return name == "long_run" and name in dataset and "flag_meanings" in dataset[name].attrs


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
        return [name, *(["cycle_multiple"] if is_long_run(dataset, name) and "cycle_multiple" in dataset else [])]
    if name == "winner" and _strains(dataset):
        return [f"{kind}_{strain}" for kind in ("R0", "invasion") for strain in _strains(dataset)]
    if name == "winner":
        raise SweepError("a map of winners needs [strains] in the model. Add that and run the sweep again.")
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
        "winner": bool(_strains(dataset)),
        "strongest": len(_levers(dataset.data_vars)) > 1,
    }
    return [name for name in DERIVED if possible[name] and name not in dataset]


def values(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """With categories, the values are their numbers, and `attrs["categories"]` their names."""
    parts = [dataset[source] for source in sources(dataset, name)]
    if is_long_run(dataset, name):
        codes, categories, title = parts[0].values.astype(float), list(_FATES), "in the long run"
        if len(parts) > 1:
            codes = np.select(
                [codes == Fate.CYCLE, codes > Fate.CYCLE], [1 + np.minimum(parts[1].values, 4), codes + 3], codes
            )
            categories[Fate.CYCLE : Fate.CYCLE + 1] = _MULTIPLES
    elif name in dataset.data_vars:
        return parts[0]
    elif name == "winner":
        (codes, categories), title = (
            _winners(_strains(dataset), np.array([part.values for part in parts])),
            "what persists",
        )
    elif name == "regime":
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
    attrs = {"long_name": title, "categories": categories}
    attrs |= {"colours": [_FATE_COLOURS[each] for each in categories]} if is_long_run(dataset, name) else {}
    return xr.DataArray(codes, parts[0].coords, parts[0].dims, name, attrs)


def _winners(strains: list[str], numbers: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Those that can invade the others. Where none can though some can spread, the first to come keeps the rest out."""
    alone, invading = np.split(numbers, 2)
    subsets = np.tensordot(2 ** np.arange(len(strains)), invading > 1, axes=1)
    subsets = np.where((subsets == 0) & (alone > 1).any(axis=0), -1, subsets)
    listed = list(dict.fromkeys([0, *(2**place for place in range(len(strains))), *np.unique(subsets)[::-1].tolist()]))
    names = [
        " + ".join(display(name) for place, name in enumerate(strains) if each >> place & 1) or "none"
        for each in listed
    ]
    codes = np.select([subsets == each for each in listed], range(len(listed)))
    names = ["whichever comes first" if each < 0 else name for each, name in zip(listed, names, strict=True)]
    return np.where(np.isnan(numbers).any(axis=0), np.nan, codes), names
