"""What the lines of overlays, phase portraits, contours and diagrams against R0 stand for."""

import numpy as np
import pytest
from matplotlib.contour import ContourSet

import sweep
from tests.helpers import IMPERFECT_VACCINE, by_age, sir, vaccine_quadratic
from tests.sweep.plots.test_figures import title_of

pytestmark = pytest.mark.usefixtures("rough_figures")


def contours_of(panel):
    return [each for each in panel.get_children() if isinstance(each, ContourSet) and not each.filled]


def marked(panel, name):
    return [tuple(line.get_xydata()[0]) for line in panel.lines if line.get_label() == name]


def test_several_variables_differ_without_colour():
    result = sweep.run("sv3eir", end=50)
    names = ["S", "V1", "V2", "V3", "E", "I", "R"]
    [panel] = sweep.plot(result, names).axes
    for name, line in zip(names, panel.lines, strict=True):
        np.testing.assert_array_equal(line.get_ydata(), result[name])
    assert len({(str(line._unscaled_dash_pattern), line.get_marker()) for line in panel.lines}) == len(names)
    ages = sweep.run({"model": by_age(), "time": {"end": 20}, "outputs": {"trajectories": ["I", "infectious"]}})
    panels = sweep.plot(ages, "I,infectious,I[65+]").axes
    for line, expected in zip(panels[1].lines, (ages.I[..., 1, :], ages.infectious, ages.I[..., 2, :]), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), expected)


def test_nullclines_and_equilibria_with_a_conserved_total():
    starts = {"few": {"I": 10, "S": 999990}, "many": {"I": 3e5, "S": 7e5}, "fewer people": {"I": 10, "S": 6e5}}
    waning = sir(equations={"S": "0.01*R - incidence", "R": "gamma*I - 0.01*R"})
    with pytest.warns(sweep.SweepWarning, match="use the stated total"):
        stated = sweep.run({"model": waning, "cases": starts}, end=300)
    assert not marked(sweep.plot(stated, phase="S,I").axes[1], "stable equilibrium")
    result = sweep.run({"model": waning | {"disease_free": {}}, "cases": starts}, end=300)
    shared, smaller = sweep.plot(result, phase="S,I").axes
    for panel, people in ((shared, 1e6), (smaller, 600010)):
        (S, I), (critical, _) = (each.get_paths()[0].vertices.T for each in contours_of(panel))
        assert pytest.approx(0.01 * (people - S) / (0.01 + 0.3e-6 * S), abs=20) == I
        assert critical == pytest.approx(1e6 / 3)
    assert marked(shared, "stable equilibrium") == [pytest.approx((1e6 / 3, 2e6 / 33))]
    assert marked(shared, "unstable equilibrium") == [pytest.approx((1e6, 0))]
    assert marked(smaller, "stable equilibrium") == [pytest.approx((1e6 / 3, (600010 - 1e6 / 3) / 11))]


def test_a_portrait_says_what_it_assumes_and_leaves_out():
    result = sweep.run("seir", end=200)
    figure = sweep.plot(result, phase=["S", "I"])
    assert "The nullclines are for E at rest." in title_of(figure)
    assert contours_of(figure.axes[0])[0].get_paths()[0].vertices[:, 0] == pytest.approx(1e6 / 3)
    assert "since R only accumulates" in title_of(sweep.plot(result, phase="S,R"))
    locked = {
        "model": sir(change=[{"at": 20, "set": {"beta": 0.1}}]),
        "outputs": {"trajectories": ["S", "I", "incidence"]},
    }
    locked = sweep.run(locked, end=50)
    assert "of the rates at t = 0" in title_of(sweep.plot(locked, phase="S,I"))
    assert "incidence is not a single compartment" in title_of(sweep.plot(locked, phase="S,incidence"))


@pytest.fixture(scope="module")
def grid():
    return sweep.run("sir", sweep={"beta": "0.05:0.5:40", "gamma": "0.1:0.3:41"})


def test_contours_and_the_surface_are_those_of_the_values(grid):
    [panel] = sweep.plot(grid, kind="contour").axes
    [lines] = contours_of(panel)
    assert 1 in lines.levels
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        assert np.divide(*path.vertices.T) == pytest.approx(level, rel=2e-3)
    assert {float(text.get_text()) for text in lines.labelTexts} <= set(lines.levels)
    panel = sweep.plot(grid, kind="surface", out="surface.png").axes[0]
    beta, gamma, radius = np.vstack(panel.collections[1]._segments3d).T
    assert radius == pytest.approx(beta / gamma)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "contour", "at": {"beta": 0.05}}, "a contour shows one variable over two dimensions"),
        ({"kind": "surface", "var": "status"}, "status has categories"),
        ({"kind": "relief"}, "must be"),
        ({"phase": "R0"}, "name two different trajectories"),
        ({"phase": "R0,status"}, "shows two trajectories"),
        ({"var": ["R0", "peak_I"]}, "peak_I"),
    ],
)
def test_what_cannot_be_drawn_is_refused(grid, options, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.plot(grid, **options)


def test_a_diagram_against_r0():
    found, per_beta = sweep.bifurcate(IMPERFECT_VACCINE, "beta", 1, 7), 0.06 / (1.01 * 0.33)
    assert [point.R0 for point in found.points] == pytest.approx([point.value * per_beta for point in found.points])
    [panel] = found.plot(x="R0").axes
    for radius, I in (line.get_xydata().T for line in panel.lines[2:4]):
        a, b, c = vaccine_quadratic(radius / per_beta)
        assert a * (I / 1e5) ** 2 + b * I / 1e5 + c == pytest.approx(0, abs=1e-9)
        assert I.max() > 0
    with pytest.raises(sweep.SweepError, match="R0 does not only rise, or only fall"):
        sweep.bifurcate("sirs", "w", 0.01, 0.1).plot(x="R0")
