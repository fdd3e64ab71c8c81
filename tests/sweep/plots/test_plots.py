from pathlib import Path

import numpy as np
import pytest
from matplotlib.collections import LineCollection, QuadMesh

import sweep
from tests.helpers import run_flagged, sir, span


def artists(panel, kind):
    return [each for each in panel.collections if isinstance(each, kind)]


def test_the_r0_map():
    axes = {"beta": span(0.01, 1, 40) | {"scale": "log"}, "gamma": span(0.3, 0.05, 30), "N": [100, 200]}
    figure = sweep.plot(sweep.run("sir", sweep=axes), out="map.svg")
    panel = figure.axes[0]
    [mesh], [contour] = artists(panel, QuadMesh), artists(panel, LineCollection)
    assert [each.get_title() for each in figure.axes[:2]] == ["N = 100", "N = 200"]
    assert (panel.get_xlabel(), panel.get_xscale()) == ("β (transmission rate) [1/day]", "log")
    assert mesh.norm(1) == 0.5
    assert mesh.get_array()[0, -1] == pytest.approx(1 / 0.05)
    line = contour.get_paths()[0].vertices
    assert line[:, 0] == pytest.approx(line[:, 1], rel=0.01)
    for text in panel.texts:
        beta, gamma = (panel.transAxes + panel.transData.inverted()).transform(text.get_position())
        assert ("<" in text.get_text()) == (beta < gamma)
    assert len(panel.texts) == 2
    assert Path("map.svg").stat().st_size > 1000


def test_the_line_and_the_colours_on_axes_of_decades():
    axes = {"beta": span(0.1, 1, 4) | {"scale": "log"}, "gamma": span(1e-3, 2, 5) | {"scale": "log"}}
    panel = sweep.plot(sweep.run("sir", sweep=axes)).axes[0]
    [mesh], [contour] = artists(panel, QuadMesh), artists(panel, LineCollection)
    [line] = contour.get_segments()
    assert line[:, 0] == pytest.approx(line[:, 1], rel=1e-9)  # R0 = beta/gamma
    assert sorted(line[[0, -1], 0]) == pytest.approx([0.1, 1])
    assert mesh.norm(1) == 0.5
    assert mesh.norm(10) > 0.65


@pytest.mark.parametrize(("x", "y"), [("case", "beta"), ("beta", "case")])
def test_the_line_is_not_drawn_between_cases(x, y):
    cases = {"slow": {"gamma": 0.15}, "never": {"gamma": 2}, "fast": {"gamma": 0.42}}
    result = sweep.run({"model": "sir", "sweep": {"beta": span(0.1, 0.5, 5)}, "cases": cases})
    [contour] = artists(sweep.plot(result, x=x, y=y).axes[0], LineCollection)
    bars = np.array(contour.get_segments())[..., :: 1 if x == "case" else -1]
    np.testing.assert_allclose(bars, [[[-0.5, 0.15], [0.5, 0.15]], [[1.5, 0.42], [2.5, 0.42]]])


def test_flagged_cells_are_masked_and_named():
    result, _ = run_flagged(
        {"model": "sir", "sweep": {"beta": [0.2, 0.3, 50], "gamma": [0.1, 0.2, 0.3]}, "time": {"end": 9, "step": 1}}
    )
    figure = sweep.plot(result, "peak_I")
    assert artists(figure.axes[0], QuadMesh)[-1].get_array().mask.tolist() == [[False, False, True]] * 3
    assert [text.get_text() for text in figure.legends[0].texts] == ["flagged or pending"]
    assert np.isnan(sweep.plot(result, at={"γ": 0.1}).axes[0].lines[0].get_ydata()).tolist() == [False, False, True]


def test_lines_and_trajectories():
    result = sweep.run("sir", sweep={"beta": [0.2, 0.3, 0.4]}, end=50)
    assert sweep.plot(result).axes[0].lines[0].get_ydata() == pytest.approx([2, 3, 4])
    np.testing.assert_array_equal([line.get_ydata() for line in sweep.plot(result, "I").axes[0].lines], result.I)
    assert len(sweep.plot(result.sel(beta=0.3)).axes) == 3
    assert artists(sweep.plot(result, "I", y="beta").axes[0], QuadMesh)[0].get_array().shape == (3, 51)


def test_only_the_drawn_slice_is_read():
    sweep.run(
        "sir", "a.zarr", sweep={"beta": span(0.1, 1, 4), "gamma": span(0.1, 1, 4), "N": span(100, 400, 4)}, block_size=8
    )
    for chunk in Path("a.zarr").glob("*/c/*/*/1"):
        chunk.write_bytes(b"unreadable")
    assert "N = 100" in sweep.plot("a.zarr", at={"N": 100}).get_suptitle()
    with pytest.raises(sweep.SweepError, match="checksum"):
        sweep.plot("a.zarr", at={"N": 400})


def test_users_text_is_not_mathtext():
    model = sir(title=r"$\nonsense{$", parameters={"beta": {"value": 1, "label": "$a^$", "unit": r"\$"}})
    result = sweep.run({"model": model, "sweep": {"beta": [1, 2, 3]}, "cases": {"_$^$": {}, "b": {"gamma": 1}}})
    assert len(sweep.plot(result, out="a.png").legends[0].texts) == 2
    sweep.plot(result, x="case", y="beta", out="b.png")
    sweep.analyze(model).plot("c.png")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var": "r0"}, "Did you mean 'R0'"),
        ({"x": "bta"}, "Did you mean 'beta'"),
        ({"at": {"beta": 7}}, "outside the sweep"),
        ({"var": "regime"}, "equilibria = true"),
        ({"var": "trajectories"}, "no trajectories"),
        ({"out": "a.xyz"}, "End the name in"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.plot(sweep.run("sir", sweep={"beta": [0.2, 0.3]}), **options)
