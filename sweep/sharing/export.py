"""`sweep.export`: a result as CSV, Parquet or NetCDF, a piece at a time."""

import functools
import itertools
import math
import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import xarray as xr
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from pyarrow import compute

from scenarios.errors import SweepError
from sweep.engine.plan import size_text
from sweep.engine.progress import is_watched, progress_bar, say
from sweep.files import replacing
from sweep.store.location import PathLike
from sweep.store.reading import as_dataset, boxes, explaining_damage, require_name, select, with_entry

_CELLS = 4_000_000  # in memory at once
_CELLS_A_TASK = 200_000  # enough to repay handing them to a thread
_LARGE_BYTES = 1e9  # from which the user is told how to write less
_FORMULA = re.compile(r"^(?=[-=+@\t\r])")


def export(
    result: xr.Dataset | PathLike,
    out: PathLike | None = None,
    *,
    variables: Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    hub: PathLike | None = None,
    target: Sequence[str] | Mapping[str, str] = (),
    task: Mapping[str, Any] | None = None,
    round: str | None = None,
    model_id: str = "episweep-model",
    format: str | None = None,
    shift: int | None = None,
) -> Path:
    """Write a store or dataset to `out`, whose ending (.csv, .parquet or .nc) gives the format.

    A table has a row for each scenario, and for each label and time that its variables have. `status` is always
    included.

    With `hub`, the folder of a hubverse hub, it writes a model-output file for the `round`, by default in its place
    there. `target` maps the hub's targets to results, and `task` its other task ids to values or dimensions.
    """
    shown = is_watched() if progress is None else progress
    if hub is not None:
        from sweep.sharing.hub.writing import write_for_hub

        if variables:
            raise SweepError("a hub's file takes no --var. Name the results in --target.")
        dataset, named = select(as_dataset(result), at), (target, task or {}, round, model_id, format, shift)
        path, notes = write_for_hub(dataset, Path(hub), Path(out) if out else None, *named, overwrite)
        for note in notes if shown else ():
            say("".join(filter(str.isprintable, note)))
        return path
    if out is None or target or task or round or format or shift is not None:
        raise SweepError(
            "give a file to write, or with --hub the folder of a hub. Only that takes --target and its kin."
        )
    path = Path(out)
    formats = {".csv": _csv, ".parquet": _parquet, ".nc": _netcdf}
    if path.suffix.lower() not in formats:
        raise SweepError(f"{path}: cannot tell the format. End the name in .csv, .parquet or .nc.")
    write = formats[path.suffix.lower()]
    if write is _netcdf and find_spec("netCDF4") is None:
        raise SweepError(f"{path}: this format needs netCDF4. In episweep's folder, run pip install '.[export]'.")
    dataset, wanted = select(as_dataset(result), at), [variables] if isinstance(variables, str) else variables or ()
    dataset = functools.reduce(with_entry, wanted, dataset)
    names = [require_name(name, dataset.data_vars, "variable") for name in wanted]
    names = names or list(map(str, dataset.data_vars))
    dataset = dataset[[*(name for name in dict.fromkeys(names) if name != "status"), "status"]]
    with replacing(path, overwrite) as partial, explaining_damage():
        if shown:
            say(_size_note(dataset, is_text=write is _csv))
        with progress_bar(_rows(dataset), 0, shown, "rows") as advance:
            write(dataset, partial, advance)
    return path


def _row_dims(dataset: xr.Dataset) -> list[Hashable]:
    dims = dict.fromkeys([*dataset["status"].dims, *(dim for data in dataset.values() for dim in data.dims)])
    return sorted(dims, key=lambda dim: dim == "time")


def _rows(dataset: xr.Dataset) -> int:
    return math.prod(dataset.sizes[dim] for dim in _row_dims(dataset))


def _size_note(dataset: xr.Dataset, is_text: bool) -> str:
    rows = _rows(dataset)
    if not is_text:
        return f"Writing {rows:,} rows, {size_text(dataset.nbytes)} of values"
    middle = dataset.isel({dim: [dataset.sizes[dim] // 2] for dim in _row_dims(dataset)})
    size = rows * len(_lines(next(_tables(middle, as_text=True))))
    hint = ". --var and --at choose less, and .parquet is smaller" if size > _LARGE_BYTES else ""
    return f"Writing {rows:,} rows, about {size_text(size)}{hint}"


def _tables(dataset: xr.Dataset, as_text: bool = False) -> Iterator[pyarrow.Table]:
    """The rows in the grid's order. `as_text`, a column that repeats its values has them formatted once, before."""
    dims = _row_dims(dataset)
    for name, dates in [(name, x) for name, x in dataset.coords.items() if x.dtype.kind == "M"]:
        is_daily = (dates.values == dates.values.astype("datetime64[D]")).all()  # decided once, for every piece
        dataset = dataset.assign_coords({name: dates.assign_attrs(resolution="D" if is_daily else "s")})
    coordinates = sorted(
        dataset.coords,
        key=lambda name: (
            name in ("time", "date"),
            dims.index(dataset[name].dims[0]) if dataset[name].ndim else -1,
            name not in dims,
        ),
    )
    for box in boxes({dim: dataset.sizes[dim] for dim in dims}, _CELLS // len(dataset.variables)):
        part = dataset.isel(box).compute()
        sizes = {dim: part.sizes[dim] for dim in dims}
        yield pyarrow.table({name: _column(part[name].variable, sizes, as_text) for name in (*coordinates, *part)})


def _column(variable: xr.Variable, sizes: Mapping[Hashable, int], as_text: bool) -> pyarrow.Array:
    values = variable.values.ravel()
    if values.dtype.kind == "M":
        array = pyarrow.array(values.astype(f"datetime64[{variable.attrs['resolution']}]"))
    elif values.dtype.kind in "OTU":
        array = pyarrow.array([_cell(text) if as_text else text for text in values.tolist()])
    else:  # as float64, a float32 reads back exactly whichever type the reader takes
        array = pyarrow.array(
            values.astype(float) if as_text and values.dtype.kind == "f" else values, from_pandas=True
        )
    if variable.dims == tuple(sizes):
        return array
    places = variable.copy(data=np.arange(len(values)).reshape(variable.shape)).to_base_variable()
    return (array.cast(pyarrow.string()) if as_text else array).take(places.set_dims(dict(sizes)).values.ravel())


def _cell(text: object) -> str:
    """Quoted where it must be, and with a ' before what a spreadsheet would run."""
    cell = _FORMULA.sub("'", str(text))
    return '"{}"'.format(cell.replace('"', '""')) if re.search(r'[",\r\n]', cell) else cell


def _lines(rows: pyarrow.Table) -> pyarrow.Buffer:
    """pyarrow formats the numbers. Its own writer would quote every column that is text already."""
    columns = (column.combine_chunks().cast(pyarrow.string()) for column in rows.columns)
    lines = compute.binary_join_element_wise(*columns, ",", null_handling="replace")
    lines = compute.binary_join_element_wise(lines, "", "\n")
    return lines.buffers()[2][: compute.sum(compute.binary_length(lines)).as_py()]


def _csv(dataset: xr.Dataset, path: Path, advance: Callable[[int], None]) -> None:
    # The byte-order mark makes Excel read names outside ASCII, and is left out when there are none.
    labels = (np.ravel(values).tolist() for values in dataset.coords.values() if values.dtype.kind in "OTU")
    texts = [*dataset.variables, *labels]
    with path.open("wb") as file, ThreadPoolExecutor(CPU_COUNT) as pool:
        for count, table in enumerate(_tables(dataset, as_text=True)):
            if count == 0:
                header = ",".join(map(_cell, table.column_names)) + "\n"
                file.write(header.encode("utf-8" if str(texts).isascii() else "utf-8-sig"))
            step = max(1, _CELLS_A_TASK // table.num_columns)
            file.writelines(pool.map(_lines, (table.slice(first, step) for first in range(0, len(table), step))))
            advance(len(table))


def _parquet(dataset: xr.Dataset, path: Path, advance: Callable[[int], None]) -> None:
    from pyarrow import parquet

    tables = _tables(dataset)
    first = next(tables)
    record = {key: str(value) for key, value in dataset.attrs.items()}
    with parquet.ParquetWriter(path, first.schema.with_metadata(record)) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)
            advance(len(table))


def _netcdf(dataset: xr.Dataset, path: Path, advance: Callable[[int], None]) -> None:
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
    with warnings.catch_warnings():  # older netCDF4 takes zarr's "little" for another order than "native"
        warnings.filterwarnings("ignore", "endian-ness of dtype")
        writing = dataset.assign_coords(texts).chunk(blocks).to_netcdf(path, engine="netcdf4", compute=False)
    rows, reported = _rows(dataset), 0

    def after_task(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        nonlocal reported
        left = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))
        reached = rows * len(state["finished"]) // (len(state["finished"]) + left)
        advance(reached - reported)
        reported = reached

    with Callback(posttask=after_task):
        writing.compute(scheduler="synchronous")
