"""Comparisons of cases against hand-worked tables, and against xarray on the whole arrays."""

import itertools
import json
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.numerics.frontier import frontier
from tests.helpers import ode
from tests.sweep.integration.test_random import outbreaks

TABLE = {"none": (1000, 0), "A": (900, 5e5), "B": (700, 9e5), "C": (750, 1.2e6), "D": (600, 1.9e6)}
MODEL = ode({"D": "scale*deaths/(1 - broken*(scale > 2)*(deaths == 900))"}, deaths=1, price=0, scale=1, broken=0)
CASES = {name: {"deaths": deaths, "price": price} for name, (deaths, price) in TABLE.items()}


def policies(out=None, **tables):
    outputs = {"trajectories": [], "summaries": ["final_D", "total_price"]}
    scenario = {"model": MODEL, "cases": CASES, "sample": {"scale": [1]}, "time": {"end": 1}, "outputs": outputs}
    return sweep.run(scenario | tables, out)


def test_the_frontier_of_a_textbook_table(cli, rough_figures):
    policies("p.zarr")
    words = "compare", "p.zarr", "--baseline", "none", "--effect", "final_D", "--cost", "total_price", "--worth", 5000
    found = json.loads(cli(*words, "--json").out)
    cases = found["cases"]
    assert [x["icer"] for x in cases.values()] == [None, None, pytest.approx(3000), None, pytest.approx(10_000)]
    assert [x["dominated"] for x in cases.values()] == [False, "extended", False, "simple", False]
    assert ([x["chance_best"] for x in cases.values()], found["best"]) == ([0, 0, 1, 0, 0], "B")
    assert cases["D"]["extra_cost"] == pytest.approx(dict.fromkeys(["mean", "median", "low", "high"], 1.9e6))
    assert "dominated by extension" in cli(*words).out
    assert "dominated by extension" in sweep.report("p.zarr", effect="final_D", cost="price").read_text()
    assert "final_D averted, beside none" in sweep.report("p.zarr", overwrite=True).read_text()
    for result in (sweep.open("p.zarr"), policies()):
        assert result.final_D.idxmin("case").values.tolist() == ["D"]
        assert result.final_D.sortby("case").groupby("case").mean(...).to_series().index[0] == "A"


def test_the_frontier_against_removing_options_one_by_one():
    random = np.random.default_rng(0)
    gains, costs = random.normal(size=(2, 200, 7))
    found = frontier(gains, costs)
    for row, (gain, cost) in enumerate(zip(gains, costs, strict=True)):
        kept = [k for k in np.argsort(cost) if not ((gain > gain[k]) & (cost < cost[k])).any()]
        assert sorted(kept) == np.flatnonzero(~found.is_dominated[row]).tolist()
        while len(falls := np.flatnonzero(np.diff(np.diff(cost[kept]) / np.diff(gain[kept])) < 0)):
            del kept[falls[0] + 1]
        expected = np.full(7, np.nan)
        expected[kept[1:]] = np.diff(cost[kept]) / np.diff(gain[kept])
        np.testing.assert_allclose(found.icer[row], expected)
        assert 7 - len(kept) == found.is_dominated[row].sum() + found.is_dominated_by_extension[row].sum()


def test_draws_are_paired_and_flagged_ones_dropped(rough_figures):
    scales = np.geomspace(0.3, 3, 50)
    with pytest.warns(sweep.SweepWarning):
        result = policies(sample={"scale": scales}, set={"broken": 1})
    with pytest.warns(sweep.SweepWarning, match="in 9 of 50 draws"):
        found = sweep.compare(result, "none", ["final_D", "2*final_D"], "price", 4000)
    first, second = found.cases["A"], found.cases["B"]
    assert (first["share_averted"]["low"], first["share_averted"]["high"]) == pytest.approx((0.1, 0.1))
    assert (first["dropped"], second["dropped"], found.dropped) == (9, 0, 9)
    assert first["averted"]["mean"] == pytest.approx(100 * scales[:41].mean())
    assert second["other_effects"]["2*final_D"]["averted"]["high"] == pytest.approx(600 * np.quantile(scales, 0.975))
    assert second["icer"] == pytest.approx(3000 / scales[:41].mean())
    assert second["chance_best"] == pytest.approx(np.mean(scales[:41] > 0.75))
    curves = found.plot(kind="acceptability").axes[0].lines
    worths = curves[0].get_xdata()
    np.testing.assert_allclose(curves[0].get_ydata(), (np.outer(worths, scales[:41]) < 3000).mean(axis=1))
    assert len(found.plot().axes) == 3


@pytest.mark.parametrize("room", [7, 2**17])
def test_random_runs_over_a_grid_in_parts_of_any_size(room, rough_figures):
    cases = {"none": {"gamma": 0.1}, "same": {"gamma": 0.1}, "isolate": {"gamma": 0.15}}
    result = sweep.run(outbreaks(40, sweep={"beta": [0.2, 0.3]}, sample={"first": [1, 2, 3]}, cases=cases))
    with mock.patch("sweep.studies.pairing._AT_ONCE", room * 20):
        found = sweep.compare(result, "none", "final_R", "100*gamma", 0.2)
    averted, dims = result.final_R.sel(case="none") - result.final_R, ["sample", "run"]
    benefit = 0.2 * averted - 100 * result.gamma
    is_best = benefit == benefit.max("case")
    for name, (key, level) in itertools.product(cases, {"median": 0.5, "low": 0.025, "high": 0.975}.items()):
        own = found.cases[name]
        np.testing.assert_allclose(own["averted"][key], averted.sel(case=name).quantile(level, dims))
        np.testing.assert_allclose(own["averted"]["mean"], averted.sel(case=name).mean(dims))
        np.testing.assert_allclose(own["chance_best"], (is_best / is_best.sum("case")).sel(case=name).mean(dims))
    assert found.best.tolist() == benefit.mean(dims).idxmax("case").values.tolist()
    assert json.dumps(found.to_dict()["coordinates"]) == '{"beta": [0.2, 0.3]}'
    assert found.plot().axes[0].lines[0].get_ydata().tolist() == [2, 2]


def test_very_many_draws_are_thinned_for_the_quantiles_alone():
    result = policies(sample={"count": 4096, "scale": {"from": 0, "to": 1}})
    with mock.patch("sweep.studies.pairing._KEPT", 5000), mock.patch("sweep.studies.pairing._AT_ONCE", 1000):
        found = sweep.compare(result, effect="final_D")
    assert found.cases["A"]["averted"]["mean"] == pytest.approx(100 * float(result.scale.mean()))
    assert found.cases["A"]["averted"]["median"] == pytest.approx(50, abs=6)
    assert "24.4% of the draws" in found.notes[0]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"baseline": "None", "effect": "final_D"}, "Did you mean 'none'"),
        ({}, "say what is to be averted"),
        ({"effect": "D"}, "D varies in time"),
        ({"effect": "peak_D"}, 'add "peak_D" to summaries'),
        ({"effect": "final_D", "worth": 5}, "needs a cost"),
        ({"effect": "final_D", "cost": "price", "worth": -1}, "0 or more"),
        ({"effect": "final_D", "at": {"case": "A"}}, "no two cases"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.compare(policies(), **asked)


def test_a_result_with_its_dimensions_in_another_order():
    result = policies(sample={"scale": [1, 2, 4]})
    turned = xr.Dataset(result.transpose("case", "sample").data_vars, attrs=result.attrs)
    assert sweep.compare(turned, effect="final_D").cases["B"]["averted"]["median"] == pytest.approx(600)
