"""The report's tables of outcomes. Cases are different policies, so no mean is taken across them."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sweep.plots import derived
from sweep.sharing.explorer import summaries
from sweep.store.conditions import Condition

_MOST_ROWS, _MOST_CASES, _MOST_COLUMNS = 300, 100, 12


@dataclass(frozen=True)
class Table:
    heading: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]


def _written(value: Any) -> str:
    return "none" if np.isnan(x := float(value)) else f"{x:,.0f}" if 1e4 <= abs(x) < 1e12 else f"{x:z.4g}"


def _wording(data: xr.DataArray) -> tuple[str, str]:
    return data.attrs.get("long_name", data.name), "" if data.attrs.get("units", "1") == "1" else data.attrs["units"]


def outcomes(dataset: xr.Dataset, condition: Condition | None) -> list[Table]:
    """Each summary's range and mean over the scenarios that are not flagged, read block by block."""
    import dask

    names = [name for name in summaries(dataset) if not derived.is_long_run(dataset, name)][:_MOST_ROWS]
    if not names:
        return []
    blocks = dataset[[*names, "status"]].chunk(dataset["status"].encoding.get("preferred_chunks", "auto"))
    sound, others = blocks[names].where(blocks["status"] == 0), [dim for dim in blocks["status"].dims if dim != "case"]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of blocks with no value
        statistics = dask.compute(sound.min(others), sound.mean(others), sound.max(others), scheduler="threads")
    is_single = all(dataset.sizes[dim] == 1 for dim in others)

    def table(heading: str, at: dict[str, int]) -> Table:
        rows = []
        for name in names:
            values, (words, unit) = [_written(each[name].isel(at)) for each in statistics], _wording(dataset[name])
            rows.append((words, *values[: 1 if is_single else 3], unit))
        return Table(heading, ("Quantity", *(["Value"] if is_single else ["Lowest", "Mean", "Highest"]), "Unit"), rows)

    if "case" not in dataset.dims:
        return [table("", {})]
    cases, shown = dataset["case"].values[:_MOST_CASES], names[:_MOST_COLUMNS]
    shares = [_share(condition, dataset.isel(case=[place])) for place in range(len(cases))] if condition else []
    rows = [
        (case, *shares[k : k + 1], *(_written(statistics[1][name][k]) for name in shown))
        for k, case in enumerate(cases)
    ]
    header = ("Case", *([condition.text] if condition else []), *(_wording(dataset[name])[0] for name in shown))
    heading = "The cases side by side" + ", by their means" * (not is_single)
    heading += f" (the first {len(cases)} of {dataset.sizes['case']:,})" * (len(cases) < dataset.sizes["case"])
    is_all_there = is_single and len(shown) == len(names)
    return [
        Table(heading, header, rows),
        *(table(case, {"case": k}) for k, case in enumerate(cases) if not is_all_there),
    ]


def _share(condition: Condition, part: xr.Dataset) -> str:
    (met, unknown), size = condition.counts(part), part["status"].size
    if size == 1:
        return "flagged" if unknown else "met" if met else "not met"
    return f"{met / size:.1%}" + f" ({unknown:,} have no answer)" * bool(unknown)
