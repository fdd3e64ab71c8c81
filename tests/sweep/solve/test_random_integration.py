"""No scenario with status ok is wrong: random models and grids against scipy."""

import math
import os
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweep
from kernels.methods import METHODS
from scenarios.language.expr import evaluator
from sweep.integration import planning
from sweep.integration.solver import Solver
from sweep.solve.verify import checked
from tests.helpers import span

SEEDS = range(int(os.environ.get("EPISWEEP_SEEDS", 3)))  # more, for a thorough run


def random_scenario(random):
    """An epidemic with some of: latency, waning, births, seasons, caution, a fast carrier and a gradual lockdown."""

    def maybe(text, otherwise=""):
        return text if random.random() < 0.5 else otherwise

    def rate(low, high):
        return float(math.exp(random.uniform(math.log(low), math.log(high))))

    people = rate(1, 1e8)
    parameters = {"b": 1, "g": 0.1, "N": people, "s": rate(0.1, 3), "fast": rate(1, 1e4), "T": rate(7, 365)}
    parameters |= {"w": maybe(rate(1e-3, 0.02), 0), "m": maybe(rate(1e-4, 1e-2), 0), "a": random.uniform(0, 0.6)}
    source = maybe("W", "I")
    incidence = f"b*S*{source}/N" + maybe("*(1 + a*cos(2*pi*t/T))") + maybe("*exp(-20*I/N)") + maybe("/(1 + 5*I/N)")
    incidence += maybe("*(1 - a*erf((t - T)/3))")
    equations = {"S": "m*(N - S) + w*R - new", "E": "new - (s + m)*E", "I": "s*E - (g + m)*I", "R": "g*I - (w + m)*R"}
    equations |= {"W": "fast*(I - W)"} if source == "W" else {}
    seed = people * rate(1e-7, 1e-3)
    model = {"parameters": parameters, "definitions": {"new": incidence}, "equations": equations}
    model |= {"initial": {"S": people - seed, "I": seed}}
    end = round(rate(100, 1000))
    return {
        "model": model,
        "sweep": {"b": span(0.05, rate(0.3, 2), 70), "g": span(0.05, rate(0.1, 0.5), 70)},
        "time": {"end": end, "save_every": end / 8, "tolerance": float(random.choice([1e-6, 1e-6, 1e-4, 1e-8]))},
        "outputs": {"summaries": ["peak_I", "lowest_I"]},
    }


def by_scipy(scenario, values, times):
    names, rates = list(scenario.model.equations), evaluator(list(scenario.model.equations.values()))
    start = evaluator([scenario.initial[name] for name in names])(values)

    def derivatives(t, y):
        return rates(values | dict(zip(names, y, strict=True)) | {"t": t})

    def turns(t, y):
        return derivatives(t, y)[2]

    found = solve_ivp(
        derivatives,
        (0, times[-1]),
        start,
        "LSODA",
        times,
        events=turns,
        rtol=1e-12,
        atol=[1e-12 * start[2], *[1e-60 * start[2]] * (len(names) - 1)],
        first_step=1e-9,
    )
    turning = [*found.y[2], *(state[2] for state in found.y_events[0])]
    return found.y, np.array([max(turning), min(turning)]), min(1, start[2])


@pytest.mark.parametrize("seed", SEEDS)
def test_no_scenario_that_is_ok_has_three_times_the_tolerance(seed, monkeypatch):
    monkeypatch.setattr(planning, "_WORTH_A_KERNEL", math.inf if seed % 2 else 0)
    random = np.random.default_rng(seed)
    scenario = sweep.Scenario(**random_scenario(random))
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        result = sweep.run(scenario)
    assert (result.status == 0).mean() > 0.9
    # Our own tighter run only points out which scenarios to show to scipy.
    problem, columns = Solver(scenario).problem, scenario.grid.points().as_array()
    problem.tolerance /= 100
    names = list(scenario.model.equations)
    method = METHODS["rodas5p" if result.attrs["method"] == "stiff" else "dop853"]
    ours = np.array([result[name].values.reshape(columns.shape[1], -1) for name in names])
    tighter = checked(problem, columns, method).solution
    gaps = np.max(abs(ours - tighter.series) / (abs(tighter.series) + tighter.floor[:, None]), axis=(0, 2))
    ok = np.flatnonzero(result.status.values.ravel() == 0)
    for place in (*ok[np.argsort(np.nan_to_num(gaps[ok], nan=np.inf))[-2:]], random.choice(ok)):
        states, extremes, floor = by_scipy(scenario, scenario.values_at(columns[:, place]), result.time.values)
        worst = np.max(abs(ours[:, place] - states) / (abs(states) + floor))
        found = [result[name].values.ravel()[place] for name in ("peak_I", "lowest_I")]
        assert max(worst, *abs(found - extremes) / (extremes + floor)) <= 3 * scenario.time.tolerance
