"""Where a table comes from: a file, which may be compressed, or an object of pandas or xarray."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import IO, Annotated, Any, Literal

from pydantic import BeforeValidator

from scenarios.errors import SweepError, nearest, quote
from scenarios.language.fields import Schema
from scenarios.library import locate_table

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
ZIP = b"PK\x03\x04"
_TABLE_ENDINGS = (".csv", ".tsv", ".xlsx")


def is_frame(value: object) -> bool:
    return any(hasattr(type(value), method) for method in ("to_dataframe", "to_frame", "itertuples"))


class Frame:
    """A DataFrame, Series, Dataset or DataArray, with its index as columns unless that only counts the rows."""

    def __init__(self, data: Any) -> None:
        self._kind, self.attrs = type(data).__name__, dict(getattr(data, "attrs", {}))
        if hasattr(type(data), "to_dataframe"):
            dataset = data if hasattr(type(data), "data_vars") else data.to_dataset(name=data.name or "value")
            data = (dataset if dataset.sizes else dataset.expand_dims("index")).to_dataframe()
        elif hasattr(type(data), "to_frame"):
            data = data.to_frame(data.name or "value")
        if data.index.names == [None] and data.index.dtype.kind in "iu":
            self.data = data
        else:
            self.data = data.reset_index(names=[name or "" for name in data.index.names], allow_duplicates=True)

    def __str__(self) -> str:
        return f"the {self._kind}"


Source = Path | Frame


def as_file_table(value: Any) -> Any:
    """A frame that stands for a whole table of a scenario, as that table."""
    return {"file": value} if is_frame(value) else value


def _to_reference(value: Any) -> Any:
    if is_frame(value):
        return Frame(value)
    if not isinstance(value, str | os.PathLike | Frame):
        raise SweepError("must be the path of a file, or in Python a DataFrame or Dataset.")
    return value


def source_of(reference: Any, folder: Path) -> Source:
    reference = _to_reference(reference)
    return reference if isinstance(reference, Frame) else locate_table(reference, folder)


class TableOptions(Schema):
    """What decides for a table that can be read in more than one way."""

    file: Annotated[Any, BeforeValidator(_to_reference)] = None
    sheet: str | None = None  # or a file in an archive
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    where: Mapping[str, Any] = {}

    def source(self, folder: Path) -> Source:
        return source_of(self.file, folder)


@contextlib.contextmanager
def unpacked(path: Path, member: str | None) -> Iterator[IO[bytes]]:
    """The bytes of a table. What a file is shows in its first bytes, whatever it is called."""
    try:
        if path.exists() and not path.is_file():
            raise SweepError(f"{path}: this is not a regular file. Name a file.")
        with contextlib.ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            start = file.read(8)
            file.seek(0)
            if unpack := next((opener for mark, opener in _UNPACKERS.items() if start.startswith(mark)), None):
                file = stack.enter_context(unpack(file))
            elif start.startswith(ZIP) and zipfile.is_zipfile(path):
                archive = stack.enter_context(zipfile.ZipFile(path))
                if "[Content_Types].xml" not in archive.namelist():  # which every workbook has
                    file = stack.enter_context(archive.open(_member(path, archive.namelist(), member)))
            yield file
    except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise SweepError(f"{path}: cannot be unpacked ({error}). Download it again, or unpack it yourself.") from None
    except OSError as error:
        raise SweepError(f"{path}: cannot be read ({error.strerror or error}). Check the path.") from None


def _member(path: Path, names: list[str], wanted: str | None) -> str:
    files = [name for name in names if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")]
    tables = [name for name in files if name.lower().endswith(_TABLE_ENDINGS)] or files
    if len(tables) == 1 and (wanted is None or tables[0].lower().endswith(".xlsx")):
        return tables[0]
    if wanted is None:
        raise SweepError(f'{path}: the archive holds {quote(tables, 400)}. Choose one with sheet = "…" (--sheet).')
    for spell in (str, lambda name: PurePosixPath(name).name, lambda name: PurePosixPath(name).stem):
        if len(found := [name for name in files if spell(name) == wanted]) == 1:
            return found[0]
    raise SweepError(f"{path}: the archive has no file {quote(wanted)}. {nearest(wanted, tables)}")
