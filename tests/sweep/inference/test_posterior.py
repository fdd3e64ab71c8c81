"""Fits to published layouts, draws from the posterior, and carrying those into a sweep."""

import json
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import sweep
from benchmarks.calibration import covered
from benchmarks.problems import SIR
from sweep.inference import chains
from sweep.inference.chains import GOOD_R_HAT
from sweep.inference.sampler import sample
from tests.helpers import ROOT, edited, ode, run_flagged, sample_file, sir

pytestmark = pytest.mark.usefixtures("rough_figures")

TABLES = ROOT / "tests/inputs/tables"
FLU, MASS_ACTION = TABLES / "flu-model.toml", TABLES / "fit-model.toml"
LINE = ode({"y": "b"}, {"y": "a"}, a=1, b=1)
DAYS = np.arange(1.0, 13)


@pytest.mark.parametrize(
    ("file", "observe", "options"),
    [
        ("ecdc.csv", {"daily_incidence": "cases"}, {"start": "2021-01-03"}),
        ("weekend.csv", {"weekly_incidence": "cases"}, {}),
        ("isoweek.csv", {"weekly_incidence": "cases"}, {}),
        ("yearweek.csv", {"weekly_incidence": "cases"}, {}),
        ("month1.csv", {"monthly_incidence": "cases"}, {"start": "2021-01-03"}),
        ("month2.csv", {"monthly_incidence": "cases"}, {"start": "2021-01-03", "dated": "start"}),
        ("cum.csv", {"total_incidence": "total_cases"}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:the data can hardly tell")  # one file ends before the peak
def test_published_layouts_give_the_truth(file, observe, options):
    found = sweep.fit(FLU, TABLES / file, "beta,gamma", observe, set={"beta": 0.5, "gamma": 0.3}, **options)
    assert found.parameters == pytest.approx({"beta": 0.3, "gamma": 0.1}, abs=2e-4)
    assert found.notes[0].startswith("Time is from the column")


@pytest.mark.parametrize(("file", "key"), [("jhu.csv", "Country/Region"), ("owid.csv", "location")])
def test_one_place_of_several(file, key):
    found = sweep.fit(FLU, TABLES / file, "beta", {"total_incidence": "total_cases"}, where={key: "Aland"})
    [stream] = found._streams
    counts = stream.data
    assert np.abs(np.diff(stream.fitted - counts))[1:].max() < 1  # each day's cases are rounded
    assert found.parameters["beta"] == pytest.approx(0.3, rel=1 / counts[-1])


def test_the_rise_of_a_running_total():
    with pytest.warns(sweep.SweepWarning, match="reported never falls.*rise_reported"):
        sweep.fit(MASS_ACTION, TABLES / "fit-data.csv", "b", {"daily_reported": "half"})
    found = sweep.fit(MASS_ACTION, TABLES / "fit-data.csv", "b", {"rise_reported": "half"})
    assert found.parameters["b"] == pytest.approx(4.2e-7, rel=1e-4)


def test_a_sweep_warns_of_the_spacing_and_resumes_only_with_the_same_periods():
    def scenario(name, **options):
        table = {"file": TABLES / "month2.csv", "observe": {name: "cases"}, "start": "2021-01-03"} | options
        return {"model": FLU, "time": {"end": 200}, "observations": table, "sweep": {"beta": "0.2:0.4:3"}}

    run_flagged(scenario("daily_incidence"), "a month apart")
    assert sweep.run(scenario("monthly_incidence"), "a.zarr").misfit.sel(beta=0.3) < 1e-5
    assert sweep.run("a.zarr").misfit.sel(beta=0.3) < 1e-5
    with pytest.raises(sweep.SweepError, match="observations"):
        sweep.run(scenario("monthly_incidence", dated="end"), "a.zarr")


@pytest.mark.parametrize("free", ["b=0:1,g=0:1", {"b": "1e-12:100", "g": (0, 50)}])
def test_a_tiny_rate_is_found_in_a_wide_range(free):
    found = sweep.fit(MASS_ACTION, TABLES / "fit-data.csv", free, {"I": "ill"})
    assert found.parameters == pytest.approx({"b": 4.2e-7, "g": 0.15}, rel=1e-4)


def test_a_value_that_is_truly_0():
    with pytest.warns(sweep.SweepWarning, match="eta is at an end"):
        found = sweep.fit(FLU, TABLES / "weekend.csv", "eta", {"weekly_incidence": "cases"}, set={"beta": 0.29})
    assert found.parameters["eta"] == pytest.approx(0, abs=1e-9)


def test_a_starting_value_is_fitted_drawn_and_swept():
    found = sweep.fit(MASS_ACTION, TABLES / "fit-data.csv", "b,I", {"I": "ill"}, set={"I": 3}, draws=64, save="d.csv")
    assert found.parameters == pytest.approx({"b": 4.2e-7, "I": 20}, rel=1e-3)
    result = sweep.run({"model": MASS_ACTION, "sample": {"file": "d.csv"}, "time": {"end": 4}}, "a.zarr")
    np.testing.assert_array_equal([result.I[:, 0], result.initial_I], [found.draws["I"]] * 2)
    assert sweep.run("a.zarr").equals(result)


def test_a_starting_value_with_groups():
    model = {"groups": {"g": ["a", "b"]}, "equations": {"y[g]": "-y[g]"}, "initial": {"y[g]": 1}}
    result = sweep.run(model, sweep={"y[b]": [2, 3]}, end=1)
    np.testing.assert_allclose(result.final_y, np.exp(-1) * np.array([[1, 2], [1, 3]]), rtol=1e-6)


def test_the_negative_binomial_fit_is_that_of_scipy():
    counts = np.random.default_rng(0).negative_binomial(4, 4 / (4 + 30 + 20 * DAYS))

    def loss(x):
        return -2 * stats.nbinom.logpmf(counts, x[2], x[2] / (x[2] + x[0] + x[1] * DAYS)).sum()

    best = optimize.minimize(loss, [30, 20, 4], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})
    found = sweep.fit(LINE, pd.DataFrame({"t": DAYS, "y": counts}), "a=-15:99,b=1:99", {"y": "y"}, "negbin")
    assert [*found.parameters.values(), found.dispersion["y"]] == pytest.approx(best.x, rel=1e-4)
    assert found.loss == pytest.approx(best.fun, rel=1e-9)
    table = {"times": DAYS, "values": {"y": counts}, "loss": "negbin", "dispersion": 2}
    result = sweep.run({"model": LINE, "time": {"end": 12}, "observations": table}, set={"a": 30, "b": 20})
    assert float(result.misfit) == pytest.approx(loss([30, 20, 2]))


def assert_drawn_from(draws, distribution):
    assert stats.kstest(draws, distribution.cdf).statistic < 1.95 / np.sqrt(len(draws))  # p = 0.001 if independent


def test_the_posterior_of_a_line_is_students():
    y = 3 + 0.5 * DAYS + np.random.default_rng(2).normal(size=len(DAYS))
    found = sweep.fit(LINE, pd.DataFrame({"t": DAYS, "y": y}), "a=-20:20,b=-5:5", {"y": "y"}, "squares", draws=4000)
    line = stats.linregress(DAYS, y)
    assert_drawn_from(found.draws["b"], stats.t(10, line.slope, line.stderr))
    assert_drawn_from(found.draws["a"], stats.t(10, line.intercept, line.intercept_stderr))
    assert found.convergence["converged"]
    assert min(found.convergence["ess"].values()) > 3000
    # The band is the prediction interval of regression.
    spread = line.stderr * np.sqrt(DAYS.var() * 13 + (DAYS - DAYS.mean()) ** 2)
    expected = stats.t(10, line.intercept + line.slope * DAYS, spread).ppf([[0.025], [0.25], [0.5], [0.75], [0.975]])
    assert (np.abs(found._drawn.bands[0] - expected) < 0.3 * spread).all()


@pytest.mark.parametrize(
    ("free", "sample", "shape", "rate"),
    [
        ("a=1e-6:1000", {}, 1, 0),  # flat, though it is searched on a log scale
        ("a=1e-6:1000:log", {}, 0, 0),
        ("a", {"a": {"dist": "gamma", "mean": 2, "sd": 0.5}}, 16, 8),
    ],
)
def test_the_posterior_of_a_poisson_mean_is_gamma(free, sample, shape, rate):
    data = pd.DataFrame({"t": [1, 2, 3], "y": [1, 0, 3]})
    scenario = {"model": LINE, "set": {"b": 0}, "sample": sample}
    found = sweep.fit(scenario, data, free, {"y": "y"}, "poisson", draws=4000)
    assert_drawn_from(found.draws["a"], stats.gamma(shape + 4, scale=1 / (rate + 3)))


def test_each_mode_gets_its_share():
    centres, sizes, shares = np.array([[0.2, 0.3], [0.8, 0.6]]), [0.002, 0.006], [0.3, 0.7]

    def density(points):
        parts = zip(centres, sizes, shares, strict=True)
        return np.logaddexp(
            *(np.log(share) + stats.norm(at, size).logpdf(points).sum(axis=1) for at, size, share in parts)
        )

    found = sample(density, centres[0], np.full(2, 0.01), 4000, 1024, 0, lambda share: None)
    assert np.mean(found.draws[:, 0] < 0.5) == pytest.approx(0.3, abs=0.03)
    assert found.r_hat.max() < 1.05


def test_a_peak_that_tempering_cannot_see_is_still_sampled():
    def density(points):
        heights = np.logaddexp(0, 60 - 0.5 * (((points - 0.4) / 1e-5) ** 2).sum(axis=1))
        return np.where(((points > 0) & (points < 1)).all(axis=1), heights, -np.inf)

    found = sample(density, np.full(2, 0.4), np.full(2, 1e-4), 2000, 1024, 0, lambda share: None)
    assert found.was_guided
    assert_drawn_from(found.draws[:, 1], stats.norm(0.4, 1e-5))


def test_the_measures_of_mixing_on_an_autoregression():
    random, memory = np.random.default_rng(0), 0.8
    walk = [random.normal(size=(512, 1))]
    for _ in range(499):
        walk.append(memory * walk[-1] + np.sqrt(1 - memory**2) * random.normal(size=(512, 1)))
    walk = np.array(walk)
    assert chains.effective_size(walk)[0] == pytest.approx(walk.size * (1 - memory) / (1 + memory), rel=0.15)
    assert chains.r_hat(walk)[0] < 1.05 < chains.r_hat(walk + np.arange(512)[:, None] % 2)[0]


def test_intervals_cover_the_truth_of_simulated_outbreaks():
    assert np.mean([covered(seed) for seed in range(4)]) >= 0.8


def test_warnings_of_the_draws():
    counts = np.random.default_rng(0).negative_binomial(3, 3 / (3 + 50 * DAYS))
    model, data = ode({"y": "a*b"}, a=1, b=1, c=1), pd.DataFrame({"t": DAYS, "y": counts})
    with pytest.warns(sweep.SweepWarning):
        found = sweep.fit(model, data, "a=1:50,b=1:50,c=1:2", {"y": "y"}, "poisson", draws=200, steps=4)
    for words in ("has not converged", "tell a and b apart", "c has no effect", "Use --loss negbin"):
        assert any(words in diagnostic for diagnostic in found.warnings)
    assert "NOT converged" in repr(found)


def test_from_the_command_line_to_a_chance(cli):
    counts = np.random.default_rng(0).negative_binomial(
        9, 9 / (9 - np.diff(SIR.reference(0.3, 0.1, np.arange(0, 99.0, 7))[0]))
    )
    Path("weeks.csv").write_text(
        "place,year,week,cases\n" + "".join(f"A,2021,{k},{x}\nB,2021,{k},0\n" for k, x in enumerate(counts, 1))
    )
    words = [
        "fit",
        "sir",
        "weeks.csv",
        "--free",
        "beta,gamma",
        "--observe",
        "weekly_incidence=cases",
        "--loss",
        "negbin",
    ]
    words += ["--where", "place=A", "--draws", 500, "--save", "draws.csv"]
    printed = json.loads(cli(*words, "--json", "--workers", 1).out)
    draws = pd.read_csv("draws.csv")
    assert list(draws) == ["beta", "gamma"]
    ends = (draws.beta / draws.gamma).quantile([0.5, 0.025, 0.975])
    assert list(printed["posterior"]["R0"].values()) == pytest.approx(ends.tolist(), rel=1e-4)
    assert "exists" in cli(*words, code=2).err
    assert "chains" in cli(*words, "--overwrite").out
    assert pd.read_csv("draws.csv").equals(draws)
    assert {"sir-fit.png", "sir-pairs.png"} <= {path.name for path in Path().iterdir()}

    model = sir(parameters={"eta": 0}, definitions={"incidence": "(1 - eta)*beta*S*I/N"})
    sweep.run({"model": model, "sample": {"file": "draws.csv"}, "sweep": {"eta": [0.5, 0.67, 0.9]}}, "a.zarr")
    expected = [((1 - eta) * draws.beta < draws.gamma).mean() for eta in (0.5, 0.67, 0.9)]
    assert json.loads(cli("chance", "a.zarr", "R0 < 1", "--json").out)["chance"] == expected
    assert 0 < expected[1] < 1
    assert '"peak_I" to summaries' in cli("chance", "a.zarr", "peak_I < N", code=2).err


def test_a_chance_never_counts_a_flagged_scenario():
    scenario = {"model": ode({"y": "0"}, {"y": "sqrt(a)"}, a=1), "sample": {"a": [-1, 1, 4, 9]}, "time": {"end": 1}}
    result, _ = run_flagged(scenario)
    with pytest.warns(sweep.SweepWarning, match="1 scenarios are flagged"):
        found = sweep.chance(result, "not final_y > 1.5")
    assert (float(found.share), int(found.unknown)) == (1 / 3, 1)
    assert float(found.high) == pytest.approx(stats.binomtest(2, 4).proportion_ci(method="wilson").high)


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ({"dist": "normal", "mean": 0.1, "sd": 0.2}, stats.truncnorm(-0.5, 4.5, 0.1, 0.2)),
        ({"dist": "normal", "mean": 0.1, "sd": 0.2, "to": 0.3}, stats.truncnorm(-0.5, 1, 0.1, 0.2)),
        ({"dist": "gamma", "mean": 0.1, "sd": 0.05}, stats.gamma(4, scale=0.025)),
        ({"dist": "beta", "mean": 0.25, "sd": (3 / 80) ** 0.5}, stats.beta(1, 3)),
        ({"dist": "lognormal", "median": 0.1, "sigma": 0.3}, stats.lognorm(0.3, scale=0.1)),
        ({"dist": "triangular", "from": 0.2, "mode": 0.3, "to": 0.6}, stats.triang(0.25, 0.2, 0.4)),
        ("0.01:1:log", stats.loguniform(0.01, 1)),
    ],
)
def test_distributions_are_cut_to_the_bounds(entry, expected):
    scenario = sweep.Scenario(model="seihcrd", sample={"eta": entry})
    assert stats.kstest(scenario.grid.values["eta"], expected.cdf).statistic < 1.01 / 1024
    np.testing.assert_array_equal(sweep.Scenario(**scenario.to_dict()).grid.values["eta"], scenario.grid.values["eta"])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"eta": {"dist": "normal", "mean": 0.1}}, "sample.eta: a normal distribution takes mean and sd"),
        ({"eta": {"dist": "normal", "mean": 9, "sd": 1}}, "next to no values from 0 to 1"),
        ({"eta": {"dist": "beta", "mean": 0.5, "sd": 0.6}}, "an sd below"),
        ({"eta": {"mean": 0.5, "sd": 0.6}}, 'dist = "normal"'),
        ({"file": pd.DataFrame({"eta": [0.1], "zeto": [0.2]})}, "Did you mean 'zeta'"),
        ({"file": pd.DataFrame({"eta": [0.1, None], "zeta": 0.1})}, "line 3: eta has no value"),
        ({"file": pd.DataFrame({"eta": [2]})}, "above the parameter's max"),
        ({"eta": [0.1], "zeta": [0.1, 0.2]}, "different lengths"),
        ({"eta": [0.1], "method": "saltelli"}, "Use prcc"),
    ],
)
def test_bad_samples(table, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.Scenario(model="seihcrd", sample=table)


def test_datasets_stand_for_stores():
    draws = pd.DataFrame(np.random.default_rng(0).uniform(0.1, 0.5, (64, 2)), columns=["beta", "gamma"])
    result = sweep.run({"model": "sir", "sample": draws.to_xarray()})
    np.testing.assert_allclose(result.R0, draws.beta / draws.gamma, rtol=1e-4)
    assert sweep.status(result).complete
    assert sweep.run(result).equals(result)
    assert sweep.sensitivity(result).indices == sweep.sensitivity({"model": "sir", "sample": draws}).indices
    assert "64 of 64 scenarios" in sweep.report(result, "a.html").read_text(encoding="utf-8")


def test_a_normal_prior_draws_the_best_fit_as_far_as_it_should():
    y = 5 + np.random.default_rng(0).normal(size=len(DAYS))
    scenario = {"model": LINE, "set": {"b": 0}, "sample": {"a": {"dist": "normal", "mean": 4, "sd": 0.3}}}
    best = optimize.minimize_scalar(lambda a: 12 * np.log(((y - a) ** 2).sum()) + ((a - 4) / 0.3) ** 2).x
    for loss in ("squares", "scaled"):
        found = sweep.fit(scenario, pd.DataFrame({"t": DAYS, "y": y}), "a", {"y": "y"}, loss)
        assert found.parameters["a"] == pytest.approx(best, rel=1e-5)


def test_the_data_can_pull_a_parameter_far_into_its_prior_and_the_chains_open_in_arviz():
    found = sweep.fit(sample_file("models/far-from-prior"), free="b=0.1:0.6", draws=1000, save="draws.nc")
    assert list(found.posterior["b"].values()) == pytest.approx([0.35914, 0.35801, 0.36027], abs=1.5e-4)
    assert "pull b 7.3 standard deviations out" in repr(found)
    found.save("draws.zarr")
    with pytest.raises(sweep.SweepError, match="--overwrite"):
        found.save("draws.zarr")
    found.save("draws.zarr", overwrite=True)
    Path("mine.zarr").mkdir()
    Path("mine.zarr/notes").write_text("keep")
    with pytest.raises(sweep.SweepError, match="never replaced"):
        found.save("mine.zarr", overwrite=True)
    for saved in (arviz.from_netcdf("draws.nc"), xr.open_datatree("draws.zarr", engine="zarr")):
        values, log_density = saved["posterior"]["b"].values, saved["sample_stats"]["lp"].values
        expected = [arviz.rhat(values), arviz.ess(values), arviz.ess(values, method="tail")]
        assert [found.convergence[key]["b"] for key in ("r_hat", "ess", "ess_tail")] == pytest.approx(expected)
        assert values.flat[log_density.argmax()] == pytest.approx(found.parameters["b"], abs=1e-5)


def test_a_prior_keeps_the_mass_of_its_spike():
    counts, times = np.array([19, 13, 15, 9, 12, 7, 10, 8]), np.arange(1, 9)
    prior = stats.gamma(0.01, scale=100)
    values = prior.ppf((np.arange(200_000) + 0.5) / 200_000)
    means = 5 * values[:, None] + (20 - 5 * values[:, None]) * np.exp(-0.2 * times)
    weights = np.exp(stats.poisson.logpmf(counts, means).sum(axis=1))
    scenario = {
        "model": {"parameters": {"a": 1}, "equations": {"X": "a - 0.2*X"}, "initial": {"X": 20}},
        "sample": {"a": {"dist": "gamma", "mean": 1, "sd": 10}},
        "observations": {"times": times, "values": {"X": counts}, "loss": "poisson"},
    }
    draws = sweep.fit(scenario, free="a", draws=8000).draws["a"]
    assert weights[values < 0.014].sum() / weights.sum() == pytest.approx(0.5, abs=1e-3)
    for edge in (1e-30, 0.014, 1):  # four standard errors of 8,000 draws
        assert (draws < edge).mean() == pytest.approx(weights[values < edge].sum() / weights.sum(), abs=0.023)


@pytest.mark.parametrize("steps", [8, 33, 200])
def test_r_hat_and_the_effective_sizes_are_those_of_arviz(steps):
    random = np.random.default_rng(steps)
    noise = random.standard_normal((steps, 16))
    kinds = {
        "mixed": noise,
        "slow": noise.cumsum(axis=0),
        "drifting": noise + np.linspace(0, 1, steps)[:, None],
        "unequal spreads": noise * (1 + 3 * (np.arange(16) % 2)),
        "tied": noise.round(),
        "alternating": noise + 2 * (-1) ** np.arange(steps)[:, None],
    }
    stacked = np.stack(list(kinds.values()), axis=2)
    ours = np.transpose([measure(stacked) for measure in (chains.r_hat, chains.effective_size, chains.tail_size)])
    for found, each in zip(ours, kinds.values(), strict=True):
        assert found == pytest.approx([arviz.rhat(each.T), arviz.ess(each.T), arviz.ess(each.T, method="tail")])


def test_chains_that_stand_still_or_drift_together_have_not_converged():
    noise = np.random.default_rng(0).standard_normal((64, 512, 1))
    for each in (0 * noise, 0 * noise + noise[:1], noise + np.linspace(0, 1, 64)[:, None, None]):
        assert chains.r_hat(each)[0] > GOOD_R_HAT
    assert chains.effective_size(0 * noise)[0] == 1


def test_the_r0_of_a_fit_comes_with_its_note():
    scenario = edited("models/far-from-prior", sample=None)
    found = sweep.fit(scenario | {"change": {"at": 5, "every": 30, "set": {"S": "0.99*S"}}}, free="b=0.2:0.6")
    assert found.R0 == 0
    assert any("The doses have a period of 30" in note for note in found.notes)
