"""Models with cycles and chaos, and what mapping them costs."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import sweep
from benchmarks.timing import best_times, timed

# Contact that rises with prevalence gives a fold, a Hopf point and a homoclinic orbit.
CONVEX = {
    "title": "SIR with convex incidence",
    "infected": ["I"],
    "parameters": {"b": 0.4, "v": 40},
    "definitions": {"n": "b*S*I*(1 + v*I)"},
    "equations": {"S": "0.02*(1 - S) - n", "I": "n - 0.22*I", "R": "0.2*I - 0.02*R"},
    "initial": {"S": 0.13, "I": 0.08, "R": 0.79},
    "new_infections": {"I": "n"},
}
MEASLES = {
    "title": "Seasonal measles",
    "time_unit": "year",
    "infected": ["E", "I"],
    "parameters": {"b0": 1800, "b1": 0.2},
    "definitions": {"n": "b0*(1 + b1*cos(2*pi*t))*S*I"},
    "equations": {"S": "0.02*(1 - S) - n", "E": "n - 35.86*E", "I": "35.84*E - 100.02*I"},
    "initial": {"S": 0.06, "E": 0.001, "I": 0.001},
    "new_infections": {"E": "n"},
}
_YEARS = 100


def measles_by_scipy(b0: float, b1: float, years: int, tolerance: float, method: str = "LSODA") -> np.ndarray:
    """E + I at the start of each of the last 32 years, from the equations of the logarithms."""

    def rates(t: float, state: np.ndarray) -> list[float]:
        S, e, i = state.tolist()
        force = b0 * (1 + b1 * math.cos(2 * math.pi * t)) * S
        return [0.02 * (1 - S) - force * math.exp(i), force * math.exp(i - e) - 35.86, 35.84 * math.exp(e - i) - 100.02]

    start, times = [0.06, math.log(1e-3), math.log(1e-3)], np.arange(years - 31, years + 1)
    path = solve_ivp(rates, (0, years), start, method, times, rtol=tolerance, atol=tolerance / 100).y
    return np.exp(path[1:]).sum(axis=0)


def _measles_map() -> dict[str, float]:
    """Scenarios a second. scipy gets one run at 1e-6, where ours are each run at least twice."""
    axes = {"b0": "500:2000:200", "b1": "0:0.3:200"}
    scenario = {"model": MEASLES, "time": {"end": _YEARS}, "outputs": {"long_run": True}}
    sweep.run(scenario, sweep={"b0": "500:2000:3", "b1": "0:0.3:3"})  # compiles
    seconds, result = timed(partial(sweep.run, scenario, sweep=axes, workers=1))
    few = np.random.default_rng(0).uniform([500, 0], [2000, 0.3], (8, 2)).tolist()
    loop = timed(lambda: [measles_by_scipy(*point, _YEARS, 1e-6) for point in few])[0]
    return {"episweep": result.status.size / seconds, "scipy": len(few) / loop}


def _cost_of_long_run(model: dict[str, Any], axes: dict[str, str], end: float) -> float:
    def run(long_run: bool) -> Any:
        outputs = {"trajectories": [], "summaries": ["peak_I", "final_I"], "long_run": long_run}
        return sweep.run({"model": model, "sweep": axes, "time": {"end": end}, "outputs": outputs}, workers=1)

    times = best_times({each: partial(run, each) for each in (True, False)}, rounds=3)
    return times[True] / times[False]


def dynamics() -> dict[str, Any]:
    calls = {
        "one": lambda: sweep.bifurcate(CONVEX, "b", 0.05, 0.6).plot(),
        "two": lambda: sweep.bifurcate(CONVEX, "b", 0.05, 0.6, against="v=0:50").plot(),
    }
    with warnings.catch_warnings(action="ignore"):
        costs = {
            "convex incidence": _cost_of_long_run(CONVEX, {"b": "0.1:0.6:128", "v": "0:50:128"}, 4000),
            "measles without chaos": _cost_of_long_run(MEASLES, {"b0": "500:900:64", "b1": "0.01:0.05:64"}, _YEARS),
        }
        return {"diagrams": best_times(calls, rounds=3), "costs": costs, "map": _measles_map()}
