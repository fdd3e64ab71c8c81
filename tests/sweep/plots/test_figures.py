"""Every kind of figure over awkward shapes: no text overlaps or leaves the canvas, and nothing is hidden."""

import functools
import io
import itertools
import os

import numpy as np
import pandas as pd
import pytest
from matplotlib import rc_context
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.text import Text

import sweep
from benchmarks.dynamics import CONVEX, MEASLES
from sweep.plots import style
from tests.helpers import by_age, ode, sir
from tests.sweep.integration.test_long_run import STRAINS

pytestmark = pytest.mark.filterwarnings("ignore:no installed font")

LONG = "Закрытие школ, удалённая работа and masks on all public transport"
NAMES = ["Do nothing", LONG, "学校閉鎖と在宅勤務と公共交通機関でのマスク着用", "Κλείσιμο $5"]
MODEL = sir(
    title=f"{LONG}: {LONG}",
    parameters={"eta": {"value": 0, "min": 0, "max": 1, "label": LONG}, "beds": 1e5},
    definitions={"incidence": "(1 - eta)*beta*S*I/N"},
    variables={"I": {"label": LONG, "unit": "people"}},
)
DRAWS = {"gamma": "0.08:0.12", "count": 32}


def cases(count):
    return {f"{NAMES[k % 4]} {k}": {"eta": 0.66 * k / count} for k in range(count)}


def run(**tables):
    outputs = {"summaries": ["peak_I", "final_I"]} | tables.pop("outputs", {})
    return sweep.run({"model": MODEL, "time": {"end": 200, "save_every": 4}, "outputs": outputs} | tables)


def frozen(value):
    result = run(sweep={"beta": "0.1:0.5:5", "eta": "0:0.5:4"})
    return result.assign(peak_I=result.peak_I * 0 + value)


@functools.cache
def fitted():
    data = pd.DataFrame(
        {"date": pd.date_range("2021-12-20", periods=30), "y": 1e6 + np.random.default_rng(0).normal(size=30)}
    )
    return sweep.fit(
        ode({"y": "b"}, {"y": "a"}, a=1, b=1) | {"title": LONG}, data, "a=0:2e6,b=-1:1", {"y": "y"}, draws=300
    )


def misfit(**axes):
    return run(sweep=axes, observations={"times": [40, 80], "values": {"I": [2e4, 1e5]}})


GRID = {"beta": "0.01:1:20", "eta": "0:0.8:21"}
AGES = {
    "groups": {"age": [f"{LONG} {k}" for k in range(16)]},
    "equations": {"y[age]": "-k*y[age]"},
    "initial": {"y[age]": 1},
    "parameters": {"k": 1},
}
FIGURES = {
    **{f"{count} cases": lambda count=count: sweep.plot(run(cases=cases(count)), "peak_I") for count in (1, 2, 12, 40)},
    **{
        f"{count} cases in time": lambda count=count: sweep.plot(run(cases=cases(count)), "trajectories")
        for count in (1, 12, 40)
    },
    **{
        f"{count} cases by draws": lambda count=count: sweep.plot(run(cases=cases(count), sample=DRAWS), "peak_I")
        for count in (3, 40)
    },
    **{
        f"{count} cases of bands": lambda count=count: sweep.plot(run(cases=cases(count), sample=DRAWS), "I")
        for count in (1, 3, 12)
    },
    "cases along a line": lambda: sweep.plot(run(cases=cases(12), sweep={"beta": "0.1:0.5:9"})),
    "cases across a map": lambda: sweep.plot(run(cases=cases(12), sweep={"beta": "0.1:0.5:9"}), x="case", y="beta"),
    "cases of maps": lambda: sweep.plot(run(cases=cases(7), sweep={"beta": "0.1:0.5:9", "gamma": "0.1:0.2:5"})),
    "R0": lambda: sweep.plot(run(sweep=GRID)),
    "R0 near 1": lambda: sweep.plot(run(sweep={"beta": "0.075:0.2:9", "gamma": "0.09:0.1:9", "N": "1e3:1e7:20"})),
    "R0 on log axes": lambda: sweep.plot(run(sweep={"beta": "0.11:0.9:9:log", "gamma": "0.001:1:9:log"})),
    "unfinished peaks": lambda: sweep.plot(run(sweep=GRID), "peak_I", scale="log", limits=(100, 1e5)),
    "one-point axes": lambda: sweep.plot(run(sweep={"beta": [0.3], "eta": [0.1]}), "peak_I", "beta", "eta"),
    "one number": lambda: sweep.plot(run(), "peak_I"),
    "constant": lambda: sweep.plot(frozen(123456.789), "peak_I"),
    "no value": lambda: sweep.plot(frozen(np.nan), "peak_I"),
    "no value on a line": lambda: sweep.plot(frozen(np.nan), "peak_I", at={"eta": 0}),
    "draws": lambda: sweep.plot(run(sample=DRAWS | {"eta": "0:0.5"})),
    "draws by two parameters": lambda: sweep.plot(run(sample=DRAWS | {"eta": "0:0.7"}), "peak_I", "gamma", "eta"),
    "draws along a line": lambda: sweep.plot(run(sample=DRAWS, sweep={"eta": "0:0.8:21"})),
    "a quantile": lambda: sweep.plot(run(sample=DRAWS, sweep=GRID), "peak_I", quantile=0.95),
    "a chance": lambda: sweep.plot(run(sample=DRAWS, sweep=GRID), where="peak_I < beds"),
    "chances": lambda: sweep.chance(run(sample=DRAWS, cases=cases(5)), "peak_I < beds").plot(),
    "a region": lambda: sweep.plot(run(sweep=GRID), where="R0 > 1 and peak_I < beds"),
    "values in a region": lambda: sweep.plot(run(sweep=GRID), "R0", where="peak_I < beds"),
    "dates": lambda: sweep.plot(
        run(time={"end": 700, "start": "2021-07-01"}, sweep={"eta": "0:0.5:20"}), "trajectories"
    ),
    "groups": lambda: sweep.plot(sweep.run(AGES, sweep={"k": [1, 2]}, end=2), "y"),
    "groups as rows": lambda: sweep.plot(sweep.run(AGES, end=2), "final_y"),
    "misfit": lambda: sweep.plot(misfit(**GRID)),
    "threshold": lambda: sweep.plot(
        sweep.threshold(MODEL, "eta", (0, 0.6), sweep={"beta": "0.01:0.6:20", "gamma": "0.05:0.2:9"})
    ),
    "threshold line": lambda: sweep.plot(sweep.threshold(MODEL, "eta", (0, 0.6), sweep={"beta": "0.01:0.6:20"})),
    "winner": lambda: sweep.plot(sweep.run(STRAINS, sweep={"b1": "0.02:0.6:15", "b2": "0.03:0.6:15"})),
    "regime": lambda: sweep.plot(
        sweep.run({"model": CONVEX, "sweep": {"b": "0.1:0.6:15", "v": "0:50:15"}, "outputs": {"equilibria": True}}),
        "regime",
    ),
    "long run": lambda: sweep.plot(
        sweep.run(
            {
                "model": MEASLES,
                "sweep": {"b0": "500:2000:8", "b1": "0:0.3:8"},
                "time": {"end": 200},
                "outputs": {"long_run": True},
            }
        )
    ),
    "indices": lambda: sweep.analyze(MODEL, {"eta": 0.2}).plot(),
    "sobol": lambda: sweep.sensitivity(MODEL, vary={"eta": "0:0.5", "beta": "0.1:0.5"}, count=64).plot(),
    "prcc": lambda: sweep.sensitivity(MODEL, "peak_I", "prcc", vary={"all": "20%"}, count=64, end=200).plot(),
    "indices over time": lambda: sweep.sensitivity(MODEL, "I", "prcc", vary={"all": "9%"}, count=64, end=50).plot(),
    "together": lambda: sweep.plot(run(cases=cases(4), sample=DRAWS), ["S", "I", "R"]),
    "together as rows": lambda: sweep.plot(run(cases=cases(5)), ["peak_I", "final_I"]),
    "phase": lambda: sweep.plot(run(cases=cases(3)), phase="S,I"),
    "contours": lambda: sweep.plot(run(sweep=GRID), "R0", kind="contour"),
    "against R0": lambda: sweep.bifurcate(CONVEX, "b", 0.05, 0.6).plot(x="R0"),
    "branches": lambda: sweep.bifurcate(CONVEX, "b", 0.05, 0.6).plot(),
    "plane": lambda: sweep.bifurcate(CONVEX, "b", 0.05, 0.6, against="v=0:50").plot(),
    "fit": lambda: fitted().plot(),
    "pairs": lambda: fitted().plot_pairs(),
    "optimum": lambda: sweep.optimize(MODEL, "eta,gamma=0.1:0.3", "eta + 3*gamma", "R0 < 1").plot(),
    "trade-off": lambda: sweep.optimize(MODEL, "eta,gamma=0.1:0.3", ["eta", "gamma"], "R0 < 1").plot(),
    "diagram": lambda: sweep.diagram("seihcrd"),
}


def faults_of(saving, monkeypatch):
    """From the boxes of the texts that are really drawn by `saving`."""
    drawn, outside, draw = {}, {}, Text.draw

    def noting(text, renderer):
        if text.get_visible() and text.get_text().strip():
            box = drawn[text] = text.get_window_extent(renderer).padded(-0.5)
            outside[text] = not all(map(text.figure.bbox.contains, *box.get_points().T))
        draw(text, renderer)

    monkeypatch.setattr(Text, "draw", noting)
    saving()
    pairs = [(a, b) for a, b in itertools.combinations(drawn, 2) if a.figure is b.figure]
    return list(filter(outside.get, drawn)) + [(a, b) for a, b in pairs if drawn[a].overlaps(drawn[b])]


@pytest.mark.parametrize("kind", FIGURES)
def test_no_text_overlaps_or_leaves_the_canvas(kind, monkeypatch):
    figure = FIGURES[kind]()
    if folder := os.environ.get("EPISWEEP_GALLERY"):  # to look at them all
        style.save(figure, f"{folder}/{kind}.png")
    assert not faults_of(lambda: style.write(figure, io.BytesIO(), "png"), monkeypatch)


@pytest.mark.parametrize("target", ["a.pdf", "a.svg", "a.png", "the report"])
def test_text_also_fits_in_other_formats_and_resolutions(target, monkeypatch):
    result = run(cases={"school closure and masks on public transport": {}, "Household quarantine": {"eta": 0.5}})
    with rc_context({"savefig.dpi": 90}):
        saving = (lambda: sweep.report(result)) if target == "the report" else lambda: sweep.plot(result, out=target)
        assert not faults_of(saving, monkeypatch)


def test_the_title_of_a_fit_has_plain_numbers(rough_figures):
    assert "a = 1,000,000, b = " in title_of(fitted().plot())


def test_overlaps_and_cuts_would_be_seen(monkeypatch):
    figure = sweep.plot(run(), "peak_I")
    for place in (0.5, 0.99):
        figure.axes[0].text(place, 0.5, "a stray remark")
    assert len(faults_of(lambda: style.write(figure, io.BytesIO(), "png"), monkeypatch)) == 2


def legend_of(figure):
    return [text.get_text().strip() for legend in figure.legends for text in legend.texts]


def title_of(figure):
    return figure.get_suptitle().replace("\n", " ")


def test_a_sample_is_shown_by_its_quantiles():
    result = run(sample=DRAWS, cases=cases(3))
    np.testing.assert_allclose(
        sweep.plot(result, "peak_I").axes[0].lines[0].get_xdata(), result.peak_I.median("sample")
    )
    np.testing.assert_allclose(
        [line.get_ydata() for line in sweep.plot(result, "I").axes[0].lines], result.I.median("sample")
    )
    result = run(sample=DRAWS, sweep=GRID)
    for options, expected in [
        ({"var": "R0", "quantile": 0.9}, result.R0.quantile(0.9, "sample")),
        ({"where": "R0 < 1"}, (result.R0 < 1).mean("sample")),
    ]:
        [mesh] = (each for each in sweep.plot(result, **options).axes[0].collections if isinstance(each, QuadMesh))
        np.testing.assert_allclose(mesh.get_array(), expected.T)


def test_what_is_left_out_or_cut_off_is_said():
    assert len(sweep.plot(run(cases=cases(12)), "I").axes[0].lines) == 12
    assert "40 of 50 cases" in title_of(sweep.plot(run(cases=cases(50)), "I"))
    figure = sweep.plot(run(sweep={"beta": "0.1:0.5:20"}), "I")
    assert "8 of 20 values of β" in title_of(figure)
    assert legend_of(figure)[:2] == ["β = 0.1", "β = 0.16"]
    bar = sweep.plot(run(sweep=GRID), limits=(0, 4)).axes[-1]
    assert ("up to 10" in bar.get_ylabel(), bar._colorbar.extend) == (True, "max")
    assert "still rising at the end" in legend_of(sweep.plot(run(cases=cases(12)), "peak_I"))
    assert "still rising at the end" in title_of(FIGURES["unfinished peaks"]())
    assert "still rising at the end" not in legend_of(sweep.plot(run(cases=cases(1)), "peak_I"))
    assert "peak_time_I" in title_of(sweep.plot(run(outputs={"summaries": ["peak_I"], "trajectories": []}), "peak_I"))
    with pytest.raises(sweep.SweepError, match=r'It has R0, .*peak_I.*add "peak_R" to summaries'):
        sweep.plot(run(), "peak_R")


def test_none_needed_is_not_none_is_enough(cli):
    assert [text[:9] for text in legend_of(FIGURES["threshold"]())] == ["none need", "none is e"]
    printed = cli(
        "threshold", "seihcrd", "eta", "--between", "0:0.1", "--sweep", "beta0=0.001,0.9", "--set", "beta1=0"
    ).out
    assert "below 1 at 1 of the points: none needed" in printed
    assert "above 1 at 1 of the points: none is enough" in printed


def test_a_misfit_map_marks_its_best_point_in_the_best_slice():
    result = misfit(**GRID, gamma="0.05:0.15:3", N=[1e5, 1e6, 1e7])
    best = result.misfit.isel(result.misfit.argmin(...))
    figure = sweep.plot(result)
    [star] = (line for panel in figure.axes for line in panel.lines if line.get_label() == "best fit")
    assert star.get_xydata().tolist() == [[float(best.beta), float(best.eta)]]
    assert f"N = {float(best.N):,.0f}" in title_of(figure)


def test_a_condition_and_the_look_from_the_command_line(cli):
    result = sweep.run({"model": MODEL, "sweep": GRID, "time": {"end": 200}}, "a.zarr")
    count = int(((result.R0 > 1) & (result.peak_I < 1e5)).sum())
    assert f"in {count} of 420 scenarios" in cli("plot", "a.zarr", "--where", "R0 > 1 and peak_I < beds").out
    rising = int(((result.peak_I <= result.final_I) & (result.peak_I < 9e4)).sum())
    assert f"I is still rising at the end in {rising} scenarios" in cli("plot", "a.zarr", "--where", "peak_I < 9e4").out
    cli("plot", "a.zarr", "--scale", "log", "--limits", "0.5:", "--title", "Mine", "--size", "4x3", "-o", "a.pdf")
    assert "two numbers" in cli("plot", "a.zarr", "--size", "big", code=2).err


@pytest.mark.parametrize("var", [None, "R0", "peak_I", "I", "peak_I[65+]"])
def test_a_condition_on_groups(var, rough_figures):
    result = sweep.run(by_age(), sweep={"beta": "0.01:0.08:8", "v": "0:0.8:5"}, end=300)
    count = int(((result.peak_I.sel(age="65+") < 5e4) & (result.final_R.sum("age") > 1e3)).sum())
    condition = 'peak_I["65+"] < 5e4 and sum(final_R) > 1e3'
    assert f"in {count} of 40 scenarios" in title_of(sweep.plot(result, var, where=condition))
    if var is None:
        assert f"in {count} of 40 scenarios" in sweep.report(result, "a.html", where=condition).read_text("utf-8")


def test_a_figure_goes_into_the_users_own_axes():
    figure, result = Figure(), run(sweep=GRID)
    left, right = figure.subplots(1, 2)
    assert sweep.plot(result, ax=left) is sweep.plot(result, "peak_I", at={"eta": 0}, ax=right, scale="log") is figure
    assert (len(left.collections) > 0, right.get_yscale()) == (True, "log")
    with pytest.raises(sweep.SweepError, match="has 3 panels"):
        sweep.plot(result, "trajectories", ax=left)
