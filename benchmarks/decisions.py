"""The cheapest policy, beside scipy's differential evolution over `solve_ivp`."""

import functools
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import NonlinearConstraint, differential_evolution

import sweep
from benchmarks.timing import best_times, timed

_BEDS, _END, _DRAWS, _PROBABILITY = 400, 730, 5, 0.8
_LEVER = {"value": 0, "min": 0, "max": 1}
_MODEL = {
    "parameters": {"eta": _LEVER, "zeta": _LEVER, "beta": 0.5},
    "flows": {
        "S -> E": "(1 - eta)*beta*S*I/2e6",
        "E -> I": "E/3",
        "I -> C": "0.0006*I",
        "I -> R": "(0.1994 + 0.2*zeta)*I",
        "C -> R": "C/10",
    },
    "initial": {"S": 2e6 - 40, "I": 40},
}


def _rates(_: float, state: np.ndarray, contact: float, zeta: float) -> list[float]:
    S, E, I, C = state.tolist()  # R feeds nothing
    incidence = contact * S * I / 2e6
    return [-incidence, incidence - E / 3, E / 3 - 0.2 * (1 + zeta) * I, 0.0006 * I - C / 10]


def _peak(contact: float, zeta: float) -> float:
    """By LSODA, the fastest of solve_ivp's methods here. A parabola through daily values is quicker than events."""
    days = np.arange(_END + 1)
    load = solve_ivp(_rates, (0, _END), [2e6 - 40, 0, 40, 0], "LSODA", days, args=(contact, zeta), rtol=1e-6).y[3]
    if (top := int(load.argmax())) == _END:
        return float(load[top])
    before, here, after = load[top - 1 : top + 2]
    return float(here - (after - before) ** 2 / (8 * (before - 2 * here + after)))


def _by_scipy(betas: np.ndarray, enough: float) -> float:
    """It is told the answer, and stops as soon as it has a feasible cost of `enough`."""

    @functools.cache  # scipy asks twice for a feasible point
    def load(eta: float, zeta: float) -> float:
        peaks = sorted(_peak((1 - eta) * beta, zeta) for beta in betas.tolist())
        return peaks[int(np.ceil(_PROBABILITY * len(peaks) - 1e-9)) - 1]

    def is_done(intermediate_result: Any) -> bool:
        return bool(intermediate_result.fun <= enough and load(*intermediate_result.x.tolist()) <= _BEDS)

    limit = NonlinearConstraint(lambda x: load(*x.tolist()), -np.inf, _BEDS)
    options = {"constraints": limit, "callback": is_done, "tol": 0, "maxiter": 100, "polish": False, "rng": 0}
    found = differential_evolution(lambda x: x[0] ** 2 + x[1] ** 2, [(0, 1)] * 2, **options)
    return float(found.fun)


def _contest(scenario: dict[str, Any], probability: float | None) -> dict[str, float]:
    """Seconds for each, to costs that agree within 1e-4."""
    question = "eta,zeta", "eta^2 + zeta^2", f"peak_C <= {_BEDS}", probability
    ours = functools.partial(sweep.optimize, scenario, *question, workers=1)
    cost = ours().objective  # which compiles
    betas = sweep.Scenario(**scenario).grid.values.get("beta", np.array([0.5]))
    seconds, theirs = timed(functools.partial(_by_scipy, betas, cost * (1 + 1e-4)))
    assert abs(theirs / cost - 1) < 1e-4, (theirs, cost)
    return {"episweep": best_times({"": ours}, rounds=5)[""], "scipy": seconds}


def decisions() -> dict[str, Any]:
    scenario = {"model": _MODEL, "time": {"end": _END}}
    sample = {"beta": {"dist": "lognormal", "median": 0.5, "sigma": 0.1}, "count": _DRAWS, "method": "lhs"}
    return {"certain": _contest(scenario, None), "sampled": _contest(scenario | {"sample": sample}, _PROBABILITY)}
