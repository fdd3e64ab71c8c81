"""Exports, the report in a real browser, and notebooks."""

import re
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweep
from sweep.sharing.explorer import explorer
from tests.helpers import IN_CI, ROOT, run_flagged, sir, span

pytestmark = pytest.mark.usefixtures("rough_figures")

ATTACK = "</script><script>window.ran = 1</script><img src=x onerror='window.ran = 1'>"


@pytest.fixture
def stored():
    cases = {"=1+1": {"gamma": 0.1}, "été": {"gamma": 0.2}}
    return sweep.run(
        {"model": "sir", "sweep": {"beta": span(0.1, 0.5, 5)}, "cases": cases, "time": {"end": 10}},
        "a.zarr",
        block_size=4,
    )


def read_exactly(path):
    """Before pandas 3, its parser of numbers was off by a rounding."""
    table = pd.read_csv(path, dtype=object)
    return table.assign(**{name: list(map(float, table[name])) for name in table if name != "case"})


def test_tables_are_the_same_however_they_are_streamed(stored, monkeypatch):
    expected = stored.to_dataframe(["beta", "case", "time"]).reset_index()
    monkeypatch.setattr(import_module("sweep.sharing.export"), "_CELLS", 100)
    parquet = pd.read_parquet(sweep.export("a.zarr", "a.parquet"))
    csv = read_exactly(sweep.export("a.zarr", "a.csv"))
    for table in (parquet, csv):
        numbers = expected.columns.drop("case")
        np.testing.assert_array_equal(table[numbers], expected[numbers])
    assert (set(parquet.case), set(csv.case)) == ({"=1+1", "été"}, {"'=1+1", "été"})


def test_selection_netcdf_and_not_overwriting(stored):
    table = pd.read_csv(sweep.export("a.zarr", "a.csv", variables=["R0"], at={"case": "été"}))
    assert list(table) == ["case", "gamma", "beta", "R0", "status"]
    assert table.R0.tolist() == pytest.approx([0.5, 1, 1.5, 2, 2.5])
    with xr.open_dataset(sweep.export("a.zarr", "a.nc", at={"β": 0.3})) as exported:
        xr.testing.assert_equal(exported.drop_vars("case"), stored.sel(beta=0.3).drop_vars("case"))
        assert exported.case.values.tolist() == ["=1+1", "été"]
    with pytest.raises(sweep.SweepError, match="--overwrite"):
        sweep.export("a.zarr", "a.csv")


def test_every_number_and_name_in_a_csv_reads_back_and_progress_is_shown(cli):
    bits = np.random.default_rng(0).integers(2**63, size=(3, 500)).view(float)
    bits[0, :6] = np.nan, np.inf, -np.inf, 5e-324, -0.1, 1e22
    names = ['a "b", c', "two\nlines", "plain"]
    single = np.random.default_rng(1).random(bits.shape, np.float32)
    dataset = xr.Dataset({"x": (("case", "k"), bits), "y": (("case", "k"), single)}, {"case": names, "k": range(500)})
    table = read_exactly(sweep.export(dataset, "a.csv"))
    np.testing.assert_array_equal(table[["x", "y"]].T, [bits.ravel(), single.ravel()])
    assert table.case[::500].tolist() == names
    sweep.run("sir", "b.zarr", end=99, sweep={"beta": span(0.1, 0.5, 50)})
    for name in ("b.parquet", "b.nc", "b.csv"):
        said = cli("export", "b.zarr", name).err
        assert "Writing 5,000 rows" in said
        assert "100%" in said
    assert float(re.search(r"about ([\d.]+) kB", said)[1]) == pytest.approx(Path("b.csv").stat().st_size / 1e3, rel=0.2)


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None and not IN_CI:
        pytest.skip("needs Chromium")
    with sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=browser, args=["--host-resolver-rules=MAP * ~NOTFOUND"])
        yield chromium.new_page()
        chromium.close()


def test_the_report_in_chromium(page):
    model = sir(description=ATTACK, parameters={"beta": {"value": 0.3, "label": ATTACK}, "N": 1e6})
    axes = {"beta": [0.1, 0.2, 0.3, 1e300], "N": [1e4, 1e5, 1e6], "gamma": [0.1, 0.2, 0.4]}
    result, _ = run_flagged({"title": ATTACK, "model": model, "sweep": axes, "time": {"end": 20}}, out="a.zarr")
    requests, errors, address = [], [], sweep.report("a.zarr").absolute().as_uri()
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(address)

    def hover(share):
        width = page.locator("#map").bounding_box()["width"]
        page.locator("#map").hover(position={"x": (150 + 1060 * share) / 1520 * width, "y": 200})
        return page.inner_text("#readout")

    def picture():
        return page.evaluate("document.getElementById('map').toDataURL()")

    assert hover(0.6).startswith("basic reproduction number: 3 at")
    assert "(not finite)" in hover(0.9)
    before = picture()
    page.locator("input[type=range]").fill("2")
    assert page.inner_text("output") == "0.4"
    assert hover(0.6).startswith("basic reproduction number: 0.75 at")
    assert picture() != before
    page.select_option("#variable", label="peak of I")
    assert hover(0.1).startswith("peak of I: 10 at")
    before = picture()
    page.locator("#where").fill("not (R0 >= 1 or 2*β < 0) and 1 < peak_I < N/2")
    met = (result.R0 < 1) & (result.peak_I < 5e5) & (result.status == 0)
    assert page.inner_text("#share").startswith(f"Met in {int(met.sum())} of")
    assert picture() != before
    page.locator("#where").fill("R0 < 1")
    assert "rising" not in page.inner_text("#share")
    page.locator("#where").fill("peak_I < 100")
    uncertain = (result.I.argmax("time", skipna=False) == 20) & (result.peak_I < 100) & (result.status == 0)
    assert uncertain.any()
    assert f"I is still rising at the end in {int(uncertain.sum())} scenarios" in page.inner_text("#share")
    page.locator("#where").fill("window.ran = 1")
    assert "There is no window" in page.inner_text("#share")
    assert page.inner_text("h1") == page.title() == ATTACK
    for expected in ("dS/dt", "β = 0.1", "9 not finite", "Sensitivity", "sweep run a.zarr -o"):
        assert expected in page.inner_text("body")
    assert page.evaluate("window.ran") is None
    assert ([url for url in requests if not url.startswith("data:")], errors) == ([address], [])


def test_a_report_with_no_map_filters_case_by_case(page):
    cases = {ATTACK[:60]: {"gamma": 0.1}, "treated": {"gamma": 0.25}}
    result = sweep.run({"model": "sir", "cases": cases, "sample": {"beta": "0.05:0.45", "count": 512}})
    page.goto(sweep.report(result, "a.html").absolute().as_uri())
    page.locator("#where").fill("R0 < 1 and β > 0.06")
    met = ((result.R0 < 1) & (result.beta > 0.06)).sum("sample").values
    assert page.inner_text("#share").startswith(f"Met in {met.sum()} of 1024 scenarios")
    assert page.locator("#cases tr").all_inner_texts() == [
        f"{case}\t{count} of 512 scenarios ({count / 512:.1%})" for case, count in zip(cases, met, strict=True)
    ]
    assert page.evaluate("window.ran") is None


def test_the_draws_that_a_report_keeps_are_a_fair_sample():
    """Every fourth of these draws lies in the same half of the range."""
    result = sweep.run({"model": "sir", "sample": {"beta": "0:1", "count": 4093}})
    [axis] = explorer(result)["axes"]
    assert len(axis["values"]) == 1024
    assert np.quantile(axis["parameters"]["beta"], [0.25, 0.5, 0.75]) == pytest.approx([0.25, 0.5, 0.75], abs=0.04)


@pytest.mark.parametrize("outputs", [{}, {"trajectories": ["I"], "summaries": ["peak_I"]}])
def test_the_tables_of_a_report_mark_peaks_that_have_not_come(outputs):
    cases = {"early": {"gamma": 0.1}, "late": {"gamma": 0.24}}  # at beta = 0.3, they peak near days 60 and 150
    scenario = {"model": "sir", "cases": cases, "sweep": {"beta": [0.3, 0.9]}, "time": {"end": 100}, "outputs": outputs}
    text = sweep.report(sweep.run(scenario), "a.html").read_text(encoding="utf-8")
    for case, is_rising in (("early", False), ("late", True)):
        for start, end in ((f"<td>{case}</td>", "</tr>"), (f"<h3>{case}</h3>", "</table>")):
            assert ("(still rising at the end in 50%)" in text.partition(start)[2].partition(end)[0]) == is_rising


@pytest.mark.parametrize(
    "tables",
    [
        {"time": {"end": 5}},
        {"sweep": {"beta": span(0, 1, 9)}},
        {
            "sample": {
                "method": "saltelli",
                "count": 32,
                "beta": {"from": 0.1, "to": 1},
                "gamma": {"from": 0.1, "to": 1},
            }
        },
        {"sweep": {"beta": span(0, 1, 300), "gamma": span(0.1, 1, 300), "N": span(100, 200, 30)}},
    ],
    ids=["one point", "one axis", "a sample", "millions"],
)
def test_any_grid_gives_a_small_report(tables):
    sweep.run({"model": "sir"} | tables, "a.zarr")
    text = sweep.report("a.zarr").read_text()
    assert "data:image/png" in text
    assert len(text) < 4e6


def test_results_and_progress_in_a_real_notebook(monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(Path.cwd()))
    cells = [
        f"import sweep; sweep.Model(**{sir(title=ATTACK)!r})",
        "result = sweep.run('sir', sweep={'beta': [0.05, 0.3]})",
        "sweep.plot(result)",
        "sweep.analyze('sirs')",
    ]
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    model, progress, figure, analysis = (cell.outputs for cell in nbclient.execute(book).cells)
    assert "&lt;script&gt;" in model[0].data["text/html"]
    assert "<script>" not in model[0].data["text/html"]
    assert "Scenarios" in progress[0].text
    assert "100%" in progress[-1].data["text/plain"]
    assert "image/png" in figure[0].data
    assert "<table>" in analysis[0].data["text/html"]


def test_the_report_has_each_case_by_itself_and_what_meets_a_condition():
    scenario = {"model": "seihcrd", "sweep": {"eta": [0, 0.3, 0.6]}, "cases": {"usual": {}, "<b>": {"zeta": 0.9}}}
    result = sweep.run(scenario, set={"beta0": 0.2})
    text = sweep.report(result, "a.html", where="R0 < 1").read_text(encoding="utf-8")
    for case, heading in (("usual", "usual"), ("<b>", "&lt;b&gt;")):
        own = result.R0.sel(case=case)
        assert f"<td>{float(own.mean()):.4g}</td>" in text.partition(f"<h3>{heading}</h3>")[2].partition("</table>")[0]
        assert f"<td>{heading}</td><td>{float((own < 1).mean()):.1%}</td>" in text
    assert "indices of R₀ are taken at η = 0.3" in text


@pytest.mark.parametrize("table", [{"sweep": {"eta": [0, 0.2, 0.6]}}, {"cases": {"a": {"eta": 0}, "b": {"eta": 0.4}}}])
def test_the_index_of_a_lever_is_not_taken_where_it_is_0(table):
    model = sir(parameters={"eta": 0}, definitions={"incidence": "(1 - eta)*beta*S*I/N"})
    text = sweep.report(sweep.run({"model": model} | table), "a.html").read_text(encoding="utf-8")
    assert "are taken at η = 0.2." in text


def test_a_report_names_what_it_leaves_out():
    too_few = {"model": "sir", "sample": {"beta": [0.2, 0.3, 0.4]}, "time": {"end": 9}, "outputs": {"trajectories": []}}
    assert "Left out of this report" in (text := sweep.report(sweep.run(too_few)).read_text())
    assert "The sensitivity of peak_I: " in text
