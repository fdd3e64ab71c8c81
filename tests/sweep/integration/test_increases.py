"""Trajectories that count over a period, and summaries of parameters and inputs, against closed forms."""

from unittest import mock

import numpy as np
import pytest

import sweep
from tests.sweep.integration.test_random import outbreaks

MODEL = {
    "groups": {"g": ["a", "b"]},
    "parameters": {"k": 0.01, "size[g]": [100, 300]},
    "definitions": {"leaving[g]": "k*X[g]"},
    "flows": {"X[g] -> Y[g]": "leaving[g]"},
    "initial": {"X[g]": "size[g]"},
}


@pytest.mark.parametrize("time", [{}, {"step": 0.5}, {"method": "stiff", "save_every": 2.5}], ids=str)
@pytest.mark.parametrize("is_looped", [False, True])
def test_increases_and_their_gradients(time, is_looped):
    names = ["weekly_leaving", "daily_Y[b]", "monthly_Y", "total_leaving[a]", "rise_leaving"]
    outputs = {"trajectories": names, "summaries": [], "gradients": ["k"]}
    scenario = {"model": MODEL, "sweep": {"k": [0.01, 0.03]}, "outputs": outputs}
    with mock.patch("sweep.integration.solver.is_worth_looping", return_value=is_looped):
        found = sweep.run(scenario | {"time": {"start": "2024-01-31", "end": 60, **time}})
    t, k, size = found.time, found.k, found.g.copy(data=[100, 300]).astype(float)

    def gained(since):
        return (np.exp(-k * since) - np.exp(-k * t)).where(since >= 0)

    def agree(name, expected):
        np.testing.assert_allclose(found[name], expected.transpose(*found[name].dims), rtol=1e-5, atol=1e-7)

    agree("weekly_leaving", size * gained(t - 7))
    agree("daily_Y[b]", 300 * gained(t - 1))
    agree("total_leaving[a]", 100 * gained(0 * t))
    agree("rise_leaving", -k * size * gained(t.shift(time=1)))
    np.testing.assert_allclose(found.monthly_Y[..., -1], (size * gained(0 * t + 29))[..., -1].T, rtol=1e-5)  # March
    slope = size * (t * np.exp(-k * t) - (t - 7) * np.exp(-k * (t - 7))).where(t >= 7)
    agree("gradient_weekly_leaving", slope.expand_dims("wrt"))
    assert not found.status.any()


def test_a_random_run_counts_its_events():
    outputs = {"trajectories": ["weekly_incidence", "S"]}
    found = sweep.run(outbreaks(20, time={"end": 70, "save_every": 7}, outputs=outputs))
    np.testing.assert_array_equal(found.weekly_incidence[..., 1:], -found.S.diff("time"))


@pytest.mark.parametrize("is_looped", [False, True])
def test_summaries_of_what_changes(is_looped):
    scenario = {
        "model": MODEL,
        "parameters": {"day": 1, "price": "100*k"},
        "inputs": {"u": {"times": [0, 4], "values": [0, 2]}},
        "change": [{"at": "day", "set": {"k": 0.05, "size[b]": 0}}],
        "sweep": {"day": [2, 7]},
        "time": {"end": 10},
        "outputs": {"summaries": ["total_k", "total_u", "total_price", "total_size", "peak_u", "final_k"]},
    }
    with mock.patch("sweep.integration.solver.is_worth_looping", return_value=is_looped):
        found = sweep.run(scenario)
    np.testing.assert_allclose([100 * found.total_k, found.total_price], [[42, 22]] * 2)
    np.testing.assert_allclose([found.total_u, found.peak_u, found.final_k], [[16, 16], [2, 2], [0.05, 0.05]])
    np.testing.assert_allclose(found.total_size, [[1000, 600], [1000, 2100]])
    best = sweep.optimize(scenario, "day=1:9", "total_price", "day < 5")
    assert best.objective == pytest.approx(30, rel=1e-5)


def test_a_name_of_the_model_stays_its_own_and_clashes_are_refused():
    model = {"equations": {"X": 1}, "definitions": {"weekly_X": 5}, "time_unit": "generation"}
    assert sweep.run({"model": model, "time": {"end": 9}, "outputs": {"trajectories": ["weekly_X"]}}).weekly_X[0] == 5
    for outputs, message in (
        ({"trajectories": ["daily_X"]}, "needs a time_unit such as day"),
        ({"trajectories": ["total_X"], "summaries": ["total_X"]}, "both a trajectory and a summary"),
    ):
        with pytest.raises(sweep.SweepError, match=message):
            sweep.run({"model": model, "time": {"end": 9}, "outputs": outputs})
