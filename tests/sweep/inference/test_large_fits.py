"""Fits of many unknowns, against linear models whose posteriors are known, and simulated outbreaks."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sweep
from benchmarks.large_fits import covered
from sweep.inference import hamiltonian, multistart
from tests.helpers import ode

pytestmark = pytest.mark.usefixtures("rough_figures")

KNOTS, TIMES = np.array([0, 1, 2, 3, 5, 6, 7, 8.0]), np.arange(0.25, 8.1, 0.25)
HATS = np.transpose([np.interp(TIMES, KNOTS, unit) for unit in np.eye(8)])
NAMES = [f"u[{place}]" for place in range(1, 9)]


def lines(data, seen="u", between="linear", loss="squares"):
    """The data are of the input itself, so that the model is linear in its knots."""
    model = ode({"y": "u"}) | {"definitions": {"seen": seen}}
    model["inputs"] = {"u": {"times": KNOTS.tolist(), "values": [1] * 8, "between": between}}
    return {"model": model, "observations": {"times": TIMES.tolist(), "values": {"seen": list(data)}, "loss": loss}}


NOISY = HATS @ [3, 4, 6, 5, 5, 7, 4, 3] + np.random.default_rng(0).normal(0, 0.3, len(TIMES))


def test_the_posterior_of_a_regression_is_students_and_its_draws_make_a_sample():
    found = sweep.fit(lines(NOISY), free="u=0:20", draws=4000, save="draws.csv")
    best, [squares], *_ = np.linalg.lstsq(HATS, NOISY)
    errors = np.sqrt(squares / 24 * np.linalg.inv(HATS.T @ HATS).diagonal())
    ends = np.transpose(stats.t.interval(0.95, 24, best, errors))
    assert list(found.parameters) == NAMES
    assert list(found.intervals.values()) == pytest.approx(ends, rel=1e-6)
    assert found.log_likelihood == pytest.approx(stats.norm.logpdf(NOISY, HATS @ best, np.sqrt(squares / 32)).sum())
    assert found.search == {"method": "trust region", "starts": 32, "reached_best": 32}
    assert found.convergence["converged"] and found.convergence["sampler"] == "hamiltonian"
    drawn = np.array([[found.posterior[name][end] for end in ("low", "high")] for name in NAMES])
    assert (np.abs(drawn - ends) < 0.2 * errors[:, None]).all()
    result = sweep.run({"model": lines(NOISY)["model"], "sample": {"file": "draws.csv"}, "time": {"end": 8}})
    assert result.final_y.values == pytest.approx(np.trapezoid(pd.read_csv("draws.csv"), KNOTS))
    assert float(sweep.chance(result, "knot_u[2] > 4").share) == pytest.approx(np.mean(found.draws["u[2]"] > 4))


def test_counts_at_a_bound_and_under_a_prior():
    """Each step's rate has a gamma posterior, cut to its range."""
    steps = np.searchsorted(KNOTS, TIMES, "right") - 1
    data = np.random.default_rng(0).poisson(np.array([0, 0.3, 2, 5, 9, 12, 4, 6])[steps])
    free = {"u": (0, 10), "u[8]": {"dist": "gamma", "mean": 2, "sd": 1}}
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        found = sweep.fit(lines(data.tolist(), between="steps", loss="poisson"), free=free, draws=3000)
    for place, name in enumerate(NAMES):
        shape, rate = (4, 2) if name == "u[8]" else (1, 0)
        exact = stats.gamma(shape + data[steps == place].sum(), scale=1 / (rate + np.sum(steps == place)))
        shares = exact.cdf(found.draws[name]) / exact.cdf(np.inf if name == "u[8]" else 10)
        assert stats.kstest(shares, "uniform").statistic < 0.04, name


def test_the_draws_reach_rates_at_which_the_first_steps_blow_up():
    """The data say nothing of k, unless the run is unstable."""
    document = lines(NOISY, "u + 1e-9*(y - z)")
    document["model"] |= {"equations": {"y": "k*(z - y)", "z": 1}, "parameters": {"k": 1}}
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        found = sweep.fit(document, free="u=0:20,k=1:200:log", draws=2000)
    assert stats.kstest(found.draws.k, stats.loguniform(1, 200).cdf).statistic < 0.05


def test_a_random_walk_has_the_posterior_of_a_gaussian_process():
    """The logarithms are observed, so they and the noise's spread can be integrated out in closed form."""
    steps, count = np.searchsorted(KNOTS, TIMES, "right") - 1, len(TIMES)
    design, differences = np.eye(8)[steps], np.diff(np.eye(8), axis=0) * np.sqrt(8 / 7 / np.diff(KNOTS))[:, None]
    data = design @ [0.1, 0.2, 0.1, 0.4, 0.5, 0.4, 0.6, 0.5] + np.random.default_rng(1).normal(0, 0.2, count)

    def conditional(step, spread):
        precision = design.T @ design / spread**2 + differences.T @ differences / step**2
        mean = np.linalg.solve(precision, design.T @ data / spread**2)
        misfit = np.sum((data - design @ mean) ** 2) / spread**2 + np.sum((differences @ mean) ** 2) / step**2
        log_density = -(misfit + np.linalg.slogdet(precision)[1]) / 2 - count * np.log(spread) - 7 * np.log(step)
        return log_density - 2 * step + np.log(step), mean  # of the logarithms of both

    found = sweep.fit(lines(data, "log(u)", "steps"), free="u", smooth="u", draws=4000)
    step, spread = np.exp(optimize.minimize(lambda x: -conditional(*np.exp(x))[0], [-1, -1]).x)
    assert found.smoothing["u"] == pytest.approx(step, rel=5e-3)
    assert np.log(list(found.parameters.values())) == pytest.approx(conditional(step, spread)[1], abs=1e-3)
    grid = np.geomspace(0.01, 3, 200)
    weights = np.exp([[conditional(x, y)[0] for y in np.geomspace(0.1, 0.4, 30)] for x in grid]).sum(axis=1)
    shares = np.interp(found._drawn.values["step of u"], grid, (np.cumsum(weights) - weights / 2) / weights.sum())
    assert stats.kstest(shares, "uniform").statistic < 0.035
    assert [panel.get_ylabel() for panel in found.plot().axes] == ["seen", "u"]


@pytest.mark.long_runs
def test_the_intervals_of_an_outbreak_with_a_changing_rate_cover_the_truth():
    """The benchmarks do the same for a hundred."""
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        found = covered(2)
    assert found["converged"]
    assert min(found["draws"], found["wald"]) > 0.85


def test_a_day_that_moves_is_followed_by_forward_sensitivities_and_one_start_is_not_trusted(monkeypatch):
    document = lines(HATS @ np.arange(1.0, 9) + 2 * np.maximum(TIMES - 3.6, 0) + NOISY / 1e3, "u + z")
    document["model"] |= {"equations": {"z": "r"}, "parameters": {"r": 0, "day": 2}}
    document["model"]["change"] = [{"at": "day", "set": {"r": 2}}]
    monkeypatch.setattr("sweep.inference.multistart.SAME", 0)
    monkeypatch.setattr("sweep.inference.multistart._MOST_ROUNDS", 1)
    with pytest.warns(sweep.SweepWarning, match="only one of 32 starts"):
        found = sweep.fit(document, free="u=0:20,day=3.3:4.7", draws=500)
    assert found.convergence["converged"]
    low, high = found.intervals["day"]
    assert found.parameters["day"] == pytest.approx(3.6, abs=1e-3)
    assert found.posterior["day"]["high"] - found.posterior["day"]["low"] == pytest.approx(high - low, rel=0.2)


@pytest.mark.parametrize(
    ("owner", "method", "after", "said", "has_draws"),
    [
        (multistart._Round, "_iterate", 2, "the search was interrupted", False),
        (hamiltonian._Chains, "move", 5, "only the best fit", False),
        (hamiltonian._Chains, "move", 130, "interrupted after 20 steps", True),
    ],
)
def test_ctrl_c_keeps_what_there_is(cli, monkeypatch, tmp_path, owner, method, after, said, has_draws):
    calls, own = iter(range(after)), getattr(owner, method)

    def interrupting(*args):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return own(*args)

    monkeypatch.setattr(owner, method, interrupting)
    monkeypatch.setattr("os._exit", exit)
    sweep.convert(lines(NOISY)["model"], "lines.toml")
    pd.DataFrame({"t": TIMES, "y": NOISY}).to_csv("y.csv", index=False)
    words = "--free", "u=0:20", "--observe", "seen=y", "--draws", 100, "--save", "draws.csv", "--json"
    shown = cli("fit", "lines.toml", "y.csv", *words, code=130)
    found = json.loads(shown.out)
    assert found["interrupted"] and said in " ".join(found["warnings"])
    assert list(found["parameters"].values()) == pytest.approx(np.linalg.lstsq(HATS, NOISY)[0], rel=1e-5)
    assert ("Best fit, with a loss" in shown.err) == (owner is hamiltonian._Chains)
    assert (tmp_path / "draws.csv").exists() == has_draws


def test_evaluating_at_the_scenarios_own_values():
    found = sweep.fit(lines(np.arange(32), loss="poisson"), evaluate=True, set={"u[2]": 3})
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(np.arange(32), 1 + 2 * HATS[:, 1]).sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": "u[9]"}, "has no knot"),
        ({"free": "u=-1:1", "smooth": "u"}, "may be below 0"),
        ({"free": "u[1],u[2]", "smooth": "u"}, "at least 3 free knots"),
        ({"free": "u", "evaluate": True, "draws": 9}, "makes no search"),
        ({"free": "u", "end": 1}, "too few observations"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.fit(lines(NOISY), **options)
