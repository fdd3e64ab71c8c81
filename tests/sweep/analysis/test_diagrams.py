"""Cycles, and bifurcations over two parameters."""

import json
import re

import numpy as np
import pytest
import tomlkit
from scipy.integrate import odeint, solve_ivp

import sweep
from benchmarks.dynamics import CONVEX, MEASLES, measles_by_scipy
from sweep.analysis.continuation import cycles
from tests.helpers import sample_file, sir
from tests.sweep.integration.test_long_run import STRAINS


def settled_cycle(b, v, start, direction=1):
    """The period and the range of I after a long run, backward in time for an unstable cycle."""

    def rates(_, state):
        new = b * state[0] * state[1] * (1 + v * state[1])
        return direction * np.array([0.02 * (1 - state[0]) - new, new - 0.22 * state[1]])

    near = odeint(rates, start, [0, 5500], tfirst=True, rtol=1e-11, atol=1e-13, mxstep=10**6)[-1]
    run = solve_ivp(rates, (0, 500), near, "DOP853", events=lambda t, x: rates(t, x)[1], rtol=1e-10, atol=1e-12)
    times, heights = run.t_events[0], run.y_events[0][-2:, 1]
    return times[-1] - times[-3], heights.min(), heights.max()


@pytest.fixture(scope="module")
def line():
    return sweep.bifurcate(CONVEX, "b", 0.05, 0.6)


def test_the_points_and_cycles_over_one_parameter(line):
    assert {point.kind: point.value for point in line.points} == pytest.approx(
        {"fold": 0.14886582, "transcritical": 0.22, "hopf": 0.43881822}
    )
    assert line.points[-1].criticality == "supercritical"
    [cycle] = line.cycles
    assert cycle.stable.all()
    for place in (len(cycle.values) // 3, len(cycle.values) // 2):
        found = cycle.periods[place], cycle.low["I"][place], cycle.high["I"][place]
        assert found == pytest.approx(settled_cycle(cycle.values[place], 40, [0.13, 0.08]), rel=1e-5)


def test_a_branch_ends_at_the_range_on_the_published_cycle():
    [cycle] = sweep.bifurcate(CONVEX, "b", 0.4, 0.6).cycles
    found = cycle.values[-1], cycle.periods[-1], cycle.low["I"][-1], cycle.high["I"][-1]
    assert (cycle.end, found) == ("range", pytest.approx((0.4, 43.035813, 0.03650437, 0.17892201), rel=1e-6))


def test_a_homoclinic_end_parts_cycles_from_extinction():
    found = sweep.bifurcate(CONVEX, "b", 0.1, 0.4, {"v": 13.2})
    [cycle], [hopf] = found.cycles, [point for point in found.points if point.kind == "hopf"]
    assert cycle.end == "homoclinic"
    assert any("homoclinic" in note for note in found.notes)
    scenario = {
        "model": CONVEX,
        "set": {"v": 13.2, "S": hopf.state["S"], "I": hopf.state["I"]},
        "outputs": {"long_run": True},
    }
    result = sweep.run(scenario, sweep={"b": cycle.values[-1] + np.array([-1e-6, 1e-6])}, end=2e6)
    assert result.long_run.values.tolist() == [2, 0]


def normal_form(growth, **parameters):
    """Cycles of radius r round (5, 5) wherever the growth is 0, with the period 2π. Z is their conserved remainder."""
    return {
        "infected": ["I"],
        "parameters": parameters,
        "definitions": {
            "r2": "(S - 5)^2 + (I - 5)^2",
            "g": growth,
            "dS": "g*(S - 5) - (I - 5)",
            "dI": "(S - 5) + g*(I - 5)",
        },
        "equations": {"S": "dS + (20 - S - I - Z)*0.1", "I": "dI", "Z": "-dS - dI - (20 - S - I - Z)*0.1"},
        "initial": {"S": 5, "I": 5, "Z": 10},
    }


def test_subcritical_cycles_turn_and_become_stable():
    found = sweep.bifurcate(normal_form("p + r2 - r2^2", p=0), "p", -0.5, 0.5)
    [cycle], [hopf] = found.cycles, [point for point in found.points if point.kind == "hopf"]
    squares = (cycle.high["I"] - 5) ** 2
    assert hopf.criticality == "subcritical"
    np.testing.assert_allclose(
        [cycle.values, cycle.periods], [squares**2 - squares, 0 * squares + 2 * np.pi], atol=2e-5
    )
    np.testing.assert_allclose(cycle.multipliers, np.exp(4 * np.pi * squares * (1 - 2 * squares)), rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(cycle.low["Z"], 10 - np.sqrt(2 * squares), rtol=1e-5)
    assert [stable for _, stable in cycle.stretches()] == [False, True]


def test_cycles_that_join_two_hopf_points_are_one_branch():
    [cycle] = sweep.bifurcate(normal_form("1 - p^2 - r2", p=0), "p", -2, 2).cycles
    assert (cycle.end, cycle.values[-1]) == ("hopf", pytest.approx(1, abs=0.05))


def test_a_branch_that_fails_says_where_and_keeps_what_it_had(monkeypatch):
    monkeypatch.setattr(cycles, "_MOST_INTERVALS", 32)
    found = sweep.bifurcate(CONVEX, "b", 0.05, 0.6)
    assert (found.cycles[0].end, len(found.cycles[0].values) > 10) == ("failed", True)
    assert any(
        f"beyond b = {found.cycles[0].values[-1]:.6g}: the orbit had become too sharp" in note for note in found.notes
    )


@pytest.fixture(scope="module")
def plane():
    return sweep.bifurcate(CONVEX, "b", 0.05, 0.6, against={"v": (0, 50)})


def test_the_curves_and_points_of_a_plane(plane):
    curves, points = ({each.kind: each for each in found} for found in (plane.curves, plane.points))
    assert (len(plane.curves), len(plane.points), plane.notes) == (
        4,
        2,
        [],
    )  # the Hopf curve leaves the plane and comes back
    assert (points["bogdanov-takens"].value, points["bogdanov-takens"].against) == pytest.approx((0.2178, 13.444444))
    assert (points["reversal"].value, points["reversal"].against) == pytest.approx((0.22, 11))
    np.testing.assert_allclose(curves["transcritical"].values, 0.22)
    v = curves["fold"].against
    np.testing.assert_allclose(curves["fold"].values, 4 * 0.02 * 0.22**2 * v / (0.02 * v + 0.22) ** 2, rtol=1e-8)
    assert (v.min(), v.max()) == pytest.approx((11, 50))
    for hopf in (curve for curve in plane.curves if curve.kind == "hopf"):
        # The trace is 0 where b = 2.42 x / (1 + x)² with x = v I, and then S = (1 + x) / (11 x).
        half = 1.21 / hopf.values - 1
        x = half + np.array([[1], [-1]]) * np.sqrt(half**2 - 1)
        assert np.abs(121 * x**2 / (10 * x - 1) / hopf.against - 1).min(axis=0).max() < 1e-7


@pytest.mark.long_runs
def test_the_regions_agree_with_a_brute_force_map(plane):
    """Each run starts beside the upper endemic state, which is known in closed form, or anywhere if there is none."""
    b, v = (each.ravel() for each in np.meshgrid(np.linspace(0.06, 0.59, 40), np.linspace(1, 49, 40)))
    linear = b * (v - 11)
    I = np.nan_to_num((linear + np.sqrt((linear**2 + 44 * b * v * (b - 0.22)).clip(0))) / (22 * b * v)).clip(0.001)
    sample = {"b": b, "v": v, "I": 0.98 * I, "S": 1 - 11 * I}
    result = sweep.run({"model": CONVEX, "sample": sample, "time": {"end": 20_000}, "outputs": {"long_run": True}})
    expected = {"no disease": 0, "endemic": 1, "bistable": 1, "oscillating": 2, "bistable, with a cycle": 2}
    drawn = np.array([expected[plane.region_at(*point)] for point in zip(b, v, strict=True)]).reshape(40, 40)
    nearby = [np.pad(drawn, 1, "edge")[i : i + 40, j : j + 40] for i in range(3) for j in range(3)]
    found = result.long_run.values.reshape(40, 40)
    assert (np.any(nearby == found, axis=0) | ((found == 4) & (np.ptp(nearby, axis=0) > 0))).all()
    assert (drawn == found).mean() > 0.97
    assert set(np.unique(drawn)) == {0, 1, 2}


def test_a_cusp_and_a_closed_curve_far_from_any_edge():
    model = {
        "infected": ["I"],
        "parameters": {"p": 0, "q": 0},
        "equations": {"I": "I*(p + q*(I - 3) - (I - 3)^3)"},
        "initial": {"I": 3},
    }
    found = sweep.bifurcate(model, "p", -1, 1.2, against="q=-1:1")
    [cusp], [fold] = found.points, found.curves
    assert (cusp.kind, cusp.value, cusp.against) == ("cusp", pytest.approx(0, abs=1e-9), pytest.approx(0, abs=1e-9))
    np.testing.assert_allclose(27 * fold.values**2, 4 * fold.against**3, atol=1e-8)
    found = sweep.bifurcate(
        normal_form("0.25 - p^2 - q^2 + (q - 0.3)*r2 - r2^2", p=0, q=0), "p", -2, 2, against=("q", -2, 2)
    )
    [ring] = [curve for curve in found.curves if curve.kind == "hopf"]
    np.testing.assert_allclose(np.hypot(ring.values, ring.against), 0.5)
    assert np.hypot(np.diff(ring.values), np.diff(ring.against)).sum() == pytest.approx(np.pi, rel=0.01)
    bautins = [(point.value, point.against) for point in found.points if point.kind == "bautin"]
    np.testing.assert_allclose(bautins, [(-0.4, 0.3), (0.4, 0.3)], atol=1e-7)


def test_the_curves_on_which_a_strain_can_invade():
    curves = [
        each
        for each in sweep.bifurcate(STRAINS, "b1", 0.05, 0.6, against="b2=0.05:0.6").curves
        if each.kind == "invasion"
    ]
    assert len(curves) == 2
    for curve in curves:
        inner = slice(3, -3)
        result = sweep.run({"model": STRAINS, "sample": {"b1": curve.values[inner], "b2": curve.against[inner]}})
        np.testing.assert_allclose(np.minimum(result.invasion_old, result.invasion_new), 1, rtol=1e-7)


@pytest.mark.long_runs
def test_a_forced_model_gets_a_stroboscopic_diagram(monkeypatch):
    monkeypatch.setattr("sweep.studies.stroboscope._VALUES", 41)
    found = sweep.bifurcate(MEASLES, "b1", 0, 0.3)
    seen, place = found.stroboscope, 20
    assert (seen.values[place], seen.multiples[place]) == (0.15, 2)
    np.testing.assert_allclose(seen.samples[place, :2], measles_by_scipy(1800, 0.15, 300, 1e-9)[:-3:-1], rtol=1e-3)
    assert {"steady", "cycle", "irregular"} <= set(seen.long_run)
    assert "once in each period" in found.plot().axes[0].get_ylabel()
    [curve] = sweep.bifurcate(MEASLES, "b0", 50, 150, against="b1=0:0.9").curves
    radius = sweep.run({"model": MEASLES, "sample": {"b0": curve.values, "b1": curve.against}}).R0
    np.testing.assert_allclose(radius, 1)


def test_from_the_command_line(cli, tmp_path):
    (tmp_path / "m.toml").write_text(tomlkit.dumps(CONVEX))
    printed = json.loads(cli("bifurcate", "m.toml", "b", 0.1, 0.3, "--against", "v=5:20", "--json").out)
    assert set(printed["curves"][0]) == {"kind", "values", "against"}
    assert [point["kind"] for point in printed["points"]] == ["bogdanov-takens", "reversal"]
    printed = json.loads(cli("bifurcate", "m.toml", "b", 0.4, 0.5, "--json").out)
    assert {"values", "periods", "low", "high", "stable"} <= set(printed["cycles"][0])
    assert "other than b" in cli("bifurcate", "m.toml", "b", 0.1, 0.3, "--against", "b=1:2", code=2).err
    assert sweep.bifurcate(sir(), "beta", 0.01, 0.5, against="gamma=0.05:0.3").region_at(0.4, 0.1) == "burns out"


def test_the_table_reaches_a_fold_and_cycles_that_are_lost_are_said_to_be():
    found = sweep.bifurcate(sample_file("models/saturating-treatment"), "b", 0.1, 1.5)
    assert re.search(r"endemic +0.71 to 0.423802\d +unstable\nendemic +0.423802\d to 0.847102 ", repr(found))
    [cycle] = found.cycles
    assert cycle.end == "infinite period"  # they go on to 0.71
    assert "were lost at b = 0.715" in found.notes[0]
