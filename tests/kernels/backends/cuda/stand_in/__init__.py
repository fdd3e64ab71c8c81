"""A stand-in for an NVIDIA driver, on which the real numba-cuda compiler's kernels run on the CPU.

It shows that the compiled code and our use of the driver are right. It shows nothing of speed, of real asynchrony, of
the machine code or of the rounding in CUDA's own exp and sin.
"""

import re
import subprocess
from importlib.util import find_spec
from pathlib import Path

_ARGUMENTS = ", ".join(f"a{k}" for k in range(12))  # every driver call takes integers and pointers, and no more


def build(folder):
    """Compile a libcuda whose every function calls what `driver.install` has put in its slot. Gives the environment."""
    bindings = Path(find_spec("cuda.bindings").submodule_search_locations[0])
    binaries = b"".join(path.read_bytes() for path in bindings.rglob("*driver*.so"))
    names = sorted(
        {name.decode() for name in re.findall(rb"(?<=\0)cu[A-Z]\w+(?=\0)", binaries)} | {"cuGetProcAddress_v2"}
    )
    parameters = _ARGUMENTS.replace("a", "long a")
    lines = [f"typedef int (*call)({parameters});"]
    for name in names:
        lines.append(
            f"call slot_{name}; int {name}({parameters}) {{ return slot_{name} ? slot_{name}({_ARGUMENTS}) : 801; }}"
        )
    library = Path(folder, "libcuda.so.1")
    command = ["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-x", "c", "-", "-o", library]
    subprocess.run(command, input="\n".join(lines), text=True, check=True)
    return {"LD_LIBRARY_PATH": str(folder), "NUMBA_CUDA_DRIVER": str(library)}
