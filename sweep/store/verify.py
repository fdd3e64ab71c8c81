"""How far a store has got, and whether its chunks are sound."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import SweepError
from scenarios.model import display
from sweep.store.chunks import decode, is_intact
from sweep.store.flags import Status
from sweep.store.layout import Layout, stored_warnings
from sweep.store.location import Location, PathLike, locate
from sweep.store.metadata import COORDINATE_CHUNK, recorded, require_root
from sweep.store.ownership import how_derived
from sweep.store.reading import name_of, open_store
from sweep.store.statistics import Statistics, aligned, counted

if TYPE_CHECKING:
    import xarray as xr

Faults = dict[str, str]  # chunk key -> "missing" or "damaged"


def recorded_blocks(location: Location, layout: Layout) -> list[int]:
    """The blocks whose `status` chunk exists."""
    keys = [layout.chunk_key("status", block) for block in range(layout.blocks)]
    found = recorded(location, keys)
    return [block for block, key in enumerate(keys) if key in found]


def _fault(data: bytes | None) -> str | None:
    return None if is_intact(data) else "missing" if data is None else "damaged"


def inspect_block(location: Location, layout: Layout, block: int, verify: bool) -> Statistics | Faults:
    """A recorded block's statistics, or what is wrong with it. Without `verify`, only what they need is read."""
    faults, values = {}, {}
    needed = counted(layout)
    for name in layout.variables if verify else needed:
        data = location.read(key := layout.chunk_key(name, block))
        if fault := _fault(data):
            faults[key] = fault
        elif data and name in needed:
            values[name] = decode(data, layout, name, block)
    return faults or Statistics.of(layout, block, values)


@dataclass(frozen=True, repr=False)
class StoreStatus:
    store: str
    scenarios: int
    done: int
    flagged: dict[str, int]
    faults: Faults
    rows: list[tuple[str, str]]

    @property
    def complete(self) -> bool:
        return self.done == self.scenarios and not self.faults

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "rows"} | {"complete": self.complete}

    def __repr__(self) -> str:
        return aligned(self.rows)

    def _repr_html_(self) -> str:
        return display.html_section(self.store, display.html_lines([repr(self)]))


def status(
    store: PathLike | xr.Dataset, verify: bool = False, *, storage_options: Mapping[str, Any] | None = None
) -> StoreStatus:
    """Progress and flags of a store. With `verify`, every chunk's checksum is checked too. Nothing is changed."""
    if not isinstance(store, str | os.PathLike):
        if verify:
            raise SweepError("a dataset has no checksums to verify. Give the path of its store.")
        return _by_its_flags(store, name_of(store), [])
    location = locate(store, storage_options)
    root = require_root(location)
    if reason := how_derived(location, root):
        if verify:
            raise SweepError(f"{location.name} is a copy or an edited store ({reason}), so it cannot be verified.")
        copy = open_store(location.name, storage_options=location.storage_options, chunks=None)
        return _by_its_flags(
            copy, location.name, [("Copy", f"{reason}, so it may hold a part of the sweep, or other values")]
        )
    layout = Layout.from_attrs(root["attributes"], location.name)
    statistics, faults = Statistics(), Faults()
    for block in recorded_blocks(location, layout):
        found = inspect_block(location, layout, block, verify)
        if isinstance(found, Statistics):
            statistics.add(found)
        else:
            faults |= found
    for name in layout.coordinates if verify else ():
        keys = {f"{name}/c/{k}" for k in range(-(-len(layout.coordinates[name][0]) // COORDINATE_CHUNK))}
        faults |= {key: fault for key in sorted(keys) if (fault := _fault(location.read(key)))}
    size = layout.scenario.grid.size
    rows = [("Store", f"{location.name}: {layout.scenario.title}")]
    rows += [
        ("Done", f"{statistics.done:,} of {size:,} scenarios ({statistics.done / size:.1%})"),
        *statistics.rows(layout),
    ]
    rows += _caveats(root["attributes"])
    if verify or faults:
        rows.append(("Chunks", f"{len(faults):,} missing or damaged" if faults else "all checksums are right"))
        rows += [("", f"{key} is {fault}") for key, fault in list(faults.items())[:20]]
    if faults or statistics.done < size:
        rows.append(("Next", f"`sweep run {location.name}` computes what is missing or damaged"))
    flagged = {code.meaning: statistics.counts[code] for code in sorted(statistics.regions)}
    return StoreStatus(location.name, size, statistics.done, flagged, faults, rows)


def _caveats(attrs: Mapping[str, Any]) -> list[tuple[str, str]]:
    notes = [("Note", str(attrs["comment"]))] if "comment" in attrs else []
    return notes + [("Warning", warning) for warning in stored_warnings(attrs)]


def _by_its_flags(dataset: xr.Dataset, name: str, remarks: list[tuple[str, str]]) -> StoreStatus:
    """All that is known of a copy or a dataset is what its `status` says."""
    codes = dataset["status"].values if "status" in dataset else np.empty(0)
    counts = {code: int(np.count_nonzero(codes == code)) for code in Status}
    done = codes.size - counts[Status.PENDING]
    flagged = {code.meaning: count for code, count in counts.items() if count and code > Status.PENDING}
    rows = [("Store", f"{name}: {dataset.attrs.get('title', '')}"), *remarks]
    if codes.size:
        listed = ", ".join(f"{count:,} {meaning.replace('_', ' ')}" for meaning, count in flagged.items())
        rows += [("Done", f"{done:,} of {codes.size:,} scenarios"), ("Flagged", listed or "none")]
    rows += _caveats(dataset.attrs)
    return StoreStatus(name, codes.size, done, flagged, {}, rows)
