"""What a long step could pass over, and the scenarios that no pilot sees."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import sweep
from benchmarks.problems import AGES, SIR, error, tight
from kernels.methods import taylor
from sweep.integration import planning
from sweep.solve import problem
from tests.helpers import meanings, ode, plan_of, run_flagged, sample_file, sir, span

FINALS = {"trajectories": []}


def run(model, end, method="taylor", **tables):
    return sweep.run({"model": model, "time": {"end": end, "method": method}, "outputs": FINALS} | tables)


def days_over(cap, beta):
    def rates(t, y):
        return *SIR.rates(t, y, beta, 0.1, None), 0.5 + 0.5 * math.tanh((y[1] - cap) / 2000)

    return solve_ivp(rates, (0, 365), [*SIR.start, 0], "DOP853", rtol=1e-11, atol=1e-11, max_step=1).y[3, -1]


@pytest.mark.long_runs
def test_a_smooth_threshold_is_right_all_over_a_large_grid():
    result = sweep.run(sample_file("solver/soft-threshold"))
    assert result.attrs["method"] == "taylor"
    assert not result.status.any()
    assert float(result.total_over.sel(cap=157030, beta=0.21783919598, method="nearest")) == pytest.approx(17.9491186)
    # Another method, far tighter, only points out which scenarios to show to scipy.
    tighter = sweep.run(sample_file("solver/soft-threshold"), method="adaptive", sweep={"cap": result.cap.values[::10]})
    gaps = abs(result.total_over - tighter.total_over) / (tighter.total_over + 1)
    worst = result.sel(gaps.idxmax("cap").sel(beta=gaps.max("cap").idxmax()).pipe(lambda x: {"cap": x, "beta": x.beta}))
    assert float(gaps.max()) < 1e-6
    assert error(worst.total_over.values, days_over(float(worst.cap), float(worst.beta))) < 1e-6


@pytest.mark.long_runs
def test_a_schedule_checks_every_scenario_where_a_total_has_a_threshold():
    axes = {"cap": span(150_000, 160_000, 60), "beta": span(0.21, 0.22, 50)}
    result = sweep.run(sample_file("solver/soft-threshold"), method="rk4", sweep=axes)
    assert plan_of(result)["screen"] < 0
    assert error(result.total_over.values[42, 39], days_over(float(result.cap[42]), float(result.beta[39]))) < 1e-6


def test_terms_that_vanish_at_the_start_are_not_taken_for_a_constant():
    chain = {"a": "1", "b": "a^2", "c": "b^2", "d": "c^2", "e": "63504*d^2"}  # e is a multiple of t^31
    result = run(ode({"y": "t^20", **chain}), 2)
    assert float(result.final_y) == pytest.approx(2**21 / 21, rel=1e-6)
    assert float(result.final_e) == pytest.approx(63504 * 2**31 / (15 * 63**2) ** 2 / 31, rel=1e-6)


def test_a_fractional_power_near_and_at_0():
    model = ode({"S": "-0.3*S*I^0.8", "I": "0.3*S*I^0.8 - 0.1*I"}, {"S": 1, "I": "seed"}, seed=1)
    result = run(model, 50, sweep={"seed": [0, 1e-12]})
    assert not result.status.any()
    assert result.final_S.values == pytest.approx([1, 0.0267919438], rel=1e-7)
    assert result.final_I.values == pytest.approx([0, 0.0634370151], rel=1e-7)


def test_a_condition_that_comes_and_goes_within_a_step_fires():
    changes = [{"when": "x > 0.999999", "set": {"fired": "t"}}]
    result = run(ode({"x": "cos(t)", "fired": "0"}), 6, change=changes)
    assert float(result.final_fired) == pytest.approx(1.5693821, abs=2e-6)


def test_a_corner_ends_a_step():
    assert float(run(ode({"y": "abs(sin(t))"}), 10).final_y) == pytest.approx(7 + math.cos(10), rel=1e-8)


@pytest.mark.long_runs
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_narrow_hard_region_that_the_pilot_cannot_see(precision, monkeypatch):
    monkeypatch.setattr(planning, "_WORTH_A_KERNEL", 0)
    model = sir(definitions={"incidence": "beta*(100 if abs(beta - 0.3) < 1e-5 else 1)*S*I/N"})
    time = {"end": 120, "precision": precision}
    result = sweep.run({"model": model, "sweep": {"beta": span(0.2, 0.4, 100_000)}, "time": time, "outputs": FINALS})
    assert not result.status.any()
    for place in (0, *range(49_993, 50_007), 99_999):
        beta = float(result.beta[place])
        exact = tight(
            lambda t, y, b=beta: SIR.rates(t, y, b * (100 if abs(b - 0.3) < 1e-5 else 1), 0.1, None), SIR.start, [120]
        )
        ours = np.array([result[f"final_{name}"][place] for name in "SIR"])
        assert error(ours, exact[:, 0]) < (1e-6 if precision == "float64" else 1e-5)


PULSES = {
    "gaussian": ("exp(-((x - at)/0.01)^2)", lambda u: math.exp(-((u / 0.01) ** 2))),
    "two_edges": (
        "tanh((x - at)/0.01) - tanh((x - at - 0.05)/0.01)",
        lambda u: math.tanh(u / 0.01) - math.tanh(100 * u - 5),
    ),
    "lorentzian": ("1/(1 + ((x - at)/0.01)^8)", lambda u: 1 / (1 + (u / 0.01) ** 8)),
    "box": ("1 if abs(x - at) < 0.01 else 0", lambda u: abs(u) < 0.01),
}


@pytest.mark.parametrize("method", ["taylor", "adaptive", "stiff"])
@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_that_a_compartment_passes_through_is_not_stepped_over(name, method):
    text, function = PULSES[name]
    result = run(ode({"x": "1", "y": text}, at=1), 365, method, sweep={"at": span(3.3, 360, 9)})
    exact = quad(function, -1, 1, points=[-0.01, 0, 0.01, 0.05], epsabs=1e-12)[0]
    assert result.final_y.values == pytest.approx(exact, abs=1e-6)


def test_peaks_and_first_times_of_a_ripple_on_a_slow_rise():
    model = ode({"x": "0.01"}, w=1) | {"definitions": {"ripple": "x + sin(w*t)", "high": "ripple > 1.5"}}
    outputs = {"trajectories": [], "summaries": ["peak_ripple", "peak_time_ripple", "first_time_high"]}
    result = run(model, 100, sweep={"w": [0.3, 2, 11]}, outputs=outputs)
    times = np.linspace(0, 100, 4_000_001)
    for w in result.w.values:
        ripple, ours = 0.01 * times + np.sin(w * times), result.sel(w=w)
        assert float(ours.peak_ripple) == pytest.approx(ripple.max(), abs=1e-6)
        assert float(ours.peak_time_ripple) == pytest.approx(times[ripple.argmax()], abs=1e-3)
        assert float(ours.first_time_high) == pytest.approx(times[(ripple > 1.5).argmax()], abs=1e-4)


def test_a_peak_that_is_all_rounding_does_not_shorten_the_steps():
    equations = {"S": "0.07*(1 - S - I) - 0.3*S*I", "I": "0.3*S*I - 0.11*I"}
    model = ode(equations, {"S": "0.11/0.3", "I": "0.07*(1 - 0.11/0.3)/0.18"}) | {"definitions": {"g": equations["I"]}}
    result = run(model, 1000, outputs={"trajectories": [], "summaries": ["peak_g"]})
    assert result.attrs["step"] > 1
    assert abs(float(result.peak_g)) < 1e-8


@pytest.mark.parametrize("seed", [0, 1e-200])
def test_imports_fill_a_compartment_from_next_to_nothing(seed):
    model = sir(equations={"I": "incidence - gamma*I + (t > 40)"}, initial={"S": "N", "I": f"{seed}*N"})
    start = [1e6, 0, 0]
    exact = tight(lambda t, y: np.add(SIR.rates(t, y, 0.3, 0.1, None), [0, 1, 0]), start, [100], 40)[:, 0]
    result = run(model, 100)
    assert error(np.array([result[f"final_{name}"] for name in "SIR"]), exact) < 1e-6


@pytest.mark.filterwarnings("ignore:.*R0")
def test_a_tiny_import_into_a_far_deeper_trough():
    model = ode({"S": "1e-4*(1 - S) - 6*S*I", "I": "6*S*I - I + 1e-200*(t > 3000)"}, {"S": 1, "I": 1e-6})
    model["infected"] = ["I"]
    ours, theirs = (float(run(model, 4000, method).final_S) for method in ("taylor", "adaptive"))
    assert ours == pytest.approx(theirs, rel=1e-6)
    assert ours < 0.2  # so the import has set off a second epidemic


def test_knots_get_a_low_order_and_a_tight_tolerance_a_high_one():
    def order(**tables):
        return int(plan_of(sweep.run({"model": "sir", "time": {"end": 365}} | tables))["kernel"].removeprefix("taylor"))

    daily = {"beta": {"times": list(range(365)), "values": [0.3 + 0.05 * (day % 3) for day in range(365)]}}
    assert order(inputs=daily) <= 8 < order() < order(time={"end": 365, "tolerance": 1e-12})


@pytest.mark.parametrize("between", ["linear", "steps"])
def test_from_knot_to_knot_with_a_swept_dose_and_peaks_within_steps(between, monkeypatch):
    monkeypatch.setattr(planning, "_WORTH_A_KERNEL", 0)
    days, contact = np.arange(0, 120, 2), np.random.default_rng(1).uniform(0.7, 1.3, 60)
    scenario = {
        "model": sir(parameters={"contact": 1, "day": 1}, definitions={"incidence": "contact*beta*S*I/N"}),
        "inputs": {"contact": {"times": days, "values": contact, "between": between}},
        "change": [{"at": "day", "set": {"S": "0.9*S"}}],
        "sweep": {"beta": span(0.2, 0.35, 50), "day": span(10.3, 90.3, 50)},
        "time": {"end": 120, "save_every": 4},
        "outputs": {"summaries": ["peak_I", "peak_time_I", "total_incidence"]},
    }
    result = sweep.run(scenario)
    assert plan_of(result)["kernel"].startswith("fixed-taylor")
    for row, column in np.random.default_rng(2).integers(50, size=(6, 2)):
        ours = result.isel(beta=row, day=column)
        state, saved, highest = [*SIR.start, 0], {0: 10}, [(10, 0)]
        for first, last in itertools.pairwise(np.union1d([*days, 120], ours.day)):

            def rates(t, y, beta=float(ours.beta), first=first):
                now = np.interp(t, days, contact) if between == "linear" else contact[int(first // 2)]
                change = SIR.rates(t, y, beta * now, 0.1, None)
                return *change, -change[0]

            state[0] *= 0.9 if first == ours.day else 1
            found = solve_ivp(
                rates, (first, last), state, "DOP853", events=lambda t, y: rates(t, y)[1], rtol=1e-12, max_step=0.25
            )
            state, saved[last] = found.y[:, -1], found.y[1, -1]
            highest += [
                (state[1], last),
                *((y[1], t) for y, t in zip(found.y_events[0], found.t_events[0], strict=True)),
            ]
        assert error(ours.I.values, np.array([saved[time] for time in result.time.values])) < 1e-6
        assert [float(ours.peak_I), float(ours.total_incidence)] == pytest.approx([max(highest)[0], state[3]], rel=1e-6)
        assert float(ours.peak_time_I) == pytest.approx(max(highest)[1], abs=1e-3)


def test_a_trigger_that_has_turned_false_is_ready_for_a_dose_at_the_end_of_that_step():
    changes = [{"when": "x > 0.99", "set": {"count": "count + 1"}}, {"at": 1, "every": 1, "set": {"x": 1}}]
    assert float(run(ode({"x": "-0.02*x", "count": "0"}), 5.5, change=changes).final_count) == 5


def test_a_long_sweep_tries_other_orders(monkeypatch):
    monkeypatch.setattr(planning, "_WORTH_A_KERNEL", 0)
    doses = [{"at": 0.5, "every": 0.5, "set": {"S": "0.999*S"}}]
    scenario = SIR.scenario(
        50,
        50,
        model=sir(infected=[], new_infections=None, disease_free=None),
        change=doses,
        time={"end": 50},
        outputs=FINALS,
    )
    assert plan_of(sweep.run(scenario))["kernel"] in ("taylor4", "taylor6", "taylor8")


def test_many_series_saved_often():
    model = {"groups": {"k": 33}, "equations": {"y[k]": "-k*y[k]/100"}, "initial": {"y[k]": 1}}
    result = sweep.run({"model": model, "time": {"end": 30, "save_every": 0.1}})
    assert result.y.values == pytest.approx(np.exp(-result.k * result.time / 100).transpose(*result.y.dims), abs=1e-7)


def test_a_stiff_model_is_flagged_with_advice(monkeypatch):
    monkeypatch.setattr(problem, "_WORK_LIMIT", 0)
    result, text = run_flagged(sample_file("solver/stiff"), end=20, method="taylor")
    assert meanings(result) == ["too_stiff"]
    assert 'method = "stiff"' in text


def test_the_plan_says_why_a_large_model_gets_no_series(monkeypatch):
    scenario = AGES.scenario(2, 2, time={"end": 10})
    assert "over 4,000 operations, which are compiled only for a longer" in plan_of(sweep.run(scenario))["reason"]
    monkeypatch.setattr(taylor, "MOST_OPERATIONS", 100)
    assert "which take too long to compile" in plan_of(sweep.run(scenario))["reason"]
    with pytest.raises(sweep.SweepError, match=r'time\.method: the model is too large .* "taylor"'):
        sweep.run(scenario, method="taylor")
