"""SIR with a swept latent period and rate, beside jitcdde. Ours is timed over all of `sweep.run`."""

import contextlib
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import sweep
from benchmarks.random_runs import peak_memory
from benchmarks.timing import best_times

GAMMA, PEOPLE, FIRST, END, BOUND = 0.1, 1e6, 10, 200, 1e-6
_RANGES = {"beta": (0.2, 0.5), "tau": (2, 10)}
_SIDE, _CHECKED_SIDE = 400, 4
MODEL = {
    "parameters": {"beta": 0.3, "tau": 5},
    "definitions": {"incidence": f"beta*S*I/{PEOPLE}"},
    "equations": {"S": "-incidence", "I": f"incidence(t - tau) - {GAMMA}*I"},
    "initial": {"S": PEOPLE - FIRST, "I": FIRST},
}


def _ours(side: int) -> np.ndarray:
    axes = {name: np.linspace(*ends, side) for name, ends in _RANGES.items()}
    outputs = {"trajectories": [], "summaries": ["final_S", "final_I"]}
    found = sweep.run({"model": MODEL, "sweep": axes, "time": {"end": END}, "outputs": outputs}, workers=1)
    return np.stack([found["final_S"], found["final_I"]], axis=-1)


def _jitcdde() -> Callable[[float], np.ndarray]:
    """Compiled once, with the rate and the delay as its control parameters."""
    import symengine
    from jitcdde import jitcdde, t, y

    beta, tau = symengine.symbols("beta tau")
    rates = [-beta * y(0) * y(1) / PEOPLE, beta * y(0, t - tau) * y(1, t - tau) / PEOPLE - GAMMA * y(1)]
    solver = jitcdde(rates, control_pars=[beta, tau], max_delay=_RANGES["tau"][1], verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # or its build would find our packages
        solver.compile_C(simplify=False)

    def final(values: tuple[float, float], tolerance: float) -> np.ndarray:
        solver.purge_past()
        solver.constant_past([PEOPLE - FIRST, FIRST], time=0)
        solver.set_parameters(*values)
        solver.set_integration_parameters(atol=tolerance, rtol=tolerance, min_step=1e-14)
        solver.adjust_diff(1e-7)
        return np.asarray(solver.integrate(END))

    def finals(tolerance: float) -> np.ndarray:
        betas, taus = (np.linspace(*ends, _CHECKED_SIDE) for ends in _RANGES.values())
        with warnings.catch_warnings(action="ignore"):
            return np.array([[final((each, delay), tolerance) for delay in taus] for each in betas])

    return finals


def delays() -> dict[str, Any]:
    peer = _jitcdde()
    reference = peer(1e-13)

    def error(found: np.ndarray) -> float:
        return float((np.abs(found - reference) / (np.abs(reference) + 1)).max())

    tolerance = next(x for x in 10 ** -np.arange(5, 13, 0.25) if error(peer(x)) <= BOUND)
    apart = (_SIDE - 1) // (_CHECKED_SIDE - 1)
    seconds = best_times({"episweep": lambda: _ours(_SIDE), "jitcdde": lambda: peer(tolerance)}, rounds=4)
    cycling = {"parameters": {"tau": 2}, "equations": {"y": "y*(1 - y(t - tau))"}, "initial": {"y": 0.5}}
    return {
        "episweep": _SIDE**2 / seconds["episweep"],
        "jitcdde": _CHECKED_SIDE**2 / seconds["jitcdde"],
        "error": error(_ours(_SIDE)[::apart, ::apart]),
        "memory": [peak_memory(cycling, "--sweep", "tau=0.5:1.5:64", "--end", end) for end in (10**3, 10**5)],
    }
