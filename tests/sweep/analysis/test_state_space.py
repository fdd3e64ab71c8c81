"""Conserved totals, the disease-free state, and the modeller's split into infected and new infections."""

import re
import tomllib

import numpy as np
import pytest

import sweep
from tests.helpers import LOGISTIC, TWO_STRAINS, edited, meanings, run_flagged, sample_file, sir, span

UNSTATED_VACCINATION = edited("analysis/closed-vaccination", disease_free=None)
DEADLY = {"equations": {"I": "inc - (g + a)*I", "D": "a*I"}, "parameters": {"a": 0.1}}


def on_grid(model, **axes):
    return sweep.run({"model": model, "sweep": axes, "outputs": {"equilibria": True}})


def with_suggestion(model, **options):
    """The model with the lines that the error suggests, and those lines."""
    with pytest.raises(sweep.SweepError, match="open") as caught:
        sweep.run(model, **options)
    lines = tomllib.loads(str(caught.value).split("\n", 1)[1])["disease_free"]
    return model | {"disease_free": (model.get("disease_free") or {}) | lines}, lines


def test_hosts_and_vectors_are_counted_apart():
    model, lines = with_suggestion(edited("analysis/host-vector", initial={"Iv": 70}))
    assert lines == {"Sh": 1000}
    assert pytest.approx(0.790569, abs=5e-7) == sweep.analyze(model).R0


def test_the_infected_return_to_their_own_town_and_the_immune_stay_immune():
    model = sir(
        infected=["I", "J", "W"],
        parameters={"M": 500, "xi": 3},
        definitions={"incidence": "beta*S*(I + W)/N", "other": "beta*T*(I + J)/M"},
        equations={"T": "-other", "J": "other - gamma*J", "W": "xi*(I - W)"},
        initial={"S": "N - 110", "R": 100, "T": "M - 7", "J": 7, "W": 1e4},
        new_infections={"J": "other"},
        disease_free=None,
    )
    assert with_suggestion(model)[1] == {"S": 999900, "T": 500}
    swept, lines = with_suggestion(model, sweep={"M": [500, 800]})
    assert lines == {"S": 999900, "T": "M"}
    assert not sweep.run(swept, sweep={"M": [500, 800]}).status.any()


def test_a_suggestion_follows_the_rates_where_people_are_shared_out():
    model, _ = with_suggestion(edited("analysis/closed-vaccination", disease_free=None, **DEADLY))
    grid = sweep.run(model, sweep={"v": [0, 0.01, 0.04]})
    assert grid.R0.values == pytest.approx(2 * 0.01 / (0.01 + grid.v.values))
    assert pytest.approx(2 / 3) == sweep.analyze(model | {"disease_free": {"D": 0}}).R0


@pytest.mark.parametrize("tables", [{}, DEADLY, DEADLY | {"equations": {"I": "inc - (g + a)*I"}}])
def test_a_line_that_contradicts_the_total_is_an_error_with_both_numbers(tables):
    model = edited("analysis/closed-vaccination", **tables)
    for options in ({}, {"sweep": {"v": [0, 0.02]}}, {"end": 10}):
        with pytest.raises(sweep.SweepError, match=r"disease_free\.S.* 3000 .* 1000\. Remove the line"):
            sweep.run(model, **options)
    for ask in (sweep.analyze, lambda m: sweep.threshold(m, "beta"), lambda m: sweep.bifurcate(m, "beta", 0.1, 1)):
        with pytest.raises(sweep.SweepError, match="3000"):
            ask(model)


def test_a_line_that_leaves_less_than_nobody_for_the_rest():
    model = sir(definitions={"incidence": "beta*S*I/(S + I + R)"}, initial={"S": "0.7*N - 10", "R": "0.3*N"})
    assert pytest.approx(3) == sweep.analyze(model).R0
    with pytest.raises(sweep.SweepError, match=r"is 2000000 .* has 1000000"):
        sweep.analyze(model | {"disease_free": {"S": "2*N"}})


def test_the_total_and_the_equations_give_the_state_without_asking():
    grid = on_grid(UNSTATED_VACCINATION, v=span(0, 0.05, 6))
    assert grid.R0.values == pytest.approx(0.04 / (0.01 + grid.v.values), rel=1e-13)
    assert (grid.endemic_S + grid.endemic_V + grid.endemic_I + grid.endemic_R)[:3].values == pytest.approx(1000)
    found = sweep.analyze(UNSTATED_VACCINATION)
    assert [found.sensitivity[name] for name in ("v", "w", "N")] == pytest.approx([-2 / 3, 2 / 3, 0], abs=1e-13)
    assert float(sweep.threshold(UNSTATED_VACCINATION, "v")) == pytest.approx(0.03, rel=1e-12)


def test_a_total_that_is_conserved_only_where_a_swept_rate_is_zero():
    grid = sweep.run(sample_file("analysis/births-from-zero"))
    assert grid.endemic_I.values == pytest.approx([2e4 / 33, 1e4 * (1 - 0.101 / 0.3) / (1 + 0.1 / 0.011)], rel=1e-12)
    assert grid.endemic_stable.all()
    found = sweep.bifurcate(sample_file("analysis/births-from-zero-model"), "mu", 0, 0.3)
    [endemic] = [branch for branch in found.branches if branch.kind == "endemic"]
    assert sum(endemic.states.values()) == pytest.approx(1e4)
    assert endemic.states["I"][0] == pytest.approx(2e4 / 33, rel=1e-5)


def test_a_total_that_is_conserved_only_where_two_rates_are_equal():
    model = sir(
        parameters={"b": 0.01, "d": 0.01},
        equations={"S": "b*(S + I + R) - incidence - d*S", "I": "incidence - (gamma + d)*I", "R": "gamma*I - d*R"},
    )
    scenario = {"model": model, "sweep": {"b": [0.01, 0.02], "d": [0.01, 0.02]}, "outputs": {"equilibria": True}}
    grid, _ = run_flagged(scenario)
    assert meanings(grid) == ["ok", "r0_undefined", "r0_undefined", "ok"]
    d = grid.d.values
    assert np.diag(grid.endemic_I) == pytest.approx(1e6 * d * (1 / (0.1 + d) - 1 / 0.3))


def test_a_swept_rate_of_zero_that_ends_the_endemic_state():
    grid = on_grid("sirs", w=[0, 0.01])
    assert grid.endemic_stable.values.tolist() == [0, 1]
    unstated = sweep.Model.load("sirs").to_dict() | {"disease_free": None}
    grid, text = run_flagged(unstated, sweep={"w": [0, 0.01]})
    assert "S = 1000000" in text
    np.testing.assert_allclose(grid.R0, [np.nan, 3])


def test_totals_whose_weights_are_parameters():
    """Two towns in shares of their own sizes, with travel. At rest, both have the share (A + B/2)/(A + B)."""
    model = {
        "infected": ["i"],
        "parameters": {"A": 1000, "B": 1000, "m": 0.05, "beta": 0.4, "g": 0.1},
        "equations": {"s": "m*(u - s)/A - beta*s*i + g*i", "u": "m*(s - u)/B", "i": "beta*s*i - g*i"},
        "initial": {"s": 0.99, "i": 0.01, "u": 0.5},
        "new_infections": {"i": "beta*s*i"},
    }
    grid = on_grid(model, B=[1000, 1234.5, 7000])
    B = grid.B.values
    assert grid.R0.values == pytest.approx(4 * (1000 + B / 2) / (1000 + B), rel=1e-12)
    assert grid.endemic_i.values == pytest.approx(0.75 + B / 4000, rel=1e-12)
    assert sweep.analyze(model).sensitivity["B"] == pytest.approx(1 / 3 - 1 / 2)


def test_a_seed_on_top_is_a_warning_and_both_branches_have_one_total():
    with pytest.warns(sweep.SweepWarning, match="1000 in the stated state.* 1001 in"):
        found = sweep.bifurcate(sample_file("analysis/seed-on-top"), "beta", 0.05, 0.5)
    [point] = found.points
    assert (point.direction, point.value) == ("forward", pytest.approx(0.1))
    for branch in found.branches:
        assert sum(branch.states.values()) == pytest.approx(1000, rel=1e-9)
    assert pytest.approx(3) == run_flagged(sir(initial={"S": "N"}), "1000010 in [initial]")[0].R0


def test_a_closed_host_beside_a_logistic_vector():
    model = edited(
        "analysis/host-vector",
        equations={"Sh": "g*Ih - to_h", "Rh": 0, "Sv": "0.2*Sv*(1 - Sv/(2*Nv)) - to_v - mv*Sv"},
    )
    assert pytest.approx(0.790569, abs=5e-7) == sweep.analyze(model).R0


def test_a_compartment_that_is_missing_from_the_infected():
    for ask in (sweep.analyze, sweep.run, lambda m: sweep.bifurcate(m, "bi", 0, 1)):
        with pytest.raises(sweep.SweepError, match="W belongs in `infected`"):
            ask(sample_file("analysis/reservoir-not-listed"))
    assert "R0" not in run_flagged(sample_file("analysis/reservoir-not-listed"), "W belongs", end=5)[0]
    listed = edited("analysis/reservoir-not-listed", infected=["I", "W"])
    assert pytest.approx(2.88557, abs=5e-6) == sweep.analyze(listed).R0


@pytest.mark.parametrize(
    ("model", "missing"),
    [
        (edited("analysis/reservoir-not-listed", equations={"S": "-inc"}), "W belongs"),
        (edited("analysis/reservoir-not-listed", equations={"W": "X - xi*W", "X": "I - X"}), "W and X belong"),
        (sir(equations={"I": "incidence - gamma*I + 0.01*R", "R": "gamma*I - 0.02*R"}), "R belongs"),
    ],
    ids=["closed", "two stages", "relapse"],
)
def test_other_missing_compartments(model, missing):
    with pytest.raises(sweep.SweepError, match=missing):
        sweep.analyze(model)


def test_an_inflow_that_is_missing_from_the_new_infections():
    run_flagged(sample_file("analysis/branch-not-listed"), "an inflow of A is a new infection")
    eliminated = edited("analysis/branch-not-listed", definitions={"inc": "b*(1 - I - A)*(I + A)"}, equations={"S": 0})
    run_flagged(eliminated | {"disease_free": None}, "an inflow of A")
    assert pytest.approx(4) == sweep.run(edited("analysis/branch-not-listed", new_infections={"A": "(1 - p)*inc"})).R0
    assert pytest.approx(8.5) == sweep.run(edited("analysis/branch-not-listed", new_infections={"A": 0})).R0


@pytest.mark.parametrize(
    ("tables", "radius"),
    [
        ({"infected": ["I", "R"], "equations": {"I": "incidence - gamma*I + 0.01*R", "R": "gamma*I - 0.02*R"}}, 6),
        ({"equations": {"S": "0.01*R - incidence", "R": "gamma*I - 0.01*R"}}, 3),
        ({"equations": {"I": "incidence - gamma*I + beta*R*I/N", "R": "gamma*I - beta*R*I/N"}}, 3),
        (
            {
                "infected": ["I", "H"],
                "equations": {"I": "incidence - gamma*I - B*I/1e3", "H": "B*I/1e3 - H", "B": "H - B*I/1e3"},
                "initial": {"B": 100},
            },
            1.5,
        ),
        ({"infected": ["I", "W"], "equations": {"W": "I/(1 + I) - W"}}, 3),
    ],
    ids=["relapse", "waning", "reinfection", "beds", "saturating shedding"],
)
def test_no_false_alarm(tables, radius):
    assert pytest.approx(radius) == sweep.run(sir(**tables)).R0


def test_where_r0_and_stability_disagree_it_is_said():
    extinct = LOGISTIC | {"disease_free": {"S": "K*(1 - d/r)"}, "allow_negative": True}
    assert not sweep.run(extinct, sweep={"beta": [1e-10, 1e-8]}).status.any()
    tipping_point = edited("analysis/allee", disease_free={"S": "m"})
    grid, _ = run_flagged(tipping_point, "stability of the disease-free state disagree", sweep={"beta": [2e-8, 2e-6]})
    assert meanings(grid) == ["r0_misleading", "ok"]
    with pytest.warns(sweep.SweepWarning, match="below 1, but the disease-free state is unstable"):
        sweep.analyze(tipping_point)


def test_an_endemic_state_far_from_the_starting_total():
    [endemic] = [each for each in sweep.analyze(sample_file("analysis/allee")).equilibria if each.kind == "endemic"]
    assert (endemic.state, endemic.stable) == (pytest.approx({"S": 40000, "I": 2450000}), True)
    grid = sweep.run(sample_file("analysis/allee-grid"))
    S = 0.0008 / grid.beta.values
    assert grid.endemic_I.values == pytest.approx(0.005 * (1 - S / 50000) * (S / 800 - 1) / grid.beta.values)


@pytest.mark.parametrize("treatment", ["min(I, cap)", "(I if I < cap else cap)", "(I + cap - abs(I - cap))/2"])
def test_a_fold_at_a_kink(treatment):
    model = edited("analysis/treatment-cap", equations={"I": f"beta*S*I - 0.3*I - {treatment}"})
    found = sweep.bifurcate(model, "beta", 0.002, 0.03)
    assert [point.kind for point in found.points] == ["transcritical", "fold", "hopf", "fold"]
    assert found.points[-1].value == pytest.approx(1.3 / 61, abs=1e-9)
    assert len(found.branches) == 2


@pytest.mark.parametrize("third", [False, True], ids=["closed form", "LAPACK"])
def test_where_strains_tie_the_indices_that_exist_are_given(third):
    model = TWO_STRAINS | {"parameters": TWO_STRAINS["parameters"] | {"b": 0.3}}
    if third:
        model["infected"] = ["A", "B", "C"]
        model["equations"] = model["equations"] | {"C": "0.1*S*C - gamma*C"}
        model["new_infections"] = model["new_infections"] | {"C": "0.1*S*C"}
    found = sweep.analyze(model)
    assert found.to_dict()["sensitivity"] == {
        "a": None,
        "b": None,
        "gamma": pytest.approx(-0.9),
        "mu": pytest.approx(-0.1),
    }
    assert "no index for a, b" in repr(found)
    found.plot()
    scenario = {"model": model, "sweep": {"b": [0.2, 0.3, 0.4]}, "outputs": {"sensitivity": ["a", "gamma"]}}
    grid, _ = run_flagged(scenario, "no index for a at 1 of the points")
    np.testing.assert_allclose([grid.sensitivity_a, grid.sensitivity_gamma], [[1, np.nan, 0], [-0.9] * 3], atol=1e-9)


@pytest.mark.parametrize("model", ["sir", "sirs", "sv3eir", sample_file("analysis/allee"), UNSTATED_VACCINATION])
def test_nothing_prints_as_minus_zero(model):
    found = sweep.analyze(model)
    assert not re.search(r"-0(\.0*)?(?![.\d])", f"{found!r} {found.to_dict()}")


def test_infected_births_may_be_new_infections_and_shedding_is_not():
    with pytest.warns(sweep.SweepWarning, match="`-> I_v` grows with the infected, so it may be a new infection"):
        assert pytest.approx(2.350502, abs=1e-6) == sweep.analyze(sample_file("models/rift-valley")).R0
    model = edited("models/rift-valley")
    flows = ("S_h -> A_h", "S_h -> I_h", "S_v -> E_v", "-> I_v")
    listed = {key.split()[-1]: model["flows"][key] for key in flows}
    assert pytest.approx(2.280443, abs=1e-6) == sweep.analyze(model | {"new_infections": listed}).R0
    water = {"S -> I": "S*W", "I -> S": "I", "-> W": "2*I", "W ->": "W"}
    assert pytest.approx(2) == sweep.analyze({"infected": ["I", "W"], "flows": water, "initial": {"S": 1}}).R0


def test_terms_of_second_order_are_no_new_infections():
    assert pytest.approx(1.126664, abs=1e-6) == sweep.analyze(sample_file("models/malaria-in-shares")).R0
