"""Delays against closed forms, and against scipy by the method of steps."""

import bisect
import itertools
import math
import warnings
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import sweep
from tests.helpers import IN_CI, by_age, ode, plan_of

DECAY = ode({"y": "-y(t - tau)"}, {"y": 1}, tau=1)
LATENT = {
    "infected": ["I"],
    "parameters": {"beta": 0.3, "gamma": 0.1, "N": 1e6, "tau": 5},
    "definitions": {"incidence": "beta*S*I/N"},
    "equations": {"S": "-incidence", "I": "incidence(t - tau) - gamma*I", "R": "gamma*I"},
    "initial": {"S": "N - 10", "I": 10},
    "history": {"I": 0},
    "new_infections": {"I": "incidence(t - tau)"},
    "disease_free": {"S": "N"},
}


def decay(t, tau):
    """A polynomial between each two multiples of the delay."""
    if not tau:
        return math.exp(-t)
    reaches = (Fraction(t) - (k - 1) * Fraction(tau) for k in range(40))
    return float(sum((-x) ** k / math.factorial(k) for k, x in enumerate(reaches) if x > 0))


@pytest.mark.parametrize("time", [{}, {"step": 0.05}, {"method": "stiff"}], ids=str)
def test_delays_from_none_to_longer_than_the_run(time):
    taus = [0, 1e-13, 1e-9, 1e-4, 0.01, 0.07, 0.3, 1, 2.5, 9]
    found = sweep.run({"model": DECAY, "sweep": {"tau": taus}, "time": {"end": 3, "save_every": 0.5, **time}})
    np.testing.assert_allclose(found.y, [[decay(t, tau) for t in found.time.values] for tau in taus], atol=1e-7)
    np.testing.assert_allclose(found.y.sel(tau=1, time=[2, 3]), [-1 / 2, -1 / 6], atol=1e-13)


def test_rk4_keeps_its_order_across_the_kinks_and_a_point_its_bits_in_any_grid():
    def finals(step, taus):
        scenario = {"model": DECAY, "sweep": {"tau": taus}, "time": {"end": 6, "save_every": 6, "step": step}}
        return sweep.run(scenario).final_y.values

    taus = [0.377, 0.61, 0.93]
    coarse, fine = (abs(finals(step, taus) - [decay(6, tau) for tau in taus]) for step in (0.1, 0.025))
    assert (coarse / fine > 4**3.6).all()
    # The long delay has more steps within it than there is room for at first.
    np.testing.assert_array_equal(finals(0.01, [0.377, 4.4])[0], finals(0.01, [0.377])[0])
    assert finals(0.01, [0.377, 4.4])[1] == pytest.approx(decay(6, 4.4), abs=1e-12)


def test_a_latent_period_and_its_fit():
    outputs = {"trajectories": ["S", "I", "Rt"]}
    found = sweep.run({"model": LATENT, "time": {"end": 200}, "outputs": outputs})
    np.testing.assert_allclose([found.S[100], found.I[100], found.R0], [870295.40430, 39776.081620, 3], rtol=1e-7)
    np.testing.assert_allclose(found.Rt, 3e-6 * found.S)
    data = found.I[::7].to_dataframe().reset_index()
    fitted = sweep.fit(
        LATENT, data, {"tau": (0, 12), "beta": (0.1, 1)}, observe={"I": "I"}, set={"tau": 1, "beta": 0.5}
    )
    assert fitted.parameters == pytest.approx({"tau": 5, "beta": 0.3}, rel=1e-4)


def by_steps(slopes, start, before, delays, end, breaks=(), dose=None):
    """`slopes(t, y, past, since)` reads `past(s)`, and `since` is a time well within the present stretch."""
    sums = {sum(some) for count in range(5) for some in itertools.combinations_with_replacement(delays, count)}
    times = {*np.arange(0, end, min(delays)), end, *(at + later for at in (0, *breaks) for later in sums)}
    times, pieces, y = np.unique(np.round([t for t in times if 0 <= t <= end], 12)), [], np.array(start, float)

    def solution(t, side):
        """On the side of any jump that `side` lies on."""
        return before(t) if side < 0 else pieces[min(bisect.bisect(times, side), len(pieces)) - 1](t)

    for first, last in itertools.pairwise(times):
        middle = (first + last) / 2

        def own(t, y, middle=middle):
            return slopes(t, y, lambda delay: solution(t - delay, t - delay + 1e-9 * (middle - t)), middle)

        y = dose(first, y) if dose else y
        run = integrate.solve_ivp(own, (first, last), y, "DOP853", rtol=1e-11, atol=1e-13, dense_output=True)
        pieces, y = [*pieces, run.sol], run.y[:, -1]
    return lambda t: solution(t, t)


@pytest.mark.parametrize("seed", range(4 if IN_CI else 2))
def test_random_models_with_changes_doses_inputs_and_histories(seed):
    random = np.random.default_rng(seed)
    a, b, change, dosed, k = (
        round(random.uniform(*ends), 3) for ends in [(0.7, 2), (2, 3), (3, 5), (5, 7), (0.1, 0.3)]
    )
    model = {
        "parameters": {"beta": 1.1, "a": a, "b": "2*half", "half": b / 2},
        "inputs": {"push": {"times": [-1, 2.2], "values": [0.5, 1.3]}},
        "definitions": {"new": "beta*push*S*I", "late": "new(t - a)", "seen": "late(t - b) + S(t)"},
        "equations": {"S": f"-new + {k}*I(t - b)", "I": f"late - {k}*I"},
        "initial": {"S": 0.9, "I": 0.1},
        "history": {"I": "0.05*exp(t)" if seed % 2 else "0.2 if t > -0.4 else 0"},
    }
    changes = [{"at": change, "set": {"beta": 0.4}}, {"at": dosed, "set": {"I": "I + 0.2"}}]
    outputs = {"trajectories": ["S", "I", "seen"], "summaries": ["peak_late", "total_late"]}
    time = {"end": 10, "save_every": 0.5} | ({"method": "rk4"} if seed % 2 else {})
    found = sweep.run({"model": model, "change": changes, "time": time, "outputs": outputs})

    def new(t, y, since):
        return (1.1 if since < change else 0.4) * np.interp(t, [-1, 2.2], [0.5, 1.3]) * y[0] * y[1]

    def slopes(t, y, past, since):
        late = new(t - a, past(a), since - a)
        return [k * past(b)[1] - new(t, y, since), late - k * y[1], late]

    def before(t):
        return [0.9, 0.05 * np.exp(t) if seed % 2 else 0.2 * (t > -0.4)]

    def dose(t, y):
        return y + np.array([0, 0.2 * (t == dosed), 0])

    exact = by_steps(slopes, [0.9, 0.1, 0], before, (a, b), 10, (change, dosed, 2.2, a - 0.4, b - 0.4, a - 1), dose)
    times = found.time.values
    np.testing.assert_allclose([found.S, found.I], np.transpose([exact(t)[:2] for t in times]), atol=2e-7)
    seen = [new(t - a - b, exact(t - a - b), t - a - b) + exact(t)[0] for t in times]
    np.testing.assert_allclose(found.seen, seen, atol=2e-7)
    np.testing.assert_allclose(found.total_late, exact(10)[2], atol=2e-7)
    beside = (at + side for at in (0, change, dosed, 2.2) for side in (-1e-10, 1e-10))
    peak = max(new(t, exact(t), t) for t in (*np.linspace(-a, 10 - a, 4000), *beside))
    np.testing.assert_allclose(found.peak_late, peak, rtol=1e-6)


@pytest.mark.parametrize("time", [{}, {"step": 0.1}], ids=str)
def test_a_trigger_on_old_news_and_the_jump_that_it_sends_on(time):
    model = ode({"x": "speed", "y": "pace(t - 1.3)"}, speed=1) | {
        "definitions": {"pace": "speed", "far": "x(t - 1) > 4"}
    }
    scenario = {"model": model, "change": [{"when": "x(t - 0.77) > 2", "set": {"speed": 3}}]}
    outputs = {"summaries": ["final_x", "final_y", "first_time_far"]}
    found = sweep.run(scenario | {"time": {"end": 6, **time}, "outputs": outputs})
    expected = [2.77 + 3 * 3.23, 4.07 + 3 * 1.93, 2.77 + 1.23 / 3 + 1]
    np.testing.assert_allclose([found.final_x, found.final_y, found.first_time_far], expected, rtol=1e-11)


def test_the_infected_come_back_from_a_deep_trough():
    model = ode({"I": "beta*I(t - 1) - 2*I"}, {"I": 1}, beta=0.5) | {"infected": ["I"]}
    found = sweep.run({"model": model, "change": [{"at": 40, "set": {"beta": 6}}], "time": {"end": 80}})

    def slopes(t, y, past, since):  # of the logarithm
        return [(0.5 if since < 40 else 6) * np.exp(past(1)[0] - y[0]) - 2]

    exact = by_steps(slopes, [0], lambda t: [0], [1], 80)
    assert found.I.min() < 1e-14
    np.testing.assert_allclose(found.I, np.exp([exact(t)[0] for t in range(81)]), rtol=1e-5)


@pytest.mark.parametrize("labels", [3, 120])
def test_groups_as_loops(labels):
    """With 120 labels the lanes go across them. All are alike, so each is the model without groups."""
    model = LATENT | {
        "groups": {"a": list(range(labels))},
        "definitions": {"incidence[a]": f"beta*S[a]*sum(I)/N/{labels}", "seen": "sum(delayed(incidence, 3, 2))"},
        "equations": {"S[a]": "-incidence[a]", "I[a]": "incidence[a](t - tau) - gamma*I[a]", "R[a]": "gamma*I[a]"},
        "initial": {"S[a]": "N - 10", "I[a]": 10},
        "history": {"I[a]": 0},
        "new_infections": {"I[a]": "incidence[a](t - tau)"},
        "disease_free": {"S[a]": "N"},
    }
    with mock.patch("sweep.integration.solver.is_worth_looping", return_value=True):
        found = sweep.run({"model": model, "sweep": {"tau": [5, 2]}, "time": {"end": 100}})
    assert plan_of(found)["loops"]
    np.testing.assert_allclose(found.final_I[0], 39776.081620, rtol=1e-7)
    np.testing.assert_allclose(found.R0, 3)


def test_hopf_points_in_the_delay():
    model = {"infected": ["y"], "parameters": {"tau": 1}, "equations": {"y": "y*(1 - y(t - tau))"}}
    found = sweep.bifurcate(model | {"initial": {"y": 0.5}}, "tau", 0, 9)
    assert [(point.kind, point.state) for point in found.points] == [("hopf", {"y": pytest.approx(1)})] * 2
    np.testing.assert_allclose([point.value for point in found.points], [np.pi / 2, 5 * np.pi / 2], rtol=1e-9)
    np.testing.assert_allclose([point.frequency for point in found.points], 1, rtol=1e-9)
    assert "are not followed" in found.notes[-1]
    for tau in (1e-8, 0.2, 1, 30):
        roots = special.lambertw(-tau, np.arange(-9, 9)) / tau
        endemic = sweep.analyze(model | {"initial": {"y": 0.5}}, {"tau": tau}).equilibria[1]
        assert all(min(abs(roots - root)) < 1e-7 for root in endemic.eigenvalues)
        assert sum(root.real > 0 for root in endemic.eigenvalues) == (roots.real > 0).sum()
        assert endemic.stable == (tau < np.pi / 2)


def test_those_who_wait_out_a_fixed_immunity_count_in_the_population():
    model = {
        "infected": ["I"],
        "parameters": {"beta": 0.3, "gamma": 0.1, "tau": 20},
        "flows": {"S -> I": "beta*S*I", "I -> R": "gamma*I", "R -> S": "gamma*I(t - tau)"},
        "initial": {"S": 0.99, "I": 0.01},
        "history": {"I": 0},
        "disease_free": {"S": 1},
    }
    found = sweep.run({"model": model, "sweep": {"tau": [0, 20, 80]}, "outputs": {"equilibria": True}})
    np.testing.assert_allclose(found.endemic_I, (2 / 3) / (1 + 0.1 * found.tau), rtol=1e-8)
    assert found.endemic_stable.values.tolist() == [1, 1, 0]
    [hopf] = sweep.bifurcate(model, "tau", 1, 100).points
    root, force = 1j * hopf.frequency, 0.3 * hopf.state["I"]
    assert abs(root + force * (1 + 0.1 * (1 - np.exp(-root * hopf.value)) / root)) < 1e-9


@pytest.mark.parametrize("share", [0, 0.5], ids=["exposed", "exposed and infectious"])
@pytest.mark.parametrize(
    ("leaving", "survives"),
    [
        ("exp(-mu*tau)*beta*S(t - tau)*carriers(t - tau)", math.exp(-0.05)),
        ("delayed(incidence, tau/(1 + mu*tau/3), 3)/(1 + mu*tau/3)^3", (1 + 0.05 / 3) ** -3),
    ],
)
def test_r0_and_the_endemic_state_with_deaths_on_the_way(share, leaving, survives):
    flows = {"-> S": "mu", "S -> E": "incidence", "E -> I": leaving, "I ->": "(gamma + mu)*I"}
    model = {
        "infected": ["E", "I"],
        "parameters": {"beta": 0.3, "gamma": 0.1, "tau": 5, "mu": 0.01},
        "definitions": {"carriers": f"I + {share}*E", "incidence": "beta*S*carriers"},
        "flows": flows | {"S ->": "mu*S", "E ->": "mu*E"},
        "initial": {"S": 1},
    }
    found, r0 = sweep.analyze(model), 0.3 * (survives / 0.11 + share * (1 - survives) / 0.01)
    incidence = 0.01 * (1 - 1 / r0)
    assert pytest.approx(r0) == found.R0
    state = {"S": 1 / r0, "E": incidence * (1 - survives) / 0.01, "I": incidence * survives / 0.11}
    assert found.equilibria[1].state == pytest.approx(state)
    assert [each.stable for each in found.equilibria] == [False, True]


def test_a_fixed_infectious_period():
    flows = {"S -> I": "incidence", "I -> R": "incidence(t - 10)"}
    model = LATENT | {"flows": flows, "equations": {}, "new_infections": {}, "initial": {"S": "N"}}
    found = sweep.analyze(model)
    growth = optimize.brentq(lambda r: 0.3 * -math.expm1(-10 * r) - r, 0.01, 1)
    assert (found.R0, found.equilibria[0].eigenvalues[0]) == pytest.approx((3, growth))


def test_a_gamma_delay_with_its_gradient_and_by_chance():
    model = {"flows": {"X ->": "deaths"}, "parameters": {"mean": 6, "k": 1}, "initial": {"X": 50}}
    model["definitions"] = {"step": "delayed(1, mean, 3)", "deaths": "k*X", "reported": "delayed(deaths, 2, 4)"}
    outputs = {"trajectories": ["step"], "summaries": [], "gradients": ["mean"]}
    found = sweep.run({"model": model, "time": {"end": 5}, "outputs": outputs})
    np.testing.assert_allclose(found.step[-1], 0.4561868841, rtol=1e-7)
    np.testing.assert_allclose(found.gradient_step[0, -1], -stats.gamma(3, scale=2).pdf(5) * 5 / 6, rtol=1e-6)
    assert list(sweep.run({"model": model, "time": {"end": 5}})) == ["X", "final_X", "status"]
    runs = sweep.run({"model": model, "time": {"end": 60}, "outputs": {"summaries": ["total_reported"]}}, runs=5)
    np.testing.assert_allclose(runs.total_reported, 50, rtol=1e-6)  # each death is reported once


def test_delays_through_sbml():
    model = LATENT | {"history": {}, "definitions": LATENT["definitions"] | {"seen": "delayed(I, 3, 2)"}}
    sweep.convert(model, "latent.xml")
    with open("latent.xml") as written, open("plain.xml", "w") as plain:  # as another program would save it
        plain.write(written.read().replace("urn:episweep:model", "urn:other"))
    outputs = {"trajectories": ["I", "seen"]}
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        own, again = (sweep.run({"model": x, "time": {"end": 40}, "outputs": outputs}) for x in (model, "plain.xml"))
    np.testing.assert_allclose([again.I, again.seen], [own.I, own.seen], rtol=1e-6)
    with pytest.raises(sweep.SweepError, match="history: SBML cannot hold it"):
        sweep.convert(LATENT, "other.xml")


@pytest.mark.parametrize(
    ("equation", "tables", "message"),
    [
        ("tau(t - 1)", {}, r"unknown function 'tau' \(for a product"),
        ("y(t + 1)", {}, "unknown function 'y'"),
        ("y(t - t/2)", {}, "a delay must be constant"),
        ("y(t - y)", {}, "a delay must be constant, and this one depends on y"),
        ("y(t - tau)", {"change": [{"at": 1, "set": {"tau": 2}}]}, "must be constant, and this one depends on tau"),
        ("y(t - tau)", {"sweep": {"tau": [1, -2]}}, "tau: a delay comes to -2"),
        ("y(t - tau)", {"history": {"y": "y + 1"}}, r"history\.y: .* Use parameters and t only"),
        ("y(t - tau)", {"history": {"z": 1}}, "unknown compartment or definition"),
        ("y", {"history": {"y": 1}}, "the model has none"),
        ("y(t - tau)", {"outputs": {"gradients": ["tau"]}}, "outputs.gradients: cannot be had with a constant delay"),
        ("y(t - tau)", {"time": {"end": 1, "method": "taylor"}}, '"taylor" cannot be had'),
        ("delayed(y, 2)", {}, "takes three arguments"),
        ("delayed(y, 2, tau)", {}, "must be written as a whole number"),
        ("delayed(y, tau - 2, 3)", {}, "the mean of delayed.. comes to -1"),
        ("y", {"initial": {"y": "delayed(1, 2, 3)"}}, "Use numbers and parameters only"),
        ("y", {"set": {"tau": "delayed(1, 2, 3)"}}, "must be a finite number"),
        ("y", {"change": [{"when": "delayed(y, 2, 3) > 1", "set": {"tau": 0}}]}, "belongs in the model"),
    ],
)
def test_refusals(equation, tables, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run({"model": ode({"y": equation}, {"y": 1}, tau=1), "time": {"end": 1}} | tables)


def test_studies_that_refuse_a_delay_say_so():
    seasonal = LATENT | {"definitions": {"incidence": "beta*(1 + cos(t)/9)*S*I/N"}}
    dying = {"flows": {"y ->": "y(t - 1)/9"}, "initial": {"y": 9}}
    for study, message in (
        (lambda: sweep.run({"model": dying, "time": {"end": 1}}, runs=2), "random: cannot be had with a constant"),
        (lambda: sweep.analyze(seasonal), "both a constant delay and periodic rates"),
        (lambda: sweep.bifurcate(LATENT, "tau", 1, 2, against={"beta": (0, 1)}), "two parameters cannot be had"),
        (lambda: sweep.optimize(LATENT, (), "final_R", control={"beta": (0, 1)}, end=9), "--control cannot be had"),
    ):
        with pytest.raises(sweep.SweepError, match=message):
            study()


def test_names_that_were_free_before_still_are():
    model = by_age(parameters={"lag": 2, "run": 1, "history": 1}, equations={"delayed": "lag*run - delayed(t - 1)*0"})
    assert sweep.run({"model": model, "sweep": {"run": [1, 2]}, "time": {"end": 3}}).final_delayed[1] == pytest.approx(
        12
    )
