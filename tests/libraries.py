"""What the server in `warm.py` loads."""

import gc
import importlib

import numba

for name in ("dask.array", "distributed", "pydantic", "pytest", "scipy.linalg", "xarray", "zarr"):
    importlib.import_module(name)
numba.njit(lambda: 0)()  # the first compilation takes a second longer
gc.freeze()
