"""A fit's chains as a NetCDF file or a zarr store, in the layout that ArviZ opens."""

from __future__ import annotations

import json
import shutil
import warnings
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.errors import SweepError
from scenarios.scenario.fit_record import MARK, beside
from sweep.files import MAKER, partial_beside, replacing, require_writable
from sweep.version import __version__

_DIMS = "chain", "draw"
_MARK = {"inference_library": MAKER}


def keeps_chains(path: Path) -> bool:
    return path.suffix.lower() in (".nc", ".zarr")


def require_savable(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() == ".zarr":
        _require_replaceable(path, overwrite)
    elif keeps_chains(path) and find_spec("netCDF4") is None:
        raise SweepError(f"{path}: this format needs netCDF4. Run pip install '.[export]', or end the name in .zarr.")
    else:
        require_writable(path, overwrite, ".nc" if keeps_chains(path) else ".csv")
    if not keeps_chains(path) and (record := beside(path)).exists():
        # A record of ours is of no use without its draws, and goes with them.
        require_writable(record, overwrite or (record.is_file() and MARK.encode() in record.read_bytes()[:100]))


def _require_replaceable(path: Path, overwrite: bool) -> None:
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    try:
        is_ours = _MARK.items() <= json.loads((path / ".zattrs").read_bytes()).items()
    except (OSError, ValueError, AttributeError):
        is_ours = False
    if not is_ours:
        raise SweepError(f"{path} exists and holds no draws of ours, so it is never replaced. Choose another name.")
    if not overwrite:
        raise SweepError(f"{path} exists. Choose another name, or replace it with --overwrite.")


def save_chains(
    path: Path, overwrite: bool, chains: Mapping[str, np.ndarray], log_density: np.ndarray, attrs: Mapping[str, Any]
) -> None:
    """The arrays are by chain and draw."""
    import xarray as xr

    require_savable(path, overwrite)
    attrs = {**attrs, **_MARK, "inference_library_version": __version__}
    coordinates = {dim: np.arange(size) for dim, size in zip(_DIMS, log_density.shape, strict=True)}
    # A parameter may have the name of a dimension.
    posterior = {f"{name}_" if name in _DIMS else name: (_DIMS, values) for name, values in chains.items()}
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "posterior": xr.Dataset(posterior, coordinates, attrs),
        "sample_stats": xr.Dataset({"lp": (_DIMS, log_density)}, coordinates, attrs),
    }
    tree = xr.DataTree.from_dict(groups)
    if path.suffix.lower() == ".nc":
        with replacing(path, overwrite) as partial, warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            tree.to_netcdf(partial, engine="netcdf4")
        return
    partial, old = partial_beside(path), partial_beside(path)
    try:
        tree.to_zarr(partial, zarr_format=2)  # which ArviZ opens in all its versions
        if path.exists():
            path.rename(old)
        partial.rename(path)
    except OSError as error:
        raise SweepError(f"{path}: cannot be written ({error.strerror or error}). Check the path.") from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    shutil.rmtree(old, ignore_errors=True)
