"""Gradients against known values, closed forms, and differences of tight runs."""

import os
import warnings

import numpy as np
import pytest

import sweep
from sweep.store.reading import ungrouped
from tests.helpers import by_age, ode, plan_of, run_flagged, sir
from tests.sweep.solve.test_random_groups import random_scenario as random_groups

SEEDS = range(int(os.environ["EPISWEEP_SEEDS"])) if "EPISWEEP_SEEDS" in os.environ else (0, 1, 2, 7)
CUT = {"set": {"beta": "0.4*beta"}}


def scenario(model, wrt, summaries, end=200, trajectories=(), **tables):
    outputs = {"gradients": wrt, "summaries": summaries, "trajectories": list(trajectories)}
    return {"model": model, "outputs": outputs} | tables | {"time": {"end": end} | tables.get("time", {})}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"at": "x"}, (40, 622786.92132, -14942.8054, -6609412.28)),
        ({"when": "I > x"}, (20_000, 648387.28767, -3.70642658, -3974019.37)),
    ],
)
def test_a_lockdown_moves_with_its_day_or_its_threshold(change, expected):
    result = sweep.run(
        scenario(sir(), ["x", "beta"], ["final_S"], change=[change | CUT], parameters={"x": expected[0]})
    )
    assert [float(result.final_S), *result.gradient_final_S.values] == pytest.approx(expected[1:], rel=1e-7)


def test_a_peak_and_no_other_result_changes():
    asked = scenario(sir(), ["beta"], ["peak_I"])
    result = sweep.run(asked)
    assert [float(result.peak_I), result.gradient_peak_I.item()] == pytest.approx([300465.90379, 1220669.21], rel=1e-7)
    assert result.peak_I == sweep.run(scenario(sir(), [], ["peak_I"])).peak_I


def test_where_there_is_no_derivative_there_is_nan_and_a_note():
    """y' = a b + max(0, c), where a and b are doubled on two days. y stops at a ceiling and slides along it."""
    model = ode({"y": "(a*b + max(0, c))*(1 if y < top else -1)"}, a=1, b=1, c=1, day=2, top=100)
    change = [{"at": "day", "set": {"a": 2}}, {"at": 3, "set": {"b": 2}}]
    cases = {
        "plain": {},
        "same day": {"day": 3},
        "corner": {"c": 0},
        "slides": {"top": 4.5},
        "at the start": {"day": 0},
    }
    asked = scenario(model, ["day", "c"], ["final_y"], 4, ["y"], change=change, cases=cases, time={"save_every": 1})
    result, _ = run_flagged(asked, "gradients by day are NaN in")
    assert (result.status == 0).all()
    nan = np.nan
    np.testing.assert_allclose(result.gradient_final_y, [[-1, 4], [nan, 4], [-1, nan], [nan, nan], [nan, 4]])
    np.testing.assert_allclose(result.gradient_y.sel(case="plain", wrt="day"), [0, 0, nan, -1, -1], atol=1e-12)


def test_the_peak_of_an_empty_compartment_and_a_period_that_moves():
    """V rises at the rate v, and y for the first day of each period T."""
    model = ode({"V": "v", "y": "t*(t % T < 1)"}, v=0, T=3)
    result, _ = run_flagged(
        scenario(model, ["v", "T"], ["peak_V", "final_y"], 8, sweep={"v": [0, 1]}), "by v are NaN in 1"
    )
    np.testing.assert_allclose(result.gradient_peak_V, [[np.nan, 0], [8, 0]])
    np.testing.assert_allclose(result.gradient_final_y, [[0, 1 + 2]] * 2)


def test_through_a_trough_that_no_number_could_hold():
    """I falls to exp(-1000) of its start and grows back, so its logarithm is linear in both rates."""
    model = ode({"I": "(up if t > 100 else -down)*I"}, {"I": 1}, up=10, down=10) | {"infected": ["I"]}
    result = sweep.run(scenario(model, ["up", "down", "I"], ["final_I"]))
    assert result.gradient_final_I.values == pytest.approx([100, -100, 1], rel=1e-5)


def test_knots_that_are_parameters():
    """The integral of an input is linear in its values."""
    knots = {"times": [0, 2, 6, 8], "values": ["a", "b[2]", 3, "twice"]}
    model = ode({"y": "u", "z": "v"}, a=1, twice="2*a") | {"groups": {"k": 2}}
    model["parameters"]["b[k]"] = [0, 5]
    model["inputs"] = {"u": knots, "v": knots | {"between": "steps"}}
    result = sweep.run(scenario(model, ["a", "b"], ["final_y", "final_z"], 10, sweep={"a": [1, 2]}))
    assert result.final_y.values == pytest.approx([31, 38])
    assert result.gradient_final_y[0].values == pytest.approx([7, 0, 3])
    assert result.gradient_final_z[0].values == pytest.approx([6, 0, 4])
    sweep.convert(model, "knots.xml")
    assert "twice" in sweep.show("knots.xml")


def test_with_groups_in_a_store_a_condition_and_a_figure(rough_figures):
    asked = scenario(by_age(), ["v", "I[65+]"], ["peak_I", "final_R[65+]"], 100, sweep={"v": [0.1999, 0.2, 0.2001]})
    result = sweep.run(asked, "ages.zarr").load()
    assert result.gradient_peak_I.dims == ("v", "age", "wrt")
    expected = (result.peak_I[2] - result.peak_I[0]).values / 2e-4
    assert result.gradient_peak_I.sel(v=0.2, wrt="v").values == pytest.approx(expected, rel=1e-5)
    figure = sweep.plot(result, "gradient_final_R[65+,v]", where=f"gradient_peak_I[65+,v] < {expected[2] + 1}")
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), result["gradient_final_R[65+]"].sel(wrt="v"))
    assert "in 2 of 3 scenarios" in " ".join(figure.get_suptitle().split())


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ({"outputs": {"gradients": ["bet"]}}, "Did you mean 'beta'"),
        ({"outputs": {"gradients": ["incidence"]}}, "is not a parameter"),
        ({"outputs": {"gradients": ["beta"]}, "time": None}, "needs a time span"),
        ({"inputs": {"beta": {"times": [0, 1], "values": ["I", 1]}}}, "may use only parameters, and I is none"),
        ({"inputs": {"beta": {"times": [0, 1], "values": ["gama", 1]}}}, "Did you mean 'gamma'"),
        (
            {"inputs": {"beta": {"times": [0, 1], "values": ["gamma", 1]}}, "change": [{"at": 1, "set": {"gamma": 1}}]},
            "use gamma, which changes in time",
        ),
    ],
)
def test_bad_requests(tables, expected):
    with pytest.raises(sweep.SweepError, match=expected):
        sweep.Scenario(**{"model": sir(), "time": {"end": 9}} | tables)


def random_events(random):
    """SEIR with some of: a timed cut that may end, repeated doses, a trigger that may be lifted, a switch and a corner
    in a rate, a pulse, a ramp, knots that are parameters, a parameter with a formula, and data.
    """

    def maybe(item, otherwise=""):
        return item if random.random() < 0.5 else otherwise

    parameters = {"b": random.uniform(0.4, 0.7), "g": 0.2, "open": 1, "cut": 0.6, "u": 1, "k": 1.2, "c": "b/2"}
    parameters |= {"day": random.uniform(10, 30), "gap": random.uniform(12, 18), "level": random.uniform(0.01, 0.03)}
    new = "(b/2 + c)*open*u*S*I" + maybe("*(0.9 if R > 3*level else 1)") + maybe("*(1.3 if day < t < 2*day else 1)")
    new += maybe("*max(0.7, 1 - t/(4*day))") + maybe("*(1 + 0.2*(sin(t/gap) > 0.5))")
    recovery = "g*I" + maybe(" + 0.1*min(I, level/2)")
    model = {"infected": ["E", "I"], "parameters": parameters, "definitions": {"new": new, "many": "R > 2*level"}}
    model |= {"flows": {"S -> E": "new", "E -> I": "E/3", "I -> R": recovery}, "initial": {"S": "1 - I0", "I": "I0"}}
    parameters["I0"] = 1e-3
    change = maybe([{"at": "day + 3.3", "set": {"open": "cut"}} | maybe({"lasts": "gap"}, {})], [])
    change += maybe([{"at": "day/3", "every": "gap", "set": {"S": "(1 - cut/20)*S", "E": "E + level*I"}}], [])
    change += maybe([{"when": "I > level", "set": {"g": "now(g)*k"}} | maybe({"lasts": "gap/1.7"}, {})], [])
    change += maybe([{"when": "E < level/4", "set": {"open": 0.9}}], [])
    knots = {"times": [0, 25, 50], "values": ["k", 0.9, "2*cut"], "between": maybe("steps", "linear")}
    data = {"times": [20, 40, 60], "values": {"R": [0.02, 0.1, 0.3]}}
    summaries = ["final_S", "peak_I", "peak_new", "lowest_S", "total_new", "first_time_many", "peak_time_I"]
    wrt = random.permutation(["b", "c", "cut", "k", "day", "gap", "level", "S", "g"])[: random.choice([3, 9])]
    tables = {"change": change, "inputs": maybe({"u": knots}, {}), "observations": maybe(data, None)}
    return scenario(model, wrt.tolist(), summaries, 80, ["I", "new"], time={"save_every": 20}, **tables)


def quietly(document, **time):
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        return sweep.run(document | {"time": document["time"] | time}, workers=1)


def differences(document, values):
    """Each result's change for a share of each parameter, and its size."""
    shares = {"down": 1 - 1e-5, "up": 1 + 1e-5}
    cases = {f"{name} {way}": values | {name: x * share} for name, x in values.items() for way, share in shares.items()}
    plain = document | {"cases": cases, "outputs": document["outputs"] | {"gradients": []}}
    moved = quietly(plain, method="adaptive", tolerance=1e-12)
    assert (moved.status == 0).all()
    for result, data in ungrouped(moved).drop_vars(["status", "R0"], errors="ignore").items():
        for name, (down, up) in zip(values, data.values.reshape(len(values), 2, *data.shape[1:]), strict=True):
            yield result, name, (up - down) / 2e-5, np.abs(up).max()


def compare_with_differences(document, method, *groups_of_values):
    found = quietly(document, method=method)
    if method == "rk4" and found.status:
        pytest.skip("RK4 does not follow a switch in a rate, and flags the scenario")
    for values in filter(None, groups_of_values):
        by = {name: ungrouped(found.sel(wrt=name, drop=True)) for name in values}
        for result, name, expected, size in differences(document, values):
            slope = by[name][f"gradient_{result}"] * values[name]
            np.testing.assert_allclose(slope, expected, 2e-5, 2e-5 * size + 1e-8, err_msg=f"{result} by {name}")


@pytest.mark.parametrize("seed", SEEDS)
def test_random_models_with_events(seed):
    document = random_events(np.random.default_rng(seed))
    known = sweep.Scenario(**document).parameters
    values = {name: known.get(name, known.get(f"initial_{name}")).value for name in document["outputs"]["gradients"]}
    derived = {"c": values.pop("c")} if "c" in values else {}  # which must follow b while that is moved
    compare_with_differences(document, ("auto", "adaptive", "stiff", "rk4")[seed % 4], values, derived)


def random_timetable(random):
    """SEIR with some of: a cut that may end, repeated doses and changes, a pulse, a wave, a guarded root and knots."""

    def maybe(item, otherwise=""):
        return item if random.random() < 0.6 else otherwise

    values = {"b": random.uniform(0.4, 0.7), "g": 0.2, "cut": 0.6, "k": 1.1, "dose": 0.02, "e": 0.3, "I0": 1e-3}
    new = "(b/2 + c)*open*u*S*I" + maybe("*(1.3 if 11.5 < t < 30 else 1)") + maybe("*(1 + cos(t/9 + k)/5)")
    new += maybe("*(1 + (sqrt(t - 20)*I if t > 21 else 0))") + maybe("*exp(-k*I)")
    model = {
        "infected": ["E", "I"],
        "parameters": values | {"open": 1, "u": 1, "c": "b/2"},
        "definitions": {"new": new},
    }
    model |= {"flows": {"S -> E": "new", "E -> I": "e*E", "I -> R": "g*I"}, "initial": {"S": "1 - I0", "I": "I0"}}
    change = maybe([{"at": random.uniform(5, 30), "set": {"open": "cut"}} | maybe({"lasts": 12.5}, {})], [])
    change += maybe([{"at": maybe(0, 4.4), "every": 20, "set": {"S": "(1 - dose)*S", "E": "E + dose*I"}}], [])
    change += maybe([{"at": 15, "every": 25, "set": {"g": "now(g)*k"}}], [])
    knots = {"times": [0, 25, 50], "values": ["k", 0.9, "2*cut"], "between": maybe("steps", "linear")}
    tables = {"change": change, "inputs": maybe({"u": knots}, {})}
    return scenario(model, [*values, "c"], [maybe("final_S", "total_new")], 80, **tables), values


@pytest.mark.parametrize("seed", SEEDS[1:])
def test_the_adjoint_of_random_models(seed):
    document, values = random_timetable(np.random.default_rng(seed))
    assert plan_of(quietly(document))["gradients"]["adjoint"]
    compare_with_differences(document, "auto", values, {"c": values["b"] / 2})


def test_the_knots_of_an_input_are_parameters_and_a_stiff_point_leaves_the_adjoint():
    """y relaxes to the input at the rate k, so each knot weighs as its hat does under that memory."""
    times, rates = np.arange(10.0), [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 1e6]
    model = ode({"y": "k*(u - y)"}, k=1) | {"inputs": {"u": {"times": times, "values": [1] * 10}}}
    result = sweep.run(scenario(model, ["u"], ["final_y"], 9, sweep={"k": rates}, set={"u[10]": 3}))
    assert plan_of(result)["gradients"]["adjoint"]
    last = 1 + np.expm1(-np.array(rates)) / rates
    assert result.gradient_final_y.sel(wrt="u[10]").values == pytest.approx(last, rel=1e-5)
    assert result.final_y.values == pytest.approx(1 - np.exp(-9 * np.array(rates)) + 2 * last, rel=1e-5)


@pytest.mark.parametrize("seed", SEEDS[::4])
def test_random_looped_models(seed):
    document = random_groups(np.random.default_rng(seed))
    document["model"]["definitions"] = {
        k: x.replace("max(", "sum(") for k, x in document["model"]["definitions"].items()
    }
    model = sweep.Model(**document["model"]).looped
    values = {"rate[2]": model.parameters["rate"].entries[1], "alarm": model.parameters["alarm"].value}
    summaries = ["peak_share", "peak_everyone", "final_R", "first_time_high"]
    tables = {key: document[key] for key in ("change", "inputs")} | {"time": {"save_every": 40}}
    compare_with_differences(scenario(model, list(values), summaries, 80, ["share"], **tables), "auto", values)
