"""Everything in a store but its results: metadata and coordinates, and how they are made, found and removed."""

import json
import warnings
from functools import cache
from importlib import metadata
from typing import Any

from scenarios.errors import SweepError
from sweep.store.chunks import CODEC
from sweep.store.layout import FORMAT_KEY, FORMAT_VERSION, Layout
from sweep.store.location import Location
from sweep.version import __version__

ROOT = "zarr.json"
_STAMP = "status/run_id"  # small enough for every task to read before it writes
_COORDINATE_CHUNK = 2**20


@cache
def _versions() -> str:
    libraries = {name: metadata.version(name) for name in ("numba", "numpy", "scipy", "zarr")}
    return json.dumps({"episweep": __version__} | libraries)


def attributes(layout: Layout, backend: str) -> dict[str, Any]:
    return layout.record | {"backend": backend, "versions": _versions()}


def read_root(location: Location) -> dict[str, Any] | None:
    """The root metadata of one of our stores, or None if that is not what is there."""
    try:
        root = json.loads(location.read(ROOT) or b"")
        version = int(root["attributes"][FORMAT_KEY])
    except SweepError:
        raise
    except (ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise SweepError(f"{location.name}: written in format {version} by a later episweep. Upgrade to use it.")
    return dict(root)


def require_attributes(location: Location) -> dict[str, Any]:
    root = read_root(location)
    if root is None:
        found = "there is no store here" if location.is_vacant() else "this is not an episweep store"
        raise SweepError(f"{location.name}: {found}. Give the path that `sweep run` printed.")
    return dict(root["attributes"])


def _files(layout: Layout, attrs: dict[str, Any]) -> dict[str, bytes]:
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    made: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(made)
    group = zarr.create_group(store, attributes=attrs)
    codec: Any = CODEC
    specs = [(name, v, layout.shape(name), layout.chunk_shape(name), None) for name, v in layout.variables.items()]
    coordinates = [
        (name, v, x.shape, (min(len(x), _COORDINATE_CHUNK),), x) for name, (x, v) in layout.coordinates.items()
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
        if values is not None:
            array[:] = values
    with warnings.catch_warnings():
        # Without consolidated metadata, it would be every reader who got a warning.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(store)
    return {key: buffer.to_bytes() for key, buffer in made.items()}


def write_skeleton(location: Location, layout: Layout, attrs: dict[str, Any], fresh: bool) -> None:
    """Create the skeleton, or mend it. The root goes first: from then on a crash leaves a store known to be ours."""
    names = [*layout.variables, *layout.coordinates]
    if len({name.casefold() for name in names}) < len(names) and location.ignores_case():
        raise SweepError(
            f"{location.name}: this disk cannot tell apart two of {names} that differ only in case. Rename one."
        )
    files = _files(layout, attrs)
    root = files.pop(ROOT)
    if fresh:
        location.write(ROOT, root, exclusive=True)
    for key, data in (files | {_STAMP: attrs["run_id"].encode()}).items():
        if fresh or location.read(key) != data:
            location.write(key, data)


def require_stamp(location: Location, run_id: str) -> None:
    if location.read(_STAMP) != run_id.encode():
        raise SweepError(
            f"{location.name}: this worker does not see the store that the run began. Either another run replaced it, "
            "or the worker has a disk of its own: put the store on a shared file system or S3."
        )


def remove_store(location: Location, root: dict[str, Any]) -> None:
    """Delete what a run wrote, and nothing that someone has put beside it. The root goes last."""
    location.remove(_STAMP)
    arrays = (root.get("consolidated_metadata") or {}).get("metadata", {})
    for name in ("status", *(name for name in arrays if name.isidentifier()), ROOT):
        location.remove(name)
