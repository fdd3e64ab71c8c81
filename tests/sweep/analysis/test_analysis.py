"""R0, equilibria, stability and bifurcations of models that are not built in, against answers derived separately."""

import json

import numpy as np
import pytest
import sympy
from scipy.optimize import brentq

import sweep
from benchmarks.problems import AGES
from scenarios.language.expr import evaluator, number
from sweep.analysis.equilibria.stability import characteristic, routh_column
from sweep.plots import derived
from tests.helpers import (
    HOST_VECTOR,
    IMMUNE_CHAIN,
    IMPERFECT_VACCINE,
    LOGISTIC,
    SIS,
    TWO_STRAINS,
    meanings,
    run_flagged,
    sir,
    span,
    vaccine_quadratic,
)


def groups(contact):
    """SIR with births in several groups. R0 is beta/(gamma + mu) times the spectral radius of the contacts."""
    size = range(len(contact))
    new = {f"I{i}": f"beta*S{i}*({' + '.join(f'c{i}{j}*I{j}' for j in size)})" for i in size}
    equations = {f"S{i}": f"mu - {new[f'I{i}']} - mu*S{i}" for i in size}
    return {
        "infected": list(new),
        "parameters": {"beta": 0.2, "gamma": 0.09, "mu": 0.01}
        | {f"c{i}{j}": contact[i][j] for i in size for j in size},
        "equations": equations | {name: f"{term} - (gamma + mu)*{name}" for name, term in new.items()},
        "initial": dict.fromkeys(equations, 1),
        "new_infections": new,
    }


def on_grid(model, **axes):
    return sweep.run({"model": model, "sweep": axes, "outputs": {"equilibria": True}})


def endemic_of(found):
    return [each for each in found.equilibria if each.kind == "endemic"]


@pytest.mark.parametrize(
    "contact",
    [
        [[2, 0.5], [0.3, 1]],
        np.outer([1, 2, 3], [0.1, 0.2, 0.3]),
        [[2, 0.5, 0], [0.3, 1, 0.2], [1, 0, 0.7]],
        np.roll(np.eye(3), 1, 0),
    ],
    ids=["two groups", "proportionate", "rank three", "a cycle"],
)
def test_r0_and_its_indices_for_any_rank(contact):
    contact = np.array(contact, float)

    def radius(matrix):
        return 2 * max(abs(np.linalg.eigvals(matrix)))

    found = sweep.analyze(groups(contact))
    assert pytest.approx(radius(contact), rel=1e-13) == found.R0
    assert sum(found.contributions.values()) == pytest.approx(found.R0)
    assert [found.sensitivity[name] for name in ("beta", "gamma", "mu")] == pytest.approx([1, -0.9, -0.1], abs=1e-12)
    nudge = np.zeros_like(contact)
    nudge[1, 0] = 1e-6 * contact[1, 0]
    assert found.sensitivity["c10"] == pytest.approx(
        (radius(contact + nudge) - radius(contact - nudge)) / 2e-6 / found.R0, abs=1e-8
    )
    [endemic] = endemic_of(found)
    S, I = (np.array([endemic.state[f"{kind}{i}"] for i in range(len(contact))]) for kind in "SI")
    assert endemic.stable
    assert 0.2 * S * (contact @ I) == pytest.approx(0.1 * I, rel=1e-12)
    assert pytest.approx(1) == S + 10 * I


def test_host_and_vector_across_twelve_decades():
    found, square = sweep.analyze(HOST_VECTOR), 0.3**2 * 0.5 * 0.4 * 10 / (0.05 * 0.1)
    assert pytest.approx(square**0.5, rel=1e-13) == found.R0
    assert [found.sensitivity[name] for name in ("a", "b", "M", "H")] == pytest.approx([1, 0.5, 0.5, -0.5])
    [endemic] = endemic_of(found)
    hosts = (square - 1) / (square + 0.3 * 0.4 / 0.1)  # Ross and Macdonald
    assert endemic.stable
    assert endemic.state["Ih"] == pytest.approx(1e-4 * hosts, rel=1e-12)
    assert endemic.state["Iv"] == pytest.approx(1e8 * 0.12 * hosts / (0.12 * hosts + 0.1), rel=1e-12)
    grid = on_grid(HOST_VECTOR, a=span(0.01, 0.5, 50))
    expected = 1e-4 * (400 * grid.a**2 - 1) / (400 * grid.a**2 + 4 * grid.a)
    np.testing.assert_allclose(grid.endemic_Ih, expected.where(grid.a > 0.05), rtol=1e-11)
    [point] = sweep.bifurcate(HOST_VECTOR, "a", 0.01, 0.5).points
    assert (point.direction, point.value) == ("forward", pytest.approx(0.05, abs=1e-10))


def test_a_logistic_population():
    found = sweep.analyze(LOGISTIC)
    assert pytest.approx(4e-9 * 0.8e8 / 0.1, rel=1e-13) == found.R0
    assert [found.sensitivity[name] for name in ("K", "r", "d")] == pytest.approx([1, 0.25, -0.25], rel=1e-12)
    assert [each.state for each in found.equilibria] == [
        pytest.approx({"S": 0.8e8, "I": 0}),
        {"S": 0, "I": 0},
        pytest.approx({"S": 2.5e7, "I": (0.05 * 0.75 - 0.01) / 4e-9}),
    ]
    grid = sweep.run(
        {"model": LOGISTIC, "sweep": {"K": span(1e2, 1e12, 11) | {"scale": "log"}}, "outputs": {"sensitivity": ["r"]}}
    )
    assert grid.R0.values == pytest.approx(3.2e-8 * grid.K.values, rel=1e-12)
    assert grid.sensitivity_r.values == pytest.approx(0.25)


def test_closed_sirs_despite_its_singular_jacobian():
    [endemic] = endemic_of(sweep.analyze("sirs"))
    assert endemic.stable
    assert [endemic.state["S"], endemic.state["I"]] == pytest.approx([1e6 / 3, 2e6 / 33], rel=1e-13)
    grid = on_grid("sirs", beta=[0.05, 0.1, 0.3], N=[1e3, 1e6])
    assert grid.endemic_stable.values.tolist() == [[0, 0], [0, 0], [1, 1]]
    assert grid.endemic_I.sel(beta=0.3).values == pytest.approx([2e3 / 33, 2e6 / 33])


def test_closed_sir_burns_out():
    assert [sweep.analyze("sir", {"beta": beta}).equilibria[0].stable for beta in (0.05, 0.3)] == [True, False]
    grid = on_grid("sir", beta=[0.05, 0.3])
    assert grid.endemic_I.isnull().all()
    assert "endemic_R" not in grid


def test_seir_with_births_and_its_formula():
    equations = {"S": "mu*N - incidence - mu*S", "E": "incidence - (sigma + mu)*E", "I": "sigma*E - (gamma + mu)*I"}
    model = sir(infected=["E", "I"], parameters={"mu": 0.01, "sigma": 0.2}, equations=equations, disease_free=None)
    found = sweep.analyze(model | {"new_infections": {"E": "incidence"}})
    assert pytest.approx(2.5974, abs=5e-5) == found.R0
    beta, gamma, mu, sigma = symbols = sympy.symbols("beta gamma mu sigma")
    formula = sympy.sympify(found.formula["text"], {each.name: each for each in symbols})
    assert sympy.simplify(formula - beta * sigma / ((sigma + mu) * (gamma + mu))) == 0
    assert r"\frac{\beta \sigma}" in found.formula["latex"]


def test_an_open_disease_free_state_is_an_error_that_shows_the_lines_to_add():
    with pytest.raises(sweep.SweepError, match=r"leave S open(.|\n)*\[disease_free\]\n  S = 1000000"):
        sweep.run(sir(disease_free=None), end=10)
    with pytest.raises(sweep.SweepError, match=r"disease_free\.S.*dS/dt is 5000"):
        sweep.analyze(sir(equations={"S": "0.01*(N - S) - incidence"}, disease_free={"S": "N/2"}))


def test_miscopied_new_infections_are_noticed():
    model = sir(
        parameters={"eta": 0.2}, definitions={"incidence": "(1 - eta)*beta*S*I/N"}, new_infections={"I": "beta*S*I/N"}
    )
    run_flagged(model, "does not seem to match")
    seir = sweep.Model.load("seir").to_dict() | {"new_infections": {"E": "2*incidence"}}
    with pytest.raises(sweep.SweepError, match=r"new_infections\.E: is more than"):
        sweep.run(seir)


def test_points_without_an_r0_are_flagged():
    result, _ = run_flagged({"model": "seihcrd-open", "sweep": {"Lambda": [0.00625, 0.007]}})
    assert meanings(result) == ["ok", "r0_undefined"]
    assert np.isnan(result.R0[1])


def test_two_strains_have_an_equilibrium_each():
    found = endemic_of(sweep.analyze(TWO_STRAINS))
    assert [(each.state, each.stable) for each in found] == [
        (pytest.approx({"S": 0.5, "A": 0, "B": 0.05}), False),
        (pytest.approx({"S": 1 / 3, "A": 1 / 15, "B": 0}), True),
    ]
    grid = on_grid(TWO_STRAINS, b=[0.05, 0.2, 0.29, 0.31, 0.5])
    assert grid.endemic_S.values == pytest.approx(0.1 / np.maximum(grid.b.values, 0.3))


@pytest.mark.parametrize("ends", [(0.05, 0.3), (0.3, 0.05)])
def test_sis_has_both_branches_in_both_directions(ends):
    found = sweep.bifurcate(SIS, "beta", *ends)
    [point], (free, endemic) = found.points, found.branches
    assert (point.kind, point.direction, point.value) == ("transcritical", "forward", pytest.approx(0.1, abs=1e-10))
    assert [endemic.values[0], endemic.values[-1]] == pytest.approx([0.1, 0.3])
    assert endemic.states["I"] == pytest.approx(1e6 * (1 - 0.1 / endemic.values), abs=1e-5)
    assert [[stable for _, stable in branch.stretches()] for branch in (free, endemic)] == [[True, False], [True]]


def test_a_branch_whose_branching_point_is_out_of_range():
    found = sweep.bifurcate(SIS, "beta", 0.2, 0.3)
    assert not found.points
    assert found.branches[1].states["I"][[0, -1]] == pytest.approx([5e5, 2e6 / 3])


def discriminant(beta, phi=0.3):
    a, b, c = vaccine_quadratic(beta, phi)
    return b * b - 4 * a * c


def test_a_backward_bifurcation_is_followed_round_its_fold():
    found = sweep.bifurcate(IMPERFECT_VACCINE, "beta", 1, 8)
    fold, crossing = found.points
    assert (fold.kind, fold.value) == ("fold", pytest.approx(brentq(discriminant, 2, 5, xtol=1e-14), abs=1e-9))
    assert (crossing.direction, crossing.value) == ("backward", pytest.approx(1.01 * 0.33 / 0.06, abs=1e-9))
    [_, endemic] = found.branches
    assert [stable for _, stable in endemic.stretches()] == [False, True]
    a, b, c = vaccine_quadratic(endemic.values)
    share = endemic.states["I"] / 1e5
    assert np.abs(a * share**2 + b * share + c).max() < 1e-10
    assert {line.get_linestyle() for line in found.plot().axes[0].lines} >= {"-", "--"}
    json.dumps(found.to_dict(), allow_nan=False)


def test_both_endemic_states_in_the_bistable_range():
    found = sweep.analyze(IMPERFECT_VACCINE, {"beta": 4})
    assert [each.stable for each in found.equilibria] == [True, False, True]
    assert [each.state["I"] / 1e5 for each in endemic_of(found)] == pytest.approx(
        sorted(np.roots(vaccine_quadratic(4)))
    )


def test_the_regime_map_of_a_backward_bifurcation_is_right_in_every_cell():
    grid = on_grid(IMPERFECT_VACCINE, beta=span(0.5, 12, 150), phi=span(0, 1, 120))
    beta, phi = np.meshgrid(grid.beta, grid.phi, indexing="ij")
    (a, b, c), square = vaccine_quadratic(beta, phi), discriminant(beta, phi)
    upper = (-b + np.sqrt(np.abs(square))) / (2 * a)
    exists = (square > 0) & (upper > 0)
    np.testing.assert_allclose(grid.endemic_I / 1e5, np.where(exists, upper, np.nan), rtol=1e-8)
    expected = np.where(exists, np.where(c > 0, "bistable", "endemic"), "disease-free")
    assert (np.array(derived.REGIMES)[derived.values(grid, "regime").values.astype(int)] == expected).all()
    assert len(np.unique(expected)) == 3


def chain_growth(e, beta=1.05):
    """The leading eigenvalue of IMMUNE_CHAIN, from its characteristic equation."""
    s, force = np.poly1d([1, 0]), beta * (1 - 1 / beta) / (1 + 3 / e)
    roots = ((s + force) * (s + e) ** 3 + force * ((s + e) ** 2 + e * (s + e) + e**2)).roots
    return roots[roots.real.argmax()]


def test_a_hopf_point():
    expected = brentq(lambda e: chain_growth(e).real, 0.002, 0.02, xtol=1e-14)
    [point] = sweep.bifurcate(IMMUNE_CHAIN, "e", 0.002, 0.02).points
    assert (point.kind, point.value) == ("hopf", pytest.approx(expected, abs=1e-10))
    assert point.frequency == pytest.approx(abs(chain_growth(expected).imag))
    grid = on_grid(IMMUNE_CHAIN, e=span(0.002, 0.02, 200))
    assert (derived.values(grid, "regime") == np.where(grid.e < expected, 3, 1)).all()


def test_routh_hurwitz_agrees_with_eigenvalues():
    random, verdicts = np.random.default_rng(0), set()
    for size in [1, 2, 3, 5, 8] * 10:
        matrix = random.normal(size=(size, size)) - np.sqrt(size) * np.eye(size)
        coefficients = evaluator(characteristic([list(map(number, row)) for row in matrix]))({})
        assert coefficients == pytest.approx(np.poly(matrix))
        verdicts.add(stable := min(routh_column(coefficients)) > 0)
        assert stable == (np.linalg.eigvals(matrix).real.max() < 0)
    assert verdicts == {True, False}


def test_a_threshold_map_is_exact_and_nan_where_there_is_none():
    found = sweep.threshold({"model": "seihcrd", "sweep": {"eta": [0, 0.5], "beta1": span(0, 0.2, 21)}}, "eta")
    unchecked = sweep.run("seihcrd", set={"eta": 0}, sweep={"beta1": span(0, 0.2, 21)}).R0
    assert found.isnull().any()
    np.testing.assert_allclose(found, (1 - 1 / unchecked).where(unchecked >= 1), atol=1e-15, rtol=0)
    assert float(sweep.threshold("sir", "gamma")) == pytest.approx(0.3, rel=1e-15)
    assert np.isnan(sweep.threshold("sir", "beta", (0.2, 1)))


def test_the_strongest_lever():
    grid = sweep.run({"model": "seihcrd", "sweep": {"eta": [0.1, 0.6]}, "outputs": {"sensitivity": ["eta", "beta1"]}})
    assert grid.sensitivity_eta.values == pytest.approx([-1 / 9, -1.5])
    strongest = derived.values(grid, "strongest")
    assert [strongest.categories[int(code)] for code in strongest] == ["β₁", "η"]


def test_a_large_model_is_analysed_without_a_formula():
    found = sweep.analyze(AGES.model)
    assert found.formula is None
    assert sum(index for name, index in found.sensitivity.items() if name.startswith("c")) == pytest.approx(1)


def test_endemic_states_that_do_not_branch_from_the_disease_free_one():
    model = {
        "infected": ["I"],
        "parameters": {"beta": 8, "g": 0.2, "mu": 0.05},
        "equations": {"S": "mu - beta*S*I^2 - mu*S", "I": "beta*S*I^2 - (g + mu)*I"},
        "initial": {"S": 0.99, "I": 0.01},
        "new_infections": {"I": "beta*S*I^2"},
    }
    grid = on_grid(model, beta=span(0.5, 20, 60), g=span(0.01, 0.3, 50))
    square = 1 - 80 * (grid.g + 0.05) ** 2 / grid.beta
    upper = 0.025 * (1 + square.where(square > 0) ** 0.5) / (grid.g + 0.05)
    np.testing.assert_allclose(grid.endemic_I, upper.transpose("beta", "g"), rtol=1e-9)
    found = sweep.bifurcate(model, "beta", 0.5, 20)
    assert [(point.kind, point.value) for point in found.points] == [
        ("fold", pytest.approx(5)),
        ("hopf", pytest.approx(7.8125)),
    ]
    assert len(found.branches) == 2


def test_a_total_that_includes_the_recovered_needs_only_s_stated():
    found = sweep.analyze(sir(definitions={"incidence": "beta*S*I/(S + I + R)"}))
    assert [found.R0, found.equilibria[0].state["R"]] == pytest.approx([3, 0])
