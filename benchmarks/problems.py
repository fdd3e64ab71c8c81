"""The benchmark problems, each as an episweep model and as plain arithmetic that peers and tests share.

A `rates` function takes the time, the states and the two swept values, and uses only operators and the `cos` it is
given, so it runs on floats, NumPy and JAX arrays, heyoka's expressions and the C printer's alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import sweep

END = 365
GROUPS = 16
CONTACT = np.random.default_rng(16).uniform(0.2, 1.8, (GROUPS, GROUPS)).round(3).tolist()
GROUP_SIZE = 1e6


@dataclass(frozen=True)
class Problem:
    name: str
    model: Any
    ranges: dict[str, tuple[float, float]]
    start: tuple[float, ...]
    rates: Callable[..., Any]
    end: float = END
    is_stiff: bool = False

    def scenario(self, rows: int, columns: int, **tables: Any) -> dict[str, Any]:
        sides = zip(self.ranges.items(), (rows, columns), strict=True)
        axes = {name: {"from": low, "to": high, "count": count} for (name, (low, high)), count in sides}
        return {"model": self.model, "sweep": axes, "time": {"end": self.end}, "outputs": {"trajectories": []}} | tables

    @property
    def infected(self) -> list[int]:
        """The rows whose peaks a run gives by default."""
        model = sweep.Model.load(self.model)
        return [list(model.equations).index(name) for name in model.infected]

    def peaks(self, a: float, b: float) -> np.ndarray:
        def rates(t: float, y: Any) -> Any:
            return self.rates(t, y, a, b, math.cos)

        events = [lambda t, y, row=row: rates(t, y)[row] for row in self.infected]
        found = solve_ivp(rates, (0, self.end), self.start, "DOP853", events=events, rtol=1e-13, atol=1e-18)
        turns = (np.reshape(states, (-1, len(self.start))) for states in found.y_events)
        return np.array([max(*found.y[row], *at[:, row]) for row, at in zip(self.infected, turns, strict=True)])

    def reference(self, a: float, b: float, times: Any = None) -> np.ndarray:
        """The states, a row each, by scipy near rounding."""
        times = (self.end,) if times is None else times
        return tight(lambda t, y: self.rates(t, y, a, b, math.cos), self.start, times, is_stiff=self.is_stiff)


def tight(rates: Callable[..., Any], start: Any, times: Any, begin: float = 0, is_stiff: bool = False) -> np.ndarray:
    method = "LSODA" if is_stiff else "DOP853"
    return solve_ivp(rates, (begin, times[-1]), start, method, times, rtol=1e-13, atol=1e-18).y


def error(values: np.ndarray, reference: np.ndarray) -> float:
    return float(np.max(np.abs(values - reference) / (np.abs(reference) + 1)))


def seihcrd_open(t, y, eta, zeta, cos):
    S, E, I, H, C, R = y[0], y[1], y[2], y[3], y[4], y[5]
    N = S + E + I + H + C + R
    new = (1 - eta) * (0.15 * I + 0.09 * H + 0.009 * C) / N * S
    return (
        0.00625 * N - new - 0.00625 * S,
        new - (0.37 + 0.00625) * E,
        (1 - zeta) * 0.37 * E - (0.13 + 0.05 + 0.0004 + 0.00625) * I,
        0.13 * I + zeta * 0.37 * E + 0.037 * C - (0.064 + 0.0035 + 0.0003 + 0.00625) * H,
        0.0035 * H - (0.037 + 0.0002 + 0.00625) * C,
        0.05 * I + 0.064 * H - 0.00625 * R,
        0.0004 * I + 0.0003 * H + 0.0002 * C,
    )


def sir(t, y, beta, gamma, cos):
    new = beta * 1e-6 * y[0] * y[1]
    return -new, new - gamma * y[1], gamma * y[1]


def seasonal(t, y, beta, amplitude, cos):
    S, E, I, R = y[0], y[1], y[2], y[3]
    new = beta * 1e-6 * (1 + amplitude * cos(2 * math.pi / 365 * t)) * S * I
    return 0.005 * R - new, new - 0.2 * E, 0.2 * E - 0.1 * I, 0.1 * I - 0.005 * R


def ages(t, y, beta, gamma, cos):
    S, E, I = (y[k * GROUPS : (k + 1) * GROUPS] for k in range(3))
    new = [beta / (GROUPS * GROUP_SIZE) * S[i] * sum(c * I[j] for j, c in enumerate(CONTACT[i])) for i in range(GROUPS)]
    return (
        *(-flow for flow in new),
        *(new[i] - 0.2 * E[i] for i in range(GROUPS)),
        *(0.2 * E[i] - gamma * I[i] for i in range(GROUPS)),
        *(gamma * I[i] for i in range(GROUPS)),
    )


def robertson(t, y, slow, fast, cos):
    decay, back, forward = slow * y[0], 1e4 * y[1] * y[2], fast * y[1] * y[1]
    return back - decay, decay - back - forward, forward


def hiv(t, y, infectivity, clearance, cos):
    new = infectivity * y[0] * y[2]
    return 1e4 - 0.01 * y[0] - new, new - y[1], 3000 * y[1] - clearance * y[2]


def wary(t, y, beta, caution, cos):
    new = beta * math.exp(-caution * y[1] / 1e6) * y[0] * (max(y[1], 0) / 1e6) ** 0.97
    return -new, new - 0.1 * y[1], 0.1 * y[1]


def _age_model() -> dict[str, Any]:
    groups = range(GROUPS)
    flows = {"S": "-new{0}", "E": "new{0} - sigma*E{0}", "I": "sigma*E{0} - gamma*I{0}", "R": "gamma*I{0}"}
    contacts = {f"c{i}_{j}": CONTACT[i][j] for i in groups for j in groups}
    return {
        "title": "SEIR in 16 age groups",
        "infected": [f"{kind}{i}" for kind in "EI" for i in groups],
        "parameters": {"beta": 0.3, "sigma": 0.2, "gamma": 0.1, "n": GROUP_SIZE, **contacts},
        "definitions": {
            f"new{i}": f"beta*S{i}*({' + '.join(f'c{i}_{j}*I{j}' for j in groups)})/({GROUPS}*n)" for i in groups
        },
        "equations": {f"{kind}{i}": flow.format(i) for kind, flow in flows.items() for i in groups},
        "initial": {f"{kind}{i}": value for kind, value in (("S", "n - 10"), ("I", 10)) for i in groups},
        "new_infections": {f"E{i}": f"new{i}" for i in groups},
        "disease_free": {f"S{i}": "n" for i in groups},
    }


_SEASONAL_MODEL = {
    "title": "Seasonally forced SEIR",
    "infected": ["E", "I"],
    "parameters": {"beta": 0.3, "amplitude": 0.2, "sigma": 0.2, "gamma": 0.1, "w": 0.005, "N": 1e6},
    "definitions": {"new": "beta*(1 + amplitude*cos(2*pi*t/365))*S*I/N"},
    "equations": {"S": "w*R - new", "E": "new - sigma*E", "I": "sigma*E - gamma*I", "R": "gamma*I - w*R"},
    "initial": {"S": "N - 10", "I": 10},
}

SEIHCRD = Problem(
    "SEIHCRD",
    "seihcrd-open",
    {"eta": (0, 0.9), "zeta": (0, 1)},
    (2.7e8, 79585.0, 24836.0, 78927.0, 6274.0, 9874.0, 504.0),
    seihcrd_open,
)
SIR = Problem("SIR", "sir", {"beta": (0.1, 0.5), "gamma": (0.05, 0.2)}, (999990.0, 10.0, 0.0), sir)
SEASONAL = Problem(
    "Seasonal SEIR", _SEASONAL_MODEL, {"beta": (0.15, 0.5), "amplitude": (0, 0.4)}, (999990.0, 0.0, 10.0, 0.0), seasonal
)
AGES = Problem(
    "64-equation age model",
    _age_model(),
    {"beta": (0.15, 0.5), "gamma": (0.05, 0.2)},
    tuple(np.repeat([GROUP_SIZE - 10, 0, 10, 0], GROUPS).tolist()),
    ages,
)
PROBLEMS = (SEIHCRD, SIR, SEASONAL, AGES)

_ROBERTSON_MODEL = {
    "title": "Robertson's reactions",
    "parameters": {"slow": 0.04, "fast": 3e7},
    "equations": {"A": "1e4*B*C - slow*A", "B": "slow*A - 1e4*B*C - fast*B^2", "C": "fast*B^2"},
    "initial": {"A": 1},
}
_HIV_MODEL = {
    "title": "HIV in one host",
    "parameters": {"infectivity": 2.4e-8, "clearance": 23},
    "definitions": {"new": "infectivity*T*V"},
    "equations": {"T": "1e4 - 0.01*T - new", "I": "new - I", "V": "3000*I - clearance*V"},
    "initial": {"T": 1e6, "V": 1e-3},
}
_WARY_MODEL = {
    "title": "SIR in which people grow wary, and mix imperfectly",
    "parameters": {"beta": 0.3, "caution": 10, "gamma": 0.1, "N": 1e6},
    "definitions": {"new": "beta*exp(-caution*I/N)*S*(I/N)^0.97"},
    "equations": {"S": "-new", "I": "new - gamma*I", "R": "gamma*I"},
    "initial": {"S": "N - 10", "I": 10},
}
ROBERTSON = Problem(
    "Robertson", _ROBERTSON_MODEL, {"slow": (0.02, 0.08), "fast": (1.5e7, 6e7)}, (1.0, 0.0, 0.0), robertson, 4e5, True
)
HIV = Problem(
    "HIV", _HIV_MODEL, {"infectivity": (1.5e-8, 4e-8), "clearance": (15, 30)}, (1e6, 0.0, 1e-3), hiv, 1000, True
)
WARY = Problem("SIR with exp and a power", _WARY_MODEL, {"beta": (0.15, 0.5), "caution": (0, 30)}, SIR.start, wary)
