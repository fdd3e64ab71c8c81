"""The cheapest policy, against closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
import tomlkit

import sweep
from benchmarks.dynamics import CONVEX
from tests.helpers import ode, sample_file, sir

LEVERS = {"eta": {"value": 0, "min": 0, "max": 1}, "v": {"value": 0, "min": 0, "max": 1}, "beds": 50_000}
MODEL = sir(parameters=LEVERS, definitions={"incidence": "(1 - eta)*(1 - v)*beta*S*I/N"})


def test_the_least_distancing_that_keeps_the_peak_down():
    found = sweep.optimize(MODEL, "eta", "eta", "peak_I <= beds", end=1000)
    assert found.parameters["eta"] == found.objective == pytest.approx(0.52444794, abs=1e-6)
    [requirement] = found.requirements
    assert (found.feasible, requirement.met, requirement.limit, found.notes) == (True, True, 50_000, [])
    assert 49_999.5 < requirement.value <= 50_000
    early = sweep.optimize(MODEL, "eta", "eta", "peak_I <= beds", end=100)
    assert early.objective < 0.5
    assert "I is still rising at the end" in early.notes[0]


def test_two_levers_against_lagranges_multipliers():
    found = sweep.optimize(MODEL, "eta,v", "eta^2 + 8*v^2", ["R0 < 1"])
    # On (1 - eta)(1 - v) = 1/3 the cost is least where eta (1 - eta) = 8 v (1 - v): 3u - 1 = 72 u³ (1 - u), u = 1 - v.
    v = 1 - max(np.roots([72, -72, 0, 3, -1]).real)
    assert found.parameters == pytest.approx({"eta": 1 - 1 / (3 * (1 - v)), "v": v}, abs=1e-5)


def test_a_lever_that_does_not_pay_is_exactly_0():
    found = sweep.optimize("policy-grid", "delta,eta,zeta", "delta + eta + zeta", "R0 < 1")
    least = float(sweep.threshold("seihcrd-vax", "delta", set={"eta": 0, "zeta": 0}))
    assert found.parameters == pytest.approx({"delta": least, "eta": 0, "zeta": 0}, rel=1e-8, abs=0)


def test_the_search_is_global_and_follows_and_or_not():
    model = ode({"y": "0"}, a=0, b=0) | {"initial": {"y": "a + b"}}
    islands = "((a - 1)^2 + b^2 < 0.01 or (a + 2)^2 + b^2 < 0.0004) and not final_y < -2"
    found = sweep.optimize(model, "a=-3:3,b=-3:3", "a", islands, end=1)
    assert found.parameters == pytest.approx({"a": -2 - 0.02 / 2**0.5, "b": 0.02 / 2**0.5}, abs=1e-4)


def test_the_nearest_miss(cli):
    Path("m.toml").write_text(tomlkit.dumps(MODEL))
    words = "optimize", "m.toml", "--free", "eta=0:0.5", "--minimize", "eta", "--require", "R0 < 1"
    printed = json.loads(cli(*words, "--json", code=1).out)
    assert (printed["feasible"], printed["parameters"]) == (False, {"eta": 0.5})
    assert printed["requirements"][0]["value"] == pytest.approx(1.5)
    assert "No policy" in cli(*words, code=1).out


def test_a_flagged_scenario_is_never_feasible():
    model = {"parameters": {"a": 0}, "equations": {"y": "-a"}, "initial": {"y": 1}}
    found = sweep.optimize(model, "a=0:5", "-a", "final_y < 2", end=1)
    assert found.parameters["a"] == pytest.approx(1, abs=1e-2)
    assert not sweep.run(model, set=found.parameters, end=1).status


def test_a_probability_is_a_quantile_of_the_draws():
    scenario = {"model": MODEL, "sample": {"beta": {"dist": "lognormal", "median": 0.3, "sigma": 0.2}, "count": 500}}
    betas = np.sort(sweep.Scenario(**scenario).grid.values["beta"])
    found = sweep.optimize(scenario, "eta", "eta", "R0 < 1", probability=0.95)
    assert (found.objective, found.probability) == (pytest.approx(1 - 0.1 / betas[474]), 0.95)
    with pytest.warns(sweep.SweepWarning, match="--probability"):
        assert sweep.optimize(scenario, "eta", "eta", "R0 < 1").objective == pytest.approx(2 / 3)


def test_a_trade_off():
    found = sweep.optimize(MODEL, "eta,v", ["eta", "v"], "R0 <= 1")
    eta, v = map(np.array, found.trade_off["objectives"].values())
    np.testing.assert_allclose((1 - eta) * (1 - v), 1 / 3, rtol=1e-6)
    assert (eta[0], v[-1]) == pytest.approx((0, 0), abs=1e-5)
    assert 0 < np.diff(eta).min() <= np.diff(eta).max() < 0.1
    assert found.plot().axes[0].get_xlabel() == "η"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimize": "I"}, "such as peak_I"),
        ({"require": "R0"}, "is a number"),
        ({"require": "peak_I < bed"}, "Did you mean 'beds'"),
        ({"require": "peak_I < 9"}, "need a time span"),
        ({"probability": 95}, "as in 0.95"),
        ({"probability": 0.9}, "Add .sample."),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.optimize(MODEL, "eta", **{"minimize": "eta"} | options)


def test_a_tiny_rate_in_a_range_from_0():
    model = {"parameters": {"k": 0}, "equations": {"y": "-1e7*k*y"}, "initial": {"y": 1}}
    assert sweep.optimize(model, "k=0:1", "k", "final_y < 0.5", end=1).objective == pytest.approx(np.log(2) / 1e7, 1e-5)


def test_a_requirement_with_no_slope():
    found = sweep.optimize(CONVEX, "b=0.25:0.7", "b", "endemic_stable > 0")
    assert found.objective == pytest.approx(0.43881822, abs=1e-6)  # the Hopf point


def test_many_free_parameters_are_searched_by_gradients_and_a_blind_search_says_when_it_stops_short(monkeypatch):
    def solved(seed):
        return sweep.optimize(
            sample_file("models/twenty-pieces"), "u", "total_cost", "peak_I < 50000", end=200, seed=seed
        )

    for found in map(solved, range(3)):
        assert found.converged and found.feasible
        assert found.objective <= 7.9586
    monkeypatch.setattr("sweep.studies.optimize.MANY", 21)
    for name, value in {"_MORE_GENERATIONS": 0, "_GENERATIONS": 2, "_ITERATIONS_EACH": 1, "_MOST_POLISHES": 1}.items():
        monkeypatch.setattr(f"sweep.inference.constrained.{name}", value)  # a shorter way to the same verdict
    with pytest.warns(sweep.SweepWarning, match="has not converged"):
        found = solved(0)
    assert found.objective > 7.9586  # which a policy is known to reach
    assert not found.converged
    assert "NOT converged" in repr(found)


def test_a_smooth_optimum_in_many_dimensions_is_confirmed_and_r0_comes_with_its_note():
    levers = {name: {"value": 0, "min": 0, "max": 1} for name in "abcde"}
    model = sir(parameters=levers, definitions={"incidence": "beta*(1 - (a + b + c + d + e)/5)*S*I/N"})
    with pytest.warns(sweep.SweepWarning, match="those at t = 0"):
        found = sweep.optimize(
            {"model": model, "change": {"at": 9, "set": {"gamma": 1}}}, list(levers), "a^2+b^2+c^2+d^2+e^2", "R0 < 1"
        )
    assert found.converged
    assert found.objective == pytest.approx(5 * (2 / 3) ** 2)
    assert "The rates change with time; R0 and equilibria are those at t = 0." in found.notes
