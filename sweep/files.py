"""The one rule for every file that we write outside a store, and the one writer.

A file is written whole or not at all. One of another kind is never replaced, and one of the same kind only when asked,
except that a figure of ours may always be drawn again.
"""

import contextlib
import errno
import os
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from scenarios.errors import SweepError

PARTIAL = ".partial"
MAKER = "episweep"
_GLIMPSE = 4096  # bytes from each end of a file


@dataclass(frozen=True)
class Kind:
    name: str
    endings: tuple[str, ...]
    start: bytes = b""  # a pattern of its first bytes. A kind without one is plain text.
    ours: bytes = b""  # a pattern found in the figures that we draw


# Our vector figures carry only Matplotlib's name, and a JPEG only our resolution.
_KINDS = (
    Kind("a PNG figure", (".png",), rb"\x89PNG", rb"Software\0" + MAKER.encode()),
    Kind("a JPEG figure", (".jpg", ".jpeg"), rb"\xff\xd8\xff", rb"JFIF\0...\0\x82\0\x82"),
    Kind("a PDF figure", (".pdf",), rb"%PDF", rb"Matplotlib"),
    Kind("an EPS figure", (".eps",), rb"%!PS", rb"Matplotlib"),
    Kind("an SVG figure", (".svg",), rb"(<\?xml.*?)?<svg", rb"Matplotlib"),
    Kind("an HTML page", (".html", ".htm"), rb"\s*<(!doctype )?html"),
    Kind("a Parquet table", (".parquet",), rb"PAR1"),
    Kind("a NetCDF file", (".nc",), rb"\x89HDF|CDF[\x01\x02\x05]"),
    Kind("a workbook or an archive", (".xlsx", ".zip", ".gz"), rb"PK\x03\x04|\x1f\x8b"),
    Kind("an XML file", (".xml", ".sbml"), rb"<\?xml|<sbml"),
    Kind("a CSV table", (".csv",)),
    Kind("a model or scenario", (".toml",)),
    Kind("a LaTeX document", (".tex",)),
    Kind("a text file", (".txt", ".json", ".tsv", ".md", ".py", ".ipynb")),
)


def kind_named(path: Path) -> Kind | None:
    return next((kind for kind in _KINDS if path.suffix.lower() in kind.endings), None)


def is_disk_full(error: BaseException) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def partial_beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")


def _glimpse(path: Path) -> tuple[bytes, bytes]:
    with path.open("rb") as file:
        head = file.read(_GLIMPSE)
        file.seek(max(0, path.stat().st_size - 16 * _GLIMPSE))  # a PDF names its maker before a long index
        return head, file.read()


def _kind_of(path: Path, head: bytes) -> Kind | None:
    """By its first bytes, or for plain text by its name."""
    for kind in _KINDS:
        if kind.start and re.match(kind.start, head.removeprefix(b"\xef\xbb\xbf"), re.DOTALL | re.IGNORECASE):
            return kind
    named = kind_named(path)
    is_text = b"\0" not in head or head.startswith((b"\xff\xfe", b"\xfe\xff"))
    return named if named and is_text and (not named.start or ".html" in named.endings) else None


def _objection(path: Path, kind: Kind, overwrite: bool) -> str | None:
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return None
    head, tail = _glimpse(path) if path.is_file() else (b"", b"")
    if not path.is_file() or _kind_of(path, head) is not kind:
        return f"{path} exists and is not {kind.name}, so it is never replaced. Choose another name."
    if overwrite or (kind.ours and re.search(kind.ours, head + tail, re.DOTALL)):
        return None
    return f"{path} exists. Choose another name, or replace it with --overwrite."


def unclaimed(path: Path) -> Path:
    """`path` if it may be written unasked, else the first such numbered name beside it."""
    count, candidate, kind = 1, path, kind_named(path)
    assert kind
    while _objection(candidate, kind, overwrite=False):
        count += 1
        candidate = path.with_stem(f"{path.stem}-{count}")
    return candidate


def require_writable(path: Path, overwrite: bool, ending: str = "") -> None:
    kind = kind_named(Path(f"file{ending}") if ending else path)
    assert kind
    if kind_named(path) not in (None, kind):
        raise SweepError(f"{path}: this would be {kind.name} under another kind's name. End it in {kind.endings[0]}.")
    if objection := _objection(path, kind, overwrite):
        raise SweepError(objection)


@contextlib.contextmanager
def replacing(path: Path, overwrite: bool, ending: str = "") -> Iterator[Path]:
    """A temporary path, which takes the place of `path` once it is complete. `ending` is the kind, if not its own."""
    target = Path(os.path.realpath(path))  # a link stays a link
    partial = partial_beside(target if target.name else target / "root")
    try:
        require_writable(path, overwrite, ending)
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("ab") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    except (OSError, RuntimeError) as error:
        if is_disk_full(error) or _has_no_room(partial):
            raise SweepError(f"{path}: cannot be written, since the disk is full. Free some space.") from None
        if not isinstance(error, OSError):
            raise
        raise SweepError(f"{path}: cannot be written ({error.strerror or error}). Check the path.") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _has_no_room(partial: Path) -> bool:
    """NetCDF reports a full disk as a lack of permission or as an "HDF error", so the disk is asked directly."""
    try:
        with partial.open("ab") as file:
            file.write(bytes(2**20))
    except OSError as error:
        return is_disk_full(error)
    return False
