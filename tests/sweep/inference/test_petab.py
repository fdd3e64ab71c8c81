"""PEtab problems of a reversible reaction A ⇌ B, whose course is known, with the petab library's own likelihood."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sweep
from benchmarks.petab_fits import write_problem
from tests.helpers import ROOT, ode

pytestmark = pytest.mark.usefixtures("rough_figures")
MODEL = (ROOT / "tests/inputs/sbml/conversion.xml").read_text()


def course(t, a=1.0, b=None, k1=0.8, k2=0.6):
    """B starts at half of A, by an initial assignment."""
    whole = a + (a / 2 if b is None else b)
    rest = whole * k2 / (k1 + k2)
    return (now := rest + (a - rest) * np.exp(-(k1 + k2) * np.asarray(t, float))), whole - now


def parameter(id, value, low=0.01, high=10, scale="lin", **more):
    row = {"parameterId": id, "parameterScale": scale, "lowerBound": low, "upperBound": high, "nominalValue": value}
    return row | {"estimate": 1} | more


def measured(id, time, value, condition="c", **more):
    return {"observableId": id, "simulationConditionId": condition, "time": time, "measurement": value} | more


PLAIN = {
    "parameters": [parameter("k1", 0.8), parameter("k2", 0.6, estimate=0)],
    "conditions": [{"conditionId": "c"}],
    "observables": [{"observableId": "a", "observableFormula": "A", "noiseFormula": 0.5}],
    "measurements": [measured("a", 0, 0.7), measured("a", 2, 0.1)],
}


def problem(**tables):
    return write_problem(Path(), MODEL, **PLAIN | tables)


def test_conditions_overrides_scales_and_noises_give_the_librarys_likelihood(cli):
    import petab.v1 as petab

    before = {"preequilibrationConditionId": "rest"}
    rest = course(np.inf, a=3, k1=0.2)
    rows = [
        (measured("lambda", 1, 0.7, observableParameters="gain;0.5", noiseParameters="sd"), 2 * course(1)[0] + 0.5 + 1),
        (measured("lambda", 1, 0.9, observableParameters="gain;0.25", noiseParameters=0.3), 2 * course(1)[0] + 1.25),
        (measured("b", 0, 0.4, "more"), 2.5 / 2 * 2),
        (measured("b", 3, 0.8, "more"), 2 * course(3, a=2.5, k1=0.4)[1]),
        (measured("b", np.inf, 0.9), course(np.inf)[1]),
        (measured("ratio", 0.5, 1.1, **before), np.divide(*course(0.5, *rest)) ** 2),
        (measured("ratio", 0.5, 1.3, "more", **before), np.divide(*course(0.5, 2.5, rest[1], 0.4)) ** 2),
    ]
    path = problem(
        parameters=[parameter(*each) for each in (("k2", 0.6), ("gain", 2), ("sd", 0.4), ("dose", 2.5, 1, 9, "log10"))],
        conditions=[
            {"conditionId": "c", "k1": 0.8, "A": None, "cell": 1},
            {"conditionId": "more", "k1": 0.4, "A": "dose", "cell": 2},
            {"conditionId": "rest", "k1": 0.2, "A": 3, "cell": 1},
        ],
        observables=[
            {
                "observableId": "lambda",
                "observableFormula": "observableParameter1_lambda*A + observableParameter2_lambda + time",
                "noiseFormula": "noiseParameter1_lambda",
            },
            {
                "observableId": "b",
                "observableFormula": "B*cell",
                "noiseFormula": "sd/2",
                "observableTransformation": "log10",
            },
            {
                "observableId": "ratio",
                "observableFormula": "(A/B)**2",
                "noiseFormula": "sd",
                "observableTransformation": "log",
                "noiseDistribution": "laplace",
            },
        ],
        measurements=[row for row, _ in rows],
    )
    found = json.loads(cli("fit", path, "--evaluate", "--json").out)
    terms = [
        petab.calculate_single_llh(row["measurement"], mean, scale, kind, noise)
        for (row, mean), (scale, kind, noise) in zip(
            rows,
            [
                ("lin", "normal", 0.4),
                ("lin", "normal", 0.3),
                *[("log10", "normal", 0.2)] * 3,
                *[("log", "laplace", 0.4)] * 2,
            ],
            strict=True,
        )
    ]
    assert found["log_likelihood"] == pytest.approx(sum(terms), abs=1e-6)


def test_a_fit_after_a_rest_with_priors_profiles_and_draws():
    times, random = np.linspace(0.2, 3, 15), np.random.default_rng(0)

    def means(k2, k1):
        return course(times, *course(np.inf, k1=k1, k2=k2), k1=3, k2=k2)[0]

    data = means(0.6, 0.2) + random.normal(0, 0.02, len(times))
    path = problem(
        parameters=[
            parameter(
                "k2", 5, scale="log10", objectivePriorType="parameterScaleNormal", objectivePriorParameters="0;0.2"
            ),
            parameter("slow", None, objectivePriorType="logNormal", objectivePriorParameters="-1;1"),
            parameter("sd", 1, 1e-3, 1, "log"),
        ],
        conditions=[{"conditionId": "c", "k1": 3}, {"conditionId": "rest", "k1": "slow"}],
        observables=[{"observableId": "a", "observableFormula": "A", "noiseFormula": "sd"}],
        measurements=[
            measured("a", *each, preequilibrationConditionId="rest") for each in zip(times, data, strict=True)
        ],
    )

    def cost(k2, slow, sd):
        priors = stats.norm.logpdf(np.log10(k2), 0, 0.2) + stats.lognorm.logpdf(slow, 1, scale=np.exp(-1))
        return -2 * (stats.norm.logpdf(data, means(k2, slow), sd).sum() + priors)

    def lowest(function, start):
        return optimize.minimize(lambda x: function(*np.exp(x)), np.log(start), method="Nelder-Mead", tol=1e-7)

    found, best = sweep.fit(path, profile=True), lowest(cost, [0.6, 0.2, 0.02])
    assert list(found.parameters.values()) == pytest.approx(np.exp(best.x), rel=1e-3)
    for end in found.intervals["slow"]:
        assert lowest(lambda k2, sd, end=end: cost(k2, end, sd), [0.6, 0.02]).fun - best.fun == pytest.approx(
            3.84, abs=0.01
        )
    assert found.chi2 == pytest.approx(15)
    assert found.plot().axes[0].get_ylabel() == "a"


def test_the_draws_of_a_scale_and_a_noise_are_students():
    times = np.linspace(0, 3, 12)
    shape = course(times)[0]
    data = 2 * shape + np.random.default_rng(0).normal(0, 0.1, 12)
    path = problem(
        parameters=[
            parameter("gain", 1, 0.1, 10, "log10", objectivePriorType="uniform"),
            parameter("sd", 1, 1e-3, 9, "log"),
        ],
        observables=[{"observableId": "a", "observableFormula": "gain*A", "noiseFormula": "sd"}],
        measurements=[measured("a", *each) for each in zip(times, data, strict=True)],
    )
    [best], [squares], *_ = np.linalg.lstsq(shape[:, None], data)
    exact = stats.t(11, best, np.sqrt(squares / 11 / (shape @ shape)))
    assert stats.kstest(sweep.fit(path, draws=3000).draws.gain, exact.cdf).statistic < 0.04


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("problem.yaml", "format_version: 1", "format_version: 2.0.0", "only version 1"),
        ("problem.yaml", "format_version: 1", "format_version: 1\nextensions: {a: 1}", "an extension is not supported"),
        ("problem.yaml", "- model.xml", "- https://example.org/model.xml", "never fetched"),
        ("problem.yaml", "- model.xml", "- [", "not valid YAML"),
        ("parameters.tsv", "k1\tlin", "k1\tlogit", r"line 2, column 'parameterScale': 'logit' is not supported"),
        ("parameters.tsv", "0.8", "0,8", "is not a number"),
        ("parameters.tsv", "0.8", "", "k1 has no nominalValue"),
        ("parameters.tsv", "k2\t", "k1\t", "comes twice"),
        ("parameters.tsv", "k2\t", "whole\t", "an assignment rule"),
        ("conditions.tsv", "conditionId\nc", "conditionId\tk3\nc\t1", "neither the model nor a formula"),
        ("conditions.tsv", "conditionId\nc", "conditionId\tA\nc\tk9", "not in the parameter table"),
        ("observables.tsv", "\tA\t", "\tC\t", "'C' is in neither"),
        ("observables.tsv", "\tA\t", "\t__import__('os')\t", "observableFormula"),
        ("observables.tsv", "\tA\t", "\tA*observableParameter1_a\t", "0 values, for 1 placeholders"),
        ("observables.tsv", "0.5", "-0.5", "no likelihood at the nominal values"),
        ("parameters.tsv", "estimate\n", "estimate\tpriorType\n", "Call it 'objectivePriorType'"),
        ("measurements.tsv", "a\tc\t2", "a\td\t2", "line 3, column 'simulationConditionId'"),
        ("measurements.tsv", "a\tc\t2", "a\tc\t-2", "before 0"),
        ("measurements.tsv", "\t", ",", "with tabs between"),
    ],
)
def test_refusals(file, old, new, message):
    path, text = problem(), lambda: Path(file).read_text()
    assert old in text()
    Path(file).write_text(text().replace(old, new))
    with pytest.raises(sweep.SweepError, match=message):
        sweep.fit(path, evaluate=True)


def test_a_value_can_be_held_and_the_other_flags_are_refused():
    expected = stats.norm.logpdf([0.7, 0.1], course([0, 2], k1=0.3)[0], 0.5).sum()
    assert sweep.fit(problem(), evaluate=True, set={"k1": "0.3"}).log_likelihood == pytest.approx(expected)
    with pytest.raises(sweep.SweepError, match="takes no data"):
        sweep.fit(problem(), pd.DataFrame())


def test_steady_states_alone_and_a_run_that_never_comes_to_rest():
    found = sweep.fit(problem(measurements=[measured("a", np.inf, 1)]), evaluate=True)
    assert found.chi2 == pytest.approx(((1 - course(np.inf)[0]) / 0.5) ** 2)
    path = write_problem(Path(), ode({"A": "k1"}, k1=1), **PLAIN | {"measurements": [measured("a", np.inf, 1)]})
    with pytest.raises(sweep.SweepError, match="does not come to rest"):
        sweep.fit(path, evaluate=True)
