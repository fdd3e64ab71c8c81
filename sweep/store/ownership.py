"""What in a store is ours to change.

xarray copies a dataset's attributes, so a slice or a re-encoded copy of a store carries our marks without having our
layout. And people add arrays and files of their own to a store.
"""

import contextlib
import json
from typing import Any

import numpy as np

from scenarios.errors import SweepError, warn
from sweep.files import PARTIAL
from sweep.store import metadata
from sweep.store.chunks import is_intact, unpacked
from sweep.store.layout import Layout, grid_id
from sweep.store.location import Location
from sweep.store.metadata import ROOT, STAMP, arrays_of, is_chunk, parsed

_STRUCTURE = {
    "shape": "shape",
    "dimension_names": "dimensions",
    "chunk_grid": "chunks",
    "chunk_key_encoding": "chunk names",
    "data_type": "type",
    "codecs": "codecs",
    "fill_value": "fill value",
}


def looks_copied(location: Location, root: dict[str, Any]) -> bool:
    """A quick test. A run writes the stamp right after the root, and xarray never copies it."""
    if "node_type" not in root:
        return True
    if location.read(STAMP) is not None:
        return False
    with contextlib.suppress(SweepError):
        if ROOT in (listed := location.keys("")):
            return not arrays_of(root) or any(map(is_chunk, listed))
    return True  # nothing can be listed


def how_derived(location: Location, root: dict[str, Any]) -> str | None:
    """How this differs from the store that its attributes describe, in a way that damage does not explain."""
    if looks_copied(location, root):
        return "another program wrote it"
    layout = Layout.from_attrs(root["attributes"], location.name)
    has_our_grid = grid_id(layout.scenario) == root["attributes"]["grid_id"]  # another scipy may draw another sample
    for key, data in metadata.files_of(layout, root["attributes"]).items():
        name, found = key.partition("/")[0], location.read(key)
        if is_chunk(key) and has_our_grid and is_intact(found) and unpacked(found or b"") != unpacked(data):
            return f"{name} has other values"
        if key.endswith(f"/{ROOT}"):
            listed = [arrays_of(root).get(name, {})] if arrays_of(root) else []
            for described in (parsed(found) or json.loads(data), *listed):
                for field, words in _STRUCTURE.items():
                    if _essence(described.get(field)) != _essence(json.loads(data).get(field)):
                        return f"{name} has another {words}" if described else f"{name} is not listed"
    return None


def _essence(field: Any) -> Any:
    """Codecs by their names, since releases of zarr spell out their settings differently."""
    is_codecs = isinstance(field, list) and field and isinstance(field[0], dict)
    return [codec["name"] for codec in field] if is_codecs else field


def require_ours(location: Location, root: dict[str, Any]) -> None:
    if reason := how_derived(location, root):
        raise SweepError(
            f"{location.name} is a copy or an edited store ({reason}), so it is never written to. It can be plotted, "
            "exported and reported. To run its whole sweep, choose a new store with -o."
        )


def _names(layout: Layout) -> list[str]:
    """`status` first, so that no block is recorded as complete once any of it has gone."""
    return [*reversed(layout.variables), *layout.coordinates]


def _written(location: Location, layout: Layout, name: str) -> list[str]:
    """The files that a run can have put in an array's folder."""
    rank = len(layout.shape(name)) if name in layout.variables else 1
    return [
        key
        for key in location.keys(name, litter=True)
        if (is_chunk(key) and key.count("/") == rank + 1) or key == f"{name}/{ROOT}" or key.endswith(PARTIAL)
    ]


def replace_store(location: Location, root: dict[str, Any], new: Layout, attrs: dict[str, Any]) -> None:
    """Put an empty sweep in the place of an old one. What others have added stays."""
    old, files = Layout.from_attrs(root["attributes"], location.name), metadata.files_of(new, attrs)
    for name in set(_names(new)) - set(_names(old)):
        if location.read(name + f"/{ROOT}") is not None or location.keys(name) == {name}:
            raise SweepError(f"{location.name}: the new sweep would replace your own {name}. Move it, or use -o.")
    files[ROOT] = _with_additions(files[ROOT], root, old, new, location)
    location.write(STAMP, b"replaced")  # the old run's tasks stop, and a crash from here on leaves a store of ours
    for name in _names(old):
        location.remove_all(_written(location, old, name))
    metadata.create(location, files, attrs["run_id"], exclusive=False)


def _with_additions(data: bytes, root: dict[str, Any], old: Layout, new: Layout, location: Location) -> bytes:
    """The new root, with the attributes and arrays that were added to the old one."""
    document = json.loads(data)
    attrs = {
        k: x for k, x in root["attributes"].items() if k not in (*document["attributes"], *metadata.OPTIONAL_ATTRIBUTES)
    }
    described = arrays_of(root) or _arrays_in_folders(location)
    arrays = {name: array for name, array in described.items() if name not in _names(old)}

    def keeps_its_meaning(dim: str) -> bool:
        if dim in old.coordinates and dim in new.coordinates:
            return np.array_equal(old.coordinates[dim][0], new.coordinates[dim][0])
        return dim not in (*_names(old), *_names(new))

    for name, array in list(arrays.items()):
        if name in _names(new) or not all(map(keeps_its_meaning, array.get("dimension_names") or ())):
            del arrays[name]
            warn(
                f"{location.name}: your {name} belongs to the old grid. It stays in the store's folder, but is no "
                "longer part of the dataset."
            )
    document["attributes"] |= attrs
    document["consolidated_metadata"]["metadata"] |= arrays
    return json.dumps(document, indent=2).encode() if attrs or arrays else data


def _arrays_in_folders(location: Location) -> dict[str, Any]:
    """Appending with `consolidated=False` drops the root's list of them."""
    keys = sorted(key for key in location.keys("") if key.endswith(f"/{ROOT}"))
    return {key.rpartition("/")[0]: array for key in keys if (array := parsed(location.read(key)))}
