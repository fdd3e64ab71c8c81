"""Global sensitivity, comparison with data, and fitting."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sweep
from benchmarks.problems import SIR
from scenarios import library
from tests.helpers import ode, sir

pytestmark = pytest.mark.usefixtures("rough_figures")

DAYS = np.arange(0.0, 101)
CUBE = dict.fromkeys("abc", (-math.pi, math.pi))


def function(text):
    return {"model": ode({"y": "0"}, {"y": text}, a=0, b=0, c=0), "time": {"end": 1}}


def test_sobol_indices_of_the_ishigami_function():
    found = sweep.sensitivity(function("sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)"), "final_y", vary=CUBE, count=8192)
    first, second, joint = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 8 * 0.01 * math.pi**8 / 225
    for kind, parts in {"S1": [first, second, 0], "ST": [first + joint, second, joint]}.items():
        exact = np.divide(parts, first + second + joint)
        assert list(found.indices[kind].values()) == pytest.approx(exact, abs=0.01)
        for value, (low, high) in zip(exact, found.intervals[kind].values(), strict=True):
            assert low < value < high < low + 0.1


def test_morris_finds_the_slopes_of_a_plane():
    with pytest.warns(sweep.SweepWarning, match="c is varied"):
        found = sweep.sensitivity(function("3*a - b"), "final_y", "morris", vary=CUBE | {"b": (0, 2)})
    assert found.indices["mu_star"] == pytest.approx({"a": 6 * math.pi, "b": 2, "c": 0})


def test_prcc_from_a_store_agrees_with_the_inverse_of_the_rank_correlations():
    found = sweep.sensitivity(function("exp(a) - 3*b + 0.1*sin(9*c)"), "final_y", "prcc", vary=CUBE, out="s.zarr")
    stored = sweep.open("s.zarr")
    precision = np.linalg.inv(
        stats.spearmanr(np.column_stack([stored[name] for name in (*"abc", "final_y")])).statistic
    )
    expected = -precision[-1, :3] / np.sqrt(precision[-1, -1] * precision.diagonal()[:3])
    assert list(found.indices["prcc"].values()) == pytest.approx(expected)
    assert sweep.sensitivity("s.zarr", "final_y").indices == found.indices
    # The p-value is that of the same coefficient in a regression of ranks on ranks.
    ranks = stats.rankdata(np.column_stack([stored[name] for name in (*"abc", "final_y")]), axis=0)
    design = np.column_stack([np.ones(len(ranks)), ranks[:, :3]])
    slopes, [squares], *_ = np.linalg.lstsq(design, ranks[:, 3])
    errors = np.sqrt(squares / (len(ranks) - 4) * np.linalg.inv(design.T @ design).diagonal())
    assert found.p_values["c"] == pytest.approx(2 * stats.t.sf(abs(slopes / errors)[3], len(ranks) - 4), rel=1e-6)


def test_indices_over_time_with_every_parameter_varied_by_a_share():
    capped = {"value": 4, "max": 4.4}
    model = ode({"y": "b + c*d*e"}, {"y": "a"}, a=10, b=1, c=0, d=capped, e="2*a", unused=1)
    model["definitions"] = {"z": "y - a"}
    timed = {"model": model, "time": {"end": 8, "save_every": 1}}
    found = sweep.sensitivity(timed, "y", vary={"all": "20%", "b": "±50%"}, count=2048, out="y.zarr")
    stored, times = sweep.open("y.zarr"), np.array(found.times)
    for name, ends in {"a": (8, 12), "b": (0.5, 1.5), "d": (3.2, 4.4)}.items():
        assert (stored[name].min(), stored[name].max()) == pytest.approx(ends, abs=0.01)
    assert found.indices["S1"]["b"] == pytest.approx(times**2 / (16 + times**2), abs=0.005)
    assert found.notes == ["Not varied, as their values are 0: c.", "Varied only as far as their bounds: d."]
    assert sweep.sensitivity("y.zarr", "y", at={"time": 4}).indices["S1"]["b"] == found.indices["S1"]["b"][4]
    later = sweep.sensitivity(timed, "z", "prcc", vary={"all": "20%"}, count=64, end=2).to_dict()
    assert later["indices"]["prcc"]["b"] == [None, pytest.approx(1), pytest.approx(1)]
    for options, message in (({}, "y is a trajectory. Give the time"), ({"vary": {"a": "120%"}}, "is no share")):
        with pytest.raises(sweep.SweepError, match=message):
            sweep.sensitivity(model, "y", **{"vary": {"all": "5%"}} | options)


def test_no_indices_are_invented():
    with pytest.raises(sweep.SweepError, match="R0 is constant, 3 in all 3,072 scenarios"):
        sweep.sensitivity("sir", vary={"N": (1e3, 1e6)})
    with pytest.raises(
        sweep.SweepError, match=r"NaN or flagged in 768 of 3,072 scenarios, with a from -0\.99\d* to -0\.00"
    ):
        sweep.sensitivity(function("sqrt(a)"), "final_y", vary={"a": (-1, 3)})


def write_table(**columns):
    rows = zip(DAYS, *columns.values(), strict=True)
    lines = [",".join("" if np.isnan(x) else repr(float(x)) for x in row) for row in rows]
    Path("data.csv").write_text("\n".join([",".join(["t", *columns]), *lines]))
    return "data.csv"


@pytest.mark.parametrize("loss", ["squares", "scaled", "poisson"])
def test_the_misfit_of_stocks_flows_and_daily_increases_with_gaps(loss):
    S, I, R = SIR.reference(0.3, 0.1, DAYS)
    model = {
        "I": I,
        "incidence": 0.3e-6 * S * I,
        "daily_incidence": -np.diff(S, prepend=np.nan),
        "daily_R": np.diff(R, prepend=np.nan),
    }
    data = {
        name: np.where(DAYS % 7 == 3, np.nan, np.nan_to_num(values * 1.1 + 1, nan=5)) for name, values in model.items()
    }
    observations = {"file": write_table(**data), "observe": {name: name for name in data}, "loss": loss}
    time = {"end": 100, "save_every": 12.5, "tolerance": 1e-9}
    result = sweep.run({"model": "sir", "time": time, "observations": observations, "outputs": {"trajectories": ["I"]}})
    x = np.array(list(model.values()))
    y = np.where(np.isnan(x), np.nan, list(data.values()))
    expected = {
        "squares": np.nansum((x - y) ** 2),
        "scaled": np.sqrt(np.nanmean(((x - y) / np.nanmean(y, axis=1, keepdims=True)) ** 2)),
        "poisson": 2 * np.nansum(x - y + y * np.log(y / x)),
    }
    assert float(result.misfit) == pytest.approx(expected[loss], rel=1e-7)
    assert result.sizes["time"] == 9


def test_the_fit_to_indonesia():
    columns = {"I": "daily_cases", "H": "hospital_beds", "C": "icu_beds"}
    found = sweep.fit("seihcrd", library.BUILTIN / "data/indonesia-2021.csv", "η,ζ", columns, "scaled", end=59)
    assert found.parameters == pytest.approx({"eta": 0.51921, "zeta": 0.13523}, abs=5e-6)
    assert found.loss == pytest.approx(0.220278, abs=5e-7)
    assert len(found.plot().axes) == 3


def test_parameters_are_recovered_from_noisy_counts():
    counts = np.random.default_rng(1).poisson(-np.diff(SIR.reference(0.41, 0.23, DAYS)[0], prepend=999990))
    found = sweep.fit("sir", write_table(cases=counts), ["beta", "gamma"], {"daily_incidence": "cases"}, "poisson")
    for name, truth in {"beta": 0.41, "gamma": 0.23}.items():
        low, high = found.intervals[name]
        assert low < truth < high < 1.02 * low


def test_intervals_equal_those_of_linear_regression():
    y = 3 + 0.5 * DAYS + np.random.default_rng(2).normal(size=len(DAYS))
    found = sweep.fit(
        ode({"y": "b"}, {"y": "a"}, a=1, b=1), write_table(y=y), {"a": (0, 9), "b": (0, 9)}, {"y": "y"}, "squares"
    )
    line = stats.linregress(DAYS, y)
    assert found.intervals["b"] == pytest.approx(stats.t.interval(0.95, len(y) - 2, line.slope, line.stderr))


def test_parameters_that_the_data_cannot_tell_apart():
    model = sir(parameters={"contacts": 1}, definitions={"incidence": "contacts*beta*S*I/N"})
    table = write_table(I=SIR.reference(0.3, 0.1, DAYS)[1] + np.random.default_rng(3).normal(size=len(DAYS)))
    with pytest.warns(sweep.SweepWarning, match="cannot tell beta and contacts apart"):
        found = sweep.fit(model, table, {"beta": (0.1, 1), "contacts": (0.5, 2), "gamma": (0.05, 0.5)}, {"I": "I"})
    assert found.intervals["contacts"] == (0.5, 2)
    assert found.intervals["gamma"] == pytest.approx((0.1, 0.1), abs=1e-5)
