import contextlib
import copy
import dataclasses
import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scenarios import library
from sweep import Model, Scenario, SweepError, SweepWarning
from tests.helpers import IN_CI, sir, span

MODEL = """title = "Café"
infected = ["I"]
[parameters]
β = 0.3  # a comment with "quotes" and −
γ₁ = { value = 0.1, min = −1 }
N = 1e6
[equations]
S = "−β·S×I/N"
I = "beta*S*I/N - gamma1*I"
[initial]
S = "N − 10"
I = 10
"""


def problems(**document):
    with pytest.raises(SweepError) as caught:
        Scenario(**document)
    return str(caught.value)


def test_all_problems_of_a_model_file_come_together():
    Path("bad.toml").write_text(
        'infected = ["i"]\ntitel = "x"\n[parameters]\nbeta = { value = 0.3, mxa = 1 }\ngamma = true\n'
        '[definitions]\na = "b"\nb = "a"\n[equations]\nS = "-bta*S*I"\nI = "beta*S*I - gamma I"\n[initial]\nS = "I"\n'
    )
    with pytest.raises(SweepError) as caught:
        Model.load("bad.toml")
    for expected in (
        "bad.toml: 8 problems",
        "titel: unknown key 'titel'. Did you mean 'title'?",
        "parameters.beta.mxa: unknown key 'mxa'. Did you mean 'max'?",
        "parameters.gamma: True must be a number",
        "defined in a circle",
        "unknown compartment 'i'. Did you mean 'I'?",
        "equations.S: in '-bta*S*I': unknown name 'bta'. Did you mean 'beta'?",
        "equations.I: in 'beta*S*I - gamma I': an operator is missing before 'I'",
        "initial.S: 'I' depends on I",
    ):
        assert expected in str(caught.value)


def test_all_problems_of_a_scenario_come_together():
    text = problems(
        model="seihcrd",
        sweeps={},
        set={"sigam": 1},
        sweep={"eta": span(0, 1.2, 3), "zeta": {"from": 0, "to": 1}},
        time={"end": -1},
        outputs={"summaries": ["peak_h"]},
        change=[{"at": "dya", "set": {"eta": 0.5}}],
    )
    assert "7 problems" in text
    for expected in ("'sweep'?", "'sigma'?", "1.2 is above", "count or step", "time.end", "'peak_H'?", "change[1].at"):
        assert expected in text


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ({"initial": {"I": math.inf}}, "initial.I: inf must be a finite number"),
        ({"set": {"beta": math.nan}}, "set.beta: nan must be a finite number"),
        ({"sweep": {"beta": [0.1, math.nan]}}, "sweep.beta: nan must be a finite number"),
        ({"set": {"N": 0}}, "when N = 0"),
        ({"set": {"N": 0}, "initial": {"S": 5}}, "N: the equations divide by zero when N = 0"),
        ({"model": "seihcrd", "set": {"η": 1.2}}, "set.eta: 1.2 is above the parameter's max of 1"),
        ({"model": "seihcrd", "change": [{"at": 1, "set": {"eta": "1 + zeta"}}]}, "change[1].set.eta: 1.1 is above"),
        ({"sweep": {"β": [1], "beta": [2]}}, "given twice"),
        ({"sweep": {"beta": [1, 1]}}, "same value twice"),
        ({"sweep": {"beta": [1]}, "set": {"beta": 2}}, "Keep one"),
        ({"sweep": {"beta": span(0, 1, 10**12)}}, "an axis needs from 1 to 20,000,000"),
        ({"sweep": {name: span(11, 12, 10**4) for name in ("beta", "gamma", "N")}}, "pass the limit"),
        ({"sweep": {"beta": span(0, 1, 3) | {"scale": "log"}}}, "both ends above 0"),
        ({"time": {"end": 365, "step": 1e-9}}, "limit of 100,000,000 steps"),
        ({"time": {"end": 365, "save_every": 1e-9}}, "time.save_every"),
        ({"time": {}}, "time.end: is missing"),
        ({"outputs": {"summaries": ["peak_I"]}}, "needs a time span"),
        ({"sample": {"method": "saltelli", "count": 100, "beta": {"from": 0, "to": 1}}}, "Use 128"),
        ({"model": "seihrcd"}, "Did you mean 'seihcrd'?"),
        ({"model": sir(equations={f"X{k}": "0" for k in range(2001)})}, "limit of 2,000"),
        ({"model": sir(equations={"R": "γI"})}, "Did you mean 'gamma*I'?"),
        ({"model": sir(parameters={"t": 1})}, "part of the expression language"),
        ({"model": sir(parameters={"S": 1})}, "already used"),
    ],
    ids=lambda item: item[:30] if isinstance(item, str) else "",
)
def test_bad_values_are_reported_by_name(tables, expected):
    assert expected in problems(**{"model": sir()} | tables)


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        (span(0.1, 0.5, 5), [0.1, 0.2, 0.3, 0.4, 0.5]),
        (span(0.3, 0.1, 3), [0.3, 0.2, 0.1]),
        ({"from": 0, "to": 0.7, "step": 0.1}, [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ({"from": 0, "to": 1, "step": 0.3}, [0, 0.3, 0.6, 0.9]),
        (span(3e-4, 0.3, 4) | {"scale": "log"}, [3e-4, 3e-3, 3e-2, 0.3]),
        (np.linspace(0.1, 0.5, 5), [0.1, 0.2, 0.3, 0.4, 0.5]),
        (np.array([0.3, 0.1], np.float32), [0.3, 0.1]),
        (["1/4", 1], [0.25, 1]),
        (range(1, 3), [1, 2]),
    ],
)
def test_axes_are_the_decimals_a_person_would_type(entry, expected):
    assert Scenario(model="sir", sweep={"β": entry}).grid.values["beta"].tolist() == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_files_survive_how_they_are_saved_and_pasted(encoding, newline):
    Path("sub").mkdir()
    Path("sub/m.toml").write_text(MODEL, encoding, newline=newline)
    Path("sub/s.toml").write_text("model = “m.toml”\n[set]\nγ₁\u00a0= 2e−1\n", encoding, newline=newline)
    scenario, clean = Scenario.load("sub/s.toml"), Model(**sir(equations={"S": "-beta*S*I/N"}))
    assert scenario.model.equations["S"] is clean.equations["S"]
    assert (scenario.title, scenario.fixed) == ("Café", {"beta": 0.3, "gamma1": 0.2, "N": 1e6})


def test_a_legacy_code_page_is_read_with_a_warning():
    Path("s.toml").write_bytes('title = "Café"\nmodel = "sir"'.encode("cp1252"))
    with pytest.warns(SweepWarning, match="Windows-1252"):
        assert Scenario.load("s.toml").title == "Café"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("model = sir", "s.toml: not valid TOML.*\n.*model = sir"),
        ("#" * 9_000_000, "larger than the limit"),
        ("a = " + "[" * 5000, "s.toml"),
    ],
    ids=["unquoted", "huge", "deep"],
)
def test_unreadable_files(text, expected):
    Path("s.toml").write_text(text)
    with pytest.raises(SweepError, match=expected):
        Scenario.load("s.toml")


@pytest.mark.parametrize("name", [*library.builtin("models"), *library.builtin("scenarios")])
def test_built_ins_are_worded_bounded_frozen_and_survive_json(name):
    scenario = Scenario.load(name)
    assert all(p.label and p.min == 0 and (p.unit or p.max == 1) for p in scenario.parameters.values())
    assert all(variable.label and variable.unit for variable in scenario.model.variables.values())
    assert Scenario(**json.loads(json.dumps(scenario.to_dict()))).to_dict() == scenario.to_dict()
    with pytest.raises(dataclasses.FrozenInstanceError):
        scenario.title = ""


def test_a_latin_hypercube_has_one_point_in_each_stratum_and_combines_with_other_dimensions():
    sample = {"method": "lhs", "count": 10, "beta": {"from": 0.01, "to": 100, "scale": "log"}}
    grid = Scenario(model="sir", sweep={"N": [100, 200]}, sample=sample, cases={"a": {"gamma": 1}, "b": {}}).grid
    assert (grid.dims, grid.shape, grid.values["gamma"].tolist()) == (("N", "sample", "case"), (2, 10, 2), [1, 0.1])
    assert sorted((np.log10(grid.values["beta"]) + 2) // 0.4) == list(range(10))


def test_the_probe_has_every_corner():
    grid = Scenario(model="sir", sweep={"beta": span(1, 2, 50), "gamma": span(3, 4, 50)}).grid
    assert {(1, 3), (1, 4), (2, 3), (2, 4)} <= set(map(tuple, grid.probe().T))


PLAIN = {
    "title": "all keys",
    "model": sir(
        parameters={"w": {"value": 1, "min": 0, "max": 2}}, variables={"S": {"label": "s"}}, allow_negative=["R"]
    ),
    "parameters": {"day": 3},
    "set": {"N": 1000},
    "initial": {"I": "N/100"},
    "sweep": {"beta": span(0.1, 1, 3), "day": [1, 2]},
    "sample": {"method": "lhs", "count": 4, "seed": 1, "w": {"from": 0, "to": 1}},
    "cases": {"a": {"gamma": 0.2}},
    "change": [{"at": "day", "set": {"beta": "beta/2"}}],
    "time": {"end": 10, "step": 1, "save_every": 2, "tolerance": 1e-4, "precision": "float32"},
    "outputs": {
        "trajectories": ["I"],
        "summaries": ["peak_I"],
        "sensitivity": ["beta"],
        "thresholds": {"N": {"to": 5}},
    },
    "observations": {"times": [1, 2], "values": {"daily_R": [1, None]}, "loss": "poisson"},
}


GROUPED = {
    "model": {
        "groups": {"age": ["a", "b"], "stage": 2},
        "infected": ["I"],
        "parameters": {
            "k": 1,
            "N[age]": {"value": [1, 2], "min": 0},
            "C[age, age]": [[1, 2], [3, 4]],
            "w[age]": {"a": 1, "b": 2},
        },
        "inputs": {"u[age]": {"times": ["2021-01-01", "2021-02-01"], "values": [[1, 2], [3, 4]], "between": "steps"}},
        "definitions": {"f[age]": "u[age]*sum(C[age, b]*I[b, 1] for b in age)", "c[age]": [0, "k"]},
        "flows": {"S[age] -> I[age, 1]": "f[age]*S[age]", "I[age, stage] -> I[age, stage + 1]": "I[age, stage]"},
        "initial": {"S[age]": "N[age]"},
        "change": [{"when": "sum(I) > 1", "once": True, "lasts": 3, "until": 9, "set": {"k": "now(k)/2"}}],
    },
    "inputs": {"w[age]": {"times": [0, 1], "values": [1, 2]}},
    "set": {"N": [3, 4], "S[a]": 1},
    "sweep": {"C[a,b]": [1, 2]},
    "change": [{"at": "2021-01-05", "every": 7, "set": {"S[age]": "S[age]/2"}}],
    "time": {"start": "2021-01-01", "end": "2021-03-01"},
    "outputs": {"trajectories": ["S", "I[a,1]"], "summaries": ["first_time_f"], "sensitivity": ["N"]},
}
FULL = {"plain": PLAIN, "grouped": GROUPED}


def paths(document):
    entries = (
        document.items() if isinstance(document, dict) else enumerate(document) if isinstance(document, list) else ()
    )
    return [(key, *rest) for key, item in entries for rest in [(), *paths(item)]]


WORDS = st.sampled_from(
    ["beta", "S", "t", "from", "to", "file", "value", "auto", "sir", "log", "", "\0", "1/0", "N-", "."]
)
JUNK = st.recursive(
    st.one_of(
        st.none(),
        st.booleans(),
        st.floats(),
        st.sampled_from([0, -1, 2, 10**30, 10**400]),
        WORDS,
        st.text(max_size=5),
        st.dates(),
    ),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=5,
)


@settings(max_examples=1500 if IN_CI else 300)
@given(st.sampled_from([path for path in paths(FULL) if len(path) > 1]), JUNK)
def test_any_value_under_any_key_loads_or_gives_our_error(path, junk):
    place = documents = copy.deepcopy(FULL)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = junk
    with contextlib.suppress(SweepError):
        scenario = Scenario.load(documents[path[0]])
        assert Scenario(**json.loads(json.dumps(scenario.to_dict()))).grid.shape == scenario.grid.shape


@pytest.mark.parametrize("document", FULL.values(), ids=FULL)
def test_the_documents_that_are_damaged_are_sound_at_first(document):
    written = Scenario.load(document).to_dict()
    assert Scenario(**json.loads(json.dumps(written))).to_dict() == written


@settings(max_examples=300)
@given(st.integers(0, 400), st.binary(max_size=6), st.integers(0, 9))
def test_any_damage_to_a_file_loads_or_gives_our_error(place, junk, cut):
    data = MODEL.encode()
    Path("m.toml").write_bytes(data[:place] + junk + data[place + cut :])
    with contextlib.suppress(SweepError), warnings.catch_warnings(action="ignore", category=SweepWarning):
        assert Scenario.load("m.toml").model.equations
