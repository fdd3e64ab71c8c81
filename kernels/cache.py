"""Compiling generated source once, and keeping the machine code on disk safely.

numba's own cache ignores compiler flags and trusts whatever it finds. So each kernel gets a folder named by a hash of
everything that shapes its code, one process compiles at a time, and the cached files are used only if their
checksum is the one recorded after a finished compilation.
"""

import hashlib
import linecache
import os
import sys
import threading
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import filelock
import platformdirs

OPTIONS = {"nogil": True, "error_model": "numpy", "boundscheck": False}

_compiling = threading.Lock()
_loaded: dict[str, Callable[..., Any]] = {}


def cache_folder() -> Path:
    return Path(os.environ.get("EPISWEEP_CACHE_DIR") or platformdirs.user_cache_dir("episweep"))


@cache
def _toolchain() -> str:
    import llvmlite.binding as llvm
    import numba
    import numpy

    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    helpers = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("cpu_printer/*.py"))]
    helpers.append(Path(__file__).with_name("bits.py").read_bytes())
    versions = sys.version, numba.__version__, numpy.__version__, llvm.llvm_version_info
    return repr((OPTIONS, settings, processor, helpers, versions))


def compiled(source: str, function: str, signature: str) -> Callable[..., Any]:
    """The named function of `source`, compiled for one signature."""
    with _compiling:
        key = "episweep_" + hashlib.sha256(repr((source, function, signature, _toolchain())).encode()).hexdigest()[:32]
        if key not in _loaded:
            try:
                _loaded[key] = _through_disk(key, source, function, signature)
            except OSError:  # a read-only or full cache costs time, nothing else
                _loaded[key] = uncached(source, function, signature)
        return _loaded[key]


def uncached(source: str, function: str, signature: str) -> Any:
    """A fresh compilation, whose machine code can be inspected."""
    import numba

    return numba.njit(signature, **OPTIONS)(getattr(load_module(source), function))


def load_module(source: str, path: Path | None = None) -> types.ModuleType:
    name = path.stem if path else "episweep_" + hashlib.sha256(source.encode()).hexdigest()[:16]
    module = sys.modules[name] = types.ModuleType(name)  # numba finds cached functions through sys.modules
    module.__file__ = str(path or f"<{name}>")
    linecache.cache[module.__file__] = (len(source), None, source.splitlines(keepends=True), module.__file__)
    exec(compile(source, module.__file__, "exec"), vars(module))
    return module


def _through_disk(key: str, source: str, function: str, signature: str) -> Any:
    import numba

    folder = cache_folder() / key
    folder.mkdir(parents=True, exist_ok=True)
    path, seal = folder / f"{key}.py", folder / "checksum"
    with filelock.FileLock(folder / "lock"):
        if not path.exists() or path.read_bytes() != source.encode():
            path.write_bytes(source.encode())
        try:
            dispatcher = numba.njit(cache=True, **OPTIONS)(getattr(load_module(source, path), function))
        except RuntimeError as error:  # how numba says that it has nowhere to write
            raise OSError from error

        def products() -> list[Path]:
            return sorted(Path(dispatcher.stats.cache_path).glob(f"{key}.*"))

        def checksum() -> bytes:
            return hashlib.sha256(b"".join(product.read_bytes() for product in products())).digest()

        if not seal.exists() or seal.read_bytes() != checksum():
            for product in products():
                product.unlink()
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        if dispatcher.stats.cache_misses:
            seal.write_bytes(checksum())
    return dispatcher
