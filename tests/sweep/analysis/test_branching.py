"""The chance of a large outbreak, against closed forms and a simulation of the events."""

import numpy as np
import pytest

import sweep

SIR = {"S -> I": "beta*S*I/N", "I -> R": "I"}
HOST_VECTOR = {"S -> I": "3*S*W/N", "I -> R": "I", "M -> W": "2*M*I/(5*N)", "W ->": "2*W"}


def analysis(flows, infected="I", beta=2, size=1000, **keys):
    start = {"S": "N"} | ({"M": "5*N"} if "M -> W" in flows else {})
    model = {"infected": infected.split(), "parameters": {"beta": beta, "N": size}, "initial": start}
    return sweep.analyze(model | {"definitions": {"used": "beta*N"}, "disease_free": start, "flows": flows} | keys)


@pytest.mark.parametrize(
    ("flows", "keys", "right"),
    [
        (SIR, {}, {"I": 0.5}),
        (SIR, {"size": 1}, {"I": 0.5}),
        (SIR, {"beta": 1}, {"I": 0}),
        (SIR, {"beta": 1.000001}, {"I": 1 - 1 / 1.000001}),
        (
            {"S -> I": "beta*S*(I + J)/N", "I -> J": "2*I", "J -> R": "2*J"},
            {},
            {"I": 0.61803399, "J": 0.38196601},
        ),
        # Half die before they are infectious.
        ({"S -> E": "4*beta*S*I/N", "E -> I": "E", "E ->": "E", "I -> R": "I"}, {}, {"E": 0.375, "I": 0.75}),
        # Bartlett's result, where a host infects 2 vectors and a vector 1.5 hosts.
        (HOST_VECTOR, {}, {"I": 1 - 2.5 / (1.5 * 3), "W": 1 - 3 / (2 * 2.5)}),
        # Shedding is no way out, though the equations could be read so.
        ({"S -> I": "8*S*W/N", "I -> R": "I", "-> W": "0.5*I", "W ->": "W"}, {}, {"I": 0.25, "W": 2 / 3}),
        # A second strain at its own threshold, and a third below it.
        (
            SIR | {"S -> J": "S*J/N", "J -> R": "J", "S -> K": "S*K/N/2", "K -> R": "K"},
            {},
            {"I": 0.5, "J": 0, "K": 0},
        ),
    ],
)
def test_closed_forms(flows, keys, right):
    found = analysis(flows, " ".join(right), **keys)
    assert found.to_dict()["outbreak_chance"] == pytest.approx(right, rel=2e-8, abs=1e-12)
    assert "Chance of a large outbreak" in repr(found)


@pytest.mark.parametrize("seed", range(3))
def test_random_groups_against_a_simulation(seed):
    random = np.random.default_rng(seed)
    contact, recovery = random.uniform(0, 1.5, (3, 3)).round(2), random.uniform(0.5, 1.5, 3).round(2)
    found = sweep.analyze(
        {
            "infected": ["I"],
            "groups": {"age": ["a", "b", "c"]},
            "parameters": {"C[age, age]": contact.tolist(), "gamma[age]": recovery.tolist()},
            "initial": {"S[age]": 1000},
            "disease_free": {"S[age]": 1000},
            "flows": {
                "S[age] -> I[age]": "S[age]*sum(C[age, j]*I[j] for j in age)/1000",
                "I[age] -> R[age]": "gamma[age]*I[age]",
            },
        }
    )
    runs = 20000
    for first, chance in enumerate(found.outbreak_chance.values()):
        cases = np.tile(np.eye(3, dtype=int)[first], (runs, 1))
        while (going := (cases.sum(axis=1) > 0) & (cases.sum(axis=1) < 200)).any():
            days = random.gamma(cases[going], 1 / recovery)  # that a generation is infectious, in all
            cases[going] = random.poisson(days @ contact.T)
        assert cases.any(axis=1).mean() == pytest.approx(chance, abs=4 * 0.5 / runs**0.5)
    assert len(found.outbreak_chance) == 3


@pytest.mark.parametrize(
    ("flows", "keys", "reason"),
    [
        (SIR, {"equations": {"I": "-0.1*I"}}, "which events change I"),
        (SIR | {"S -> I": "beta*(1 + 0.5*cos(2*pi*t/10))*S*I/N"}, {}, "periodic"),
        (SIR | {"I -> R": "2*I", "R -> I": "-0.5*I"}, {}, "`R -> I` is negative"),
        (HOST_VECTOR, {"infected": "I W", "size": 1}, "shares"),
    ],
)
def test_what_has_no_branching_process_says_why(flows, keys, reason):
    found = analysis(flows, **keys)
    assert not found.outbreak_chance
    assert any("outbreak is left out" in note and reason in note for note in found.notes)


def test_a_later_change_is_said_to_be_left_out():
    found = analysis(SIR, change=[{"at": 5, "set": {"beta": 0.5}}])
    assert found.outbreak_chance == {"I": 0.5}
    assert any("stayed as they are" in note for note in found.notes)
