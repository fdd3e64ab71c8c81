"""Groups and flows, against written-out twins, closed forms and values from scipy at 1e-12."""

import itertools
import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import sweep
from scenarios.language.expr import symbol
from scenarios.model.arrows import links_of
from sweep.analysis.reproduction import generations
from tests.helpers import AGES, CONTACTS, by_age, contents, sample_file, span

pytestmark = pytest.mark.usefixtures("rough_figures")

SIZES = np.array([1e6, 3e6, 1e6])


def radius(beta=0.04, v=0, contacts=CONTACTS, sizes=SIZES):
    susceptible = sizes * (1 - np.array([0, v / 2, v]))
    return np.abs(np.linalg.eigvals(beta / 0.2 * susceptible[:, None] * np.array(contacts) / sizes)).max()


@pytest.mark.parametrize(
    ("contacts", "shares"),
    [(CONTACTS, [0.87079117, 0.75048383, 0.52671434]), (np.transpose(CONTACTS), [0.77892660, 0.86831472, 0.31426366])],
)
def test_the_first_index_is_the_row(contacts, shares):
    result = sweep.run(by_age(parameters={"C[age, age]": contacts}), end=500)
    assert float(result.R0) == pytest.approx(2.0276144, abs=1e-7)
    assert (result.final_R / SIZES).values == pytest.approx(shares, abs=1e-8)
    assert (result.I.dims, result.peak_I.dims, list(result.age)) == (("age", "time"), ("age",), AGES)


def random_twins(seed):
    """A model with groups and flows, and the same with every equation written out by plain Python."""
    random = np.random.default_rng(seed)
    ages, towns, stages = (
        [f"{9 * k}–{9 * k + 8}" for k in range(random.integers(2, 4))],
        ["a b", "<c>"][: random.integers(1, 3)],
        int(random.integers(1, 4)),
    )
    contact, size = random.uniform(0.5, 3, (len(ages), len(ages))), random.uniform(1e3, 1e5, (len(ages), len(towns)))
    ageing, travel = random.uniform(0, 0.01, 2) * (random.random(2) < 0.7)
    shared = {"beta": 0.1, "k": 0.3, "mu": 0.01, "ageing": ageing, "travel": travel}
    grouped = {
        "groups": {"age": ages, "town": towns, "stage": stages},
        "infected": ["I"],
        "parameters": shared | {"C[age, age]": contact, "N[age, town]": size},
        "definitions": {"force[age, town]": "beta*sum(C[age, b]*sum(I[b, town, stage])/N[b, town] for b in age)"},
        "flows": {
            "-> S[age, town]": "mu*N[age, town]",
            "S[age, town] ->": "mu*S[age, town]",
            "S[age, town] -> I[age, town, 1]": "force[age, town]*S[age, town]",
            "S[age, town] -> S[age + 1, town]": "ageing*S[age, town]",
            f"I[age, town, {stages}] -> R": f"k*I[age, town, {stages}]",
        }
        | ({"I[age, town, stage] -> I[age, town, stage + 1]": "k*I[age, town, stage]"} if stages > 1 else {})
        | ({"S[age, town] -> S[age, other in town]": "travel*S[age, town]"} if len(towns) > 1 else {}),
        "initial": {"S[age, town]": "N[age, town]", "I[age, town, stage]": "stage"},
    }
    flat = {"parameters": shared, "equations": {"R": "0"}, "initial": {}, "new_infections": {}, "infected": []}
    for a, t in itertools.product(range(len(ages)), range(len(towns))):
        meetings = (f"{contact[a, b]}*I{b}{t}{s}/{size[b, t]}" for b in range(len(ages)) for s in range(stages))
        new = flat["new_infections"][f"I{a}{t}0"] = f"beta*({' + '.join(meetings)})*S{a}{t}"
        moves = f" + ageing*S{a - 1}{t}" * (a > 0) + f" - ageing*S{a}{t}" * (a < len(ages) - 1)
        moves += f" + travel*(S{a}{1 - t} - S{a}{t})" * (len(towns) > 1)
        flat["equations"][f"S{a}{t}"], flat["initial"][f"S{a}{t}"] = (
            f"mu*({size[a, t]} - S{a}{t}) - {new}{moves}",
            size[a, t],
        )
        for s in range(stages):
            flat["equations"][f"I{a}{t}{s}"] = f"{f'k*I{a}{t}{s - 1}' if s else new} - k*I{a}{t}{s}"
            flat["initial"][f"I{a}{t}{s}"] = s + 1
            flat["infected"].append(f"I{a}{t}{s}")
        flat["equations"]["R"] += f" + k*I{a}{t}{stages - 1}"
    return grouped, flat


@pytest.mark.parametrize("seed", range(4))
def test_random_grouped_models_equal_their_written_out_twins(seed):
    tables = {"sweep": {"beta": [0.02, 0.2]}, "time": {"end": 30, "step": 0.25, "save_every": 10}}
    tables["outputs"] = {"equilibria": True, "sensitivity": ["k", "mu"]}
    grouped, flat = (sweep.run({"model": model} | tables) for model in random_twins(seed))
    for name in ("R0", "sensitivity_k", "sensitivity_mu", "R", "endemic_stable"):
        np.testing.assert_allclose(grouped[name], flat[name], rtol=1e-9, atol=1e-11)
    for name in ("S", "I", "peak_I", "final_S", "endemic_S", "endemic_I"):
        dims = [dim for dim in ("age", "town", "stage") if dim in grouped[name].dims]
        for places in np.ndindex(*(grouped.sizes[dim] for dim in dims)):
            entry = grouped[name].isel(dict(zip(dims, places, strict=True)))
            np.testing.assert_allclose(entry, flat[name + "".join(map(str, places))], rtol=1e-9)


def test_a_chain_has_an_erlang_delay_written_either_way():
    base = {"groups": {"stage": 4}, "parameters": {"k": 2}, "initial": {"E[1]": 1}}
    flows = {"flows": {"E[stage] -> E[stage + 1]": "k*E[stage]", "E[4] -> I": "k*E[4]"}}
    guarded = {"equations": {"E[stage]": "(k*E[stage - 1] if stage > 1 else 0) - k*E[stage]", "dI/dt": "k*E[4]"}}
    own_line = {"equations": {"E[stage]": "k*(E[stage - 1] - E[stage])", "E[1]": "-k*E[1]", "I'": "k*E[4]"}}
    assert len({tuple(sweep.Model(**base | each).equations) for each in (flows, guarded, own_line)}) == 1
    for model in (flows, guarded, own_line):
        result = sweep.run(base | model, end=5)
        np.testing.assert_allclose(result.I, stats.gamma.cdf(result.time, 4, scale=0.5), atol=1e-7)
        assert result.stage.values.tolist() == [1, 2, 3, 4]


def test_an_entry_is_swept_set_solved_for_and_has_an_index():
    scenario = {
        "model": by_age(),
        "set": {"N": [2e6, 3e6, 1e6]},
        "sweep": {'C["65+", "20-64"]': [3, 9], "N[0-19]": [1e6]},
    }
    result = sweep.run(scenario | {"outputs": {"sensitivity": ["C", "N[65+]"], "thresholds": {"C[20-64,20-64]": {}}}})
    changed = np.array(CONTACTS) + np.outer([0, 0, 1], [0, 6, 0])
    assert result.R0.values.ravel() == pytest.approx([radius(), radius(contacts=changed)], rel=1e-12)
    nudged = np.array(CONTACTS) * (1 + 1e-7 * np.outer([1, 0, 0], [0, 1, 0]))
    indices = result.sensitivity_C.isel({"C[65+,20-64]": 0, "N[0-19]": 0})
    assert float(indices.sel(age="0-19", age_2="20-64")) == pytest.approx(
        (radius(contacts=nudged) / radius() - 1) * 1e7, rel=1e-5
    )
    assert float(indices.sum()) == pytest.approx(1)
    assert result["threshold_C[20-64,20-64]"].isnull().all()  # the young alone keep R0 above 1
    assert (
        pytest.approx(radius(v=0.5, sizes=SIZES * [1, 1, 2])) == sweep.analyze(by_age(), {"v": 0.5, "N[65+]": 2e6}).R0
    )


def test_an_entry_is_fitted(cli):
    truth = sweep.run(by_age(), set={"C[65+,20-64]": 4.5}, end=80)
    pd.DataFrame({"t": truth.time, "old": truth.I.sel(age="65+")}).to_csv("data.csv", index=False)
    sweep.run(by_age(), "model.zarr")
    out = cli(
        "fit", "model.zarr", "data.csv", "--free", "C[65+,20-64]=1:8,gamma=0.1:0.3", "--observe", "I[65+]=old", "--json"
    ).out
    assert json.loads(out)["parameters"] == pytest.approx({"C[65+,20-64]": 4.5, "gamma": 0.2}, rel=1e-5)


@pytest.mark.parametrize(
    "contacts", [CONTACTS, np.diag([3, 9, 2]), [[0, 4, 1], [2, 0, 0], [1, 0, 0]]], ids=["mixed", "apart", "cyclic"]
)
def test_power_iteration_agrees_with_lapack_or_leaves_the_point_to_it(contacts, monkeypatch):
    monkeypatch.setattr(generations, "_ITERATE_ABOVE", 0)
    model = by_age(parameters={"C[age, age]": contacts}, initial={"S[age]": "(1 - cover[age])*N[age]", "I[age]": 0})
    result = sweep.run(model, sweep={"v": [0, 0.3, 1], "beta": [0, 0.04]})
    expected = [[radius(beta, v, contacts) for beta in (0, 0.04)] for v in (0, 0.3, 1)]
    np.testing.assert_allclose(result.R0, expected, rtol=1e-12)


def test_flows_run_without_a_disease_free_state_and_the_suggestion_works():
    with pytest.warns(sweep.SweepWarning, match="disease_free") as caught:
        assert "R0" not in sweep.run(by_age(disease_free=None), end=1)
    lines = tomllib.loads(str(caught[0].message).partition(":\n")[2])
    assert float(sweep.run(by_age(disease_free=None) | lines).R0) == pytest.approx(radius())


def test_rt_follows_the_susceptible_of_each_age():
    result = sweep.run(
        {"model": by_age(), "time": {"end": 90, "save_every": 30}, "outputs": {"trajectories": ["S", "Rt"]}}
    )
    matrices = 0.2 * result.S.values.T[:, :, None] * np.array(CONTACTS) / SIZES
    np.testing.assert_allclose(result.Rt, np.abs(np.linalg.eigvals(matrices)).max(axis=1), rtol=1e-10)


HOSTILE = ["$x^2$ <b>", '"]; import os #', "=1+1, 5/9"]


def test_labels_stay_text_in_the_store_the_kernel_and_all_that_is_made_from_them(cli):
    model = by_age(groups={"age": HOSTILE}, definitions={"old": "I['=1+1, 5/9']"})
    scenario = {"model": model, "sweep": {"v": span(0, 0.9, 3), "N['=1+1, 5/9']": [1e6, 2e6, 3e6]}}
    scenario |= {"time": {"start": "2021-07-01", "end": 40, "save_every": 20}}
    result = sweep.run(scenario, "a.zarr", block_size=4)
    xr.testing.assert_equal(xr.open_zarr("a.zarr"), sweep.run(scenario))
    assert result.age.values.tolist() == HOSTILE
    whole = contents("a.zarr")
    Path("a.zarr/I/c/0/0/0/0").unlink()
    cli("run", "a.zarr")
    assert contents("a.zarr") == whole
    assert "import os" not in sweep.show(scenario, kernel=True)
    assert "$ <b>" not in sweep.report("a.zarr").read_text(encoding="utf-8")
    table = pd.read_csv(sweep.export("a.zarr", "a.csv", variables=["I", "peak_I"], at={"v": 0}))
    assert list(table)[-6:] == ["age", "time", "date", "I", "peak_I", "status"]
    assert table.age.unique().tolist() == [*HOSTILE[:2], f"'{HOSTILE[2]}"]
    assert table.date[:3].tolist() == ["2021-07-01", "2021-07-21", "2021-08-10"]
    np.testing.assert_allclose(table.I, result.I.sel(v=0).values.ravel(), rtol=1e-15)
    xr.testing.assert_equal(xr.open_dataset(sweep.export("a.zarr", "a.nc")).I, result.I)
    assert len(pd.read_parquet(sweep.export("a.zarr", "a.parquet"))) == 9 * 3 * 3
    panels = [panel for panel in sweep.plot("a.zarr", "peak_I", out="a.png").axes if panel.get_title()]
    assert len(panels) == 3
    assert len(sweep.plot("a.zarr", "trajectories", out="b.png").axes[0].lines) == 3
    assert "2021-07-21" in sweep.plot("a.zarr", "I", at={"date": "2021-07-21", "age": HOSTILE[1]}).get_suptitle()


def test_show_prints_what_the_flows_give_and_draws_them(cli):
    sweep.run(by_age(flows={"S[age] -> S[age + 1]": "v*S[age]"}, disease_free=None, infected=[]), "a.zarr", end=1)
    assert "dS[20-64]/dt = v·S[0-19] - force[20-64]·S[20-64] - v·S[20-64]" in cli("show", "a.zarr", "--diagram").out
    assert Path("a-diagram.png").exists()
    text = sweep.show(by_age())
    assert "dI[age]/dt = force[age] · S[age] - γ · I[age]" in text
    assert "New infections: S[age] → I[age]" in text


def test_the_arrows_of_equations_are_the_terms_that_match():
    arrows = {(link.source, link.target) for link in links_of(sweep.Model.load("seihcrd"))}
    inner = {pair for pair in arrows if None not in pair}
    assert inner == {tuple(pair) for pair in ("SE", "EI", "EH", "IH", "IR", "ID", "HC", "HR", "HD", "CH", "CD")}
    assert (None, "S") in arrows
    doses = {(link.source, link.target): link.label for link in links_of(sweep.Model.load("sv3eir"))}
    assert [source for source, target in doses if target == "E"] == ["S", "V1", "V2", "V3"]
    assert (doses["S", "E"], doses[None, "S"]) == ("(1 - delta)*beta*I*S", "Pi")


@pytest.mark.parametrize("name", ["sum", "in", "for", "and", "or", "not", "now", "floor", "date", "groups"])
def test_new_words_still_name_parameters(name):
    model = sweep.Model(parameters={name: 3}, equations={"y": f"{name} - {name}*y + (2 if {name} else {name})"})
    assert (
        model.equations["y"]
        is sweep.Model(
            parameters={name: 3}, equations={"y": f"({name}) - ({name})*y + (2 if ({name}) else ({name}))"}
        ).equations["y"]
    )
    assert model.equations["y"].names == {name, "y"}


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ({"parameters": {"C[age, age]": CONTACTS[:2]}}, r"parameters.C\[age, age\]: has 2 rows, and age has 3 labels"),
        ({"parameters": {"C[age, age]": [[1, 2, 3], [1, 2], [1, 2, 3]]}}, "the row of '20-64' has 2 values"),
        ({"parameters": {"N[age]": {"0-19": 1, "65+": 2}}}, "no value for age '20-64'"),
        ({"parameters": {"N[age]": {"0-19": 1, "20-64": 1, "65": 2}}}, r"no label '65'. Did you mean '65\+'"),
        ({"parameters": {"x[ages]": 1}}, "unknown group 'ages'"),
        ({"parameters": {"x[65+]": 1}}, r"parameters.x\[0-19\]: is missing"),
        ({"definitions": {"old": 'I["80+"]'}}, r"definitions.old: .* has no label '80\+'"),
        ({"definitions": {"x[age]": "I[age + 1]"}}, r"out of range at age = .65\+.*line of its own"),
        ({"definitions": {"x": "gamma*I"}}, r"Write I\[age\], or sum\(I\)"),
        ({"definitions": {"x": "I[age]"}}, "age has no single label here"),
        ({"definitions": {"x": "gamma[1]"}}, "takes no brackets"),
        ({"definitions": {"x[age]": "sum(I[age])"}}, "no group to run over"),
        ({"groups": {"k": 3}, "definitions": {"x[k]": "I[k]"}}, "k runs over k, where I.age. needs age"),
        ({"flows": {"Ii[age] -> R[age]": "gamma*I[age]"}}, "unknown compartment 'Ii'.*Did you mean 'I'"),
        ({"flows": {"I[age] -> gamma": "1"}}, r"gamma is in \[parameters\]"),
        ({"flows": {"I -> R": "1"}}, r"flows.I -> R: I has an entry for each age"),
        ({"flows": {"I R": "1"}}, "write a flow as"),
        ({"initial": {"I": 5}}, r"initial.I: .*Write I\[age\]"),
        ({"groups": {"age": ["a", "a"]}}, "too alike"),
        ({"groups": {"k": 10**9}}, "limit of 10,000 labels"),
        ({"groups": {"k": 10_000, "j": 30}, "equations": {"X[k, j]": 0}}, "compartments pass the limit of 200,000"),
    ],
    ids=lambda item: item[:30] if isinstance(item, str) else "",
)
def test_bad_models_name_the_entry_and_the_fix(tables, expected):
    with pytest.raises(sweep.SweepError, match=expected):
        sweep.Model(**by_age(**tables))


def test_keys_as_a_paper_writes_them_and_hints_for_compartments(cli):
    Path("m.toml").write_text(
        '[groups]\nk = 2\n[parameters]\nr[k] = [1, 2]\n[equations]\ndy/dt = "-y"\n[flows]\ny -> z[k] = "r[k]*y"\n'
    )
    cli("run", "m.toml", "--set", "y=100", "--end", 1, "--no-plot")
    assert sweep.open("m.zarr").final_z.values == pytest.approx(25 * (1 - np.exp(-4)) * np.array([1, 2]))
    assert "y is a compartment. To vary its start" in cli("threshold", "m.toml", "y", code=2).err
    assert "Name one entry, as in r[1]" in cli("run", "m.toml", "--sweep", "r=1,2", code=2).err
    with pytest.raises(sweep.SweepError, match="y needs a finite range"):
        sweep.fit({"model": "m.toml", "observations": {"times": [1, 2], "values": {"y": [1, 2]}}}, free="y")


def test_labelled_arrays_are_matched_by_label():
    frame = pd.DataFrame(CONTACTS, AGES, AGES).iloc[::-1, [1, 0, 2]]
    model = sweep.Model(**by_age(parameters={"C[age, age]": frame, "N[age]": pd.Series(SIZES * [1, 1, 2], AGES)[::-1]}))
    assert [model.parameters[name].value for name in ("C[0-19,20-64]", "C[65+,0-19]", "N[65+]")] == [4, 0.5, 2e6]


def test_the_age_template_is_the_built_in(cli):
    cli("new", "mine", "--template", "age")
    assert sweep.Scenario.load("mine.toml").to_dict() == sweep.Scenario.load("age-vaccination").to_dict()
    assert "Did you mean 'age'" in cli("new", "other", "--template", "ages", code=2).err


def test_a_corner_cell_says_which_way_round_a_matrix_is():
    result = sweep.run(sample_file("models/contacts-by-column"), end=1500)
    assert result.final_R.values == pytest.approx([170281.46, 400489.05, 68456.36], rel=1e-6)


@pytest.mark.parametrize("term", ["x[b]*x[c] for b in a for c in a", "sum(x[b]*x[c] for c in a) for b in a"])
@pytest.mark.parametrize("labels", [101, 75])
def test_a_model_is_looped_before_an_expansion_past_the_limit_is_made(term, labels, monkeypatch):
    built = []
    monkeypatch.setattr("scenarios.language.unroll.symbol", lambda name: built.append(name) or symbol(name))
    assert sweep.Model(groups={"a": labels}, equations={"x[a]": f"sum({term})"}).is_looped
    assert len(built) < 10
