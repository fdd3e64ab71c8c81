"""Optimal control against published optima and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import sweep
from benchmarks.controls import CONTROLS
from tests.helpers import ode, sir

pytestmark = pytest.mark.usefixtures("rough_figures")
QUADRATIC, LINEAR, LIMITED = CONTROLS


def at(course, times):
    return np.interp(times, course["times"], course["values"])


def solved(problem):
    found = problem.solved()
    assert found.feasible and found.converged and found.optimality < 1e-4
    assert found.objective == pytest.approx(problem.optimum, rel=2e-5)
    return found


def test_a_quadratic_cost_meets_pontryagins_principle():
    found = solved(QUADRATIC)
    assert max(found.controls["u"]["values"]) == pytest.approx(0.044, abs=1.5e-4)

    def rates(t, y):
        return [-0.3 * y[0] * y[1] - at(found.controls["u"], t) * y[0], 0.3 * y[0] * y[1] - 0.1 * y[1]]

    times = found.controls["u"]["times"]
    susceptible = solve_ivp(rates, (0, 100), [0.99, 0.01], t_eval=times, rtol=1e-9, atol=1e-12).y[0]
    assert at(found.adjoints["S"], times) * susceptible / 200 == pytest.approx(found.controls["u"]["values"], abs=2e-4)


def test_a_linear_cost_is_bang_bang():
    control = solved(LINEAR).controls["u"]
    assert at(control, [0, 10, 20.7, 21, 50, 100]).tolist() == [0.05] * 3 + [0] * 3


def test_a_limit_on_a_peak_and_one_that_cannot_be_met():
    found = solved(LIMITED)
    assert max(found.controls["u"]["values"]) == pytest.approx(0.576, abs=1e-3)
    assert 0.09999 < found.requirements[0].value <= 0.1
    missed = sweep.optimize(LIMITED.model, (), "total_cost", "peak_I <= 0.1", control="u=0:0.2", end=100)
    assert not missed.feasible
    assert missed.requirements[0].value == pytest.approx(1 - (1 + np.log(0.99 * 2.4)) / 2.4, rel=1e-4)


def test_groups_a_dose_a_change_a_final_cost_and_a_free_start_from_the_command_line(cli):
    """x' = g u with the cost ∫u² + x(2)². So u = -g x(2), where x(2) = x0/(1 + ∫g²) counts the dose in x0."""
    model = ode({"x[k]": "g*u[k]"}, {"x[k]": [1, 2]}, g=1) | {"groups": {"k": ["a", "b"]}}
    model["parameters"] |= {"u[k]": 0}
    model |= {"definitions": {"cost": "sum(u[j]^2 for j in k)"}}
    model["change"] = [{"at": 0.7, "set": {"g": 2, "x[b]": "x[b] + 1"}}]
    sweep.convert(model, "pair.toml")
    cost = "total_cost + final_x[a]^2 + final_x[b]^2 + (initial_x[a] - 4)^2"
    words = ["--control", "u=-5:5", "--free", "x[a]=0:9", "--minimize", cost, "--end", 2, "--save", "policy.csv"]
    found = json.loads(cli("optimize", "pair.toml", *words, "--json", "-o", "pair.png").out)
    gain = 1 + 0.7 + 4 * 1.3
    start = 4 / (1 + 1 / gain)
    assert found["parameters"] == pytest.approx({"x[a]": start}, rel=1e-4)
    assert found["objective"] == pytest.approx((start**2 + 9) / gain + (start - 4) ** 2, rel=2e-5)
    assert at(found["controls"]["u[b]"], [0.3, 1.5]) == pytest.approx([-3 / gain, -6 / gain], rel=1e-3)
    assert at(found["adjoints"]["x[b]"], [0, 2]) == pytest.approx(6 / gain, rel=1e-4)
    assert list(pd.read_csv("policy.csv")) == ["t", "u[a]", "u[b]"]
    again = sweep.run({"model": "pair.toml", "inputs": {"u[k]": {"file": "policy.csv"}}, "time": {"end": 2}})
    assert again.final_x.values[1] == pytest.approx(3 / gain, rel=1e-4)


def test_the_lowest_peak_for_a_budget_and_a_floor():
    """x' = 1 - u can be cut by the budget of 2 in all, and y' = -u must not fall below -1.5."""
    model = ode({"x": "1 - u", "y": "-u"}, u=0) | {"definitions": {"effort": "u"}}
    found = sweep.optimize(model, (), "peak_x", "total_effort < 2 and lowest_y > -1.5", control="u=0:1", end=5)
    assert found.feasible
    assert found.objective == pytest.approx(3.5, rel=1e-4)


def test_a_policy_that_is_not_optimal_says_so(monkeypatch):
    monkeypatch.setattr("sweep.inference.control._ITERATIONS", 0)
    monkeypatch.setattr("sweep.inference.control._ROUGH_ITERATIONS", 0)
    monkeypatch.setattr("sweep.inference.control._MOST_MESHES", 0)
    with pytest.warns(sweep.SweepWarning, match="from the optimality conditions, which is far"):
        found = QUADRATIC.solved()
    assert not found.converged
    assert found.objective > 1.01 * QUADRATIC.optimum


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ({}, {"control": "beta"}, "must be a parameter with a range"),
        ({}, {"control": "I=0:1"}, "varies in time already"),
        ({}, {"control": "bet=0:1"}, "control: unknown parameter"),
        ({}, {"control": "N=1e5:1e6"}, "N is in a starting value"),
        ({}, {"free": "beta=0:1"}, "in --free too"),
        ({}, {"minimize": "beta"}, "Add a definition"),
        ({}, {"require": "R0 < 1"}, "R0 cannot be used"),
        ({}, {"require": "peak_I < 5 or final_S > 1"}, "must be a comparison"),
        ({}, {"minimize": ["final_R", "peak_I"]}, "takes one --minimize"),
        ({}, {"end": None}, "needs a time span"),
        ({}, {"control": (), "free": "beta", "save": "policy.csv"}, "no controls to save"),
        ({"parameters": {"idle": 1}}, {"control": "idle=0:1"}, "neither the equations nor the cost"),
        ({"change": [{"at": 1, "set": {"beta": 0.1}}]}, {}, "beta is in a change"),
        ({"change": [{"when": "I > 99", "set": {"gamma": 1}}]}, {}, "with a trigger"),
        ({"change": [{"at": "10*beta", "set": {"gamma": 1}}]}, {}, "whose time moves"),
        ({}, {"minimize": "-peak_I"}, "peak_I can only be kept low"),
    ],
)
def test_refusals(tables, options, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.optimize(
            {"model": sir(), **tables}, **{"control": "beta=0:1", "minimize": "final_R", "end": 10} | options
        )


def test_a_cap_on_a_flow_that_the_control_sets_and_a_cost_with_a_corner():
    """x' = -u x with at most 0.25 removed a day. It pays to go down to 0.5 at that pace, and then to stop."""
    model = ode({"x": "-u*x"}, {"x": 1}, u=0) | {"definitions": {"flow": "u*x", "cost": "max(0, x - 0.5) + flow/10"}}
    found = sweep.optimize(model, (), "total_cost", "peak_flow <= 0.25", control="u=0:1", end=5)
    assert found.feasible and found.converged
    assert found.objective == pytest.approx(0.5 + 0.05, rel=1e-4)


def test_the_day_of_a_change_is_chosen_beside_the_control():
    """x' = g u, where g is 1 from the day d on. The cost ∫u² + x(4)² is then 1/(5 - d), and a later day pays."""
    model = ode({"x": "g*u"}, {"x": 1}, g=0, u=0, d=1) | {"definitions": {"cost": "u^2"}}
    model["change"] = [{"at": "d", "lasts": 9, "set": {"g": 1}}]
    found = sweep.optimize(model, "d=0:4", "total_cost + final_x^2 - d/9", control="u=-2:2", end=4)
    assert found.converged
    assert found.parameters["d"] == pytest.approx(2, abs=0.03)
    assert found.objective == pytest.approx(1 / 9, rel=1e-4)
