"""Triggers, doses, inputs and dates on every method, against closed forms and values from scipy at 1e-12."""

import contextlib
import datetime
import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import sweep
from tests.helpers import edited, meanings, ode, run_flagged, sample_file, sir, span

METHODS = {
    "auto": {},
    "adaptive": {"method": "adaptive"},
    "stiff": {"method": "stiff"},
    "rk4": {"method": "rk4"},
    "step": {"step": 0.1},
}
each_method = pytest.mark.parametrize("how", METHODS.values(), ids=METHODS)

LOCKDOWNS = [{"when": "I > high", "set": {"eta": 0.8}}, {"when": "I < 5000", "set": {"eta": 0}}]
LOCKING = sir(
    parameters={"eta": 0, "high": 20000, "n": 0, "last": 0},
    definitions={"incidence": "(1 - eta)*beta*S*I/N", "locked": "eta > 0", "flips": "n", "latest": "last"},
)
COUNTED = [change | {"set": change["set"] | {"n": "now(n) + (t > 0)", "last": "t"}} for change in LOCKDOWNS]


@each_method
def test_a_lockdown_that_comes_and_goes(how):
    summaries = ["final_S", "final_I", "total_locked", "first_time_locked", "final_flips", "final_latest", "peak_I"]
    outputs = {"summaries": summaries, "trajectories": []}
    result = sweep.run({"model": LOCKING | {"change": COUNTED}, "time": {"end": 365} | how, "outputs": outputs})
    expected = [630130.183, 6028.4899, 242.007103, 38.2352494, 18, 362.907059, 20000]
    assert [float(result[name]) for name in summaries] == pytest.approx(expected, rel=1e-6)
    assert float(result.R0) == pytest.approx(3)


def test_rk4_keeps_its_order_through_triggers():
    scenario = {"model": LOCKING, "change": LOCKDOWNS, "outputs": {"summaries": ["final_S"], "trajectories": []}}
    exact = float(sweep.run(scenario | {"time": {"end": 100, "tolerance": 1e-12}}).final_S)
    errors = [abs(float(sweep.run(scenario | {"time": {"end": 100, "step": h}}).final_S) - exact) for h in (0.5, 0.125)]
    assert 150 < errors[0] / errors[1] < 450


def locked_reference(beta, high, end):
    """S and I at the end, by scipy's events."""
    time, state, eta = 0, [999990, 10], 0
    while time < end:

        def flip(t, y):
            return y[1] - (5000 if eta else high)  # noqa: B023

        flip.terminal, flip.direction = True, -1 if eta else 1
        contact = (1 - eta) * beta / 1e6

        def rates(t, y, contact=contact):
            return -contact * y[0] * y[1], (contact * y[0] - 0.1) * y[1]

        found = solve_ivp(rates, (time, end), state, "DOP853", events=flip, rtol=1e-12, atol=1e-12, max_step=1)
        time, state, eta = found.t[-1], found.y[:, -1], 0.8 - eta
    return state


def test_swept_thresholds_are_right_in_a_grid_that_the_pilot_vouches_for():
    axes = {"beta": span(0.15, 0.4, 60), "high": span(2e4, 3e5, 60)}
    outputs = {"summaries": ["final_S", "final_I"], "trajectories": []}
    result = sweep.run({"model": LOCKING, "change": LOCKDOWNS, "sweep": axes, "time": {"end": 200}, "outputs": outputs})
    assert '"screen": -1' not in result.attrs["plan"]
    # The cells beside the line on which the peak just meets the threshold, and some others.
    radius = result.beta / 0.1
    grazes = np.abs(1e6 * (1 - (1 + np.log(radius)) / radius) - result.high).argmin("high").values
    for row, column in [*zip(range(0, 60, 4), grazes[::4], strict=True), (59, 0), (30, 7), (0, 59)]:
        cell = result.isel(beta=row, high=column)
        expected = locked_reference(float(cell.beta), float(cell.high), 200)
        assert np.abs([cell.final_S, cell.final_I] - expected) / (expected + 1) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("how", [{"method": "adaptive"}, {"step": 0.5}, {"step": 0.5, "precision": "float32"}])
def test_a_triggered_scenario_has_the_same_bits_alone_and_in_a_grid(how):
    scenario = {"model": LOCKING, "change": LOCKDOWNS, "time": {"end": 120, "save_every": 30} | how}
    grid = sweep.run(scenario, sweep={"high": span(1e4, 8e4, 71)})
    assert np.array_equal(grid.I.sel(high=2e4), sweep.run(scenario, sweep={"high": [2e4]}).I[0])
    assert grid.final_S.sel(high=2e4) == pytest.approx(locked_reference(0.3, 2e4, 120)[0], rel=1e-4)


@pytest.mark.parametrize("how", [{}, {"step": 0.5}])
def test_a_trigger_that_chatters_is_flagged(how):
    changes = [LOCKDOWNS[0], {"when": "I < 20000", "set": {"eta": 0}}]
    scenario = {"model": LOCKING, "change": changes, "sweep": {"high": [2e4, 4e4]}, "time": {"end": 100} | how}
    result, _ = run_flagged(scenario, "Leave a gap")
    assert meanings(result) == ["chatters", "ok"]


def test_changes_that_set_each_other_off_for_ever_are_flagged():
    changes = [{"when": "y > 1", "set": {"y": 0}}, {"when": "y < 0.5", "set": {"y": 2}}]
    for how in ({}, {"step": 1}):
        assert meanings(run_flagged({"model": ode({"y": "0"}), "change": changes, "time": {"end": 5} | how})[0]) == [
            "chatters"
        ]


PULSED = {
    "model": {
        "infected": ["I"],
        "parameters": {"beta": 0.3, "gamma": 0.1, "mu": 0.002, "p": 0.4, "T": 90},
        "flows": {"-> S": "mu", "S -> I": "beta*S*I", "I -> R": "gamma*I"} | {f"{x} ->": f"mu*{x}" for x in "SIR"},
        "initial": {"S": 0.9, "I": 0.001},
    },
    "change": [{"at": 90, "every": "T", "set": {"S": "(1 - p)*S", "R": "R + p*S"}}],
}


@each_method
def test_doses_that_repeat(how):
    result = sweep.run(PULSED | {"time": {"end": 400, "tolerance": 1e-9} | how})
    assert [result.final_S, result.final_I, result.R0] == pytest.approx(
        [0.24485523, 4.4202813e-8, 0.78282935], rel=1e-7
    )
    assert result.S[90] / result.S[89] == pytest.approx(0.6, rel=0.03)  # a saved value is the one after the change


def pulsed_radius(p, T):
    """R0 of the mean of S over its cycle (Shulgin, Stone and Agur 1998)."""
    kept = math.exp(-0.002 * T)
    return 0.3 / 0.102 * (1 - p * (1 - kept) / (0.002 * T * (1 - (1 - p) * kept)))


def test_the_periodic_r0_of_doses_over_a_grid_and_its_threshold():
    result = sweep.run(PULSED, sweep={"p": [0, 0.4, 1], "T": [30, 90, 400.5]})
    np.testing.assert_allclose(
        result.R0, [[pulsed_radius(p, T) for T in (30, 90, 400.5)] for p in (0, 0.4, 1)], rtol=1e-7
    )
    assert float(sweep.threshold(PULSED, "p", (0, 1))) == pytest.approx(
        brentq(lambda p: pulsed_radius(p, 90) - 1, 0, 1), rel=1e-6
    )
    culled = PULSED | {"change": [{"at": 0, "every": 10, "set": {"I": "(1 - p)*I"}}]}
    assert pytest.approx(0.3 / (0.102 - math.log(0.6) / 10), rel=1e-7) == sweep.analyze(culled).R0
    closed = sweep.run(
        {"model": "sir", "change": [{"at": 5, "every": 5, "set": {"S": "p*S"}}], "parameters": {"p": 1}},
        sweep={"p": [0.5, 1]},
    )
    assert closed.R0.values == pytest.approx([0, 3])


@pytest.mark.parametrize(
    "scenario",
    [
        {"model": sir(definitions={"incidence": "beta*(1 if t % 7 < 5 else 0.5)*S*I/N"})},
        {"model": sir(), "change": [{"at": 5, "every": 7, "lasts": 2, "set": {"beta": "beta/2"}}]},
        {
            "model": sir(),
            "change": [{"at": at, "every": 7, "set": {"beta": x}} for at, x in ((5, "beta/2"), (0, "beta"))],
        },
    ],
    ids=["remainder", "lasts", "alternating"],
)
def test_weekends_give_the_average_r0(scenario):
    assert float(sweep.run(scenario).R0) == pytest.approx(3 * 6 / 7, rel=1e-7)


@each_method
def test_steps_made_of_floor_are_exact(how):
    model = ode(
        {"a": "t % T < 0.25", "b": "floor(t/T)", "c": "ceil(3 - t)", "y": "log10(1000)*log2(8) + 4*atan(T/T)"}, T=1
    )
    result = sweep.run({"model": model, "sweep": {"T": [1, 0.7]}, "time": {"end": 7} | how})
    expected = [[1.75, 2.5], [21, 31.5], [0, 0], [7 * (9 + math.pi)] * 2]
    np.testing.assert_allclose([result[f"final_{name}"] for name in "abcy"], expected, atol=1e-12)


def test_floor_of_a_compartment_is_located():
    result = sweep.run(ode({"y": "1 + floor(y)"}), end=1 + 1 / 2 + 1 / 3 + 1 / 8)
    assert float(result.final_y) == pytest.approx(3.5, rel=1e-9)


KNOTS = {"times": [0, 30, 45, 90, 120], "values": [1, 1, 0.3, 0.4, 0.9]}


@each_method
@pytest.mark.parametrize(
    ("between", "expected"), [("linear", [108398.932, 4826.2839]), ("steps", [168549.440, 23423.137])]
)
def test_an_input(between, expected, how):
    model = sir(inputs={"m": KNOTS | {"between": between}}, definitions={"incidence": "m*beta*S*I/N"})
    result = sweep.run({"model": model, "time": {"end": 200} | how})
    assert [result.final_S, result.final_I] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("is_even", [True, False])
def test_a_thousand_knots_make_a_short_kernel_and_an_exact_integral(is_even):
    random = np.random.default_rng(0)
    times, values = np.arange(1000) * 0.1 - 3 if is_even else np.sort(random.uniform(-3, 97, 1000)), random.random(1000)
    scenario = {
        "model": ode({"y": "k"}, k=0) | {"definitions": {"u": "k"}},
        "inputs": {"k": {"times": times, "values": values}},
    }
    assert len(sweep.show(scenario, kernel=True)) < 20_000
    edges = np.union1d([0, 100], times[times > 0])
    for how in ({}, {"step": 3}):
        result = sweep.run(scenario | {"time": {"end": 100, "save_every": 4} | how, "outputs": {"trajectories": ["u"]}})
        assert float(result.final_y) == pytest.approx(np.trapezoid(np.interp(edges, times, values), edges), rel=1e-12)
        np.testing.assert_allclose(result.u, np.interp(result.time, times, values), atol=1e-11)


def test_rt_follows_inputs_and_triggers():
    scenario = {"model": LOCKING, "change": LOCKDOWNS, "inputs": {"beta": {"times": [0, 100], "values": [0.3, 0.4]}}}
    result = sweep.run(scenario | {"time": {"end": 100}, "outputs": {"trajectories": ["S", "Rt", "locked"]}})
    assert result.locked.any()
    np.testing.assert_allclose(
        result.Rt, (3 + result.time / 100) * (1 - 0.8 * result.locked) * result.S / 1e6, rtol=1e-12
    )


@pytest.mark.parametrize("how", [{}, {"step": 0.02}])
@pytest.mark.parametrize(("value", "expected"), [("now(k)/2", 0.165299), ("k/2", 0.090718)])
def test_now_is_the_current_value(value, expected, how):
    changes = [{"at": at, "set": {"k": value}} for at in (2, 4)]
    result = sweep.run({"model": ode({"y": "-k*y"}, {"y": 1}, k=0.4), "change": changes, "time": {"end": 10} | how})
    assert float(result.final_y) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("how", [{}, {"step": 0.4}])
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ([{"at": 1, "lasts": 3, "set": {"k": 2}}, {"at": 2, "lasts": 4, "set": {"k": 3}}], [1, 2, 3, 3, 3, 3, 1, 1]),
        ([{"at": 1, "lasts": 5, "set": {"k": 2}}, {"at": 2, "lasts": 2, "set": {"k": 3}}], [1, 2, 3, 3, 2, 2, 1, 1]),
        ([{"at": 1, "lasts": 3, "set": {"k": 2}}, {"at": 2, "set": {"k": 3}}], [1, 2, 3, 3, 3, 3, 3, 3]),
        ([{"at": -1, "set": {"k": "now(k)*2"}}, {"at": -2, "set": {"k": 3}}], [6] * 8),
        ([{"at": 1, "every": 2, "until": 5, "set": {"k": "now(k) + 1"}}], [1, 2, 2, 3, 3, 4, 4, 4]),
        ([{"at": -1, "every": 4, "lasts": 2, "set": {"k": 2}}], [2, 1, 1, 2, 2, 1, 1, 2]),
        ([{"at": 0.1, "every": 0.1, "set": {"k": "now(k) + 1"}}], [1, 11, 21, 31, 41, 51, 61, 71]),
        ([{"when": "y > 1.5", "set": {"y": 0, "k": "now(k) + 1"}, "once": True}], [1, 1, 2, 2, 2, 2, 2, 2]),
        ([{"when": "y > 1.4", "set": {"y": 0, "k": "now(k) + 1"}, "until": 5}], [1, 1, 2, 3, 3, 4, 4, 4]),
        ([{"when": "y >= 0", "lasts": 2.5, "set": {"k": 2}}], [2, 2, 2, 1, 1, 1, 1, 1]),
        ([{"when": "t >= 3 and y > 1 or y > 100", "set": {"k": "y"}}], [1, 1, 1, 3, 3, 3, 3, 3]),
        ([{"when": "y > 2.5", "set": {"y": -9}}, {"when": "y > 2.5", "set": {"k": 2}}], [1, 1, 1, 2, 2, 2, 2, 2]),
        ([{"at": 2, "set": {"y": "k + 9", "k": "y"}}, {"when": "y > 10.5", "set": {"k": 7}}], [1, 1, 2, 7, 7, 7, 7, 7]),
    ],
    ids=lambda item: "",
)
def test_what_the_keys_of_a_change_mean(changes, expected, how):
    scenario = {"model": ode({"y": "1"}, k=1) | {"definitions": {"u": "k"}}, "change": changes}
    result = sweep.run(scenario | {"time": {"end": 7, "save_every": 1} | how, "outputs": {"trajectories": ["u"]}})
    assert result.u.values == pytest.approx(expected)


def test_a_dose_wakes_the_infected_from_a_deep_trough():
    change = {"at": 400, "set": {"I": "I + 5", "beta": 0.3}}
    result = sweep.run({"model": sir(parameters={"beta": 0, "gamma": 0.2}), "change": change, "time": {"end": 410}})
    assert float(result.I.sel(time=399)) == pytest.approx(10 * math.exp(-0.2 * 399), rel=1e-5)
    assert float(result.final_I) == pytest.approx(5 * math.e, rel=1e-3)


@pytest.mark.parametrize("how", [{}, {"step": 0.1}])
def test_first_times(how):
    model = ode({"y": "k*y"}, {"y": 1}, k=1) | {"definitions": {"full": "y > 5", "over": "y - 5", "late": "t > 2"}}
    summaries = [f"first_time_{name}" for name in ("full", "over", "late", "y")]
    result = sweep.run(
        {"model": model, "sweep": {"k": [0.1, 0.5]}, "time": {"end": 9} | how, "outputs": {"summaries": summaries}}
    )
    reached = [math.nan, 2 * math.log(5)]
    np.testing.assert_allclose([result[name] for name in summaries], [reached, reached, [2, 2], [0, 0]], rtol=1e-6)


def test_dates_in_changes_inputs_data_and_results():
    Path("u.csv").write_text("Date;u\n13.07.2021;1\n15.07.2021;3\n")
    Path("m.toml").write_text(
        'time_unit = "week"\n[parameters]\nk = 0\n[inputs]\nu = { file = "u.csv" }\n[equations]\ny = "k*u"\n'
        "[[change]]\nat = 2021-07-08\nset = { k = 7 }\n"
    )
    time = {"start": datetime.date(2021, 7, 1), "end": "2021-07-22", "save_every": 1}
    Path("d.csv").write_text("date,y\n2021-07-15,9\n2021-07-22,30\n")
    observations = {"file": "d.csv", "observe": {"y": "y"}, "loss": "squares"}
    result = sweep.run({"model": "m.toml", "time": time, "observations": observations}, "a.zarr")
    assert result.y.values == pytest.approx([0, 0, 9, 30])
    assert float(result.misfit) == pytest.approx(0, abs=1e-18)
    assert str(result.date.values[2]).startswith("2021-07-15T00:00")
    Path("u.csv").unlink()  # the store has it
    assert float(sweep.run("a.zarr").final_y) == pytest.approx(30)


def test_a_yearly_model_is_told_that_it_saves_once_a_year():
    model = ode({"y": "1"}) | {"time_unit": "years"}
    with pytest.warns(sweep.SweepWarning, match="once a year"):
        sweep.run(model, end=20)
    assert sweep.run({"model": model, "time": {"end": 20, "save_every": 1}}).sizes["time"] == 21


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        (
            {"inputs": {"u": {"times": [0, 2, 1], "values": [1, 2, 3]}}},
            "inputs.u: times: the time 1 comes after 2. Sort",
        ),
        ({"inputs": {"u": {"times": [0, 1, 1], "values": [1, 2, 3]}}}, "the time 1 is repeated"),
        ({"inputs": {"u": {"times": [0, 1], "values": [1, 2, 3]}}}, "values has 3 values, and times has 2"),
        ({"inputs": {"u": {"file": "u.csv"}}}, "u.csv, line 4, column 't': the time 1 comes after 2"),
        ({"inputs": {"beta": KNOTS}, "sweep": {"beta": [1]}}, r"sweep.beta: beta is given by \[inputs\]"),
        ({"inputs": {"beta": {"times": [0], "values": [-1]}}}, "inputs.beta: -1 is below"),
        ({"inputs": {"u": KNOTS}, "change": {"at": 1, "set": {"beta": "u"}}}, "would not follow the input u"),
        ({"change": {"at": "2021-07-01", "set": {"beta": 1}}}, r"change\[1\]: a date needs the date of t = 0"),
        ({"change": {"when": "I", "set": {"beta": 1}}}, "is not a condition"),
        ({"change": {"when": "I == 5", "set": {"beta": 1}}}, "only for an instant"),
        ({"change": {"when": "I > 5", "at": 3, "set": {"beta": 1}}}, "Put the time in the condition"),
        ({"change": {"at": 3, "until": 5, "set": {"beta": 1}}}, "use `lasts`"),
        ({"change": {"at": 3, "lasts": 5, "set": {"S": 1}}}, "not a dose"),
        ({"change": {"at": 3, "every": 0, "set": {"S": 1}}}, r"change\[1\].every: is 0"),
        ({"initial": {"S": "now(N)"}}, "belongs in a"),
        ({"time": {"end": 5, "start": "July"}}, "time.start: 'July' must be a date"),
    ],
    ids=lambda item: item[:30] if isinstance(item, str) else "",
)
def test_bad_inputs_and_changes_name_the_key_and_the_fix(tables, expected):
    Path("u.csv").write_text("t,u\n0,1\n2,1\n1,1\n")
    with pytest.raises(sweep.SweepError, match=expected):
        sweep.Scenario(**{"model": "sir", "time": {"end": 5}} | tables)


@each_method
def test_a_derived_parameter_follows_its_formula_while_no_change_holds_it(how):
    def final(name, end, variable):
        return float(sweep.run({"model": sample_file(f"models/{name}"), "time": {"end": end} | how})[variable])

    assert final("derived-changed", 29, "final_X") == pytest.approx(6.45)
    assert final("trigger-that-never-fires", 200, "final_R") == pytest.approx(0.0552194, rel=1e-6)


DERIVED = ode({"X": "beta", "Y": "0"}, Rr=2, gamma=0.1, beta="Rr*gamma")


def test_a_derived_parameter_follows_an_input_in_rates_and_doses():
    changes = [{"at": 2, "lasts": 1, "set": {"beta": 1}}, {"at": 6, "set": {"Y": "beta"}}]
    scenario = {"model": DERIVED, "inputs": {"Rr": {"times": [0, 10], "values": [2, 12]}}, "change": changes}
    result = sweep.run(scenario | {"time": {"end": 10}})
    assert (float(result.final_X), float(result.final_Y)) == pytest.approx((7 - 0.45 + 1, 0.8))


@pytest.mark.parametrize(
    ("values", "warning", "expected"),
    [
        ({"Y": "jabs"}, r"jabs has two readings.*original value of gamma.*now\(jabs\)", 1),
        ({"Y": "10*beta"}, r"beta has two readings", 2),
        ({"beta": "beta"}, "beta goes back to its original value", 0),
        ({"Y": "now(jabs)"}, None, 5),
    ],
)
def test_a_hidden_original_value_is_warned_of_and_the_warning_is_kept(values, warning, expected):
    changes = [{"at": 1, "set": {"gamma": 0.5}}, {"at": 2, "set": values}]
    scenario = {"model": DERIVED | {"definitions": {"jabs": "10*gamma"}}, "change": changes, "time": {"end": 3}}
    with pytest.warns(sweep.SweepWarning, match=warning) if warning else contextlib.nullcontext():
        sweep.run(scenario, "a.zarr")
    stored = sweep.open("a.zarr")
    assert float(stored.final_Y) == pytest.approx(expected)
    assert re.search(warning, stored.attrs["warnings"]) if warning else "warnings" not in stored.attrs


def test_r0_counts_every_change_that_is_overdue_at_the_start():
    days = {f"d{k}": -k for k in range(1, 6)}
    changes = [{"at": day, "set": {"beta": "now(beta)*2"}} for day in days]
    result = sweep.run({"model": sir(), "parameters": days, "change": changes, "time": {"end": 1e-3}})
    assert float(result.R0) == pytest.approx(3 * 2**5)


@each_method
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ([{"when": "t > 0", "at_start": False, "set": {"k": 2}}], 14),
        ([{"when": "t >= 0", "at_start": False, "set": {"k": 2}}], 7),
        ([{"when": "t <= 0", "set": {"k": 2}}], 14),
        ([{"when": "t > 3", "set": {"k": 2}}, {"when": "t >= 3", "set": {"k": 5}}], 11),
        ([{"when": "t % 2 > 0", "set": {"k": "now(k) + 1"}}], 23),
    ],
    ids=lambda item: "",
)
def test_a_trigger_is_tried_at_an_instant_and_then_just_after_it(changes, expected, how):
    result = sweep.run({"model": ode({"y": "k"}, k=1), "change": changes, "time": {"end": 7} | how})
    assert float(result.final_y) == pytest.approx(expected)


def test_an_input_that_is_dated_by_the_end_of_each_week():
    with pytest.warns(sweep.SweepWarning, match='last day of each period.*dated = "end"'):
        result = sweep.run(sample_file("models/week-ending"))
    assert float(result.final_V) == pytest.approx(270)
    assert "last day of each period" in result.attrs["warnings"]
    scenario = edited("models/week-ending")
    scenario["inputs"]["u"] |= {"file": sample_file("models/week-ending").with_suffix(".csv"), "dated": "end"}
    assert float(sweep.run(scenario).final_V) == pytest.approx(210)
    months = {"times": ["2024-02-29", "2024-03-31", "2024-05-31"], "values": [1, 2, 3], "dated": "end"}
    series = sweep.Scenario(**scenario | {"inputs": {"u": months}}).events.inputs["u"]
    assert series.times == (-18, 11, 72)  # the firsts of February, March and May


def test_the_times_of_an_input_are_dates_or_are_said_to_miss_the_run():
    Path("u.csv").write_text("day,u\n20210701,1\n20210711,2\n")
    scenario = {"model": ode({"y": "u"}, u=0), "inputs": {"u": {"file": "u.csv"}}, "time": {"end": 10}}
    assert float(sweep.run(scenario).final_y) == pytest.approx(15)
    Path("u.csv").write_text("day,u\n44378,1\n44388,2\n")
    with pytest.warns(sweep.SweepWarning, match="inputs.u: its times, 44378 to 44388, all lie outside the run"):
        sweep.run(scenario)


@pytest.mark.parametrize("how", [{"step": 0.5}, {"method": "rk4"}, {}], ids=str)
@pytest.mark.parametrize("swept", [{}, {"day": [30]}], ids=["shared", "swept"])
def test_a_peak_just_before_a_change_is_seen(how, swept):
    model = ode({"y": "k*y"}, {"y": 1}, k=0.1, day=30) | {"definitions": {"gain": "k*y"}}
    tables = {"change": [{"at": "day", "set": {"k": -0.1}}], "outputs": {"summaries": ["peak_gain", "peak_time_gain"]}}
    result = sweep.run({"model": model, "sweep": swept, "time": {"end": 60} | how} | tables)
    assert [result.peak_gain.item(), result.peak_time_gain.item()] == pytest.approx([0.1 * np.exp(3), 30], rel=1e-6)


def test_each_case_may_give_a_parameter_its_own_course():
    Path("ramp.csv").write_text("t,k\n0,0\n4,2\n")
    cases = {
        "as set": {},
        "constant": {"k": 3, "y": 10},
        "from a file": {"k": {"file": "ramp.csv"}},
        "written out": {"k": {"times": [1, 3, 5], "values": [1, 0, 4]}},
    }
    model = ode({"y": "c*k"}, {"y": 0}, k={"value": 9, "max": 9}, c=1)
    scenario = {"model": model, "set": {"k": 0.5}, "sweep": {"c": [1, 2]}, "cases": cases, "time": {"end": 6}}
    sweep.run(scenario, "courses.zarr")
    Path("ramp.csv").unlink()
    assert sweep.run("courses.zarr", "again.zarr").final_y.sel(c=2).values == pytest.approx([6, 46, 16, 20])
    for course, message in (
        ({"k": {"file": "ramp.csv"}}, r"cases.k: in cases.bad: .*ramp.csv"),
        ({"k": {"times": [0], "values": [10]}}, "above the parameter's max"),
        ({"c": {"times": [0], "values": [1]}}, r"cannot be in \[sweep\] too"),
        ({"y": {"times": [0], "values": [1]}}, "only a parameter of the model"),
    ):
        with pytest.raises(sweep.SweepError, match=message):
            sweep.run(scenario | {"cases": {"bad": course}})
