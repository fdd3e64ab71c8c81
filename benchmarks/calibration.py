"""Fitting: the sampler's speed and honesty, and reading a large table."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sweep
from benchmarks.problems import SIR
from benchmarks.timing import best_times, timed
from scenarios import library

_FREE = {"eta": (0, 1), "zeta": (0, 1), "alpha": (0.01, 0.5), "omega": (0.01, 0.5)}
_COLUMNS = {"I": "daily_cases", "H": "hospital_beds", "C": "icu_beds"}
_DRAWS, _OUTBREAKS = 10_000, 100
_WALKERS, _STEPS, _BURNT = 16, 1200, 200


def covered(seed: int) -> list[bool]:
    """Whether the 95% intervals hold the truth of one outbreak, counted weekly with negative binomial noise."""
    random = np.random.default_rng(seed)
    truth = {
        "beta": random.uniform(0.25, 0.5),
        "gamma": random.uniform(0.05, 0.15),
        "dispersion": random.uniform(3, 20),
    }
    days, k = np.arange(0, 113.0, 7), truth["dispersion"]
    means = -np.diff(SIR.reference(truth["beta"], truth["gamma"], days)[0])
    data = pd.DataFrame({"day": days[1:], "cases": random.negative_binomial(k, k / (k + means))})
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        found = sweep.fit("sir", data, "beta=0.1:1,gamma=0.02:0.5", {"weekly_incidence": "cases"}, "negbin", draws=1000)
    truth["R0"] = truth["beta"] / truth["gamma"]
    return [found.posterior[name]["low"] < value < found.posterior[name]["high"] for name, value in truth.items()]


def _scipy_density() -> Any:
    """The same posterior by LSODA, the fastest of solve_ivp's methods here, at a tolerance of 1e-6."""
    from scipy.integrate import solve_ivp

    scenario = sweep.Scenario(model="seihcrd")
    own, start = scenario.fixed, [scenario.initial[name].value for name in "SEIHC"]  # R and D feed nothing
    data = pd.read_csv(library.BUILTIN / "data/indonesia-2021.csv")[list(_COLUMNS.values())].to_numpy()[:60].T
    low, high = np.transpose(list(_FREE.values()))
    births, mu, gamma, sigma, delta = own["Lambda"] * own["N"], own["mu"], own["gamma"], own["sigma"], own["delta"]
    at_home, on_ward, in_icu = own["kappa"] + own["mu_I"] + mu, delta + own["mu_h"] + mu, sigma + own["mu_c"] + mu
    b0, b1, b2 = (own[f"beta{k}"] / own["N"] for k in range(3))

    def rates(_: float, state: np.ndarray, eta: float, zeta: float, alpha: float, omega: float) -> list[float]:
        S, E, I, H, C = state.tolist()
        incidence = (1 - eta) * (b0 * I + b1 * H + b2 * C) * S
        return [
            births - incidence - mu * S,
            incidence - (gamma + mu) * E,
            (1 - zeta) * gamma * E - (alpha + at_home) * I,
            alpha * I + zeta * gamma * E + sigma * C - (omega + on_ward) * H,
            delta * H - in_icu * C,
        ]

    def density(point: np.ndarray) -> float:
        if (point < low).any() or (point > high).any():
            return -np.inf
        path = solve_ivp(rates, (0, 59), start, "LSODA", np.arange(60), args=point.tolist(), rtol=1e-6, atol=1e-6).y
        return -data.size / 2 * np.log((((path[2:] - data) / data.mean(axis=1, keepdims=True)) ** 2).sum())

    return density


def _beside_emcee() -> dict[str, Any]:
    """Effective draws a second. emcee starts at our draws, and the time of its first steps is not counted."""
    import emcee

    def ours() -> Any:
        return sweep.fit("indonesia-2021", free=_FREE, draws=_DRAWS, workers=1)

    ours()  # compiles
    seconds, found = timed(ours)
    rates, medians = {}, {}
    for name, move in {"stretch": emcee.moves.StretchMove(), "differential": emcee.moves.DEMove()}.items():
        sampler = emcee.EnsembleSampler(_WALKERS, len(_FREE), _scipy_density(), moves=move)
        sampler.random_state = np.random.RandomState(0).get_state()
        state = sampler.run_mcmc(found.draws.to_numpy()[:_WALKERS], _BURNT)
        sampler.reset()
        taken = timed(lambda sampler=sampler, state=state: sampler.run_mcmc(state, _STEPS))[0]
        rates[name] = _WALKERS * _STEPS / sampler.get_autocorr_time(tol=0).max() / taken
        medians[name] = np.median(sampler.get_chain(flat=True), axis=0)
    best = max(rates, key=rates.__getitem__)
    gap = float((np.abs(medians[best] - found.draws.median()) / found.draws.std()).max())
    assert gap < 0.5
    return {
        "episweep": min(found.convergence["ess"].values()) / seconds,
        "emcee": rates[best],
        "stretch": rates["stretch"],
        "gap": gap,
    }


def _large_table(folder: Path) -> dict[str, float]:
    """Seconds to read one country and two columns out of 400,000 rows by 67."""
    random, days, places = np.random.default_rng(0), 1600, 250
    names = np.repeat([f"Land{k}a" for k in range(places)], days)
    dates = np.tile(pd.date_range("2020-01-01", periods=days).strftime("%Y-%m-%d"), places)
    table = pd.DataFrame({"iso_code": "ABC", "continent": "Europe", "location": names, "date": dates})
    for k in range(63):
        table[f"x{k}"] = np.where(random.random(len(table)) < 0.5, np.nan, random.integers(10**6, size=len(table)) / 10)
    table.to_csv(path := folder / "world.csv", index=False)
    observations = {"file": path, "observe": {"I": "x5", "R": "x9"}, "where": {"location": "Land200a"}}
    calls = {
        "episweep": lambda: sweep.Scenario(model="sir", time={"end": days}, observations=observations),
        "pandas": lambda: pd.read_csv(path, usecols=["location", "date", "x5", "x9"]),
    }
    return best_times(calls, rounds=3)


def calibration() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        found: dict[str, Any] = {"table": _large_table(Path(folder)), "sampler": _beside_emcee()}
    shares = np.mean([covered(seed) for seed in range(_OUTBREAKS)], axis=0).tolist()
    return found | {"coverage": dict(zip(("beta", "gamma", "dispersion", "R0"), shares, strict=True))}
