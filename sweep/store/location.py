"""Where a store's bytes live: a local folder, or any fsspec URL."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from http import HTTPStatus
from pathlib import Path
from typing import Any, NoReturn
from urllib.request import url2pathname

import filelock

from scenarios.errors import SweepError, warn
from sweep.files import PARTIAL, is_disk_full, partial_beside

PathLike = str | os.PathLike[str]
_LOCK = f".lock{PARTIAL}"
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini", ".directory")  # what file browsers leave
_REQUESTS = 16  # at once


def locate(store: PathLike | Location, storage_options: Mapping[str, Any] | None = None) -> Location:
    if isinstance(store, Location):
        return store
    text = os.fspath(store)
    if text.startswith("file://"):
        written = text.removeprefix("file://localhost" if text.startswith("file://localhost/") else "file://")
        decoded = url2pathname(written)
        return Folder(written if os.path.exists(written) and not os.path.exists(decoded) else decoded)
    if is_archive(text):
        return Archive(text)
    return Location(text, storage_options) if "://" in text else Folder(text)


def is_archive(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".zip") and os.path.isfile(path) and zipfile.is_zipfile(path)


def _is_litter(key: str) -> bool:
    name = key.rpartition("/")[2]
    return name in _LITTER or name.startswith("._") or name.endswith(PARTIAL)


def _is_not_implemented(error: BaseException) -> bool:
    answer = getattr(error.__cause__, "response", None) or {}
    status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(answer, Mapping) else None
    return status == HTTPStatus.NOT_IMPLEMENTED or getattr(error, "errno", None) == errno.ENOSYS


class Location:
    """Bytes under keys. An object store replaces an object whole, so a write is never seen half done."""

    def __init__(self, url: str, storage_options: Mapping[str, Any] | None = None) -> None:
        self.name = self.url = url.rstrip("/")
        self.storage_options = dict(storage_options or {})

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except SweepError:
            raise
        except ImportError as error:
            raise SweepError(f"{self.name}: {error}. For S3, run pip install '.[s3]' in episweep's folder.") from error
        except Exception as error:  # each file system has error classes of its own
            full = is_disk_full(error)
            cause = "the disk is full. Free some space" if full else f"{error}. Check the path and your access to it"
            raise SweepError(
                f"{self.name}: {cause}, then run the same command again; finished work is kept."
            ) from error

    def _system(self, key: str) -> tuple[Any, str]:
        import fsspec

        system, root = fsspec.url_to_fs(self.url, **self.storage_options)
        system.invalidate_cache()  # other processes write here
        return system, (f"{root}/{key}" if root else key).rstrip("/")

    def _read(self, key: str) -> bytes:
        system, path = self._system(key)
        try:
            return bytes(system.cat_file(path))
        except KeyError as error:  # of an archive
            raise FileNotFoundError(path) from error
        except Exception as error:
            # A web host that lists no folders will not say that a file is missing either.
            if getattr(error, "status", None) == HTTPStatus.FORBIDDEN and key != "zarr.json":
                raise FileNotFoundError(path) from error
            raise

    def _write(self, key: str, parts: Sequence[bytes], exclusive: bool) -> None:
        system, path = self._system(key)
        if not self.url.startswith("s3"):  # S3 has no folders, and asking for one could create a bucket
            system.makedirs(path.rpartition("/")[0], exist_ok=True)
        try:
            system.pipe_file(path, b"".join(parts), **({"mode": "create"} if exclusive else {}))
        except Exception as error:
            if not (exclusive and _is_not_implemented(error)) or system.exists(path):
                raise
            warn(
                f"{self.name}: this service has no conditional writes, so two runs that begin this store at once "
                "cannot be told apart. Start only one."
            )
            system.pipe_file(path, b"".join(parts))

    def _list(self, prefix: str) -> list[str]:
        system, path = self._system(prefix)
        # An empty "folder" of an object store is an object whose name ends in a slash.
        return [found.removeprefix(path).lstrip("/") for found in system.find(path) if not found.endswith("/")]

    def _remove(self, key: str) -> None:
        system, path = self._system(key)
        system.rm_file(path)  # `rm` would read run[1].zarr as a pattern that matches run1.zarr

    def for_zarr(self) -> Any:
        return self.url

    def read(self, key: str) -> bytes | None:
        with self._explained(), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return self._read(key)
        return None

    def write(self, key: str, *parts: bytes, exclusive: bool = False) -> None:
        with self._explained():
            self._write(key, parts, exclusive)

    def keys(self, prefix: str, litter: bool = False) -> set[str]:
        with self._explained():
            return {f"{prefix}/{key}".strip("/") for key in self._list(prefix) if litter or not _is_litter(key)}

    def readable(self, keys: Sequence[str]) -> set[str]:
        with ThreadPoolExecutor(_REQUESTS) as pool:
            return {key for key, found in zip(keys, pool.map(self._has, keys), strict=True) if found}

    def _has(self, key: str) -> bool:
        return self.read(key) is not None

    def remove(self, key: str) -> None:
        """One file, by its exact name."""
        with self._explained(), contextlib.suppress(FileNotFoundError):
            self._remove(key)

    def remove_all(self, keys: Iterable[str]) -> None:
        with ThreadPoolExecutor(_REQUESTS) as pool:
            list(pool.map(self.remove, keys))

    def is_vacant(self) -> bool:
        return not self.keys("")

    def beside(self, ending: str) -> Path:
        """A local file named after the store: next to a folder, and in the working directory for a URL."""
        return Path(self.name.rpartition("/")[2].removesuffix(".zarr") + ending)

    def free_bytes(self) -> float:
        return float("inf")

    def used_bytes(self) -> float:
        return 0

    def ignores_case(self) -> bool:
        return False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs out where possible. Elsewhere, every block checks that the store is still its own."""
        yield


class Folder(Location):
    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.path = Path(path).expanduser().absolute()  # workers have other working directories
        self.url = str(self.path)

    def _read(self, key: str) -> bytes:
        return (self.path / key).read_bytes()

    def _write(self, key: str, parts: Sequence[bytes], exclusive: bool) -> None:
        target = self.path / key
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = partial_beside(target)
        try:
            with partial.open("wb") as file:
                file.writelines(parts)
            partial.replace(target)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def _list(self, prefix: str) -> list[str]:
        top = self.path / prefix
        if top.is_file():
            return [""]
        return [Path(folder, name).relative_to(top).as_posix() for folder, _, names in os.walk(top) for name in names]

    def _remove(self, key: str) -> None:
        (self.path / key).unlink()

    def remove_all(self, keys: Iterable[str]) -> None:
        folders: set[Path] = set()
        for key in keys:
            self.remove(key)
            folders.update(Path(key).parents[:-1])
        for folder in sorted(folders, reverse=True):
            with contextlib.suppress(OSError):  # it holds something of someone else's
                (self.path / folder).rmdir()

    def for_zarr(self) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self.path, read_only=True)  # as text, a path with :: in it would be taken for a URL

    def is_vacant(self) -> bool:
        with self._explained():
            return not self.path.exists() or (self.path.is_dir() and all(map(_is_litter, os.listdir(self.path))))

    def beside(self, ending: str) -> Path:
        return Path(self.name.removesuffix(".zarr") + ending).expanduser()

    def _nearest_existing(self) -> Path:
        return next(folder for folder in (self.path, *self.path.parents) if os.path.exists(folder))

    def free_bytes(self) -> float:
        return shutil.disk_usage(self._nearest_existing()).free

    def used_bytes(self) -> float:
        return sum((self.path / key).stat().st_size for key in self.keys(""))

    def ignores_case(self) -> bool:
        folder = str(self._nearest_existing())
        return folder != folder.swapcase() and os.path.exists(folder.swapcase())

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._explained():
            self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / _LOCK, timeout=0)  # it dies with the process
        try:
            lock.acquire()
        except filelock.Timeout:
            raise SweepError(f"{self.name}: another run is writing this store. Wait for it, or use -o.") from None
        except OSError:
            pass  # some network file systems have no locks
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # on Windows, releasing it does this
                (self.path / _LOCK).unlink()
            lock.release()


class Archive(Location):
    """A store in a local zip file, at its top or in one folder. It is only ever read."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.path = Path(path).absolute()
        with self._explained(), zipfile.ZipFile(self.path) as archive:
            self._names = archive.namelist()
        roots = (name for name in self._names if name.rpartition("/")[2] in ("zarr.json", ".zgroup"))
        self._top = min(roots, key=len, default="").rpartition("/")[0]

    def _inner(self, key: str) -> str:
        return f"{self._top}/{key}".strip("/")

    @cached_property
    def _archive(self) -> zipfile.ZipFile:
        return zipfile.ZipFile(self.path)

    def _read(self, key: str) -> bytes:
        try:
            return self._archive.read(self._inner(key))
        except KeyError:
            raise FileNotFoundError(key) from None

    def _list(self, prefix: str) -> list[str]:
        folder = f"{self._inner(prefix)}/".lstrip("/")
        return [name.removeprefix(folder) for name in self._names if name.startswith(folder) and not name.endswith("/")]

    def for_zarr(self) -> Any:
        return f"zip://{self._top}::{self.path}"

    def is_vacant(self) -> bool:
        return False

    def beside(self, ending: str) -> Path:
        return Path(self.name[: -len(".zip")].removesuffix(".zarr") + ending)

    def held(self) -> NoReturn:
        raise SweepError(f"{self.name}: a store in a zip file is only read. Unpack it, or write a new one with -o.")
