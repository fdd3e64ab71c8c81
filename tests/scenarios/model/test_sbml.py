"""SBML in and out, against closed forms, libsbml's validation and libroadrunner. The files are made here."""

import math
import re
import tomllib
from pathlib import Path

import libsbml
import numpy as np
import pytest
import roadrunner

import sweep
from scenarios import library
from tests.helpers import ROOT, ode, sample_file, sir


def formula(text):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(text)).partition("?>")[2]


def sbml(
    species=(), parameters=(), reactions=(), rules=(), starts=(), events=(), functions=(), size=1, level=(3, 2), **marks
):
    """Writes m.xml. A reaction is (reactants, products, law), and a rule for "x'" is a rate rule."""

    def listed(name, items):
        return f"<listOf{name}>{''.join(items)}</listOf{name}>" if items else ""

    is_new, rules, starts = level[0] == 3, dict(rules), dict(starts)
    moving = {name.rstrip("'") for name in rules} | {name for _, values, *_ in events for name in values}

    def declared(tag, id, more):
        return f'<{tag} id="{id}" {more} constant="{str(tag != "species" and id not in moving).lower()}"/>'

    def side(name, names):
        fixed = 'constant="true"' * is_new
        return listed(
            name, [f'<speciesReference species="{each}" stoichiometry="1" {fixed}/>' for each in names.split()]
        )

    def event(when, values, extra="", start="true"):
        flags = f'initialValue="{start}" persistent="true"' * is_new
        sets = [f'<eventAssignment variable="{name}">{formula(x)}</eventAssignment>' for name, x in values.items()]
        inside = f"<trigger {flags}>{formula(when)}</trigger>{extra}{listed('EventAssignments', sets)}"
        return f'<event useValuesFromTriggerTime="true">{inside}</event>'

    def rule(name, text):
        kind = "rateRule" if name.endswith("'") else "assignmentRule"
        return f"""<{kind} variable="{name.rstrip("'")}">{formula(text)}</{kind}>"""

    common = 'compartment="cell" hasOnlySubstanceUnits="false" boundaryCondition="false"'
    body = [
        listed(
            "FunctionDefinitions",
            [f'<functionDefinition id="{id}">{formula(x)}</functionDefinition>' for id, x in dict(functions).items()],
        ),
        marks.get("units", ""),
        listed("Compartments", [declared("compartment", "cell", f'size="{size}"')]),
        listed(
            "Species",
            [declared("species", id, f'{common} initialConcentration="{x}"') for id, x in dict(species).items()],
        ),
        listed("Parameters", [declared("parameter", id, f'value="{x}"') for id, x in dict(parameters).items()]),
        listed(
            "InitialAssignments",
            [f'<initialAssignment symbol="{id}">{formula(x)}</initialAssignment>' for id, x in starts.items()],
        ),
        listed("Rules", [*(rule(*pair) for pair in rules.items()), *marks.get("more_rules", ())]),
        listed(
            "Reactions",
            [
                f'<reaction id="r{k}" reversible="false" {marks.get("reaction", "")}>'
                f"{side('Reactants', a)}{side('Products', b)}<kineticLaw>{formula(law)}{''.join(local)}"
                "</kineticLaw></reaction>"
                for k, (a, b, law, *local) in enumerate(reactions)
            ],
        ),
        listed("Events", [event(*each) for each in events]),
    ]
    namespace = f"http://www.sbml.org/sbml/level{level[0]}/version{level[1]}" + "/core" * is_new
    head = f'<sbml xmlns="{namespace}" level="{level[0]}" version="{level[1]}" {marks.get("root", "")}>'
    Path("m.xml").write_text(
        f'{head}<model id="m" {marks.get("model", "")}>{"".join(body)}</model></sbml>', encoding="utf-8"
    )
    return "m.xml"


SIR = {
    "species": {"S": 990, "I": 10, "R": 0},
    "parameters": {"beta": 0, "gamma": 0, "R0": 3, "days": 10, "N": 1000},
    "rules": {"gamma": "1/days", "beta": "R0*gamma"},
    "functions": {"contact": "lambda(b, s, i, n, b*s*i/n)"},
    "reactions": [("S I", "I I", "cell*contact(beta, S, I, N)"), ("I", "R", "cell*gamma*I")],
}


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
@pytest.mark.parametrize("size", [1, 2.5])
def test_a_converted_file_reads_like_a_paper_and_has_an_r0(cli, level, size):
    hour = '<listOfUnits><unit kind="second" multiplier="3600" scale="0" exponent="1"/></listOfUnits>'
    hours = f'<listOfUnitDefinitions><unitDefinition id="time">{hour}</unitDefinition></listOfUnitDefinitions>'
    sbml(
        **SIR,
        size=size,
        level=level,
        units=hours,
        model='name="A &lt;b&gt; study" ' + 'timeUnits="time"' * (level[0] == 3),
    )
    assert "I looks infected: `sweep convert m.xml --infected I`" in cli("convert", "m.xml").out
    assert "R0 = 3" in cli("convert", "m.xml", "--infected", "I", "--overwrite").out
    document = tomllib.loads(Path("m.toml").read_text())
    assert document["flows"] == {"S -> I": "beta*S*I/N", "I -> R": "gamma*I"}
    assert (document["title"], document["time_unit"], document["disease_free"]) == ("A <b> study", "hour", {"S": 1000})
    assert "cell" not in sweep.analyze("m.toml").formula["text"]


def test_a_parameter_with_a_rule_follows_its_sources_can_be_swept_and_has_an_index():
    sweep.convert(sbml(**SIR), infected="I")
    indices = sweep.analyze("m.toml").sensitivity
    assert [indices[name] for name in ("beta", "R0", "days", "gamma")] == pytest.approx([1, 1, 0, 0], abs=1e-12)
    assert sweep.run("m.toml", sweep={"beta": [0.2, 0.5], "days": [5]}).R0.values.ravel() == pytest.approx([1, 2.5])
    scenario = {
        "model": "m.toml",
        "set": {"beta": 0.2},
        "sweep": {"days": [5, 20]},
        "outputs": {"sensitivity": ["gamma"]},
    }
    result = sweep.run(scenario)
    assert np.array([result.R0, result.sensitivity_gamma]) == pytest.approx(np.array([[1, 4], [-1, -1]]))
    assert float(sweep.threshold("m.toml", "beta")) == pytest.approx(0.1)
    changed = {"model": "m.toml", "change": {"at": 1, "set": {"days": 5}}, "time": {"end": 2, "save_every": 1}}
    assert sweep.run(changed | {"outputs": {"trajectories": ["beta"]}}).beta.values == pytest.approx([0.3, 0.6, 0.6])


def test_initial_assignments_keep_their_link_and_events_read_current_values():
    halving = [(f"time >= {at}", {"k": "k/2"}, f"<delay>{formula('0')}</delay>") for at in (2, 4)]
    sbml(
        {"y": 0, "z": 0},
        {"k": 0.4, "first": 0},
        [("y", "", "k*y"), ("", "z", "first")],
        (),
        {"first": "2*k", "y": "first"},
        halving,
    )
    result = sweep.run("m.xml", sweep={"k": [0.4, 0.8]}, end=10)
    assert result.final_y.values == pytest.approx([2 * k * math.exp(-4.5 * k) for k in (0.4, 0.8)], rel=1e-6)
    assert result.final_z.values == pytest.approx([8, 16])


def test_events_of_one_moment_and_those_true_at_the_start():
    events = [("x > 1", {"a": "b"}), ("x > 1", {"b": "a"}), ("x >= 0", {"c": "1"}), ("x >= 0", {"d": "1"}, "", "false")]
    sbml((), {"x": 0, "a": 1, "b": 2, "c": 0, "d": 0}, rules={"x'": "1"}, events=events)
    result = sweep.run({"model": "m.xml", "time": {"end": 2}, "outputs": {"trajectories": list("abcd")}})
    assert [float(result[name][-1]) for name in "abcd"] == [2, 1, 0, 1]


def test_a_growing_compartment_local_parameters_and_rate_of():
    local = '<listOfLocalParameters><localParameter id="k" value="0.5"/></listOfLocalParameters>'
    rules = {"cell'": "1", "slope": "rateOf(A)", "time_": "time"}
    sbml({"A": 3}, {"k": 9, "slope": 0, "time_": 0}, [("A", "", "k*A*cell", local)], rules, size=2)
    result = sweep.run({"model": "m.xml", "time": {"end": 3}, "outputs": {"trajectories": ["A", "slope"]}})
    expected = 6 * np.exp(-0.5 * result.time) / (2 + result.time)
    np.testing.assert_allclose(
        [result.A, result.slope], [expected, -expected * (0.5 + 1 / (2 + result.time))], rtol=1e-6
    )


def test_functions_copasi_rate_of_a_long_piecewise_and_ids_that_we_use():
    stairs = "piecewise(" + "".join(f"{k}, x < {k + 1}, " for k in range(52)) + "52)"
    values = {
        "root(3, x + 8) + log(2, x + 4) + factorial(3) + rem(-7, x + 2) + quotient(-7, x + 2)": 2 + 2 + 6 - 1 - 3,
        "arcsinh(x + 1) + arccosh(x + 2) + sec(x) + coth(x + 1)": math.asinh(1) + math.acosh(2) + 1 + 1 / math.tanh(1),
        "piecewise(1, xor(x < 1, x < 2, x < 3) && implies(x > 1, false), 0) - 2^-(x + 1)^2": 0.5,
        "piecewise(0, time <= 0, 1)": 0,
        "rateOf_(t) + " + stairs: 2,
    }
    rules = {f"p{k}": text for k, text in enumerate(values)} | {"x'": "1", "t'": "2", "status'": "t"}
    sbml(
        (), dict.fromkeys([name.rstrip("'") for name in rules], 0), rules=rules, functions={"rateOf_": "lambda(a, NaN)"}
    )
    names = [f"p{k}" for k in range(len(values))]
    result = sweep.run({"model": "m.xml", "time": {"end": 3.5}, "outputs": {"trajectories": names}})
    assert [float(result[name][0]) for name in names] == pytest.approx(list(values.values()))
    assert [result.p4[-1], result.final_status_] == pytest.approx([5, 3.5**2])


SIMPLE = {"species": {"A": 1}, "reactions": [("A", "", "A")]}


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({"reactions": [("A", "", "delay(A, A)")]}, "a delay must be constant"),
        ({"events": [("A < 0.5", {"A": "1"}, f"<delay>{formula('1')}</delay>")]}, "in the event 1: a delay"),
        ({"events": [("A < 0.5", {"A": "1"}, f"<priority>{formula('1')}</priority>")] * 2}, "a priority"),
        ({"more_rules": [f"<algebraicRule>{formula('A - 1')}</algebraicRule>"]}, "an algebraic rule"),
        ({"reaction": 'fast="true"', "level": (3, 1)}, "r0 is fast"),
        (
            {"root": 'xmlns:c="http://www.sbml.org/sbml/level3/version1/comp/version1" c:required="true"'},
            "package 'comp'",
        ),
        (
            {"root": 'xmlns:f="http://www.sbml.org/sbml/level3/version1/fbc/version2" f:required="false"'},
            "flux-balance",
        ),
        ({"reactions": [("A", "", "k*A")]}, "the name 'k' is not declared"),
        ({"functions": {"f": "lambda(x, f(x))"}, "reactions": [("A", "", "f(A)")]}, "without end"),
        ({"parameters": {"a": 0, "b": 0}, "starts": {"a": "b", "b": "a"}}, "in a circle"),
    ],
    ids=lambda item: item[:20] if isinstance(item, str) else "",
)
def test_what_would_change_the_result_is_refused_by_name(parts, expected):
    with pytest.raises(sweep.SweepError, match=f"(?s)m.xml: .*{expected}"):
        sweep.Scenario.load(sbml(**SIMPLE | parts))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda text: text[:-20], "not well-formed XML"),
        (lambda text: "<!DOCTYPE html><html><p>Not found</html>", "a web page"),
        (lambda text: '<!DOCTYPE sbml [<!ENTITY x SYSTEM "other.txt">]>' + text, "DOCTYPE"),
        (lambda text: "<sbml>" + "<a>" * 5000, "limit of 200"),
        (lambda text: text.replace("listOfReactions", "listOfReaction"), "not valid SBML"),
        (lambda text: text.replace("<ci> A </ci>", "<apply><gcd/><ci>A</ci></apply>"), "not valid SBML"),
    ],
    ids=range(6),
)
def test_bad_files_get_one_clear_line(cli, change, expected):
    path = Path(sbml(**SIMPLE))
    path.write_text(change(path.read_text()))
    message = cli("convert", path, code=2).err
    assert expected in message
    assert message.count("\n") == 1


def in_roadrunner(path, end, points):
    document = libsbml.readSBML(str(path))
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    assert not [
        error.getMessage() for error in map(document.getError, range(document.getNumErrors())) if error.isError()
    ]
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    species = [each.getId() for each in document.getModel().getListOfSpecies()]
    return np.transpose(runner.simulate(0, end, points, species))


def assert_the_same_everywhere(model, end):
    sweep.convert(model, "a.xml")
    original, back = sweep.Model.load(model), sweep.Model.load("a.xml")
    sweep.convert("a.xml", "a.toml")
    assert back.to_dict() == original.to_dict() == sweep.Model.load("a.toml").to_dict()
    result = sweep.run({"model": back, "time": {"end": end, "save_every": end / 7}})
    ours = np.vstack(
        [result[name].values for name in dict.fromkeys(name.partition("[")[0] for name in back.compartments)]
    )
    np.testing.assert_allclose(in_roadrunner("a.xml", end, 8), ours, rtol=1e-5, atol=1e-7)
    return ours


@pytest.mark.filterwarnings("ignore:.*no disease-free equilibrium")
@pytest.mark.parametrize("name", library.builtin("models"))
def test_every_built_in_survives_the_round_trip_and_runs_in_libroadrunner(name):
    assert_the_same_everywhere(name, 3.5 if name == "vsiqr" else 350)


def test_inputs_and_changes_mean_the_same_without_our_annotation():
    changes = [
        {"at": 3.3, "every": 10, "until": 30, "set": {"S": "0.9*S"}},
        {"when": "I > 200 and not t < 5", "once": True, "lasts": 4.1, "set": {"beta": "beta/2"}},
        {"at": 20.5, "set": {"gamma": "now(gamma) + gamma/2"}},
    ]
    inputs = {
        "u": {"times": [0, 10, 30], "values": [1, 2, 1e-7]},
        "w": {"times": [0, 9], "values": [1, 2], "between": "steps"},
    }
    model = sir(change=changes, inputs=inputs, definitions={"incidence": "u*w*beta*S*I/N*(1 + (t % 7 < 2))"})
    ours = assert_the_same_everywhere(model, 35)
    Path("b.xml").write_text(Path("a.xml").read_text().replace('name="model"', 'name="edited"'))
    with pytest.warns(sweep.SweepWarning, match="was edited"):
        result = sweep.run({"model": "b.xml", "time": {"end": 35, "save_every": 5}})
    np.testing.assert_allclose([result.S, result.I, result.R], ours, rtol=1e-6)


def test_an_annotation_never_makes_us_open_a_file():
    sweep.convert(ode({"y": 1}), "a.xml")
    Path("a.xml").write_text(
        Path("a.xml").read_text().replace('{"equations"', '{"inputs": {"u": {"file": "u.csv"}}, "equations"')
    )
    with pytest.raises(sweep.SweepError, match="names another file"):
        sweep.Model.load("a.xml")


SAMPLES = ROOT / "tests/inputs/sbml"


@pytest.mark.parametrize(("name", "expected"), [("after-zero", 48.5), ("strict-and-not", 15), ("own-pi", 58)])
def test_strict_triggers_and_a_parameter_called_pi(name, expected):
    assert float(sweep.run(SAMPLES / f"{name}.xml", end=9.5).final_X) == pytest.approx(expected)


def test_a_level_is_reached_before_it_is_passed():
    events = [("x > 5", {"k": "2"}), ("x >= 5", {"k": "7"})]
    sbml(parameters={"x": 0, "y": 0, "k": 1}, rules={"x'": "1", "y'": "k"}, events=events)
    assert float(sweep.run("m.xml", end=10).final_y) == pytest.approx(15)


def test_constant_priorities_order_the_events_and_moving_ones_are_refused():
    def with_priorities(*priorities):
        events = [
            ("time >= 1", {"k": k}, f"<priority>{formula(x)}</priority>")
            for k, x in zip("235", priorities, strict=True)
        ]
        sbml(parameters={"y": 0, "k": 1, "high": 4}, rules={"y'": "k"}, events=events)
        return float(sweep.run("m.xml", end=2).final_y)

    assert with_priorities("2", "-1", "high/2 + 1") == pytest.approx(1 + 3)
    with pytest.raises(sweep.SweepError, match="a priority that changes with y"):
        with_priorities("1", "2", "y")


def test_the_disease_free_state_keeps_its_formula():
    sweep.convert(SAMPLES / "start-from-n.xml", "m.toml", infected="I")
    assert tomllib.loads(Path("m.toml").read_text())["disease_free"] == {"S": "N"}
    assert sweep.analyze("m.toml").sensitivity["N"] == 0


@pytest.mark.parametrize(("name", "expected"), [("same-time", 105), ("back-to-back", 53), ("derived-changed", 6.45)])
def test_exported_changes_keep_their_order_elsewhere(name, expected):
    sweep.convert(sample_file(f"models/{name}"), "m.xml")
    runner = roadrunner.RoadRunner("m.xml")
    for _ in range(8):  # events without priorities would come in a random order
        runner.resetToOrigin()
        assert runner.simulate(0, 29, 2, ["X"])[-1, 0] == pytest.approx(expected)
    Path("plain.xml").write_text(re.sub("(?s)<annotation>.*</annotation>", "", Path("m.xml").read_text()))
    assert float(sweep.run("plain.xml", end=29).final_X) == pytest.approx(expected)
