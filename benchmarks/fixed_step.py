"""The RK4 contenders. Each is built once for a problem, and gives `solve(a, b, steps)` with a row for each state."""

import ctypes
import dataclasses
import math
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import sweep
from benchmarks.problems import END, Problem
from kernels.backends.cpu.integrator import CpuIntegrator
from scenarios.scenario.grid import Points
from sweep.integration.solver import Solver

Solve = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


def episweep(problem: Problem, bare: bool = True, precision: str = "float64") -> Solve:
    """The RK4 kernel alone: bare, or with the default summaries and the checks behind `status`."""
    outputs = {"trajectories": [], "summaries": [] if bare else None}
    scenario = problem.scenario(2, 2, outputs=outputs, time={"end": END, "precision": precision})
    solver = Solver(sweep.Scenario(**scenario))
    kernel = CpuIntegrator(
        dataclasses.replace(solver.system, estimates_error=False, nonnegative=()) if bare else solver.system
    )

    def solve(a: np.ndarray, b: np.ndarray, steps: int) -> np.ndarray:
        solution = kernel(solver.problem.fixed, Points([a, b], [1, 1], len(a)), solver.problem.schedule(END / steps))
        return solution.states

    return solve


class _Printed:
    """A value whose arithmetic is recorded as statements that are valid in both C and Python."""

    def __init__(self, text: str, lines: list[str]) -> None:
        self.text, self.lines = text, lines

    def __repr__(self) -> str:
        return self.text

    def record(self, form: str, other: Any = None) -> "_Printed":
        self.lines.append(f"x{len(self.lines)} = {form.format(self, other)}")
        return _Printed(f"x{len(self.lines) - 1}", self.lines)

    def __neg__(self) -> "_Printed":
        return self.record("-{0}")


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
    for _side, _form in {"": f"{{0}} {_sign} {{1}}", "r": f"{{1}} {_sign} {{0}}"}.items():
        setattr(_Printed, f"__{_side}{_name}__", lambda self, other, form=_form: self.record(form, other))


def statements(problem: Problem) -> tuple[list[str], list[str]]:
    lines: list[str] = []
    states = [_Printed(f"y[{k}]", lines) for k in range(len(problem.start))]
    t, a, b = (_Printed(name, lines) for name in "tab")
    rates = problem.rates(t, states, a, b, lambda angle: angle.record("cos({0})"))
    return [line.replace("= 0 + ", "= ") for line in lines], [
        f"k[{place}] = {rate}" for place, rate in enumerate(rates)
    ]


def plain_numba(problem: Problem) -> Solve:
    """One parameter set at a time, as a modeller would write it."""
    import numba

    jit, names = numba.njit(fastmath={"contract"}, error_model="numpy"), {"cos": math.cos}
    exec("\n    ".join(["def rates(t, y, a, b, k):", *(line for part in statements(problem) for line in part)]), names)
    rates, start, size = jit(names["rates"]), np.array(problem.start), len(problem.start)

    @jit
    def solve(a, b, steps):
        finals, h = np.empty((size, len(a))), END / steps
        y, z, k1, k2, k3, k4 = (
            np.empty(size),
            np.empty(size),
            np.empty(size),
            np.empty(size),
            np.empty(size),
            np.empty(size),
        )
        for point in range(len(a)):
            for i in range(size):
                y[i] = start[i]
            for step in range(steps):
                rates(step * h, y, a[point], b[point], k1)
                for i in range(size):
                    z[i] = y[i] + h / 2 * k1[i]
                rates(step * h + h / 2, z, a[point], b[point], k2)
                for i in range(size):
                    z[i] = y[i] + h / 2 * k2[i]
                rates(step * h + h / 2, z, a[point], b[point], k3)
                for i in range(size):
                    z[i] = y[i] + h * k3[i]
                rates(step * h + h, z, a[point], b[point], k4)
                for i in range(size):
                    y[i] += h / 6 * (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i])
            for i in range(size):
                finals[i, point] = y[i]
        return finals

    return solve


_C = """
#include <math.h>
#if defined(__AVX512F__)
#define W 8
#elif defined(__AVX__)
#define W 4
#else
#define W 2
#endif
typedef double vec __attribute__((vector_size(8 * W), aligned(8)));
#define EACH _Pragma("GCC unroll 64") for (int i = 0; i < N; i++)
#define CHAINS _Pragma("GCC unroll 8") for (int u = 0; u < U; u++)
static inline __attribute__((always_inline)) void rates(double t, const vec *y, vec a, vec b, vec *k) { RATES }
#define STAGE(from, time, update) CHAINS { vec k[N]; rates(time, from[u], a[u], b[u], k); EACH { update; } }
void solve(const vec *as, const vec *bs, const double *start, long count, long steps, double h, vec *finals) {
    for (long first = 0; first < count / W; first += U) {
        vec a[U], b[U], y[U][N], z[U][N], sum[U][N];
        CHAINS { a[u] = as[first + u]; b[u] = bs[first + u]; EACH y[u][i] = start[i] + (vec){0}; }
        for (long step = 0; step < steps; step++) {
            double t = step * h;
            STAGE(y, t, sum[u][i] = k[i]; z[u][i] = y[u][i] + h / 2 * k[i])
            STAGE(z, t + h / 2, sum[u][i] += 2 * k[i]; z[u][i] = y[u][i] + h / 2 * k[i])
            STAGE(z, t + h / 2, sum[u][i] += 2 * k[i]; z[u][i] = y[u][i] + h * k[i])
            STAGE(z, t + h, y[u][i] += h / 6 * (sum[u][i] + k[i]))
        }
        CHAINS EACH finals[i * (count / W) + first + u] = y[u][i];
    }
}
"""


def explicit_c(problem: Problem, chains: int) -> Solve:
    """Full-width vectors, `chains` of them at a time, with the fixed parameters folded in as constants."""
    lines, stores = statements(problem)
    body = "".join(f"{line};" for line in (*(f"__auto_type {line}" for line in lines), *stores))
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "rk4.so")
        flags = [
            "-O3",
            "-march=native",
            "-ffp-contract=fast",
            "-fno-math-errno",
            f"-DN={len(problem.start)}",
            f"-DU={chains}",
        ]
        command = ["cc", *flags, "-shared", "-fPIC", "-x", "c", "-", "-o", library, "-lm"]
        subprocess.run(command, input=_C.replace("RATES", body), text=True, check=True)
        function = ctypes.CDLL(str(library)).solve
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    function.argtypes = [array, array, array, ctypes.c_long, ctypes.c_long, ctypes.c_double, array]

    def solve(a: np.ndarray, b: np.ndarray, steps: int) -> np.ndarray:
        finals = np.empty((len(problem.start), len(a)))
        function(a, b, np.array(problem.start), len(a), steps, END / steps, finals)
        return finals

    return solve


def jax_rk4(problem: Problem, batch: int) -> Solve:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def integrate(a, b, steps):
        h = END / steps

        def step(count, y):
            def rates(reach, derivatives):
                return problem.rates(
                    count * h + reach, [x + reach * k for x, k in zip(y, derivatives, strict=True)], a, b, jnp.cos
                )

            k1 = problem.rates(count * h, y, a, b, jnp.cos)
            k2 = rates(h / 2, k1)
            k3 = rates(h / 2, k2)
            return [
                x + h / 6 * (p + 2 * q + 2 * r + s) for x, p, q, r, s in zip(y, k1, k2, k3, rates(h, k3), strict=True)
            ]

        return jnp.stack(jax.lax.fori_loop(0, steps, step, [jnp.full_like(a, x) for x in problem.start]))

    return lambda a, b, steps: np.hstack(
        [integrate(a[k : k + batch], b[k : k + batch], steps) for k in range(0, len(a), batch)]
    )
