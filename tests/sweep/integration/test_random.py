"""Random runs against exact distributions. Bounds are four standard errors, and the seeds are fixed."""

import itertools
import json
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import sweep
from tests.helpers import IN_CI, by_age, contents, killed_midway, meanings, plan_of, run_flagged, span

pytestmark = pytest.mark.long_runs

SIR = {
    "infected": ["I"],
    "parameters": {"beta": 0.2, "gamma": 0.1, "N": 200, "first": 1},
    "definitions": {"incidence": "beta*S*I/N"},
    "flows": {"S -> I": "incidence", "I -> R": "gamma*I"},
    "initial": {"S": "N - first", "I": "first"},
    "disease_free": {"S": "N"},
}
OUTPUTS = {"trajectories": ["I"], "summaries": ["final_R", "final_S", "total_incidence", "peak_I"]}
METHODS = {"exact": {"method": "exact"}, "binomial": {"step": 0.25}}


def outbreaks(runs, random=(), **tables):
    """These share their kernels, as long as they sweep the same."""
    scenario = {"model": SIR, "time": {"end": 600, "save_every": 50}, "outputs": OUTPUTS, "sweep": {"beta": [0.2]}}
    return scenario | {"random": {"runs": runs, **dict(random)}} | tables


def simulated(flows, initial, end, runs, random=(), **tables):
    model = {"flows": flows, "initial": initial} | tables.pop("model", {})
    time = {"end": end, "save_every": tables.pop("save_every", end)}
    return sweep.run({"model": model, "time": time, "random": {"runs": runs, **dict(random)}, **tables})


def assert_mean(values, expected):
    values = np.asarray(values, float)
    assert abs(values.mean() - expected) <= 4 * values.std() / values.size**0.5 + 1e-12


def test_the_final_size_of_a_small_outbreak():
    found = sweep.run(outbreaks(40_000))
    size = found.final_R.values
    assert found.final_R.dims == ("beta", "run")
    assert plan_of(found)["method"] == "exact"
    assert_mean(size == 1, 0.33444816)
    assert_mean(size <= 20, 0.50837168)
    assert_mean(size, 78.099027)
    assert_mean((size - 78.099027) ** 2, 78.424295**2)
    assert (found.total_incidence == 199 - found.final_S).all()
    assert (found.peak_I >= found.I.max("time")).all()
    assert (found.R0 == 2).all()


def test_a_rate_that_varies_in_time():
    left = simulated({"X ->": "0.002*t*X"}, {"X": 1000}, 30, 2000, METHODS["exact"]).final_X.values
    assert_mean(left, 406.570)
    assert_mean((left - 406.570) ** 2, 241.271)


def test_exits_compete_within_a_binomial_step():
    flows = {"X -> A": "3*X", "X -> B": "X", "-> C": 7}
    found = simulated(
        flows, {"X": "n"}, 1, 4000, {"step": 1}, model={"parameters": {"n": 1}}, sweep={"n": [1, 50, 1e9]}
    )
    assert (found.final_X + found.final_A + found.final_B == found.n).all()
    for n, (name, share) in itertools.product(found.n.values, {"A": 0.75, "B": 0.25}.items()):
        p, counts = share * -np.expm1(-4), found[f"final_{name}"].sel(n=n)
        assert_mean(counts, n * p)
        assert_mean((counts - n * p) ** 2, n * p * (1 - p))
    assert_mean((found.final_C[0] - 7) ** 2, 7)


def test_with_many_people_the_mean_is_the_solution_of_the_equations():
    many = {"set": {"N": 1e8, "first": 1e4}}
    found, equations = sweep.run(outbreaks(8, **many)), sweep.run(outbreaks(1, **many) | {"random": None})
    finer = sweep.run(outbreaks(8, {"step": plan_of(found)["step"] / 8}, **many))
    errors = [float(abs(each.I.mean("run") - equations.I).max() / equations.peak_I.max()) for each in (found, finer)]
    assert plan_of(found)["method"] == "binomial"
    assert errors[0] < 1.5 * found.attrs["estimated_error"] < 0.04
    assert errors[1] < 0.005
    np.testing.assert_allclose(finer.final_R.mean(), equations.final_R, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_run_depends_only_on_its_seed_and_its_number(method):
    betas, random = [0.05, 0.2, 0.21, 0.9], METHODS[method]
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):  # the step is long for the last
        whole = sweep.run(outbreaks(300, random, sweep={"beta": betas}), "whole.zarr", block_size=100, workers=2)
        written = contents("whole.zarr")
        for key in [key for key in written if "/c/" in key and not key.startswith(("run", "beta", "time"))][::3]:
            Path("whole.zarr", key).unlink()
        sweep.run("whole.zarr", "whole.zarr", workers=1)
    assert contents("whole.zarr") == written
    xr.testing.assert_equal(sweep.run(outbreaks(7, random)), whole.isel(beta=[1], run=slice(7)))
    other = sweep.run(outbreaks(300, random | {"seed": 1})).final_R[0]
    near, own = whole.final_R[2], whole.final_R[1]
    assert abs(np.corrcoef(other, own)[0, 1]) < 4 / 300**0.5
    assert (near - own).std() < 0.35 * (other - own).std()  # two policies share their luck
    with pytest.raises(sweep.SweepError, match=r"random\.seed: 0 in the store, 1 now"):
        sweep.run(outbreaks(300, random | {"seed": 1}, sweep={"beta": betas}), "whole.zarr")


def test_a_killed_sweep_resumes_to_the_same_bytes():
    scenario = outbreaks(300, sweep={"beta": [0.05, 0.2]})
    sweep.run(scenario, "whole.zarr", block_size=100)
    assert killed_midway(scenario, "run.zarr", block_size=100).done < 600
    sweep.run("run.zarr", "run.zarr", workers=2)
    assert contents("run.zarr") == contents("whole.zarr")


def test_a_point_s_own_population_chooses_its_method():
    mixed = sweep.run(outbreaks(5, sweep={"N": [200, 1e7]}))
    step = plan_of(mixed)["step"]
    for size, random in ((200, METHODS["exact"]), (1e7, {"step": step})):
        xr.testing.assert_equal(sweep.run(outbreaks(5, random, sweep={"N": [size]})), mixed.sel(N=[size]))


def network(seed):
    """A few people in three compartments, with pairs, a moving rate, a change and a trigger that come and go."""
    random = np.random.default_rng(seed)
    a, b, c = random.permutation(list("XYZ")).tolist()
    k = random.uniform(0.1, 0.5, 5).round(2).tolist()
    wave = ["1", "(1 + sin(2*t))", "push"][seed % 3]
    return {
        "parameters": {"m": 1},
        "inputs": {"push": {"times": [0, 1, 3], "values": [0.2, 2, 1]}},
        "definitions": {"moves": f"m*{k[0]}*{a}*{wave}"},
        "flows": {
            f"{a} -> {b}": "moves",
            f"{a} -> {c}": f"{k[1]}*{a}*{b}/3",
            f"2*{b} -> {a} + {c}": f"{k[2]}*{b}*({b} - 1)/2",
            f"{b} + {c} -> 2*{a}": f"{k[3]}*{b}*{c}/3",
            f"{c} -> {a}": k[4],  # which stops when there is nobody
        },
        "initial": {a: 4, b: 2, c: 1},
        "change": [{"at": 1.3, "set": {"m": 2}}],
    }, (a, b, c, k)


def master_equation(seed, end):
    """The chance of each state at the end, and the mean number of moves."""
    _, (*_, k) = network(seed)
    states = [state for state in itertools.product(range(8), repeat=3) if sum(state) == 7]
    jumps = [(-1, 1, 0), (-1, 0, 1), (1, -2, 1), (2, -1, -1), (1, 0, -1)]
    matrices = np.zeros((5, len(states), len(states)))
    for place, (a, b, c) in enumerate(states):
        rates = [k[0] * a, k[1] * a * b / 3, k[2] * b * (b - 1) / 2, k[3] * b * c / 3, k[4] * (c > 0)]
        for matrix, rate, jump in zip(matrices, rates, jumps, strict=True):
            if rate:
                matrix[states.index(tuple(np.add((a, b, c), jump))), place] += rate
                matrix[place, place] -= rate

    def slopes(t, y):
        factor = (1 + (t > 1.3)) * [1, 1 + np.sin(2 * t), np.interp(t, [0, 1, 3], [0.2, 2, 1])][seed % 3]
        return [*(factor * matrices[0] + matrices[1:].sum(axis=0)) @ y[:-1], -factor * matrices[0].diagonal() @ y[:-1]]

    start = [*(state == (4, 2, 1) for state in states), 0]
    *chances, moves = integrate.solve_ivp(slopes, (0, end), np.array(start, float), rtol=1e-9, atol=1e-12).y[:, -1]
    return states, np.array(chances), moves


@pytest.mark.parametrize("seed", range(3 if IN_CI else 2))
@pytest.mark.parametrize("random", [{"method": "exact"}, {"step": 1 / 512}], ids=["exact", "binomial"])
def test_random_networks_against_the_master_equation(seed, random):
    (model, (*names, _)), runs = network(seed), 6000
    outputs = {"trajectories": [], "summaries": ["total_moves", *(f"final_{name}" for name in names)]}
    found = sweep.run({"model": model, "time": {"end": 4}, "random": {"runs": runs, **random}, "outputs": outputs})
    states, chances, moves = master_equation(seed, 4)
    ends = np.column_stack([found[f"final_{name}"] for name in names]).astype(int).tolist()
    seen, is_common = np.bincount([states.index(tuple(end)) for end in ends], minlength=len(states)), runs * chances > 8
    pooled = ([*x[is_common], x[~is_common].sum()] for x in (seen, runs * chances / chances.sum()))
    assert stats.chisquare(*pooled).pvalue > 1e-3
    assert_mean(found.total_moves, moves)
    assert (found.total_moves % 1 == 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_groups_as_loops_give_the_same_runs_with_doses_triggers_and_travel(method):
    model = by_age(
        parameters={"N[age]": [300, 900, 300], "open[age]": 1, "v": 0},
        definitions={"cases[age]": "open[age]*force[age]*S[age]", "all": "sum(cases)", "many": "sum(I) > 12"},
        flows={"S[age] -> I[age]": "cases[age]", "R[age] -> R[age + 1]": "0.01*R[age]"},
    )
    change = [
        {"when": "I[age] > 20", "lasts": 5, "set": {"open[age]": 0.5}},
        {"at": 3, "every": 7, "set": {"S[age]": "0.9*S[age]", "R[age]": "R[age] + 0.1*S[age]"}},
    ]
    outputs = {"summaries": ["total_all", "total_cases", "peak_I", "first_time_many"]}
    scenario = {"model": model, "change": change, "time": {"end": 40, "save_every": 4}, "outputs": outputs}
    found = []
    for is_looped in (False, True):
        looping = mock.patch("sweep.integration.solver.is_worth_looping", return_value=is_looped)
        with looping, warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
            found.append(sweep.run(scenario | {"random": {"runs": 40, **METHODS[method]}}))
    unrolled, looped = found
    assert plan_of(looped)["loops"]
    assert not unrolled.status.any()
    assert ((unrolled.S + unrolled.I + unrolled.R).sum("age") == 1500).all()
    assert (unrolled.S % 1 == 0).all()
    assert (unrolled.total_all == unrolled.total_cases.sum("age")).all()
    assert unrolled.first_time_many.notnull().sum() > 20
    xr.testing.assert_allclose(unrolled, looped, rtol=1e-9)


def test_a_dose_is_rounded_by_chance_and_keeps_the_total():
    change = [
        {"at": 1, "set": {"A": "0.7*A", "B": "B + 0.1*A", "C": "C + 0.2*A"}},
        {"at": "late", "set": {"C": "C - 9"}},
    ]
    tables = {"model": {"parameters": {"late": 5}}, "change": change, "sweep": {"late": [1.5, 5]}}
    with pytest.warns(sweep.SweepWarning, match="took more than a compartment had"):
        found = simulated({"A -> B": 0, "B -> C": 0}, {"A": 3}, 2, 2000, **tables)
    assert set(meanings(found.sel(late=1.5))) == {"negative"}
    found = found.sel(late=5)
    assert (found.final_A + found.final_B + found.final_C == 3).all()
    for name, mean in {"A": 2.1, "B": 0.3, "C": 0.6}.items():
        assert set(found[f"final_{name}"].values) == {np.floor(mean), np.ceil(mean)}
        assert_mean(found[f"final_{name}"], mean)


@pytest.mark.parametrize("random", [{"method": "exact"}, {"step": 1 / 256}], ids=["exact", "binomial"])
def test_an_equation_goes_on_between_the_events(random):
    """The water W fills while the one case lasts, and infects. The means solve linear equations."""
    flows, equations = {"I ->": "I/2", "-> C": "3*W"}, {"W": "I - W", "gone": "I/2", "days": "I"}
    found = simulated(flows, {"I": 1}, 2, 4000, random, model={"equations": equations})
    assert_mean(found.final_W, 2 * (np.exp(-1) - np.exp(-2)))
    assert_mean(found.final_C, 6 * (2 * (1 - np.exp(-1)) - (1 - np.exp(-2))))
    assert_mean(found.final_days, 2 * (1 - np.exp(-1)))
    assert (found.final_gone == 1 - found.final_I).all()


def test_totals_find_their_flows_however_they_are_written(cli):
    definitions = {"force": "b*I/100", "new": "force*(S + V/2)", "cost": "3*new + I", "beds": "0.05*I"}
    flows = {"S -> I": "p*S*force", "S -> A": "(1 - p)*b*S*I/100", "V -> I": "force*V/2", "I -> R": "0.1*I"}
    model = {"parameters": {"b": 0.5, "p": 0.7}, "definitions": definitions}
    outputs = {"summaries": ["total_new", "total_cost", "total_I", "total_beds"]}
    found = simulated(flows, {"S": 60, "V": 30, "I": 10}, 30, 20, model=model, outputs=outputs)
    assert (found.total_new == 90 - (found.S + found.V).isel(time=-1)).all()
    np.testing.assert_allclose(found.total_cost, 3 * found.total_new + found.total_I)
    np.testing.assert_allclose(found.total_beds, 0.05 * found.total_I)
    assert json.loads(found.attrs["scenario"])["random"] == {"runs": 20}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"model": "sir"}, r'only equations.*\n\s+\[flows\]\n\s+"S -> I" = "incidence"\n\s+"I -> R" = "gamma\*I"'),
        ({"model": SIR | {"equations": {"S": "0.01*R"}}}, "S has both flows and an equation"),
        ({"set": {"N": 1, "first": 0.001}}, r"initial\.S: is 0\.999, and a random run needs a whole number"),
        ({"sweep": {"gamma": [-0.1]}}, r"flows\.I -> R: its rate is negative at the start"),
        ({"random": {"runs": 0}}, r"random\.runs: must be from 1"),
        ({"random": {"seed": -1}}, r"random\.seed: must be from 0"),
        ({"random": {"method": "exact", "step": 1}}, "has no step"),
        ({"random": {"step": 1e-9}}, "more than the limit"),
        ({"random": {"method": "exact"}, "set": {"N": 1e10}}, r"about 1\.6e\+10 events, and the limit"),
        ({"time": None, "outputs": {}}, "random: needs a time span"),
        ({"outputs": {"gradients": ["beta"]}}, "a random run has none"),
        ({"outputs": {"long_run": True}}, "is for the equations"),
    ],
)
def test_refusals(tables, message):
    with pytest.raises(sweep.SweepError, match=message), warnings.catch_warnings(action="ignore"):
        sweep.run(outbreaks(3) | tables)


@pytest.mark.parametrize(
    ("rate", "random"), [("k*X - 2", {}), ("k*X - 2", {"step": 0.01}), ("k*X*cos(t/2) + 1", {})], ids=str
)
def test_what_goes_wrong_at_only_some_points_is_flagged(rate, random):
    model = {"flows": {"X -> Y": rate, "X ->": "X"}, "parameters": {"k": 1}, "initial": {"X": 20}}
    change = [{"at": 0, "every": 0.1, "set": {"X": "max(X, 1)"}}]
    scenario = {"model": model, "sweep": {"k": [1.9, 0.3] if "cos" in rate else [1.9, 3]}, "change": change}
    found, text = run_flagged(scenario | {"time": {"end": 7}, "random": {"runs": 3, **random}})
    assert meanings(found) == ["negative_rate"] * 3 + ["ok"] * 3
    assert found.X[0].isnull().all()
    assert "events cannot be undone" in text


def test_a_start_that_is_not_whole_where_no_probe_looked():
    firsts = np.where(np.arange(2000) == 777, 1.5, 1 + np.arange(2000) % 9)
    found, _ = run_flagged(outbreaks(1, sweep={}, sample={"first": firsts}), match="not whole")
    np.testing.assert_array_equal(found.final_R[:, 0].isnull(), firsts == 1.5)


def test_chances_figures_and_the_best_policy(cli, rough_figures):
    scenario = outbreaks(1500, sweep={"beta": span(0.15, 0.4, 3)}, set={"N": 2000})
    found = sweep.run(scenario, "runs.zarr")
    large = sweep.chance("runs.zarr", "final_R > 100")
    np.testing.assert_array_equal(large.share, (found.final_R > 100).mean("run"))
    assert (abs(large.share - (1 - 0.1 / found.beta)) < 2 * (large.high - large.low) / 2).all()
    [line] = sweep.plot(found, where="final_R > 100").axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), large.share)
    [bars] = sweep.plot(found, "final_R", at={"beta": 0.4}).axes[0].patches
    assert bars.get_data().values.sum() == pytest.approx(1)
    median = sweep.plot(found, "I", at={"beta": 0.4}).axes[0].lines[0]
    np.testing.assert_array_equal(median.get_ydata(), found.I[-1].median("run"))
    cli("export", "runs.zarr", "-o", "runs.csv", "--var", "final_R")
    assert Path("runs.csv").read_text().startswith("beta,run,")
    assert "1,500 runs from seed 0" in sweep.report("runs.zarr").read_text()
    best = sweep.optimize(outbreaks(400), {"beta": (0.05, 0.4)}, "-beta", "final_R <= 20", probability=0.6)
    check = sweep.run(outbreaks(400, sweep={"beta": best.parameters["beta"] * np.array([1, 1.02])}))
    assert (check.final_R <= 20).mean("run")[0] == best.probability >= 0.6 > (check.final_R <= 20).mean("run")[1]


def test_runs_that_every_draw_shares_do_not_narrow_the_interval():
    found = sweep.run(outbreaks(50, sweep={}, sample={"count": 64, "beta": {"from": 0.2, "to": 0.201}}))
    both, one = (sweep.chance(each, "final_R > 20") for each in (found, found.isel(sample=0)))
    assert both.draws == 3200
    assert float(both.high - both.low) == pytest.approx(float(one.high - one.low), rel=0.1)
