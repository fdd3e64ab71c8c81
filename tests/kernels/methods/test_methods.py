"""The order of each adaptive method and of its dense output, on the compiled kernels."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.problems import tight
from kernels.backends.cpu import integrator
from kernels.ir.statements import assign
from kernels.methods import METHODS
from kernels.step import describe
from kernels.system import Control
from scenarios.language.expr import symbol
from sweep import Scenario
from sweep.integration.solver import Solver
from tests.helpers import ode

# Time runs h times as fast, so the first step of a run of length 1 stands for one of any length.
MODEL = ode({"x": "256*h*(x*y - sin(256*h*t/8)*x)", "y": "256*h*(1 - x*x - y/2)"}, {"x": 0.7, "y": 0.4}, h=1)
TURNS = symbol("@turns")


def rates(t, y):
    return y[0] * y[1] - np.sin(t / 8) * y[0], 1 - y[0] ** 2 - y[1] / 2


@pytest.mark.parametrize(
    ("name", "order", "dense_order", "longest"),
    [("dopri5", 5, 4, 0.05), ("dop853", 8, 7, 0.4), ("rodas5p", 5, 4, 0.05)]
    + [(f"taylor{order}", order, order, longest) for order, longest in ((4, 0.05), (8, 0.2), (12, 0.6))],
)
def test_the_order_of_a_step_and_of_its_interpolant(name, order, dense_order, longest):
    problem = Solver(Scenario(model=MODEL, sweep={"h": [1]}, time={"end": 1})).problem
    steps, shares = longest / np.array([1, 2]), np.array([0.2, 0.45, 0.8, 1 - 1e-14])
    first = 1 / 8 if name.startswith("taylor") else 1 / 256  # the first step, as a share of the run
    control = Control(METHODS[name], np.array([0, *shares * first, 1]), tolerance=0.1, most_steps=1)
    series = problem.run_float64(steps[None] / (256 * first), control).series
    exact = [np.hstack([tight(rates, [0.7, 0.4], [time]) for time in h * shares]) for h in steps]
    errors = abs(series[..., 1:-1].swapaxes(0, 1) - exact)
    at_end, within = errors[..., -1].max(axis=1), errors[..., :-1].max(axis=(1, 2))
    # The error of one step is of one order more than that of a run.
    assert np.log2(at_end[0] / at_end[1]) > order + 0.7
    assert np.log2(within[0] / within[1]) > dense_order + 0.7
    assert at_end[1] > 1e-14  # or rounding would decide


def test_a_lane_takes_the_next_point_soon_after_its_own_has_ended(monkeypatch):
    def counting_turns(system, is_tiled):
        """Each point reports how many steps its lane has gone through by the time that it ends, idle ones included."""
        step, loop = describe(system, is_tiled)
        body = [*loop.body, assign("", {TURNS: TURNS + 1})]
        return replace(step, summaries=[TURNS, *step.summaries[1:]]), replace(loop, body=body)

    monkeypatch.setattr("kernels.backends.driver.describe", counting_turns)
    monkeypatch.setattr(integrator, "_KERNELS", {})
    problem = Solver(Scenario(model=MODEL, sweep={"h": [1]}, time={"end": 1})).problem
    speeds, control = np.where(np.arange(800) % 4, 1e-4, 1), problem.control(METHODS["dop853"], 1e-9)
    together = problem.run_float64(speeds[None], control)
    assert together.n_steps.max() > 30 * together.n_steps.min()
    lanes = integrator.program(problem.system_for(control.method)).lanes
    without_refilling = len(speeds) / lanes * together.n_steps.max()  # every tile would have a slow point
    assert together.n_steps.sum() / lanes <= together.summaries[0].max() < without_refilling / 2
    for k in (0, 77, 799):
        alone = problem.run_float64(speeds[None, [k]], control)
        assert alone.summaries[1:].tobytes() == together.summaries[1:, k].tobytes()
