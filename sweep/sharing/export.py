"""`sweep.export`: a result as CSV, Parquet or NetCDF, a piece at a time."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scenarios.errors import SweepError
from sweep.sharing.files import replacing
from sweep.store.location import PathLike
from sweep.store.reading import as_dataset, explaining_damage, require_name, select

_CELLS = 4_000_000  # in memory at once
_FORMULA = re.compile(r"^(?=[-=+@\t\r])")


def export(
    result: xr.Dataset | PathLike,
    out: PathLike,
    *,
    variables: Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a store or dataset to `out`, whose ending (.csv, .parquet or .nc) gives the format.

    A table has a row for each scenario, or for each scenario and time if it includes a trajectory. `status` is always
    included.
    """
    path = Path(out)
    formats = {".csv": (_csv, "pandas"), ".parquet": (_parquet, "pyarrow"), ".nc": (_netcdf, "netCDF4")}
    if path.suffix.lower() not in formats:
        raise SweepError(f"{path}: cannot tell the format. End the name in .csv, .parquet or .nc.")
    write, library = formats[path.suffix.lower()]
    if find_spec(library) is None:
        raise SweepError(f"{path}: this format needs {library}. In episweep's folder, run pip install '.[export]'.")
    dataset = select(as_dataset(result), at)
    names = [
        require_name(name, dataset.data_vars, "variable")
        for name in ([variables] if isinstance(variables, str) else variables or ())
    ]
    names = names or list(map(str, dataset.data_vars))
    with replacing(path, overwrite) as partial, explaining_damage():
        write(dataset[[*(name for name in dict.fromkeys(names) if name != "status"), "status"]], partial)
    return path


def _tables(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The rows in the grid's order."""
    dims = [
        *dataset["status"].dims,
        *(["time"] if "time" in dataset.dims and "time" not in dataset["status"].dims else []),
    ]
    room, cuts = max(1, _CELLS // len(dataset.variables)), []
    for place, dim in enumerate(dims):
        length = max(1, room // math.prod(dataset.sizes[later] for later in dims[place + 1 :]))
        cuts.append([slice(first, first + length) for first in range(0, dataset.sizes[dim], length)])
    coordinates = sorted(
        dataset.coords,
        key=lambda name: (
            name == "time",
            dims.index(dataset[name].dims[0]) if dataset[name].ndim else -1,
            name not in dims,
        ),
    )
    for box in itertools.product(*cuts):
        part = dataset.isel(dict(zip(dims, box, strict=True))).compute()
        sizes = {dim: part.sizes[dim] for dim in dims}
        columns = {name: part[name].variable.set_dims(sizes).values.ravel() for name in (*coordinates, *part.data_vars)}
        yield pd.DataFrame(
            {name: values.astype(object) if values.dtype.kind in "TU" else values for name, values in columns.items()}
        )


def _csv(dataset: xr.Dataset, path: Path) -> None:
    # The byte-order mark makes Excel read names outside ASCII, and is left out when there are none.
    texts = [*dataset.variables, *(np.ravel(dataset["case"].values).tolist() if "case" in dataset.coords else [])]
    with path.open("w", encoding="utf-8" if str(texts).isascii() else "utf-8-sig", newline="") as file:
        for count, table in enumerate(_tables(dataset)):
            for name in table.select_dtypes(exclude="number"):
                table[name] = table[name].str.replace(_FORMULA, "'", regex=True)  # or a spreadsheet would run it
            table.to_csv(file, header=count == 0, index=False, lineterminator="\n")


def _parquet(dataset: xr.Dataset, path: Path) -> None:
    import pyarrow
    from pyarrow import parquet

    tables = (pyarrow.Table.from_pandas(table, preserve_index=False) for table in _tables(dataset))
    first = next(tables)
    record = {key: str(value) for key, value in dataset.attrs.items()}
    with parquet.ParquetWriter(path, first.schema.with_metadata(record)) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def _netcdf(dataset: xr.Dataset, path: Path) -> None:
    blocks = {
        dim: side
        for variable in dataset.data_vars.values()
        for dim, side in variable.encoding.get("preferred_chunks", {}).items()
        if dim in dataset.dims
    }
    dataset = dataset.drop_encoding()
    texts = {
        name: (values.dims, values.values.astype(object), values.attrs)
        for name, values in dataset.coords.items()
        if values.dtype.kind == "T"
    }
    dataset.assign_coords(texts).chunk(blocks).to_netcdf(path, engine="netcdf4", compute=False).compute(
        scheduler="synchronous"
    )
