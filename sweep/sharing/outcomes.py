"""The report's tables of outcomes. Cases are different policies, so no mean is taken across them."""

import warnings
from typing import Any

import xarray as xr

from sweep.plots import derived
from sweep.sharing.explorer import summaries
from sweep.store.conditions import Condition
from sweep.store.peaks import peaked, still_rising, with_ends, witnesses
from sweep.studies.results import Section, rounded

# Past these a table is no longer read, and `sweep export` serves better.
_MOST_ROWS, _MOST_CASES, _MOST_COLUMNS = 300, 100, 12


def _wording(data: xr.DataArray) -> tuple[str, str]:
    return data.attrs.get("long_name", data.name), "" if data.attrs.get("units", "1") == "1" else data.attrs["units"]


def _rising_shares(dataset: xr.Dataset, names: list[str], over: list[Any]) -> dict[str, xr.DataArray]:
    """For each variable about a peak, the share of the sound scenarios in which that peak has yet to come."""
    shares = {}
    for name in filter(peaked, names):
        whole = with_ends(dataset, name)
        part = _in_blocks(whole, witnesses(whole, name))
        if (rising := still_rising(part, name)) is not None:
            shares[name] = rising.where(part["status"] == 0).mean(over)
    return shares


def _in_blocks(dataset: xr.Dataset, names: list[str]) -> xr.Dataset:
    return dataset[[*names, "status"]].chunk(dataset["status"].encoding.get("preferred_chunks", "auto"))


def outcomes(dataset: xr.Dataset, condition: Condition | None) -> list[Section]:
    """Each summary's range and mean over the scenarios that are not flagged, read block by block."""
    import dask

    names = [name for name in summaries(dataset) if not derived.is_long_run(dataset, name)][:_MOST_ROWS]
    if not names:
        return []
    blocks = _in_blocks(dataset, names)
    sound, others = blocks[names].where(blocks["status"] == 0), [dim for dim in blocks["status"].dims if dim != "case"]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of blocks with no value
        pending = sound.min(others), sound.mean(others), sound.max(others), _rising_shares(dataset, names, others)
        lowest, means, highest, rising = dask.compute(*pending, scheduler="threads")
    is_single = all(dataset.sizes[dim] == 1 for dim in others)

    def mean(name: str, at: dict[str, int]) -> str:
        share = float(rising[name].isel(at)) if name in rising else 0
        remark = "still rising at the end" + ("" if is_single else f" in {100 * share:.3g}%")
        return rounded(means[name].isel(at)) + (f" ({remark})" if share > 0 else "")

    def table(heading: str, at: dict[str, int]) -> Section:
        rows: list[tuple[str, ...]] = []
        for name in names:
            words, unit = _wording(dataset[name])
            low, middle, high = rounded(lowest[name].isel(at)), mean(name, at), rounded(highest[name].isel(at))
            rows.append((words, middle, unit) if is_single else (words, low, middle, high, unit))
        return Section(
            heading, rows, ("Quantity", *(["Value"] if is_single else ["Lowest", "Mean", "Highest"]), "Unit")
        )

    if "case" not in dataset.dims:
        return [table("", {})]
    cases, shown = dataset["case"].values[:_MOST_CASES], names[:_MOST_COLUMNS]
    shares = [_share(condition, dataset.isel(case=[place])) for place in range(len(cases))] if condition else []
    rows = [(case, *shares[k : k + 1], *(mean(name, {"case": k}) for name in shown)) for k, case in enumerate(cases)]
    header = ("Case", *([condition.text] if condition else []), *(_wording(dataset[name])[0] for name in shown))
    heading = "The cases side by side" + ("" if is_single else ", by their means")
    heading += f" (the first {len(cases)} of {dataset.sizes['case']:,})" if len(cases) < dataset.sizes["case"] else ""
    is_all_there = is_single and len(shown) == len(names)
    return [
        Section(heading, rows, header),
        *(table(case, {"case": k}) for k, case in enumerate(cases) if not is_all_there),
    ]


def _share(condition: Condition, part: xr.Dataset) -> str:
    (met, unknown), size = condition.counts(part), part["status"].size
    if size == 1:
        return "flagged" if unknown else "met" if met else "not met"
    return f"{met / size:.1%}" + (f" ({unknown:,} have no answer)" if unknown else "")
