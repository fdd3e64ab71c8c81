"""Flows with several compartments on a side, against scipy and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import sweep
from scenarios.model.arrows import links_of

CELLS = {
    "infected": ["I", "V"],
    "parameters": {"k": 0.001, "T0": 1000},
    "initial": {"T": "T0", "V": 1},
    "disease_free": {"T": "T0"},
    "flows": {"T + V -> I": "k*T*V", "I -> 10*V": "I", "V ->": "4*V"},
}


def finals(model):
    return sweep.run(model, end=2, method="adaptive")


@pytest.mark.parametrize("seed", range(2))
def test_random_networks_looped_unrolled_and_through_sbml(seed, tmp_path):
    random = np.random.default_rng(seed)
    left, right = random.integers(0, 3, (2, 4, 3))
    right[:, 0] = (left[:, 0] + random.integers(1, 3, 4)) % 3  # each changes something
    start, constants, contact = random.uniform(0.5, 1, (3, 2)), random.uniform(0.02, 0.1, 4), random.random((2, 2)) / 5

    def side(multiples):
        return " + ".join(f"{n}*{name}[g]" for name, n in zip("ABC", multiples, strict=True) if n)

    flows = {
        f"{side(a)} -> {side(b)}": f"{k}*A[g]^{a[0]}*B[g]^{a[1]}*C[g]^{a[2]}"
        for a, b, k in zip(left, right, constants, strict=True)
    }
    # A catalyst with an index of its own, a table in the written order, and a line that overrides one of its entries.
    flows["C[i in g] + B[j in g] -> 2*A[i] + B[j]"] = [[f"{x}*C[i]*B[j]" for x in row] for row in contact]
    flows["B[y] + C[x] -> B[y] + 2*A[x]"] = "0.3*C[x]*B[y]"
    flows["A[i in g] + B[j in g] -> C[i] + B[j]"] = "0.1*A[i]*B[j]"
    flows["A[g] + C[g] -> A[g + 1] + C[g]"] = "0.2*A[g]*C[g]"
    contact[0, 1] = 0.3

    def rates(t, y):
        A, B, C = y = y.reshape(3, 2)
        events = constants[:, None] * (y ** left[:, :, None]).prod(axis=1)
        change = (right - left).T @ events + np.outer([2, 0, -1], C * (contact @ B))
        change += np.outer([-1, 0, 1], 0.1 * A * B.sum()) + np.outer([1, 0, 0], [-1, 1]) * 0.2 * A[0] * C[0]
        return change.ravel()

    truth = solve_ivp(rates, (0, 2), start.ravel(), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    initial = {f"{name}[g]": row.tolist() for name, row in zip("ABC", start, strict=True)}
    model = sweep.Model(groups={"g": ["x", "y"]}, initial=initial, flows=flows)
    sweep.convert(model, tmp_path / "m.xml")
    for each in (model, model.looped, tmp_path / "m.xml"):
        result = finals(each)
        found = [result[name].values.ravel() for name in sorted(result.data_vars) if name.startswith("final_")]
        np.testing.assert_allclose(np.concatenate(found), truth, rtol=1e-6)


def test_a_burst_gives_r0_and_the_chance_of_an_outbreak():
    with pytest.warns(UserWarning, match=r"flows.T \+ V -> I: takes from both"):
        guessed = sweep.Model(**CELLS)
    stated = sweep.Model(**CELLS, new_infections={"I": "k*T*V"})
    chance = brentq(lambda p: p - 0.2 * (1 - (1 - p) ** 10), 0.01, 1, xtol=1e-15)
    for found in map(sweep.analyze, (guessed, stated)):
        assert pytest.approx(2) == found.R0
        assert found.outbreak_chance == pytest.approx({"I": 5 * chance, "V": chance}, rel=1e-10)
    assert {"dV/dt = 10·I - k·T·V - 4·V", "New infections: T + V → I"} <= set(guessed.equation_lines())
    assert {(x.source, x.target): x.label for x in links_of(stated)} == {
        ("T", "I"): "k*T*V",
        ("V", "I"): "k*T*V",
        ("I", "V"): "I (1 → 10)",
        ("V", None): "4*V",
    }


def test_each_route_of_infection_may_have_its_own_line():
    flows = {"S + I -> 2*I": "S*I", "S + A -> I + A": "3*S*A", "I -> A": "2*I", "A -> R": "A"}
    model = sweep.Model(infected=["I", "A"], initial={"S": 1}, disease_free={"S": 1}, flows=flows)
    assert [sweep.analyze(each).R0 for each in (model, model.looped)] == pytest.approx([3.5, 3.5])


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("1.5*A -> B", "whole multiples"),
        ("A + -> B", "whole multiples"),
        ("0*A -> B", "from 1 to"),
        ("A + B -> B + A", "leads nowhere"),
        ("A + Bb -> B + Bb", "unknown compartment 'Bb'"),
        ("X[g] -> 2*X[g + 1]", "several entries of X"),
        (" + ".join("A" * 33) + " -> B", "limit of 32"),
    ],
)
def test_bad_flows_are_refused(key, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.Model(groups={"g": [1, 2]}, initial={"A": 1}, flows={"A ->": "A", key: "1"})
