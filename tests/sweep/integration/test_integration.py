"""Time grids, summaries, interventions and verdicts."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import sweep
from benchmarks.problems import AGES, CONTACT, SEASONAL, SEIHCRD, SIR, error, tight
from sweep.integration import planning
from tests.helpers import meanings, ode, run_flagged, sir, span

FIXED = {"end": 120, "step": 0.5}
VACCINATING = sir(
    parameters={"v": 0, "beta": 0},
    equations={"S": "-incidence - v*S", "V": "v*S"},
    new_infections=None,
    disease_free=None,
)


def test_names_that_mean_something_elsewhere_are_ordinary():
    model = {
        "infected": ["E", "I", "Q"],
        "parameters": {"N": 1e6, "beta": 0.3, "γ": 0.1, "lambda": 0.2, "zeta": 0.05, "pi": 0.01, "tile": 1, "fma": 1},
        "definitions": {"lane": "beta*S*I/N*tile", "é": "fma*lane"},
        "equations": {
            "S": "pi*(N - S) - é",
            "E": "lane - λ*E",
            "I": "lambda*E - (gamma + zeta)*I",
            "Q": "ζ*I - gamma*Q",
            "h": "Q",
        },
        "initial": {"S": "N - 10", "I": 10},
        "new_infections": {"E": "lane"},
    }
    result = sweep.run({"model": model, "sweep": {"λ": [0.2]}, "time": {"end": 100}}).sel({"lambda": 0.2})

    def rates(t, y):
        new = 0.3e-6 * y[0] * y[2]
        return 0.01 * (1e6 - y[0]) - new, new - 0.2 * y[1], 0.2 * y[1] - 0.15 * y[2], 0.05 * y[2] - 0.1 * y[3]

    assert float(result.R0) == pytest.approx(2)
    assert error(result.Q.values, tight(rates, [999990, 0, 10, 0], result.time.values)[3]) < 1e-6


def test_a_parameter_may_be_called_r0():
    model = sir(parameters={"R0": 2}, definitions={"incidence": "R0*gamma*S*I/N"})
    assert sweep.run({"model": model, "sweep": {"R0": [1.5, 2]}}).R0_ngm.values == pytest.approx([1.5, 2])


@pytest.mark.parametrize("step", [0.1, 0.3, "auto"])
@pytest.mark.parametrize("save_every", [None, 0.3])
def test_the_last_time_is_exactly_the_end(step, save_every):
    result = sweep.run({"model": "sir", "time": {"end": 1, "step": step, "save_every": save_every}})
    assert result.time.values[-1] == 1
    assert 0.3 in result.time.values
    assert error(result.I.values, SIR.reference(0.3, 0.1, result.time.values)[1]) < 1e-6


@pytest.mark.parametrize(
    "extra",
    [
        {},
        {"change": [{"at": "100*beta + 0.123", "set": {"gamma": "gamma*1.5"}}]},
        {"time": FIXED | {"precision": "float32"}},
    ],
    ids=["plain", "interventions", "float32"],
)
def test_the_same_bits_alone_and_in_any_grid(extra):
    outputs = {"summaries": ["peak_I", "peak_time_I", "total_incidence", "peak_incidence", "final_S"]}
    scenario = {"model": "sir", "time": FIXED, "outputs": outputs} | extra
    alone = sweep.run(scenario, set={"beta": 0.3})
    for axis in (span(0.1, 0.4, 7), span(0.1, 0.5995, 1000)):
        for workers, block_size in ((1, None), (2, 37)):
            grid = sweep.run(scenario, sweep={"beta": axis}, workers=workers, block_size=block_size).sel(beta=0.3)
            for name in alone.data_vars:
                assert grid[name].values.tobytes() == alone[name].values.tobytes(), name


def test_the_peak_is_exact_however_rarely_the_run_saves():
    outputs = {"summaries": ["peak_I", "peak_time_I", "total_incidence", "peak_incidence", "final_S"]}
    result = sweep.run({"model": "sir", "time": {"end": 365, "save_every": 30}, "outputs": outputs})
    turning = 1e6 / 3
    assert float(result.peak_I) == pytest.approx(1e6 - turning + turning * math.log(turning / 999990), rel=1e-6)
    when = brentq(lambda t: SIR.reference(0.3, 0.1, [t])[0, 0] - turning, 40, 80)
    assert float(result.peak_time_I) == pytest.approx(when, abs=0.01)
    assert float(result.total_incidence) == pytest.approx(999990 - float(result.final_S), rel=1e-13)
    S, I, _ = SIR.reference(0.3, 0.1, np.linspace(45, 65, 20001))
    assert float(result.peak_incidence) == pytest.approx((0.3e-6 * S * I).max(), rel=1e-6)


def test_the_highest_of_nearly_equal_peaks_and_peaks_at_the_ends():
    model = ode({"y": "cos(t) + k", "up": "1", "down": "-1"}, k=0)
    outputs = {"summaries": ["peak_time_y", "peak_time_up", "peak_time_down", "peak_down"]}
    time = {"end": 18, "step": 0.25}
    result = sweep.run({"model": model, "sweep": {"k": [-1e-5, 1e-5]}, "time": time, "outputs": outputs})
    assert result.peak_time_y.values == pytest.approx([math.pi / 2, 4.5 * math.pi], abs=1e-3)
    assert [float(result[name][0]) for name in outputs["summaries"][1:]] == [18, 0, 0]


def test_a_peak_made_by_a_jump():
    model = ode({"y": "1"}) | {"definitions": {"gate": "5 - y if y > 2.1 else 0"}}
    result = sweep.run({"model": model, "time": {"end": 4, "tolerance": 1e-4}, "outputs": {"summaries": ["peak_gate"]}})
    assert float(result.peak_gate) == pytest.approx(2.9, rel=1e-3)


def test_auto_meets_the_tolerance_between_the_points_it_probed():
    result = sweep.run(SEASONAL.scenario(40, 40))
    assert result.attrs["estimated_error"] <= 1e-6
    for row, column in np.random.default_rng(5).integers(40, size=(6, 2)):
        point = result.isel(beta=row, amplitude=column)
        ours = np.array([[point[f"final_{name}"]] for name in "SEIR"])
        assert error(ours, SEASONAL.reference(float(point.beta), float(point.amplitude))) < 1e-6


def test_only_the_overflowing_scenario_is_flagged():
    result, text = run_flagged({"model": "sir", "sweep": {"beta": [0.3, 1e300, 0.4]}, "time": {"end": 365}})
    assert meanings(result) == ["ok", "not_finite", "ok"]
    assert "1 not finite with beta = 1e+300" in text
    assert np.isnan(result.peak_I[1])
    for beta in (0.3, 0.4):
        assert error(result.I.sel(beta=beta).values, SIR.reference(beta, 0.1, result.time.values)[1]) < 1e-6


def test_a_constant_outflow_is_flagged_and_not_clipped():
    model = sir(equations={"S": "-incidence - 10000", "V": "10000"}, new_infections=None)
    result, text = run_flagged({"model": model, "time": {"end": 365}})
    assert meanings(result) == ["negative"]
    assert "allow_negative" in text
    assert float(result.final_S) < -2.6e6
    assert sweep.run({"model": model | {"allow_negative": ["S"]}, "time": {"end": 365}}).status == 0


def test_too_long_a_step_is_flagged_with_advice_and_auto_gets_it_right():
    model = sir(
        parameters={"beta": 1.232, "gamma": 1.465, "N": 1}, initial={"S": 738, "I": 25}, disease_free={"S": 763}
    )
    result, text = run_flagged({"model": model, "time": {"end": 20, "step": 1}})
    assert result.status != 0
    assert 'step = "auto"' in text
    result = sweep.run({"model": model, "time": {"end": 20}})
    reference = tight(lambda t, y: SIR.rates(t, y, 1.232e6, 1.465, None), [738, 25, 0], result.time.values)
    assert error(np.array([result.S, result.I, result.R]), reference) < 1e-6


def test_a_plausible_but_coarse_result_is_flagged():
    scenario = {"model": ode({"y": "-k*y"}, {"y": 1}, k=1), "sweep": {"k": [0.1, 2]}, "time": {"end": 10, "step": 1}}
    result, text = run_flagged(scenario, "estimated error")
    assert meanings(result) == ["ok", "too_coarse"]
    assert "too coarse with k = 2" in text


def test_scenarios_that_the_probe_missed_are_rerun_the_same_way_in_any_block(monkeypatch):
    monkeypatch.setattr(planning, "_PROBE_BYTES", 0)  # four points, so that most of the grid is unseen
    model = sir(parameters={"x": 0}, definitions={"incidence": "(beta + 3*exp(-(50*(x - 0.37))^2))*S*I/N"})
    scenario = {"model": model, "sweep": {"x": span(0, 1, 101)}, "time": {"end": 60}}
    result = sweep.run(scenario)
    assert result.attrs["step"] > 0.2
    assert error(result.I.sel(x=0.37).values, SIR.reference(3.3, 0.1, result.time.values)[1]) < 1e-6
    assert sweep.run(scenario, block_size=7).equals(result)


def test_a_switch_on_the_state_is_checked_in_every_scenario():
    model = ode({"y": "1 if y < level else 0.25"}, level=1)
    scenario = {"model": model, "sweep": {"level": span(0.311, 0.977, 300)}, "time": {"end": 2, "tolerance": 1e-4}}
    result = sweep.run(scenario | {"outputs": {"trajectories": []}})
    assert error(result.final_y.values, (result.level + 0.25 * (2 - result.level)).values) < 2e-4


def test_a_pulse_between_two_steps():
    changes = [{"at": 10.1, "set": {"v": 5}}, {"at": 10.2, "set": {"v": 0}}]
    for time in ({"end": 20, "step": 1}, {"end": 20}):
        result = sweep.run({"model": VACCINATING, "change": changes, "time": time})
        assert float(result.final_S / result.S[0]) == pytest.approx(math.exp(-0.5), rel=1e-6)


def locked_down(day, strength, times):
    def rates(beta):
        return lambda t, y: SIR.rates(t, y, beta, 0.1, None)

    if day >= times[-1]:
        return tight(rates(0.3), SIR.start, times)
    before = tight(rates(0.3), SIR.start, [*times[times < day], day]) if day else np.array([SIR.start]).T
    return np.hstack([before[:, :-1], tight(rates(0.3 * (1 - strength)), before[:, -1], times[times >= day], day)])


@pytest.mark.parametrize("written", ["change", "equation"])
def test_lockdown_day_by_strength(written):
    levers = {"day": 30, "strength": 0.5}
    scenario = {"model": sir(parameters=levers), "change": [{"at": "day", "set": {"beta": "beta*(1 - strength)"}}]}
    if written == "equation":
        scenario = {
            "model": sir(parameters=levers, definitions={"incidence": "beta*(1 if t < day else 1 - strength)*S*I/N"})
        }
    outputs = {"summaries": ["peak_I", "peak_time_I"]}
    axes = {"day": [0, 17.3, 40, 45.61803, 500], "strength": [0.2, 0.9]}
    result = sweep.run(scenario | {"sweep": axes, "time": {"end": 120}, "outputs": outputs})
    for day in axes["day"]:
        for strength in axes["strength"]:
            ours = result.I.sel(day=day, strength=strength).values
            assert error(ours, locked_down(day, strength, result.time.values)[1]) < 1e-6
    assert result.R0.sel(strength=0.2).values == pytest.approx([2.4, 3, 3, 3, 3])
    cut = result.sel(day=45.61803, strength=0.9)
    assert float(cut.peak_time_I) == pytest.approx(45.61803, abs=1e-12)
    assert float(cut.peak_I) == pytest.approx(SIR.reference(0.3, 0.1, [45.61803])[1, 0], rel=1e-6)


def test_the_latest_change_wins_whatever_the_order_in_the_file():
    changes = [{"at": "when", "set": {"k": 10}}, {"at": 2, "set": {"k": 100}}]
    scenario = {"model": ode({"y": "k"}, k=1, when=0), "sweep": {"when": [1, 2, 3.5]}, "change": changes}
    assert sweep.run(scenario, end=4).final_y.values == pytest.approx([1 + 10 + 200, 2 + 200, 2 + 150 + 5])


def test_ramps_and_windows_in_equations_are_exact_and_other_switches_warn():
    model = ode({"ramp": "min(1, t/T)", "window": "1 if 0.3 < t <= T else 0"}, T=1.7)
    result = sweep.run({"model": model, "time": {"end": 4, "step": 1}})
    assert [float(result.final_ramp), float(result.final_window)] == pytest.approx([4 - 0.85, 1.4], rel=1e-13)
    run_flagged({"model": ode({"y": "sin(t) > 0"}), "time": {"end": 4, "step": 0.01}}, "[[change]]")


def test_single_precision_keeps_small_flows_in_large_populations_and_reports_its_error():
    drip = {
        "model": ode({"S": "-1", "I": "-I"}, {"S": 2.7e8, "I": 1}),
        "time": {"end": 1000, "step": 0.25, "precision": "float32"},
    }
    result = sweep.run(drip)
    assert abs(float(result.final_S) - (2.7e8 - 1000)) <= 16  # half of float32's spacing there
    assert 0 <= float(result.final_I) < 1e-30
    result = sweep.run(SEIHCRD.scenario(5, 5, time={"end": 365, "precision": "float32"}, outputs={}))
    double = sweep.run(SEIHCRD.scenario(5, 5, outputs={}))
    assert result.H.dtype == np.float32
    measured = max(error(result[name].values, double[name].values) for name in "SEIHCRD")
    assert 1e-8 < measured < 1e-5
    assert result.attrs["float32_error"] == pytest.approx(measured, rel=0.2)


def test_sixty_four_equations():
    result = sweep.run(AGES.scenario(2, 2))
    radius = max(abs(np.linalg.eigvals(np.array(CONTACT) / 16)))
    assert result.R0.values == pytest.approx(np.outer(result.beta, 1 / result.gamma) * radius, rel=1e-12)
    ours = np.array([[result[f"final_{name}"][1, 0]] for name in AGES.model["equations"]])
    assert error(ours, AGES.reference(0.5, 0.05)) < 1e-6


def test_sweeping_a_parameter_that_nothing_uses_warns():
    run_flagged(
        {"model": "sir", "parameters": {"day": 1}, "sweep": {"day": [1, 2]}}, "day is varied, but nothing uses it"
    )


EVERY_METHOD = pytest.mark.parametrize("how", [{}, {"method": "rk4"}, {"method": "stiff"}, {"step": 0.02}], ids=str)


@EVERY_METHOD
def test_the_lowest_value_between_steps_at_a_jump_and_at_either_end(how):
    model = ode({"x": "-v", "v": "w*w*x", "y": "1", "z": "-z"}, {"x": 1, "y": 2, "z": 1}, w=1)
    summaries = [f"lowest_{name}" for name in "xyz"] + ["peak_x", "lowest_lowest_rate"]
    result = sweep.run(
        {
            "model": model | {"definitions": {"lowest_rate": "y"}},
            "sweep": {"w": [0.5, 1.3]},
            "change": [{"at": 3.3, "set": {"y": "y - 4.5"}}],
            "time": {"end": 7} | how,
            "outputs": {"summaries": summaries},
        }
    )
    for name, expected in zip(summaries, [-1, 0.8, np.exp(-7), 1, 0.8], strict=True):
        np.testing.assert_allclose(result[name], expected, rtol=2e-6, atol=1e-9, err_msg=name)
    assert result.lowest_x.attrs["long_name"] == "lowest x"


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_the_lowest_value_of_the_infected_is_right_in_a_deep_trough(method):
    model = ode({"I": "(t - depth)*I"}, {"I": 1}, depth=1) | {"infected": ["I"], "allow_negative": False}
    tables = {"time": {"end": 21, "method": method}, "outputs": {"trajectories": [], "summaries": ["lowest_I"]}}
    result = sweep.run({"model": model, "sweep": {"depth": [12, 20]}} | tables)
    np.testing.assert_allclose(result.lowest_I, np.exp([-72, -200]), rtol=1e-4)


@EVERY_METHOD
def test_a_pulse_made_of_erf_is_not_stepped_over(how):
    model = ode({"y": "(erf((t - day)/0.1) - erf((t - day - 0.5)/0.1))/2"}, day=1)
    result = sweep.run({"model": model, "sweep": {"day": [33.3, 71.7]}, "time": {"end": 100} | how})
    np.testing.assert_allclose(result.final_y, 0.5, rtol=1e-6)


def test_erf_in_r0_with_its_formula_and_as_the_name_of_a_parameter():
    model = sir(parameters={"erf": 0.4}, definitions={"incidence": "beta*erf(erf)*S*I/N"})
    found = sweep.analyze(model)
    assert pytest.approx(3 * math.erf(0.4)) == found.R0
    assert found.sensitivity["erf"] == pytest.approx(0.4 * 2 / math.sqrt(math.pi) * math.exp(-0.16) / math.erf(0.4))
    assert r"\operatorname{erf}" in found.formula["latex"]
    with pytest.raises(sweep.SweepError, match="SBML has no function erf"):
        sweep.convert(model, "model.xml")
    assert not Path("model.xml").exists()
