"""Compiling generated source once, and keeping the machine code on disk safely.

numba's own cache ignores compiler flags and trusts whatever it finds. So each source gets a folder named by a hash of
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
import numpy as np
import platformdirs

from kernels.cpu_printer.tile import Printed

OPTIONS = {"nogil": True, "error_model": "numpy", "boundscheck": False}

_compiling = threading.Lock()
_loaded: dict[str, Any] = {}


def cache_folder() -> Path:
    return Path(os.environ.get("EPISWEEP_CACHE_DIR") or platformdirs.user_cache_dir("episweep"))


@cache
def _toolchain() -> str:
    import llvmlite.binding as llvm
    import numba

    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_") and "CUDA" not in item[0])
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    helpers = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("cpu_printer/*.py"))]
    helpers += [Path(__file__).with_name(name).read_bytes() for name in ("bits.py", "machine.py")]
    versions = sys.version, numba.__version__, np.__version__, llvm.llvm_version_info
    return repr((OPTIONS, settings, processor, helpers, versions))


def kernel(printed: Printed) -> Callable[..., None]:
    """The loop, with the functions that it is to call, the places of the slots and a scratch array filled in."""
    from kernels import machine

    loop = compiled(printed.loop, "run", printed.signature)
    functions, places, size = _once(_functions, printed.functions, machine.chosen_level())

    def run(*arguments: np.ndarray | int) -> None:
        raw = np.zeros(size + 8)
        work = raw[-raw.ctypes.data % 64 // 8 :]  # starts on a cache line
        loop(functions, places, work, work.view(np.int64), *arguments)

    return run


def compiled(source: str, function: str, signature: str) -> Any:
    """The named function of `source`, compiled by numba for one signature."""
    return _once(_by_numba, source, function, signature)


def _once(build: Callable[..., Any], *recipe: str | int) -> Any:
    """`build(folder, *recipe)`, with a folder that no other process is using, or None if there can be none."""
    with _compiling:
        key = "episweep_" + hashlib.sha256(repr((recipe, _toolchain())).encode()).hexdigest()[:32]
        if key not in _loaded:
            try:
                (folder := cache_folder() / key).mkdir(parents=True, exist_ok=True)
                with filelock.FileLock(folder / "lock"):
                    _loaded[key] = build(folder, *recipe)
            except OSError:  # a read-only or full cache costs time, nothing else
                _loaded[key] = build(None, *recipe)
        return _loaded[key]


def load_module(source: str, path: Path | None = None) -> types.ModuleType:
    name = path.stem if path else "episweep_" + hashlib.sha256(source.encode()).hexdigest()[:16]
    module = sys.modules[name] = types.ModuleType(name)  # numba finds cached functions through sys.modules
    module.__file__ = str(path or f"<{name}>")
    linecache.cache[module.__file__] = (len(source), None, source.splitlines(keepends=True), module.__file__)
    exec(compile(source, module.__file__, "exec"), vars(module))
    return module


def _functions(folder: Path | None, source: str, level: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The addresses of a module's functions, the places of its slots, and the size of its scratch array."""
    from kernels import machine

    module, path = load_module(source), folder / "code" if folder else None
    code = _unsealed(path) if path else None
    if code is None:
        code = machine.object_code(module.layout.llvm(), level)
        if path:
            path.write_bytes(hashlib.sha256(code).digest() + code)
    del sys.modules[module.__name__], linecache.cache[str(module.__file__)]
    addresses = machine.addresses(code, [module.layout.symbol(function) for function in module.FUNCTIONS])
    return np.array(addresses, np.uint64), np.array(module.PLACES, np.uint32), module.layout.size


def _unsealed(path: Path) -> bytes | None:
    """What follows the checksum in a file, if it matches."""
    content, size = path.read_bytes() if path.exists() else b"", hashlib.sha256().digest_size
    return content[size:] if hashlib.sha256(content[size:]).digest() == content[:size] else None


def _by_numba(folder: Path | None, source: str, function: str, signature: str) -> Any:
    import numba

    if folder is None:
        return numba.njit(signature, **OPTIONS)(getattr(load_module(source), function))
    path, seal = folder / f"{folder.name}.py", folder / "checksum"
    if not path.exists() or path.read_bytes() != source.encode():
        path.write_bytes(source.encode())
    try:
        dispatcher = numba.njit(cache=True, **OPTIONS)(getattr(load_module(source, path), function))
    except RuntimeError as error:  # how numba says that it has nowhere to write
        raise OSError from error

    def products() -> list[Path]:
        return sorted(Path(dispatcher.stats.cache_path).glob(f"{path.stem}.*"))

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
