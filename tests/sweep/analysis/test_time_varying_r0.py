"""R0 where the rates vary in time, and Rt."""

import itertools
import warnings

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import sweep
from benchmarks.problems import AGES, CONTACT
from sweep.solve import verify
from sweep.studies.threshold import why_none
from tests.helpers import edited, meanings, run_flagged, sample_file, sir

YEAR = 2 * np.pi / 365


def seir(wave="1 + a*cos(2*pi*t/T)", **tables):
    model = {
        "infected": ["E", "I"],
        "parameters": {"b": 0.3, "a": 0.8, "T": 365, "s": 0.05, "g": 0.1},
        "definitions": {"new": f"b*({wave})*S*I"},
        "equations": {"S": "-new", "E": "new - s*E", "I": "s*E - g*I"},
        "initial": {"S": 0.999, "I": 0.001},
        "new_infections": {"E": "new"},
        "disease_free": {"S": 1},
    }
    return model | tables


def by_monodromy(contact, period=365, s=0.05, g=0.1, breaks=()):
    """The periodic R0 of an SEIR model whose transmission at the disease-free state is contact(t)."""

    def growth(radius):
        def rates(t, z):
            return (np.array([[-s, contact(t) / radius], [s, -g]]) @ z.reshape(2, 2)).ravel()

        z, times = np.eye(2).ravel(), [0, *breaks, period]
        for piece in itertools.pairwise(times):
            z = solve_ivp(rates, np.add(piece, [1e-11, -1e-11]), z, "DOP853", rtol=1e-11, atol=1e-30).y[:, -1]
        return np.log(np.abs(np.linalg.eigvals(z.reshape(2, 2))).max())

    return brentq(growth, 0.5, 8, xtol=1e-11)


def test_seasonal_sir_everywhere():
    model = sample_file("analysis/seasonal")
    found = sweep.analyze(model)
    assert pytest.approx(45 / 52.02, rel=1e-8) == found.R0
    assert [(each.kind, each.stable) for each in found.equilibria] == [("disease-free", True)]
    assert found.sensitivity == pytest.approx({"b0": 1, "b1": 0, "g": -52 / 52.02, "mu": -0.02 / 52.02}, abs=1e-6)
    assert float(sweep.threshold(model, "b0")) == pytest.approx(52.02, rel=1e-8)
    [point] = sweep.bifurcate(model, "b0", 30, 80).points
    assert (point.direction, point.value) == ("forward", pytest.approx(52.02, rel=1e-8))
    grid = sweep.run({"model": model, "sweep": {"b0": [45, 60], "b1": [0, 1]}, "outputs": {"equilibria": True}})
    assert grid.R0.values == pytest.approx(np.array([[45, 45], [60, 60]]) / 52.02, rel=1e-8)
    assert grid.endemic_stable.values.tolist() == [[0, 0], [1, 1]]
    assert "periodic" in grid.R0.attrs["comment"]
    with pytest.raises(sweep.SweepError, match=r"regime map.*periodic"):
        sweep.plot(grid, "regime")


@pytest.mark.long_runs
def test_seasonal_seir_is_not_that_of_the_average_rate():
    found = sweep.analyze(seir())
    assert pytest.approx(2.7602206, abs=5e-8) == found.R0
    up, down = (by_monodromy(lambda t: 0.3 * (1 + 0.8 * np.cos(YEAR * t)), s=0.05 * np.exp(k)) for k in (1e-3, -1e-3))
    assert found.sensitivity["s"] == pytest.approx(np.log(up / down) / 2e-3, abs=1e-6)
    [point] = sweep.bifurcate(seir(), "b", 0.05, 0.3).points
    assert point.value == pytest.approx(0.3 / 2.7602206, rel=1e-7)
    assert sweep.analyze(seir(), {"b": 0.104}).equilibria[0].stable  # the average rate would give R0 = 1.04


def test_a_swept_period_and_rates_at_their_limits():
    grid, _ = run_flagged(seir(), sweep={"T": [7, 100], "b": [0, 0.3], "a": [0.8, 1.5]})
    assert meanings(grid.sel(T=7)) == ["ok", "ok", "ok", "r0_undefined"]
    assert (grid.R0.sel(b=0) == 0).all()
    for period in (7, 100):
        expected = by_monodromy(lambda t, T=period: 0.3 * (1 + 0.8 * np.cos(2 * np.pi * t / T)), period)
        assert float(grid.R0.sel(T=period, b=0.3, a=0.8)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("wave", "contact", "period"),
    [
        ("exp(sin(pi*(t - 40)/T)^2)", lambda t: np.exp(np.sin(YEAR / 2 * (t - 40)) ** 2), 365),
        ("1 + cos(t/10)/2 + sin(t/15)/3", lambda t: 1 + np.cos(t / 10) / 2 + np.sin(t / 15) / 3, 60 * np.pi),
        ("1 + a*sin(2*pi*t/T + cos(2*pi*t/T))", lambda t: 1 + 0.8 * np.sin(YEAR * t + np.cos(YEAR * t)), 365),
    ],
    ids=["phase and square", "two waves", "nested"],
)
def test_the_period_is_read_from_the_equations(wave, contact, period):
    assert float(sweep.run(seir(wave)).R0) == pytest.approx(by_monodromy(lambda t: 0.3 * contact(t), period), rel=1e-7)


def test_a_stated_period_is_checked():
    assert float(sweep.run(seir(period="2*T")).R0) == pytest.approx(2.7602206, abs=5e-8)
    with pytest.raises(sweep.SweepError, match="period: the equations do not repeat after 360"):
        sweep.run(seir(period=360))
    many_cycles = seir("1 + a*cos(2*pi*t/401) + cos(2*pi*t)/10")
    expected = by_monodromy(lambda t: 0.3 * (1 + 0.8 * np.cos(2 * np.pi * t / 401)), 401)
    assert float(sweep.run(many_cycles | {"period": 401}).R0) == pytest.approx(expected, rel=1e-5)


def test_seasonal_births_make_the_disease_free_state_a_cycle():
    births = {"S": "0.02*(1 + a*cos(2*pi*t/T)) - 0.02*S - new", "E": "new - s*E", "I": "s*E - g*I"}
    model = seir("1 + a*sin(2*pi*t/T)", equations=births, disease_free=None)

    def susceptible(t):
        return 1 + 0.8 * 0.02 * (0.02 * np.cos(YEAR * t) + YEAR * np.sin(YEAR * t)) / (0.02**2 + YEAR**2)

    found = sweep.analyze(model)
    assert pytest.approx(by_monodromy(lambda t: 0.3 * (1 + 0.8 * np.sin(YEAR * t)) * susceptible(t)), 1e-7) == found.R0
    assert found.equilibria[0].state["S"] == pytest.approx(susceptible(0), rel=1e-7)


def test_seasonal_vaccination_in_a_closed_population():
    campaign = "v*(1 + cos(t/20))*S"
    equations = {"S": f"w*(R + V) - inc - {campaign}", "V": f"{campaign} - w*V"}
    model = edited("analysis/closed-vaccination", equations=equations, disease_free=None)
    period = 40 * np.pi
    orbit = solve_ivp(
        lambda t, s: 0.01 * (1 - s) - 0.02 * (1 + np.cos(t / 20)) * s,
        (0, 9 * period),
        [1],
        "DOP853",
        rtol=1e-12,
        atol=1e-14,
        dense_output=True,
    ).sol
    mean = quad(lambda t: orbit(t)[0], 8 * period, 9 * period)[0] / period
    assert float(sweep.run(model).R0) == pytest.approx(4 * mean, rel=1e-7)


def test_without_a_period_r0_is_that_at_the_start_and_both_interfaces_say_so(cli, tmp_path):
    fading = sir(definitions={"incidence": "beta*exp(-t/100)*S*I/N"})
    result, _ = run_flagged(fading, "at t = 0", end=10)
    assert pytest.approx(3) == result.R0
    assert "at t = 0" in result.R0.attrs["comment"]
    assert "at t = 0" in repr(sweep.analyze(fading))
    assert "at t = 0" in sweep.run("lockdown", end=5).R0.attrs["comment"]
    (tmp_path / "m.toml").write_text(sample_file("analysis/seasonal").read_text().replace("2*pi*t", "t*t"))
    assert "at t = 0" in cli("threshold", "m.toml", "b0").err
    assert "comment" not in sweep.run(sir(equations={"cost": "I*exp(-t/100)"})).R0.attrs


@pytest.mark.parametrize("everyone", ["N", "(S + I + R)"])
def test_rt_follows_the_susceptible_and_the_interventions(everyone):
    scenario = {
        "model": sir(definitions={"incidence": f"beta*S*I/{everyone}"}),
        "sweep": {"gamma": [0.1, 0.15]},
        "change": [{"at": 60, "set": {"beta": "beta/2"}}],
        "time": {"end": 100},
    }
    result = sweep.run(scenario | {"outputs": {"trajectories": ["Rt", "S"]}})
    expected = result.S / 1e6 * np.where(result.time < 60, 0.3, 0.15) / result.gamma
    np.testing.assert_allclose(result.Rt, expected, rtol=1e-12)
    alone = sweep.run(scenario | {"outputs": {"trajectories": ["Rt"]}}, "rt.zarr")
    np.testing.assert_allclose(alone.Rt, expected, rtol=2e-6)
    sweep.plot(alone, "Rt")


def test_rt_with_seasons_with_many_groups_and_as_a_users_own_name():
    outputs = {"trajectories": ["Rt", "S"]}
    result = sweep.run({"model": seir(), "time": {"end": 200}, "outputs": outputs})
    np.testing.assert_allclose(result.Rt, 3 * (1 + 0.8 * np.cos(YEAR * result.time)) * result.S, rtol=1e-12)
    groups = [f"S{i}" for i in range(16)]
    result = sweep.run({"model": AGES.model, "time": {"end": 80}, "outputs": {"trajectories": ["Rt", *groups]}})
    shares = np.array([result[name][-1] for name in groups]) / 1e6
    assert float(result.Rt[-1]) == pytest.approx(3 / 16 * np.abs(np.linalg.eigvals(shares[:, None] * CONTACT)).max())
    assert (sweep.run({"model": sir(definitions={"Rt": 7}), "time": {"end": 2}, "outputs": outputs}).Rt == 7).all()
    with pytest.raises(sweep.SweepError, match=r"Rt needs .*\[new_infections\]"):
        sweep.run({"model": sir(new_infections=None), "time": {"end": 2}, "outputs": outputs})


def test_term_time_forcing():
    result = sweep.run(seir("1 + a if sin(2*pi*t/100) > 0 else 1 - a"))
    expected = by_monodromy(lambda t: 0.54 if t < 50 else 0.06, period=100, breaks=[50])
    assert float(result.R0) == pytest.approx(expected, rel=1e-8)


def mean_susceptible(interval, births, share):
    """Between doses that move a share of S, with S' = births (1 - S)."""
    decay = np.exp(-births * interval)
    first = (1 - share) * (1 - decay) / (1 - (1 - share) * decay)
    return 1 - (1 - first) * (1 - decay) / (births * interval)


@pytest.mark.long_runs
def test_each_interval_between_doses_has_its_own_period_with_the_season():
    model = sample_file("models/seasonal-dose")
    grid = sweep.run(model, sweep={"T": [73, 90, 365, 91.3, 96]})
    assert grid.R0.values[:4] == pytest.approx([1.1130809, 1.3047156, 2.9883923, 1.3185959], abs=1e-7)
    assert grid.R0.values[3:] == pytest.approx(
        mean_susceptible(grid["T"].values[3:], 0.002, 0.4) * 0.5 / 0.102, rel=1e-8
    )
    found = {interval: sweep.analyze(model, {"T": interval}) for interval in (91.3, 90, 365, 96)}
    assert pytest.approx(1.3185959, abs=1e-7) == found[91.3].R0
    assert found[90].sensitivity["T"] == pytest.approx(0.73929, abs=1e-5)
    assert np.isnan(found[365].sensitivity["T"])
    assert "a jump" in found[365].notes[0]
    # 96 even samples of 96 years would all fall in one season.
    assert found[96].equilibria[1].state["S"] == pytest.approx(0.102 / 0.5, rel=1e-9)


def test_doses_beside_weekends_and_their_threshold():
    model = sample_file("models/doses-and-weekends")
    grid = sweep.run(model, sweep={"T": [7, 14, 28, 10 * np.sqrt(2)]})
    assert grid.R0.values[:3] == pytest.approx([0.60312, 1.01748, 1.5728], abs=1e-5)

    def of_the_means(interval, beta=0.5):
        return beta * 5.4 / 7 * mean_susceptible(interval, 0.01, 0.3) / 0.11

    assert float(grid.R0[3]) == pytest.approx(of_the_means(10 * np.sqrt(2)), rel=1e-8)
    smooth, jump = sweep.threshold(model, "T", (2, 60), sweep={"beta": [0.6, 0.5]}).values
    assert of_the_means(smooth, 0.6) == pytest.approx(1, rel=1e-8)
    # Every second Saturday is worse than the intervals beside it, and is the first that is not enough.
    assert of_the_means(14) < 1 < float(grid.R0[1])
    assert 14 - 1e-8 < jump < 14


@pytest.mark.long_runs
def test_a_first_step_that_overflows_in_a_long_common_period_is_rejected():
    model = edited("models/seasonal-dose", flows={"E -> I": "0.2*E"}) | {"infected": ["E", "I"]}
    model["flows"]["S -> E"] = model["flows"].pop("S -> I")
    radius = sweep.run(model, sweep={"T": [70, 47, 180]}).R0.values
    assert radius[0] == pytest.approx(1.04212042, abs=1e-8)  # by scipy, through 73 doses
    assert radius[1] < radius[0] < radius[2]


def test_without_a_common_period_more_infected_compartments_give_nan_and_the_reason():
    dose = {"at": 30, "every": "gap", "set": {"S": "0.6*S"}}
    model = seir(equations={"S": "0.01*(1 - S) - new", "E": "new - s*E", "I": "s*E - g*I"}, disease_free=None)
    scenario = {"model": model, "parameters": {"gap": 91.3}, "change": dose}
    grid, text = run_flagged(scenario, "do not come back together", sweep={"gap": [73, 91.3], "a": [0, 0.8]}, end=5)
    assert np.isnan(grid.R0).values.tolist() == [[False, False], [False, True]]
    assert "no value at 1 of the points" in text
    assert "do not come back together" in grid.attrs["warnings"]
    assert not grid.status.any()
    with pytest.warns(sweep.SweepWarning, match="do not come back together"):
        assert sweep.analyze(scenario).R0 is None
    with pytest.warns(sweep.SweepWarning, match="R0 has no value"):
        assert why_none(sweep.threshold(scenario, "gap", (50, 52))).item() == ""


@pytest.mark.parametrize(
    ("values", "wave", "reason"),
    [
        ({"beta": "now(beta)*0.9"}, "1", "depend on t, a compartment or now"),
        ({"I": "I + 1"}, "1", "brings in cases"),
        ({"S": "S*exp(-t)"}, "1", "its dose depends on t"),
        ({"S": "S/2"}, "exp(-t/100)", "in a way that has no period"),
    ],
)
def test_an_endless_change_that_r0_leaves_out_is_named_wherever_r0_is_shown(values, wave, reason, cli):
    model = sir(definitions={"incidence": f"beta*{wave}*S*I/N"})
    scenario = {"model": model, "change": {"at": 3, "every": 7, "set": values}}
    result, _ = run_flagged(scenario, reason, out="a.zarr", sweep={"beta": [0.3, 0.4]})
    assert result.R0.values == pytest.approx([3, 4])
    assert "change[1] are left out" in result.R0.attrs["comment"]
    assert reason in cli("status", "a.zarr").out
    with pytest.warns(sweep.SweepWarning, match=reason):
        assert reason in repr(sweep.analyze(scenario))


def test_a_figure_of_r0_says_what_it_means(rough_figures):
    result = sweep.run("lockdown", end=5)
    assert "those at t = 0" in " ".join(sweep.plot(result, "R0").get_suptitle().split())


@pytest.mark.parametrize("rate", ["b*I*(1 - I/N)", "b*I*(N - I)/N", "b*I - b*I^2/N"])
def test_rt_of_the_logistic_equation(rate):
    scenario = edited("models/sis-logistic")
    scenario["model"]["new_infections"]["I"] = rate
    assert sweep.run(scenario).Rt.sel(time=[20, 200]).values == pytest.approx([3.846846, 1], rel=1e-6)


@pytest.mark.parametrize(
    ("incidence", "recovery"),
    [
        ("0.4*S*I/N/(1 + I/2000)", "0.1*I"),
        ("S*(1 - exp(-40*I/N))/100", "0.1*I + min(500, 0.1*I)"),
        ("S*(I/N)^0.8/4", "0.1*I"),
        ("0.4*S*(1 - (S + R)/(S + I + R))", "0.1*I"),
    ],
)
def test_rt_is_the_ratio_of_infections_to_recoveries(incidence, recovery):
    model = {"infected": ["I"], "parameters": {"N": 1e5}, "definitions": {"ratio": f"({incidence})/({recovery})"}}
    model |= {
        "flows": {"S -> I": incidence, "I -> R": recovery, "R -> S": "R/100"},
        "initial": {"S": "N - 10", "I": 10},
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*R0 is not finite", sweep.SweepWarning)  # for the power below 1
        result = sweep.run({"model": model, "time": {"end": 200}, "outputs": {"trajectories": ["Rt", "ratio"]}})
    np.testing.assert_allclose(result.Rt, result.ratio, rtol=1e-9)


@pytest.mark.parametrize("name", ["superinfection", "malaria-in-shares"])
def test_rt_is_1_in_a_steady_state_where_the_infected_meet_each_other(name):
    time = {"end": 2e5, "save_every": 1e4}
    result = sweep.run({"model": sample_file(f"models/{name}"), "time": time, "outputs": {"trajectories": ["Rt"]}})
    assert np.isfinite(result.Rt).all()
    assert float(result.Rt[-1]) == pytest.approx(1, abs=1e-6)


def test_the_stiff_runs_of_a_periodic_r0_are_checked_by_finer_ones(monkeypatch):
    checked, refine = [], verify._refine

    def counting(problem, points, found, places, first):
        checked.extend(places if first.method.is_implicit else ())
        refine(problem, points, found, places, first)

    monkeypatch.setattr(verify, "_refine", counting)
    flows = {"S -> E": "b*(1 + 0.9*cos(2*pi*t/10))*S*I", "E -> I": "1e9*E", "I -> S": "I"}
    model = {"infected": ["E", "I"], "parameters": {"b": 2}, "initial": {"S": 1}, "flows": flows}
    assert sweep.run(model, sweep={"b": [2]}).R0.item() == pytest.approx(2, rel=1e-8)
    assert checked
