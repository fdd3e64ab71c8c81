"""The adaptive contenders. Each gives `solve(a, b, tolerance)` with a row for each state."""

import math
import re
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.fixed_step import statements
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
            [solve_ivp(rates, (0, problem.end), problem.start, args=pair, **options).y[:, -1] for pair in pairs]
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


def heyoka_batch(problem: Problem, lanes: int, outputs: str = "finals") -> Solve:
    """For "peaks", their rows follow the states'. They are found by heyoka's own detection of events."""
    import heyoka as hy

    size, watched = len(problem.start), problem.infected if outputs == "peaks" else []
    states = hy.make_vars(*(f"y{k}" for k in range(size)))
    rates = problem.rates(hy.time, states, hy.par[0], hy.par[1], hy.cos)
    start, days = (np.repeat(np.array(x, float)[:, None], lanes, axis=1) for x in (problem.start, range(END + 1)))
    peaks = np.empty((size, lanes))

    def maximum_of(row: int):
        def note(taylor, time, sign, lane):
            peaks[row, lane] = max(peaks[row, lane], taylor.update_d_output(time)[row, lane])

        return hy.nt_event_batch(rates[row], note, direction=hy.event_direction.negative)

    @cache
    def integrator(tolerance: float):
        options = {"fast_math": True, "compact_mode": size > 16, "nt_events": list(map(maximum_of, watched))}
        return hy.taylor_adaptive_batch(list(zip(states, rates, strict=True)), start, tol=tolerance, **options)

    def solve(a: np.ndarray, b: np.ndarray, tolerance: float) -> np.ndarray:
        taylor = integrator(tolerance)
        results = np.empty((END + 1, size, len(a)) if outputs == "daily" else (size + len(watched), len(a)))
        state, parameters = taylor.state, taylor.pars
        for first in range(0, len(a), lanes):
            batch = slice(first, first + lanes)
            state[:], parameters[0], parameters[1] = start, a[batch], b[batch]
            taylor.set_time(0.0)
            if outputs == "daily":
                results[..., batch] = taylor.propagate_grid(days)[1]
                continue
            if watched:
                peaks[:] = start
            taylor.propagate_until(float(END))
            results[:size, batch] = state
            if watched:
                results[size:, batch] = np.maximum(peaks, state)[watched]
        return results.transpose(1, 2, 0) if outputs == "daily" else results

    return solve


def numba_lsoda(problem: Problem) -> Solve:
    import numba
    from numbalsoda import lsoda, lsoda_sig

    names: dict = {}
    lines = ["def rates(t, y, k, p):", "a, b = p[0], p[1]", *(line for part in statements(problem) for line in part)]
    exec("\n    ".join(lines), names)
    rates = numba.cfunc(lsoda_sig)(names["rates"])
    start, times = np.array(problem.start), np.array([0.0, problem.end])

    @numba.njit
    def loop(address, a, b, tolerance):
        finals = np.empty((len(start), len(a)))
        for k in range(len(a)):
            values = np.array([a[k], b[k]])
            finals[:, k] = lsoda(address, start.copy(), times.copy(), values, tolerance, tolerance, 10**6)[0][-1]
        return finals

    return lambda a, b, tolerance: loop(rates.address, a, b, tolerance)


def roadrunner_cvode(problem: Problem) -> Solve:
    import roadrunner

    runner, size = roadrunner.RoadRunner(), len(problem.start)
    lines, stores = ([re.sub(r"\[(\d+)\]", r"\1", line).split(" = ") for line in part] for part in statements(problem))
    for name in ("a", "b", *(name for name, _ in lines), *(f"y{k}" for k in range(size))):
        runner.addParameter(name, 0.0, False)
    for name, formula in lines:
        runner.addAssignmentRule(name, formula, False)
    for k, (_, formula) in enumerate(stores):
        runner.addRateRule(f"y{k}", formula, k == size - 1)
    runner.integrator.maximum_num_steps = 10**6

    def solve(a: np.ndarray, b: np.ndarray, tolerance: float) -> np.ndarray:
        runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = tolerance
        finals, model = np.empty((size, len(a))), runner.model
        for k, pair in enumerate(zip(a.tolist(), b.tolist(), strict=True)):
            model["a"], model["b"] = pair
            for row, value in enumerate(problem.start):
                model[f"y{row}"] = value
            try:
                runner.oneStep(0, problem.end)
            except RuntimeError:  # at too loose a tolerance
                return np.full_like(finals, np.inf)
            finals[:, k] = [model[f"y{row}"] for row in range(size)]
        return finals

    return solve
