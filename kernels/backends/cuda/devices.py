"""The GPUs of this machine: which can be used, and which a thread takes."""

import itertools
import threading
from functools import cache
from importlib.util import find_spec
from typing import Any

from scenarios.errors import SweepError

_OUT_OF_MEMORY = 2  # the driver's code for it
_DRIVERS = {12: 525, 13: 580}  # the oldest for each CUDA
_thread = threading.local()
_turns = itertools.count()
_assigned: list[int] = []


def library() -> Any:
    if find_spec("numba_cuda") is None:
        raise SweepError(
            "the cuda back end needs numba-cuda. In episweep's folder, run pip install '.[cuda]', or use --backend cpu."
        )
    from numba import cuda

    return cuda


def _is_simulated() -> bool:
    from numba import config

    return bool(config.ENABLE_CUDASIM)


@cache
def _usable() -> list[Any]:
    """With none, an error: a request for CUDA never falls back to the CPU."""
    cuda = library()
    if not cuda.is_available():
        raise SweepError(
            "the cuda back end found no usable NVIDIA GPU. Check the driver with nvidia-smi and CUDA_VISIBLE_DEVICES, "
            "or use --backend cpu."
        )
    if _is_simulated():
        return list(cuda.gpus)
    from cuda.bindings import nvrtc
    from numba.cuda.cudadrv import driver

    try:
        toolkit, oldest = nvrtc.nvrtcVersion()[1], divmod(min(nvrtc.nvrtcGetSupportedArchs()[1]), 10)
    except RuntimeError as error:
        raise SweepError(
            f"CUDA's compiler is missing ({error}). Run pip install '.[cuda]' in episweep's folder."
        ) from None
    older = "In a new environment, run pip install '.[cuda12]' in episweep's folder. Or use" if toolkit > 12 else "Use"
    if (found := driver.get_version())[0] < toolkit:
        raise SweepError(
            f"the NVIDIA driver is for CUDA {found[0]}.{found[1]}, and CUDA {toolkit} needs driver "
            f"{_DRIVERS.get(toolkit, 'of its own age')} or later. {older} --backend cpu."
        )
    if not (usable := [gpu for gpu in cuda.gpus if tuple(gpu.compute_capability) >= oldest]):
        newest = max(tuple(gpu.compute_capability) for gpu in cuda.gpus)
        raise SweepError(
            f"the GPU has compute capability {newest[0]}.{newest[1]}, and CUDA {toolkit} needs {oldest[0]}.{oldest[1]} "
            f"or more. {older} --backend cpu."
        )
    return usable


def device_count() -> int:
    return len(_usable())


def device_ids() -> list[str]:
    """Names of the cards that are the same in every process, as their order need not be."""
    return [str(getattr(gpu, "uuid", "simulated")) for gpu in _usable()]


def assign_device(place: int) -> None:
    """Keep this process to one GPU. Without this, its threads take the GPUs in turn."""
    _assigned[:] = [place % device_count()]


def own_device() -> Any:
    """This thread's GPU. It is the current one within a `with`."""
    if not hasattr(_thread, "turn"):
        _thread.turn = next(_turns)
    return _usable()[(_assigned[0] if _assigned else _thread.turn) % device_count()]


def free_memory() -> float:
    with own_device():
        return float(library().current_context().get_memory_info()[0])


def local_bytes(kernel: Any, device: Any) -> int:
    """The driver sets aside a kernel's local memory for every thread that the card could hold, whatever the launch."""
    if _is_simulated():
        return 0
    each_thread = kernel.get_local_mem_per_thread()  # of its one signature
    return int(each_thread * device.MULTIPROCESSOR_COUNT * device.MAX_THREADS_PER_MULTIPROCESSOR)


def is_out_of_memory(error: Exception) -> bool:
    """numba's exception has the driver's code for the error, and that of cuda.core has its name."""
    return getattr(error, "code", None) == _OUT_OF_MEMORY or "CUDA_ERROR_OUT_OF_MEMORY" in str(error)
