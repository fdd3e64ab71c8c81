"""Writing a file whole or not at all."""

import contextlib
import uuid
from collections.abc import Iterator
from pathlib import Path

from scenarios.errors import SweepError


@contextlib.contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place once it is complete."""
    if path.exists() and not overwrite:
        raise SweepError(f"{path} exists. Choose another name, or replace it with --overwrite.")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise SweepError(
            f"{path}: cannot be written ({error.strerror or error}). Check the path and the free space."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
