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

# Between them the usual ones have every feature. EPISWEEP_SEEDS asks for a thorough run.
SEEDS = range(int(os.environ["EPISWEEP_SEEDS"])) if "EPISWEEP_SEEDS" in os.environ else (0, 2, 3, 15, 80)
HARD = 41, 23


def random_scenario(random):
    """An epidemic with some of: waning, births, seasons, caution, a fast carrier, a gradual lockdown, a triggered one
    that may be lifted, a rough input, and pulses in time and in a state. One scenario is far harder than the rest.
    """

    def maybe(text, otherwise=""):
        return text if random.random() < 0.5 else otherwise

    def rate(low, high):
        return float(math.exp(random.uniform(math.log(low), math.log(high))))

    people = rate(1, 1e8)
    parameters = {"b": 1, "g": 0.1, "N": people, "s": rate(0.1, 3), "fast": rate(1, 1e4), "T": rate(7, 365)}
    parameters |= {"w": maybe(rate(1e-3, 0.02), 0), "m": maybe(rate(1e-4, 1e-2), 0), "a": random.uniform(0, 0.6)}
    source = maybe("W", "I")
    incidence = (
        f"b*(20 if abs(b - hard_b) + abs(g - hard_g) < 1e-9 else 1)*open*contact*S*{source}/N"
        + maybe("*(1 + a*cos(2*pi*t/T))")
        + maybe("*exp(-20*I/N)")
        + maybe("/(1 + 5*I/N)")
    )
    incidence += maybe("*(1 - a*erf((t - T)/3))") + maybe("*(1 + 5*exp(-((t - T)/0.2)^2))")
    incidence += maybe("*(1 + 3*exp(-((S/N - 0.9)/0.002)^2))")
    equations = {"S": "m*(N - S) + w*R - new", "E": "new - (s + m)*E", "I": "s*E - (g + m)*I", "R": "g*I - (w + m)*R"}
    equations |= {"W": "fast*(I - W)"} if source == "W" else {}
    seed = people * rate(1e-7, 1e-3)
    model = {"parameters": parameters, "definitions": {"new": incidence}, "equations": equations}
    model |= {"initial": {"S": people - seed, "I": seed}}
    end = round(rate(100, 1000))
    axes = {"b": span(0.05, rate(0.3, 2), 70), "g": span(0.05, rate(0.1, 0.5), 70)}
    parameters |= {
        f"hard_{name}": np.linspace(*axes[name].values())[place] for name, place in zip("bg", HARD, strict=True)
    }
    parameters |= {"open": 1, "contact": 1, "alarm": people * rate(2e-3, 0.03)}
    lock, lift = {"when": "I > alarm", "set": {"open": 0.3}}, {"when": "I < alarm/2", "set": {"open": 1}}
    knots = np.sort(random.uniform(0, end, random.choice([5, 200])))
    contact = {"times": knots.tolist(), "values": random.uniform(0.5, 1.5, len(knots)).tolist()}
    return {
        "model": model,
        "sweep": axes,
        "change": [lock, lift][: random.integers(3)],
        "inputs": maybe({"contact": contact}, {}),
        "time": {"end": end, "save_every": end / 8, "tolerance": float(random.choice([1e-6, 1e-6, 1e-4, 1e-8]))},
        "outputs": {"summaries": ["peak_I", "lowest_I"]},
    }


def by_scipy(document, scenario, values, times):
    """From one knot, saved time or trigger to the next."""
    names, rates = list(scenario.model.equations), evaluator(list(scenario.model.equations.values()))
    start = evaluator([scenario.initial[name] for name in names])(values)
    contact = document["inputs"].get("contact", {"times": [0], "values": [1]})
    values, changes = values | {"open": 1}, len(document["change"])

    def derivatives(t, y):
        return rates(values | dict(zip(names, y, strict=True)) | {"t": t, "contact": np.interp(t, *contact.values())})

    def turns(t, y):
        return derivatives(t, y)[2]

    def fires(t, y):
        is_open = values["open"] == 1
        return y[2] - values["alarm"] * (1 if is_open else 0.5) if changes > 1 - is_open else 1

    fires.terminal = True
    options = {"rtol": 1e-12, "atol": [1e-12 * start[2], *[1e-60 * start[2]] * (len(names) - 1)], "first_step": 1e-10}
    pulse = values["T"] + np.array([-0.4, 0, 0.4])
    now, state, states, turning = 0, start, [start], [start[2]]
    for stop in np.unique([*times[1:], *contact["times"], *pulse[pulse < times[-1]]]):
        while now < stop:
            found = solve_ivp(derivatives, (now, stop), state, "LSODA", events=(turns, fires), **options)
            now, state = found.t[-1], found.y[:, -1]
            turning += [state[2], *(each[2] for each in found.y_events[0])]
            values["open"] = {1: 0.3, 0.3: 1}[values["open"]] if found.status == 1 else values["open"]
        states += [state] if stop in times[1:] else []
    return np.transpose(states), np.array([max(turning), min(turning)]), min(1, start[2])


@pytest.mark.long_runs
@pytest.mark.parametrize("seed", SEEDS)
def test_no_scenario_that_is_ok_has_three_times_the_tolerance(seed, monkeypatch):
    monkeypatch.setattr(planning, "_WORTH_A_KERNEL", math.inf if seed % 2 else 0)
    random = np.random.default_rng(seed)
    scenario = sweep.Scenario(**(document := random_scenario(random)))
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
    saved = tighter.series[..., np.searchsorted(problem.stops, result.time.values)]
    gaps = np.max(abs(ours - saved) / (abs(saved) + tighter.floor[:, None]), axis=(0, 2))
    ok = np.flatnonzero(result.status.values.ravel() == 0)
    for place in (
        *ok[np.argsort(np.nan_to_num(gaps[ok], nan=np.inf))[-2:]],
        random.choice(ok),
        *ok[ok == 70 * HARD[0] + HARD[1]],
    ):
        states, extremes, floor = by_scipy(
            document, scenario, scenario.values_at(columns[:, place]), result.time.values
        )
        worst = np.max(abs(ours[:, place] - states) / (abs(states) + floor))
        found = [result[name].values.ravel()[place] for name in ("peak_I", "lowest_I")]
        assert max(worst, *abs(found - extremes) / (extremes + floor)) <= 3 * scenario.time.tolerance
