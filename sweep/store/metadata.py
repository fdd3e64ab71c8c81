"""Everything in a store but its results: metadata and coordinates, and how they are made, found and removed."""

import contextlib
import json
import re
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from scenarios.errors import SweepError
from sweep.store.chunks import CODEC, is_intact
from sweep.store.layout import FORMAT_KEY, FORMAT_VERSION, Layout
from sweep.store.location import Location
from sweep.version import __version__

ROOT, _OLDER_ROOT = ROOTS = "zarr.json", ".zattrs"  # a copy may be in zarr 2
STAMP = "status/run_id"  # small enough for every task to read before it writes
BACKUP = "status/attributes.json"  # `to_zarr(mode="a")` replaces the root's attributes, and leaves this file alone
OPTIONAL_ATTRIBUTES = "comment", "warnings", "method", "step", "estimated_error", "float32_error"
_ESSENTIAL = {FORMAT_KEY, "model", "scenario", "plan", "grid_id"}
COORDINATE_CHUNK = 2**20  # values, or 8 MB


@cache
def _versions() -> str:
    libraries = {name: metadata.version(name) for name in ("numba", "numpy", "scipy", "zarr")}
    return json.dumps({"episweep": __version__} | libraries)


def attributes(layout: Layout, backend: str) -> dict[str, Any]:
    return layout.record | {"backend": backend, "versions": _versions()}


def read_root(location: Location) -> dict[str, Any] | None:
    """The root metadata of one of our stores or of a copy, or None if that is not what is there."""
    try:
        root = json.loads(location.read(ROOT) or b'{"attributes": %b}' % (location.read(_OLDER_ROOT) or b""))
        root["attributes"] = _restored(location, dict(root.get("attributes", {})))
        version = int(root["attributes"][FORMAT_KEY])
    except SweepError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
    if version > FORMAT_VERSION:
        raise SweepError(f"{location.name}: written in format {version} by a later episweep. Upgrade to use it.")
    return dict(root)


def _restored(location: Location, attrs: dict[str, Any]) -> dict[str, Any]:
    """With the run's own attributes back in place, if others have taken it."""
    backup = parsed(location.read(BACKUP))
    if not backup or (attrs.get("run_id") == backup.get("run_id") and attrs.keys() >= _ESSENTIAL):
        return attrs
    is_of_this_run = location.read(STAMP) == str(backup.get("run_id")).encode()
    return {key: x for key, x in attrs.items() if key not in OPTIONAL_ATTRIBUTES} | backup if is_of_this_run else attrs


def require_root(location: Location) -> dict[str, Any]:
    root = read_root(location)
    if root is None and location.read(STAMP) and location.read(ROOT):
        raise SweepError(
            f"{location.name}: its attributes are gone, as after appending with xarray, and it has no copy of them. "
            "xarray.open_zarr still reads it. Running its scenario file into a new store gives the attributes again."
        )
    if root is None:
        found = "there is no store here" if location.is_vacant() else "this is not an episweep store"
        raise SweepError(f"{location.name}: {found}. Give the path that `sweep run` printed.")
    return root


def require_attributes(location: Location) -> dict[str, Any]:
    return dict(require_root(location)["attributes"])


def arrays_of(root: dict[str, Any]) -> dict[str, Any]:
    return dict((root.get("consolidated_metadata") or {}).get("metadata", {}))


def recorded(location: Location, keys: Sequence[str]) -> set[str]:
    """Those of some chunks of `status` that exist.

    A host may list no folders. The stamp is in every store of ours, so a list without it proves nothing.
    """
    with contextlib.suppress(SweepError):
        if STAMP in (listed := location.keys("status")):
            return listed.intersection(keys)
    return location.readable(keys)


def is_chunk(key: str) -> bool:
    return re.fullmatch(r"[^/]+/c(/[0-9]+)*", key) is not None


def parsed(data: bytes | None) -> dict[str, Any] | None:
    """Metadata, or None if it is missing or damaged."""
    try:
        return dict(json.loads(data or b""))
    except (ValueError, TypeError):
        return None


def files_of(layout: Layout, attrs: dict[str, Any]) -> dict[str, bytes]:
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    made: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(made)
    group = zarr.create_group(store, attributes=attrs)
    codec: Any = CODEC
    specs = [(name, v, layout.shape(name), layout.chunk_shape(name), range(0)) for name, v in layout.variables.items()]
    coordinates = [
        (name, v, (len(x),), (min(len(x), COORDINATE_CHUNK),), x) for name, (x, v) in layout.coordinates.items()
    ]
    for name, variable, shape, chunks, values in (*specs, *coordinates):
        array = group.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=str if variable.dtype == "str" else variable.dtype,
            fill_value={"str": "", "int64": -1}.get(variable.dtype, variable.fill),
            compressors=[BloscCodec(**codec), Crc32cCodec()],
            dimension_names=variable.dims,
            attributes=dict(variable.attrs),
        )
        for first in range(0, len(values), COORDINATE_CHUNK):
            array[first : first + COORDINATE_CHUNK] = np.asarray(values[first : first + COORDINATE_CHUNK])
    with warnings.catch_warnings():
        # Without consolidated metadata, it would be every reader who got a warning.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(store)
    return {key: buffer.to_bytes() for key, buffer in made.items()} | {BACKUP: _backup_of(attrs)}


def _backup_of(attrs: dict[str, Any]) -> bytes:
    return json.dumps(attrs, sort_keys=True).encode()


def has_backup(location: Location) -> bool:
    """A store that an earlier release began has none, until its finished blocks have been compared with this one's."""
    return parsed(location.read(BACKUP)) is not None


def back_up(location: Location, attrs: dict[str, Any]) -> None:
    location.write(BACKUP, _backup_of(attrs))


def require_distinct_names(location: Location, layout: Layout) -> None:
    names = [*layout.variables, *layout.coordinates]
    if len({name.casefold() for name in names}) < len(names) and location.ignores_case():
        raise SweepError(
            f"{location.name}: this disk cannot tell apart two of {names} that differ only in case. Rename one."
        )


def create(location: Location, files: dict[str, bytes], run_id: str, exclusive: bool) -> None:
    """The root goes first: from then on a crash leaves a store known to be ours."""
    location.write(ROOT, files[ROOT], exclusive=exclusive)
    for key, data in ({STAMP: run_id.encode()} | files).items():
        if key != ROOT:
            location.write(key, data)


def mend(location: Location, layout: Layout, attrs: dict[str, Any]) -> None:
    """Write what is missing or damaged. What is sound stays, since its owner may have added to it."""
    if location.read(STAMP) != attrs["run_id"].encode():
        location.write(STAMP, attrs["run_id"].encode())
    for key, data in files_of(layout, attrs).items():
        if key != BACKUP and not (is_intact if is_chunk(key) else parsed)(location.read(key)):
            location.write(key, data)
    root = parsed(location.read(ROOT)) or {}
    if root.get("attributes") != attrs:
        location.write(ROOT, json.dumps(root | {"attributes": attrs}, indent=2).encode())


def name_every_flag(location: Location, layout: Layout) -> None:
    """An older store gains the names of the statuses that this release may write."""
    flags = {key: layout.variables["status"].attrs[key] for key in ("flag_values", "flag_meanings")}
    for key in (f"status/{ROOT}", ROOT):
        document = parsed(location.read(key)) or {}
        attrs = (arrays_of(document).get("status", {}) if key == ROOT else document).get("attributes", flags)
        if attrs.get("flag_values") != flags["flag_values"]:
            attrs |= flags
            location.write(key, json.dumps(document, indent=2).encode())


def require_stamp(location: Location, run_id: str) -> None:
    if location.read(STAMP) != run_id.encode():
        raise SweepError(
            f"{location.name}: this worker does not see the store that the run began. Either another run replaced it, "
            "or the worker has a disk of its own: put the store on a shared file system or S3."
        )
