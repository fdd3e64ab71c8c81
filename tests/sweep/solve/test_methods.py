"""Choosing a method, and the models that defeat a single step."""

import itertools
import math
import re

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import sweep
from benchmarks.problems import HIV, ROBERTSON, SEIHCRD, SIR, error, tight
from kernels import linear
from sweep.integration import planning
from sweep.integration.solver import Solver
from sweep.solve import problem
from sweep.solve.plan import SolverPlan
from tests.helpers import meanings, ode, plan_of, run_flagged, sample_file, sir, span

FINALS = {"trajectories": []}


def hard(name):
    return sample_file(f"solver/{name}")


@pytest.fixture
def as_a_long_sweep(monkeypatch):
    monkeypatch.setattr(planning, "_WORTH_A_KERNEL", 0)


@pytest.mark.parametrize("method", ["auto", "rk4"])
def test_no_step_aliases_a_daily_cycle(method):
    assert float(sweep.run(hard("daily-cycle"), method=method).final_I) == pytest.approx(606.188, abs=5e-4)


def test_a_fixed_step_that_aliases_a_cycle_is_flagged():
    scenario = {"model": str(hard("daily-cycle-model")), "time": {"end": 8000, "step": 8}, "outputs": FINALS}
    assert meanings(run_flagged(scenario)[0]) == ["too_coarse"]


def test_a_narrow_pulse_is_not_stepped_over():
    model = ode({"y": "exp(-((t - day)/0.01)^2)"}, day=1)
    result = sweep.run({"model": model, "sweep": {"day": span(3.3, 360, 9)}, "time": {"end": 365}, "outputs": FINALS})
    assert result.final_y.values == pytest.approx(0.01 * math.sqrt(math.pi), abs=1e-7)


@pytest.mark.filterwarnings("ignore:.*saved only once a year")
def test_a_second_epidemic_comes_out_of_a_trough_of_1e_minus_473():
    assert float(sweep.run(hard("deep-trough"), end=100).final_S) == pytest.approx(0.557867, abs=1e-6)
    result, text = run_flagged(hard("deep-trough"), end=100, method="rk4")
    assert meanings(result) == ["underflow"]
    assert 'method = "auto"' in text


@pytest.mark.parametrize("method", ["auto", "rk4"])
@pytest.mark.filterwarnings("ignore:.*saved only once a year")
def test_a_disease_that_dies_out_is_not_flagged(method):
    result = sweep.run(hard("deep-trough"), end=100, set={"Rn": 0.5}, method=method)
    assert float(result.final_I) == 0
    assert float(result.I.sel(time=1)) == pytest.approx(1e-6 * math.exp(-0.5 * (365 / 3 + 1 / 70)), abs=1e-12)


def test_stiff_models_get_the_stiff_method():
    result = sweep.run(hard("stiff"), end=20)
    assert result.attrs["method"] == "stiff"
    assert float(result.final_V) == pytest.approx(1e-6, rel=1e-6)
    result = sweep.run(hard("burst"), end=8000)
    assert [float(result.final_S), float(result.final_I)] == pytest.approx([1.37142857, 1166.266667], rel=1e-8)


def test_the_advice_for_a_stiff_model_names_the_cause(monkeypatch):
    monkeypatch.setattr("sweep.solve.problem._WORK_LIMIT", 0)  # which still allows 100,000 steps
    result, text = run_flagged(hard("stiff"), end=20, method="adaptive")
    assert meanings(result) == ["too_stiff"]
    assert 'method = "stiff"' in text
    assert np.isnan(result.final_V)


def test_robertson():
    result = sweep.run({"model": ROBERTSON.model, "time": {"end": 4e5, "save_every": 40}})
    early = [float(result[name].sel(time=40)) for name in "ABC"]
    assert early == pytest.approx([0.7158270687, 9.185534765e-6, 0.2841637458], rel=1e-6)
    assert float(result.final_A) == pytest.approx(0.004938274521, rel=1e-6)


def test_hiv():
    outputs = {"trajectories": [], "summaries": ["final_T", "final_I", "final_V", "peak_V"]}
    result = sweep.run({"model": HIV.model, "time": {"end": 1000}, "outputs": outputs})
    expected = [319444.3438, 6805.543814, 887679.6396, 39803122.07]
    assert [float(result[name]) for name in outputs["summaries"]] == pytest.approx(expected, rel=1e-7)


def test_the_few_stiff_scenarios_of_a_grid_are_retried(cli):
    rates = [0.001, 0.002, 0.003, 1000]
    result = sweep.run(hard("stiff"), end=20, sweep={"k": rates})
    assert result.attrs["method"] == "taylor"
    assert result.final_V.values == pytest.approx(1 / (1000 * np.array(rates)), rel=1e-6)
    printed = cli("run", hard("stiff"), "--end", 20, "--sweep", "k=0.001,0.002,0.003,1000", "--no-plot")
    assert re.search(r"taylor \(Taylor of order \d+\), since 25% of the pilot is stiff", printed.err)
    assert "1 with finer steps or a fitter method" in printed.out


def test_a_model_too_dense_for_the_stiff_method(monkeypatch):
    monkeypatch.setattr(linear, "_BUDGET", -1)
    with pytest.raises(sweep.SweepError, match=r'time\.method: .* for "stiff"'):
        sweep.run(hard("burst"), end=8000, method="stiff")
    assert float(sweep.run(hard("burst"), end=8000).final_I) == pytest.approx(1166.266667, rel=1e-8)


def test_work_is_bounded(monkeypatch):
    monkeypatch.setattr(problem, "_WORK_LIMIT", 0)
    result, text = run_flagged(hard("daily-cycle"), end=1e7, method="adaptive")
    assert meanings(result) == ["too_many_steps"]
    assert "fast cycle" in text


def test_chaos_is_flagged():
    lorenz = ode({"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}, {"x": 1})
    result, text = run_flagged({"model": lorenz, "time": {"end": 100}, "outputs": FINALS})
    assert meanings(result) == ["too_coarse"]
    assert "chaotic" in text


def in_pieces(rates_of, knots, start):
    for piece, (first, last) in enumerate(itertools.pairwise(knots)):
        start = tight(rates_of(piece), start, [last], first)[:, 0]
    return start


@pytest.mark.parametrize("method", ["auto", "adaptive", "stiff"])
def test_term_time_is_located(method):
    def rates_of(piece):
        return lambda t, y: SIR.rates(t, y, 0.35 * (0.5 if piece % 2 else 1.5), 0.125, None)

    result = sweep.run(hard("term-time"), sweep={"period": span(7, 60, 54)}, end=100, method=method)
    assert result.attrs["step"] > 0.2
    for period in (7, 20, 59):
        S, I, _ = in_pieces(rates_of, [*np.arange(0, 100, period / 2), 100], [1e6 - 20, 20, 0])
        ours = result.sel(period=period)
        assert [float(ours.final_S), float(ours.final_I)] == pytest.approx([S, I], rel=1e-7)


CAUTIOUS = sir(parameters={"cut": 0.2, "level": 2e4}, definitions={"incidence": "beta*(1 - cut*(I > level))*S*I/N"})


def until(rates, start, begin, event):
    event.terminal = True
    found = solve_ivp(rates, (begin, 1000), start, "DOP853", events=event, rtol=1e-13, atol=1e-13)
    return found.t[-1], found.y[:, -1]


@pytest.mark.parametrize("method", ["auto", "adaptive", "stiff"])
def test_a_switch_on_a_compartment_is_crossed_or_slid_along(method):
    def rates(beta):
        return lambda t, y: SIR.rates(t, y, beta, 0.1, None)

    result = sweep.run({"model": CAUTIOUS, "sweep": {"cut": [0.2, 0.9]}, "time": {"end": 500}}, method=method)
    reached, state = until(rates(0.3), SIR.start, 0, lambda t, y: y[1] - 2e4)
    back, later = until(rates(0.24), state, reached, lambda t, y: y[1] - 2e4 if t > reached + 1 else 1)
    crossed = tight(rates(0.3), later, [500], back)
    # Held at the level, people leave S as fast as they leave I, until S is too low to keep it there.
    released = reached + (state[0] - 1e6 / 3) / 2000
    slid = tight(rates(0.3), [1e6 / 3, 2e4, 2e6 / 3 - 2e4], [500], released)
    assert error(np.array([result[f"final_{name}"] for name in "SIR"]), np.hstack([crossed, slid])) < 1e-6
    assert result.I.sel(cut=0.9, time=slice(50, 300)).values == pytest.approx(2e4, rel=1e-7)
    assert float(result.peak_I.sel(cut=0.9)) == pytest.approx(2e4, rel=1e-7)


@pytest.mark.parametrize("method", ["taylor", "adaptive", "stiff"])
def test_a_slide_that_ends_and_resumes_within_a_step(method):
    """Held at 0, x is constant, so nothing keeps the steps short while its pull briefly turns round."""
    model = ode({"x": "a + sin(t) - 5*(x > 0)", "lost": "-x*(t > 2)"}, {"x": 1}, a=1)
    result = sweep.run({"model": model, "sweep": {"a": span(0.9, 0.99, 10)}, "time": {"end": 6, "method": method}})
    for a in result.a.values:
        begins = math.pi + math.asin(a)

        def x(t, a=a, begins=begins):
            return a * (t - begins) - math.cos(t) + math.cos(begins)

        lost = -quad(x, begins, brentq(x, 1.5 * math.pi, 6))[0]
        assert float(result.final_lost.sel(a=a)) == pytest.approx(lost, abs=1e-7)


def test_switches_that_spiral_into_each_other_end_flagged():
    model = ode(
        {
            "x": "(1 if y > 0 else -1) - 0.5*(1 if x > 0 else -1)",
            "y": "(-1 if x > 0 else 1) - 0.5*(1 if y > 0 else -1)",
        },
        {"x": 1, "y": 0.3},
    )
    result, text = run_flagged({"model": model, "time": {"end": 10}, "outputs": FINALS})
    assert meanings(result) == ["chatters"]
    assert "tanh" in text


@pytest.mark.parametrize("method", ["auto", "rk4"])
def test_a_ratio_that_is_undefined_only_at_the_start(method):
    model = sir(
        definitions={"fatal": "D/(D + R)", "lost": "sqrt(30 - t)"}, equations={"R": "0.98*gamma*I", "D": "0.02*gamma*I"}
    )
    outputs = {"trajectories": ["fatal", "lost"], "summaries": []}
    result = sweep.run({"model": model, "time": {"end": 20}, "outputs": outputs}, method=method)
    assert np.isnan(result.fatal[0])
    assert result.fatal.values[1:] == pytest.approx(0.02)
    assert meanings(run_flagged({"model": model, "time": {"end": 40}, "outputs": outputs}, method=method)[0]) == [
        "not_finite"
    ]


@pytest.mark.parametrize("method", ["taylor", "adaptive", "stiff"])
def test_everything_together_gives_the_same_bits_alone_and_in_a_grid(method):
    scenario = {
        "model": sir(parameters={"day": 30}),
        "change": [{"at": "day", "set": {"beta": "beta/2"}}],
        "time": {"end": 120, "save_every": 10, "precision": "float32", "method": method},
        "outputs": {"summaries": ["peak_I", "peak_time_I", "total_incidence", "peak_incidence", "final_S"]},
    }
    alone = sweep.run(scenario, sweep={"beta": [0.3], "day": [45.5]}).squeeze()
    axes = {"beta": span(0.1, 0.59, 50), "day": span(0, 100, 201)}
    grid = sweep.run(scenario, "grid.zarr", sweep=axes, workers=2, block_size=1999).sel(beta=0.3, day=45.5).load()
    assert (grid.attrs["method"], grid.I.dtype) == (method, np.float32)
    for name in alone.data_vars:
        assert grid[name].values.tobytes() == alone[name].values.tobytes(), name
    S, I, _ = in_pieces(
        lambda piece: lambda t, y: SIR.rates(t, y, 0.3 / 2**piece, 0.1, None), [0, 45.5, 120], SIR.start
    )
    assert [float(grid.final_S), float(grid.total_incidence)] == pytest.approx([S, 999990 - S], rel=1e-7)
    assert float(grid.I[-1]) == pytest.approx(I, rel=2e-7)


def test_a_loose_tolerance_gets_the_pair_of_order_five():
    result = sweep.run(
        {"model": "sir", "sweep": {"beta": [0.3]}, "time": {"end": 200, "tolerance": 1e-3}}, method="adaptive"
    )
    assert plan_of(result)["kernel"] == "dopri5"
    assert error(result.I.values[0], SIR.reference(0.3, 0.1, result.time.values)[1]) < 1e-3


def test_a_fast_first_week_gets_a_graded_schedule(as_a_long_sweep):
    result = sweep.run(SEIHCRD.scenario(50, 50), "graded.zarr", method="rk4", block_size=700).load()
    steps = [step for _, step in plan_of(result)["grading"]]
    assert result.attrs["method"] == "rk4"
    assert steps[-1] > 4 * steps[0]
    for row, column in np.random.default_rng(5).integers(50, size=(5, 2)):
        point = result.isel(eta=row, zeta=column)
        ours = np.array([[point[f"final_{name}"]] for name in "SEIHCRD"])
        assert error(ours, SEIHCRD.reference(float(point.eta), float(point.zeta))) < 1e-6


@pytest.mark.parametrize(("precision", "kernel"), [("float32", "rk4"), ("float64", "fixed-taylor")])
def test_a_schedule_that_auto_chose_estimates_the_error_of_every_step(as_a_long_sweep, precision, kernel):
    """One day has a burst of contact, but only in a region that the pilot cannot see."""
    days = list(range(100))
    ripple, burst = [0.01 * (day % 2) for day in days], [6.0 * (day == 43) for day in days]
    incidence = "beta*(1 + ripple + burst*(abs(beta - 0.112345) < 1e-7))*S*I/N"
    scenario = {
        "model": sir(parameters={"ripple": 0, "burst": 0}, definitions={"incidence": incidence}),
        "inputs": {"ripple": {"times": days, "values": ripple}, "burst": {"times": days, "values": burst}},
        "time": {"end": 99, "precision": precision},
        "outputs": FINALS,
    }
    result = sweep.run(scenario, sweep={"beta": span(0.1, 0.15, 50_001)})
    assert plan_of(result)["kernel"].startswith(kernel)

    def rates(t, y):
        return SIR.rates(t, y, 0.112345 * (1 + np.interp(t, days, np.add(ripple, burst))), 0.1, None)

    ours = np.array([result[f"final_{name}"][12_345] for name in "SIR"])
    assert error(ours, in_pieces(lambda piece: rates, range(100), SIR.start)) < 1e-6


def test_the_pilot_finds_a_tipping_point_that_its_sample_misses():
    model = ode({"y": "y*(y - 1)*(2 - y) + z", "z": "-z"}, {"y": "start", "z": 0.1}, start=1)
    scenario = {"model": model, "time": {"end": 14}, "outputs": FINALS}
    result = sweep.run(scenario, sweep={"start": span(0.05, 1.9, 200_001)})
    assert plan_of(result)["screen"] < 0  # so every scenario is checked
    for place in np.argsort(abs(result.final_y.values - 1))[:3]:
        exact = tight(
            lambda t, y: (y[0] * (y[0] - 1) * (2 - y[0]) + y[1], -y[1]), [float(result.start[place]), 0.1], [14]
        )
        assert error(result.final_y.values[place], exact[0]) < 1e-6


@pytest.mark.parametrize(
    ("time", "message"),
    [({"method": "stif"}, "time.method"), ({"method": "stiff", "step": 1}, "cannot have step = 1")],
)
def test_a_wrong_method_is_refused(time, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run({"model": "sir", "time": {"end": 10} | time})


def test_the_flag_overrules_the_file_and_shows_the_kernel(cli):
    assert sweep.run({"model": "sir", "time": {"end": 10, "step": 1}}, method="adaptive").attrs["method"] == "adaptive"
    assert "Factorise W" in cli("show", "sir", "--kernel", "--method", "stiff").out


def test_an_outlier_of_a_graded_schedule_is_rerun_where_no_trajectory_is_stored():
    scenario = {"model": "sir", "sweep": {"beta": [0.2, 0.3]}, "time": {"end": 100}, "outputs": {"trajectories": []}}
    solver = Solver(sweep.Scenario(**scenario))
    solver_plan = SolverPlan(20, screen=0, grading=[[40, 10], [100, 20]], switches_method=True)
    results, reruns = solver.solve(solver.scenario.grid.points(), solver_plan)
    assert reruns == 2
    np.testing.assert_allclose(results["final_S"], sweep.run(scenario).final_S, rtol=1e-6)
