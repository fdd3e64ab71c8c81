"""Solvers side by side on one core: each at the cheapest setting that meets one error bound."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from benchmarks import adaptive, fixed_step
from benchmarks.problems import AGES, Problem, error
from benchmarks.timing import best_times, timed

BOUND = 1e-6
CHECKED = 64
OURS, WITH_SUMMARIES, C, NUMBA = (
    "episweep RK4",
    "episweep RK4 with summaries and status",
    "C, explicit vectors",
    "numba loop",
)
HEYOKA, DIFFRAX, SCIPY = "heyoka batch", "diffrax under vmap", "scipy solve_ivp"
_STEPS = [round(64 * 2 ** (k / 8)) for k in range(64)]
TOLERANCES = [10 ** (-k / 2) for k in range(8, 32)]
ORDERS = [10.0**-k for k in range(6, 17)]  # heyoka compiles for each tolerance


@dataclass(frozen=True)
class Entry:
    """A contender, with the variants that it may choose from and its settings from cheap to accurate."""

    name: str
    variants: dict[str, Callable[[], Any]]
    settings: Sequence[float]
    sets: int


def entries(problem: Problem) -> list[Entry]:
    share = 8 if problem is AGES else 1

    def variants(build: Callable[..., Any], label: str, *options: Any) -> dict[str, Callable[[], Any]]:
        return {label.format(option): partial(build, problem, option) for option in options}

    return [
        Entry(OURS, variants(fixed_step.episweep, "", True), _STEPS, 2048 // share),
        Entry(WITH_SUMMARIES, variants(fixed_step.episweep, "", False), _STEPS, 2048 // share),
        Entry(
            C,
            variants(fixed_step.explicit_c, "{} at a time", *((1, 2) if share > 1 else (1, 2, 4))),
            _STEPS,
            2048 // share,
        ),
        Entry(NUMBA, {"": partial(fixed_step.plain_numba, problem)}, _STEPS, 1024 // share),
        Entry(
            "JAX RK4",
            variants(fixed_step.jax_rk4, "batches of {}", *((256,) if share > 1 else (512, 2048))),
            _STEPS,
            2048 // share,
        ),
        Entry(HEYOKA, variants(adaptive.heyoka_batch, "{} lanes", 8, 16), ORDERS, 2048 // share),
        Entry(DIFFRAX, variants(adaptive.diffrax_vmap, "{}", "Tsit5", "Dopri8"), TOLERANCES, 128),
        Entry(SCIPY, variants(adaptive.scipy_loop, "{}", "RK45", "DOP853", "LSODA"), TOLERANCES, 8),
    ]


def race(problem: Problem, contenders: list[Entry]) -> list[dict[str, Any]]:
    """A row for each variant. The error is that of the final states of the first sets."""
    random = np.random.default_rng(0)
    a, b = (random.uniform(*ends, 2048) for ends in problem.ranges.values())
    reference = np.stack([problem.reference(*pair) for pair in zip(a[:CHECKED], b[:CHECKED], strict=True)], axis=1)
    rows, calls = [], {}
    for entry in contenders:
        for variant, build in entry.variants.items():
            print(problem.name, entry.name, variant, file=sys.stderr)
            built, solve = timed(build)

            def miss(setting: float, solve: Any = solve) -> float:
                values = solve(a[:CHECKED], b[:CHECKED], setting)
                with np.errstate(all="ignore"):
                    return error(values[..., None], reference)

            place, misses, start_up = cheapest(miss, entry.settings)
            run = partial(solve, a[: entry.sets], b[: entry.sets])
            tried = {k: partial(run, entry.settings[k]) for k in misses}
            rates = {k: entry.sets / seconds for k, seconds in best_times(tried, 3).items()}
            calls[len(rows)] = partial(run, entry.settings[place])
            row = {"name": entry.name, "variant": variant, "setting": entry.settings[place], "error": misses[place]}
            curve = [[misses[k], rates[k]] for k in sorted(misses)]
            rows.append(row | {"sets": entry.sets, "start_up": built + start_up, "curve": curve})
    for place, seconds in best_times(calls).items():
        rows[place]["rate"] = rows[place]["sets"] / seconds
    return rows


def cheapest(miss: Callable[[float], float], settings: Sequence[float]) -> tuple[int, dict[int, float], float]:
    """By bisection: the first setting within the bound, the error at each one tried, and the start-up time."""
    low, high, misses = -1, len(settings) - 1, {}
    first = (low + high) // 2
    start_up = max(timed(partial(miss, settings[first]))[0] - timed(partial(miss, settings[first]))[0], 0)
    while high - low > 1:
        middle = (low + high) // 2
        misses[middle] = miss(settings[middle])
        low, high = (low, middle) if misses[middle] <= BOUND else (middle, high)
    return high, misses | {high: misses.get(high) or miss(settings[high])}, start_up


def best(rows: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Each contender's fastest variant, of those that meet the bound if any does."""
    ranked = sorted(rows, key=lambda row: (row["error"] <= BOUND, row["rate"]))
    return {row["name"]: row for row in rows} | {row["name"]: row for row in ranked}
