"""The adaptive contenders. Each gives `solve(a, b, tolerance)` with a row for each state."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.problems import CONTACT, END, GROUP_SIZE, GROUPS, Problem, ages

Solve = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


def _on_arrays(problem: Problem, library):
    """The rates as one array. For the age model, a matrix product, which is how array libraries are best used."""
    if problem.rates is not ages:
        cos = math.cos if library is np else library.cos
        return lambda t, y, a, b: library.array(problem.rates(t, y.tolist() if library is np else y, a, b, cos))
    contact = library.array(CONTACT) / (GROUPS * GROUP_SIZE)

    def rates(t, y, beta, gamma):
        S, E, I, _ = y.reshape(4, GROUPS)
        new = beta * S * (contact @ I)
        return library.concatenate([-new, new - 0.2 * E, 0.2 * E - gamma * I, gamma * I])

    return rates


def scipy_loop(problem: Problem, method: str) -> Solve:
    rates = _on_arrays(problem, np)

    def solve(a: np.ndarray, b: np.ndarray, tolerance: float) -> np.ndarray:
        options = {"method": method, "rtol": tolerance, "atol": tolerance}
        pairs = zip(a.tolist(), b.tolist(), strict=True)
        return np.transpose(
            [solve_ivp(rates, (0, END), problem.start, args=pair, **options).y[:, -1] for pair in pairs]
        )

    return solve


def diffrax_vmap(problem: Problem, method: str) -> Solve:
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    rates = _on_arrays(problem, jnp)
    term, solver = diffrax.ODETerm(lambda t, y, args: rates(t, y, *args)), getattr(diffrax, method)()

    def one(a, b, tolerance):
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        start = jnp.array(problem.start)
        options = {"stepsize_controller": controller, "adjoint": diffrax.ForwardMode(), "throw": False}
        return diffrax.diffeqsolve(term, solver, 0, END, None, start, (a, b), **options).ys[0]

    batched = jax.jit(jax.vmap(one, (0, 0, None), 1))
    return lambda a, b, tolerance: np.hstack(
        [batched(a[k : k + 64], b[k : k + 64], tolerance) for k in range(0, len(a), 64)]
    )


def heyoka_batch(problem: Problem, lanes: int, daily: bool = False) -> Solve:
    import heyoka as hy

    size = len(problem.start)
    states = hy.make_vars(*(f"y{k}" for k in range(size)))
    system = list(zip(states, problem.rates(hy.time, states, hy.par[0], hy.par[1], hy.cos), strict=True))
    start, days = (np.repeat(np.array(x, float)[:, None], lanes, axis=1) for x in (problem.start, range(END + 1)))

    @cache
    def integrator(tolerance: float):
        return hy.taylor_adaptive_batch(system, start, tol=tolerance, fast_math=True, compact_mode=size > 16)

    def solve(a: np.ndarray, b: np.ndarray, tolerance: float) -> np.ndarray:
        taylor, results = integrator(tolerance), np.empty((END + 1, size, len(a)) if daily else (size, len(a)))
        state, parameters = taylor.state, taylor.pars
        for first in range(0, len(a), lanes):
            batch = slice(first, first + lanes)
            state[:], parameters[0], parameters[1] = start, a[batch], b[batch]
            taylor.set_time(0.0)
            if daily:
                results[..., batch] = taylor.propagate_grid(days)[1]
            else:
                taylor.propagate_until(float(END))
                results[:, batch] = state
        return results.transpose(1, 2, 0) if daily else results

    return solve
