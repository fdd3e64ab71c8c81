"""Forecasts against exact predictive distributions, their scores, and what a fit's draws bring with them."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import stats

import sweep
from scenarios.scenario.fit_record import Noise
from sweep.inference.noise import predictive_quantiles
from sweep.inference.scores import LEVELS, flat_baseline, weighted_interval_score
from tests.helpers import sir

COUNTS = [12, 9, 14, 11, 10, 13]
CONSTANT = {"parameters": {"rate": 10, "share": 1}, "definitions": {"seen": "share*rate"}, "equations": {"X": "seen"}}


def counted(values, name="daily_seen", loss="poisson", **tables):
    observations = {"times": list(range(1, len(values) + 1)), "values": {name: values}, "loss": loss}
    return {"model": CONSTANT, "observations": observations} | tables


def quantiles(found, name="daily_seen"):
    return np.array(list(found.forecast[name]["quantiles"].values()))


def test_the_next_count_after_poisson_counts():
    found = sweep.fit(counted(COUNTS), free="rate=0:40", draws=20_000, forecast=2)
    at = found.to_dict()["forecast"]["daily_seen"]
    assert at["times"] == [7, 8]
    assert list(at["quantiles"])[:4] == ["0.01", "0.025", "0.05", "0.1"]
    # 19 has a cumulative chance of 0.9752, so only a perfect sample of the posterior is sure to give it.
    means, five = (
        stats.gamma(70, scale=1 / 6).ppf(np.linspace(0, 1, 4001)[1::2])[:, None],
        (0.025, 0.25, 0.5, 0.75, 0.975),
    )
    for noise, rows in ((Noise(kind="poisson"), means), (Noise(kind="negbin", sizes=[70]), np.array([[70 / 6]]))):
        assert predictive_quantiles(noise, rows, five, np.random.default_rng(0))[:, 0].tolist() == [5, 9, 11, 14, 19]
    assert np.abs(quantiles(found)[:, 0] - stats.nbinom(70, 6 / 7).ppf(LEVELS)).max() <= 1


def test_normal_errors_give_student_s_distribution():
    found = sweep.fit(counted(COUNTS, loss="squares"), free="rate=0:40", draws=20_000, forecast=1)
    exact = stats.t(5, np.mean(COUNTS), np.std(COUNTS, ddof=1) * (1 + 1 / 6) ** 0.5)
    np.testing.assert_allclose(exact.cdf(quantiles(found)[:, 0]), LEVELS, atol=0.01)


def test_the_scores_are_those_of_a_published_library():
    five = np.array([[60], [90], [100], [115], [160]])
    assert weighted_interval_score(five, 130, (0.025, 0.25, 0.5, 0.75, 0.975)) == pytest.approx(15.5)
    random = np.random.default_rng(0)
    forecast, seen = np.sort(random.normal(size=(23, 40)), axis=0), random.normal(0, 2, 40)
    theirs = scoringrules.crps_quantile(seen, forecast.T, np.array(LEVELS), backend="numpy")
    np.testing.assert_allclose(weighted_interval_score(forecast, seen), theirs)
    # Changes of 1 either way, so four steps on it is binomial, and it never goes below 0.
    baseline = flat_baseline(np.arange(4.0), np.array([2.0, 3, 2, 3]), np.array([4.0, 7]))
    np.testing.assert_array_equal(baseline[:, 1], np.maximum(2 * stats.binom(4, 0.5).ppf(LEVELS) - 1, 0))


@pytest.mark.parametrize("loss", ["negbin", "scaled"])
def test_no_held_out_value_reaches_the_fit(loss):
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):  # six values say little of the noise
        near, far = (
            sweep.fit(counted([*COUNTS, *rest], loss=loss), free="rate=0:40", draws=300, hold_out=3)
            for rest in ([11, None, 12], [900, None, 70])
        )
        plain = sweep.fit(counted(COUNTS, loss=loss), free="rate=0:40", draws=300)
    assert near.draws.equals(far.draws) and near.draws.equals(plain.draws)
    np.testing.assert_array_equal(quantiles(near), quantiles(far))
    assert (near.scores["coverage_50"], far.scores["coverage_95"], far.scores["count"]) == (1, 0, 2)
    assert far.scores["wis"] == pytest.approx(weighted_interval_score(quantiles(far), np.array([900, 70])).mean())
    assert far.scores["baseline_wis"] == pytest.approx((900 + 70) / 2 - 13, abs=4)


def test_months_go_on_by_the_calendar(cli, rough_figures):
    months = pd.date_range("2023-07-31", periods=6, freq="ME")
    pd.DataFrame({"date": months, "n": 10**6 * months.day}).to_csv("months.csv", index=False)
    sweep.convert(CONSTANT, "m.toml")
    words = "m.toml", "months.csv", "--observe", "monthly_seen=n", "--loss", "poisson", "--free", "rate=1e5:2e6"
    printed = cli(
        "fit", *words, "--start", "2023-06-30", "--hold-out", 20, "--forecast", 95, "--save-forecast", "f.csv"
    )
    medians = pd.read_csv("f.csv").query("quantile == 0.5")
    assert medians.date.tolist() == ["2023-12-31", "2024-01-31", "2024-02-29"]
    np.testing.assert_allclose(medians.value, [31e6, 31e6, 29e6], rtol=1e-4)
    assert "Of a flat baseline" in printed.out and Path("m-fit.png").exists()


@pytest.mark.parametrize("between", ["linear", "steps"])
def test_a_smoothed_input_goes_on_as_its_random_walk(between):
    rates = 1e6 * np.exp(np.cumsum(0.2 * np.random.default_rng(1).normal(size=12)))
    days = pd.date_range("2024-01-02", periods=12).strftime("%Y-%m-%d").tolist()
    inputs = {"rate": {"times": days, "values": [1e6] * 12, "between": between}}
    scenario = counted(rates.round().tolist(), "seen", inputs=inputs, time={"start": "2024-01-01"})
    found = sweep.fit(scenario, free="rate", smooth="rate", draws=2000, forecast=4.5)
    steps = found._drawn.values["step of rate"]
    for ahead in (1, 4)[: 2 if between == "linear" else 1]:
        scores = np.log(quantiles(found, "seen")[:, ahead - 1] / rates[-1]) / ahead**0.5
        np.testing.assert_allclose(stats.norm.cdf(scores[:, None] / steps).mean(axis=1), LEVELS, atol=0.04)
    assert "rate goes on as its random walk" in " ".join(found.notes)


def test_knots_that_no_row_informs_keep_the_last_value():
    inputs = {"rate": {"times": [0, 3, 6, 8], "values": [10] * 4, "between": "steps"}}
    with pytest.warns(sweep.SweepWarning):
        found = sweep.fit(counted([1e4] * 3 + [2e4] * 6, inputs=inputs), free="rate=1e3:1e5", hold_out=3, draws=200)
    np.testing.assert_allclose(quantiles(found), 2e4, rtol=0.03)
    assert "No fitted row depends on rate[3], rate[4]" in " ".join(found.notes)


def test_rt_where_an_input_changes_it():
    scenario = {"model": sir(), "inputs": {"beta": {"times": [0, 40], "values": [0.3, "b"]}}, "parameters": {"b": 0.1}}
    truth = sweep.run(scenario | {"time": {"end": 50, "save_every": 10}})
    found = sweep.fit(scenario, truth.I, "b=0:1", {"I": "I"}, set={"b": 0.5})
    np.testing.assert_allclose(found.Rt["best"], np.interp(truth.time, [0, 40], [3, 1]) * truth.S / 1e6, rtol=1e-5)
    assert "Effective reproduction number" in str(found)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"forecast": 0.5}, "the next row comes after 1 days"),
        ({"forecast": 1e9}, "from 1 to 2,000 rows"),
        ({"forecast": float("nan")}, "a span of time above 0"),
        ({"hold_out": 6}, "leave no value of daily_seen"),
        ({"hold_out": 5}, "too few observations"),
        ({"save_forecast": "f.csv"}, "no forecast to save"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.fit(counted(COUNTS), free="rate=0:40", **asked)


CHANGE = {"at": 3, "set": {"share": "2*share"}}


@pytest.fixture
def fitted():
    scenario = counted(
        [40, 90, 30, 140, 60, 170], loss="negbin", change=[CHANGE], set={"share": 0.5, "X": 7, "rate": 9}
    )
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        return sweep.fit(scenario, free="rate=0:900", draws=200, save="draws.csv")


def onward(sample=None, **tables):
    return {
        "model": CONSTANT,
        "change": [CHANGE],
        "sample": {"file": "draws.csv"} if sample is None else sample,
        "time": {"end": 4},
    } | tables


def test_draws_bring_what_the_fit_held_fixed(fitted):
    assert list(pd.read_csv("draws.csv")) == list(fitted.draws) == ["rate"]
    for sample in (None, fitted.draws):
        np.testing.assert_allclose(sweep.run(onward(sample)).final_X, 7 + 2.5 * fitted.draws.rate)
    best = sweep.optimize(onward(parameters={"cap": 1}), "cap=0:5000", "cap", "final_X < cap", probability=1)
    assert best.objective == pytest.approx(7 + 2.5 * fitted.draws.rate.max(), rel=1e-5)
    # The rows of the noise follow those of the draws, into a store and out of it.
    pd.read_csv("draws.csv").sort_values("rate").to_csv("draws.csv", index=False, float_format="%.10g")
    sweep.run(onward({"file": "draws.csv", "count": 2}), "two.zarr")
    stored = json.loads(sweep.run("two.zarr", "again.zarr").attrs["scenario"])
    dispersions = fitted._drawn.values["dispersion"][[fitted.draws.rate.argmin(), fitted.draws.rate.argmax()]]
    assert stored["sample"]["from fit"]["noise"]["daily_seen"]["sizes"] == dispersions.tolist()


def test_a_scenario_that_differs_from_its_fit_says_so(fitted):
    for tables, message in (
        ({"set": {"share": 1}}, "share is 1, and was 0.5"),
        ({"sweep": {"share": [0.5, 1]}}, "share varies, and was set to 0.5"),
        ({"set": {"X": 0}}, "X starts at 0.*, and did at 7"),
        ({"change": []}, "change of share is missing"),
    ):
        with pytest.warns(sweep.SweepWarning, match=message):
            assert len(sweep.Scenario.load(onward(**tables)).warnings) == 1
    assert sweep.Scenario.load(onward(set={"share": 0.5})).notes == ("As in the fit of the draws, share = 0.5.",)
    record = Path("draws.fit.json")
    record.write_text(record.read_text().replace('"converged":true', '"converged":false'))
    (fitted.draws * 2).to_csv("draws.csv", index=False)
    with pytest.warns(sweep.SweepWarning) as caught:
        sweep.Scenario.load(onward())
    assert ["not the draws" in str(caught[0].message), "did not converge" in str(caught[1].message)] == [True, True]
    for text in ("{", ""):
        record.write_text(text)
        with pytest.raises(sweep.SweepError, match=r"draws\.fit\.json: the record of the fit is damaged"):
            sweep.Scenario.load(onward())


def test_the_report_forecasts_and_scores(fitted, rough_figures):
    observations = counted([40, 90, 30, 140, 60, 170, 100, 5000])["observations"]
    outputs = {"trajectories": ["daily_seen"]}
    page = sweep.report(sweep.run(onward(time={"end": 9}, outputs=outputs, observations=observations))).read_text()
    assert "Forecast of daily_seen" in page
    assert "<td>daily_seen</td><td>2</td>" in page and "<td>50%</td><td>50%</td>" in page
