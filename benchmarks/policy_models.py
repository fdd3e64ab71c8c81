"""Models with groups, as episweep files and as plain arithmetic for the peers."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.problems import AGES, CONTACT, GROUP_SIZE, GROUPS, Problem

GROUPED_AGES = Problem(
    "64-equation age model, with groups",
    {
        "groups": {"age": GROUPS},
        "infected": ["E", "I"],
        "parameters": {"beta": 0.3, "sigma": 0.2, "gamma": 0.1, "n": GROUP_SIZE, "c[age, age]": CONTACT},
        "flows": {
            "S[age] -> E[age]": f"beta*S[age]*sum(c[age, b]*I[b] for b in age)/({GROUPS}*n)",
            "E[age] -> I[age]": "sigma*E[age]",
            "I[age] -> R[age]": "gamma*I[age]",
        },
        "initial": {"S[age]": "n - 10", "I[age]": 10},
        "disease_free": {"S[age]": "n"},
    },
    AGES.ranges,
    AGES.start,
    AGES.rates,
)

SHARES, RISK = (0.5, 0.3, 0.2), (1, 0.6, 0.2)  # of each vaccine state


def contacts(ages: int, is_dense: bool = True) -> np.ndarray:
    """Dense, or only between neighbouring ages."""
    matrix = np.random.default_rng(ages).uniform(0.2, 1.8, (ages, ages)) / ages
    near = np.abs(np.subtract.outer(range(ages), range(ages))) <= 1
    return (matrix if is_dense else matrix * near * ages / 3).round(4)


def severity(ages: int) -> np.ndarray:
    return np.geomspace(0.005, 0.3, ages).round(4)


def policy_model(ages: int, is_dense: bool = True) -> dict[str, Any]:
    """Ages by three vaccine states by eight compartments."""
    moves = {
        "S E": "(1 - eta)*risk[dose]*force[age]",
        "E A": "0.1",
        "E I": "0.15",
        "A R": "0.2",
        "I H": "0.2*severe[age]",
        "I R": "0.2*(1 - severe[age])",
        "H C": "0.03",
        "H R": "0.1",
        "C R": "0.06",
        "C D": "0.04",
    }
    flows = {f"{a}[age, dose] -> {b}[age, dose]": f"{rate}*{a}[age, dose]" for (a, _, b), rate in moves.items()}
    near = "" if is_dense else " if abs(age - b) <= 1"
    return {
        "title": f"{ages} ages by 3 vaccine states by 8 compartments",
        "groups": {"age": ages, "dose": 3},
        "infected": ["E", "A", "I"],
        "parameters": {"beta": 0.8, "eta": 0, "n": GROUP_SIZE, "share[dose]": SHARES, "risk[dose]": RISK}
        | {"severe[age]": severity(ages), "c[age, age]": contacts(ages, is_dense)},
        "definitions": {
            "load[age]": "sum(I[age, dose] + 0.5*A[age, dose])/n",
            "force[age]": f"beta*sum(c[age, b]*load[b] for b in age{near})",
        },
        "flows": flows,
        "initial": {"S[age, dose]": "share[dose]*n - 10", "I[age, dose]": 10},
        "disease_free": {"S[age, dose]": "share[dose]*n"},
    }


def _rates(contact: list[list[float]], severe: list[float], t, y, beta, eta, cos):
    """In the order of the model's compartments: S, E, A, I, R, H, C, D."""
    cells = 3 * len(severe)
    S, E, A, I, _, H, C, _ = (y[k * cells : (k + 1) * cells] for k in range(8))
    load = [sum(I[k] + 0.5 * A[k] for k in range(3 * a, 3 * a + 3)) for a in range(len(severe))]
    force = [beta * (1 - eta) / GROUP_SIZE * sum(c * x for c, x in zip(row, load, strict=True)) for row in contact]
    new = [RISK[k % 3] * force[k // 3] * S[k] for k in range(cells)]
    admitted = [0.2 * severe[k // 3] * I[k] for k in range(cells)]
    each = range(cells)
    return (
        *(-new[k] for k in each),
        *(new[k] - 0.25 * E[k] for k in each),
        *(0.1 * E[k] - 0.2 * A[k] for k in each),
        *(0.15 * E[k] - 0.2 * I[k] for k in each),
        *(0.2 * (A[k] + I[k]) - admitted[k] + 0.1 * H[k] + 0.06 * C[k] for k in each),
        *(admitted[k] - 0.13 * H[k] for k in each),
        *(0.03 * H[k] - 0.1 * C[k] for k in each),
        *(0.04 * C[k] for k in each),
    )


def _start(ages: int) -> tuple[float, ...]:
    cells = 3 * ages
    return (
        *np.tile(np.array(SHARES) * GROUP_SIZE - 10, ages).tolist(),
        *[0.0] * 2 * cells,
        *[10.0] * cells,
        *[0.0] * 4 * cells,
    )


POLICY = Problem(
    "384-equation policy model",
    policy_model(GROUPS),
    {"beta": (0.5, 1.2), "eta": (0, 0.6)},
    _start(GROUPS),
    partial(_rates, contacts(GROUPS).tolist(), severity(GROUPS).tolist()),
)


def reduced_radii(beta: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """R0 of POLICY by LAPACK, from the next-generation matrix reduced by hand to one row for each age."""
    infectious_time = (0.15 + 0.5 * 0.1) / 0.25 / 0.2
    matrix = infectious_time * np.dot(SHARES, RISK) * contacts(GROUPS)
    return np.abs(np.linalg.eigvals((beta * (1 - eta))[:, None, None] * matrix)).max(axis=1)
