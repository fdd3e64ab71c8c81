"""Compiling a program once, and keeping the machine code on disk safely.

Each program gets a folder named by a hash of everything that shapes its code. One process compiles at a time, and the
code is used only if it matches the checksum that was written with it.
"""

import copy
import ctypes
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path

import filelock
import numpy as np
import platformdirs

import kernels
from kernels.backends.cpu import machine
from kernels.backends.cpu.lowering import ENTRY, SCRATCH_SIZE, lowered
from kernels.ir.program import Program
from kernels.ir.statements import Array
from kernels.transforms.lanes import in_lanes
from scenarios.language import operations
from scenarios.language.expr import Expr

Arguments = Mapping[Expr | Array, np.ndarray | int]

_compiling = threading.Lock()
_loaded: dict[str, list[int]] = {}


def cache_folder() -> Path:
    return Path(os.environ.get("EPISWEEP_CACHE_DIR") or platformdirs.user_cache_dir("episweep"))


class Kernel:
    """A program for a tile, ready to call with the value of each of its arguments."""

    def __init__(self, program: Program, flushes_denormals: bool = False) -> None:
        looped = in_lanes(program) if program.sizes else None  # which may put its tables in another order
        self.arguments, self._data = program.arguments, (looped or program).data()
        self.lanes = program.lanes
        identity = program.digest(), flushes_denormals, machine.chosen_level(), _toolchain()
        entry, size = _addresses(identity, lambda: lowered(looped or in_lanes(program), flushes_denormals))
        self._run = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * (1 + len(self.arguments)))(entry)
        self._size = ctypes.CFUNCTYPE(ctypes.c_int64)(size)()
        self._slots = {
            name: (place, np.dtype(x.type.value)) for place, (name, x) in enumerate(self.arguments.items(), 1)
        }
        self._passed: list[int | None] = [None] * (1 + len(self.arguments))
        self._kept = [self._fill(self._passed, self._data)]

    def _fill(self, passed: list[int | None], arguments: Arguments) -> Arguments:
        """With integers, and the addresses of arrays. NumPy's own check would take as long as a small call."""
        for key, value in arguments.items():
            if slot := self._slots.get(key.name):
                if isinstance(value, np.ndarray):
                    assert value.dtype == slot[1] and value.flags.c_contiguous
                    value = value.ctypes.data
                passed[slot[0]] = int(value)
        return arguments

    def given(self, arguments: Arguments) -> "Kernel":
        """With some arguments for all its calls, which makes those quicker."""
        bound = copy.copy(self)
        bound._passed = list(self._passed)
        bound._kept = [*self._kept, self._fill(bound._passed, arguments)]
        return bound

    def __call__(self, arguments: Arguments) -> None:
        passed, scratch = list(self._passed), np.zeros(self._size + 8)
        address = scratch.ctypes.data
        passed[0] = address + -address % 64
        self._fill(passed, arguments)
        self._run(*passed)


@cache
def _toolchain() -> str:
    """What shapes the code, besides the program."""
    sources = [*sorted(Path(kernels.__file__).parent.rglob("*.py")), Path(operations.__file__)]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return repr((digest, machine.description(), sys.version))


def _addresses(identity: object, llvm_code: Callable[[], str]) -> list[int]:
    with _compiling:
        key = "episweep_" + hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
        if key not in _loaded:
            _loaded[key] = machine.addresses(_object_code(cache_folder() / key, llvm_code), [ENTRY, SCRATCH_SIZE])
        return _loaded[key]


def _object_code(folder: Path, llvm_code: Callable[[], str]) -> bytes:
    code = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder / "lock"):
            if (code := _checked(folder / "code")) is None:
                code = machine.object_code(llvm_code(), machine.chosen_level())
                (folder / "code").write_bytes(hashlib.sha256(code).digest() + code)
    except OSError:  # a read-only or full cache costs time, nothing else
        pass
    return code or machine.object_code(llvm_code(), machine.chosen_level())


def _checked(path: Path) -> bytes | None:
    """What follows the checksum in a file, if it matches."""
    content, size = path.read_bytes() if path.exists() else b"", hashlib.sha256().digest_size
    return content[size:] if hashlib.sha256(content[size:]).digest() == content[:size] else None
