"""Simulated outbreaks whose transmission rate changes, with weekly counts of cases and deaths. scipy makes them."""

import numpy as np
from scipy.integrate import solve_ivp

N, REPORTED, SEEDED, FATALITY, DISPERSIONS = 1e7, 0.3, 500.0, 0.01, (40, 25)
MODEL = {
    "infected": ["E", "I"],
    "parameters": {
        "beta": {"value": 0.25, "min": 0},
        "seeded": {"value": 1000, "min": 10, "max": 1e5},
        "fatality": {"value": 0.005, "min": 0.001, "max": 0.05},
        "N": N,
    },
    "definitions": {"cases": f"{REPORTED}*E/3", "deaths": "P/12"},
    "flows": {
        "S -> E": "beta*S*I/N",
        "E -> I": "E/3",
        "I ->": "(1 - fatality)*I/5",
        "I -> P": "fatality*I/5",
        "P ->": "deaths",
    },
    "initial": {"S": "N - 2*seeded", "E": "seeded", "I": "seeded"},
    "disease_free": {"S": "N"},
}
FREE = "beta=0.01:2,seeded,fatality"


def rates(y, beta, fatality):
    """With the running totals of cases and deaths last."""
    S, E, I, P = y[:4]
    incidence = beta * S * I / N
    return [-incidence, incidence - E / 3, E / 3 - I / 5, fatality * I / 5 - P / 12, REPORTED * E / 3, P / 12]


def weekly_means(times, knots, weeks):
    found = solve_ivp(
        lambda t, y: rates(y, np.interp(t, times, knots), FATALITY),
        (0, 7 * weeks),
        [N - 2 * SEEDED, SEEDED, SEEDED, 0, 0, 0],
        "DOP853",
        7.0 * np.arange(weeks + 1),
        rtol=1e-9,
        atol=1e-6,
        max_step=3.5,
    )
    return np.diff(found.y[4:])


def outbreak(seed, count=26, spacing=7, step=0.15):
    """A scenario and the true values. The rate is a random walk, drawn again until the epidemic lasts."""
    random, times = np.random.default_rng(seed), spacing * np.arange(float(count))
    weeks = int(times[-1]) // 7 + 1
    while True:
        knots = 0.3 * np.exp(np.cumsum(random.normal(0, step, count)))
        if (means := weekly_means(times, knots, weeks))[0].min() > 20:
            break
    counts = [random.negative_binomial(k, k / (k + m)).tolist() for k, m in zip(DISPERSIONS, means, strict=True)]
    scenario = {
        "model": MODEL,
        "inputs": {"beta": {"times": times.tolist(), "values": [0.25] * count}},
        "observations": {
            "times": (7.0 * np.arange(1, weeks + 1)).tolist(),
            "values": dict(zip(["weekly_cases", "weekly_deaths"], counts, strict=True)),
            "loss": "negbin",
        },
    }
    truth = {f"beta[{place}]": value for place, value in enumerate(knots.tolist(), 1)}
    return scenario, truth | {"seeded": SEEDED, "fatality": FATALITY}
