"""What triggers and daily inputs cost, alone and beside heyoka with its own events. One core."""

import math
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import sweep
from benchmarks.adaptive import Solve
from benchmarks.defaults import OUTPUTS, SIDE, Contest, ranked
from benchmarks.language import default_rates
from benchmarks.problems import END, SEIHCRD, SIR, Problem
from benchmarks.race import ORDERS

WATCHED, LOCKED = {SIR.name: "I", SEIHCRD.name: "H"}, 0.3
DAYS = np.arange(END)
MOBILITY = 0.9 + 0.1 * np.cos(DAYS / 20) + np.random.default_rng(0).uniform(-0.05, 0.05, END)
VARIANTS = {"trigger": "one trigger", "cycles": "on and off", "input": "365 knots"}


def _with_mobility(problem: Problem) -> dict[str, Any]:
    """The model with a factor on its new infections, for a change or an input to move."""
    model = sweep.Model.load(problem.model).to_dict()
    model["definitions"]["incidence"] = f"mobility*({model['definitions']['incidence']})"
    return model | {"parameters": model["parameters"] | {"mobility": 1}}


def with_interventions(problem: Problem, side: int) -> dict[str, dict[str, Any]]:
    """A model as it is, with a lockdown at a swept threshold, lifted or not, and with a daily input."""
    population, watched = sum(problem.start), WATCHED[problem.name]
    name, axis = next(iter(problem.scenario(side, side)["sweep"].items()))
    axes = {name: axis, "alarm": {"from": population / 1000, "to": population / 100, "count": side}}
    base = problem.scenario(2, 2, model=_with_mobility(problem), parameters={"alarm": 1}, sweep=axes)
    lock = {"when": f"{watched} > alarm", "set": {"mobility": LOCKED}}
    lift = {"when": f"{watched} < alarm/2", "set": {"mobility": 1}}
    variants = {
        "plain": {},
        "trigger": {"change": [lock]},
        "cycles": {"change": [lock, lift]},
        "input": {"inputs": {"mobility": {"times": DAYS, "values": MOBILITY}}},
    }
    return {key: base | own for key, own in variants.items()}


class _Intervened(Contest):
    """For final states, since heyoka's peaks would call back into Python as well. The second axis is the threshold."""

    def __init__(self, problem: Problem, variant: str) -> None:
        model = sweep.Model.load(problem.model).to_dict()
        self.variant, self.row = variant, list(model["equations"]).index(WATCHED[problem.name])
        self.second = sweep.Scenario(model=problem.model).fixed[list(problem.ranges)[1]]
        super().__init__(problem, "finals", checked=32)

    def document(self, **tables: Any) -> dict[str, Any]:
        return with_interventions(self.problem, SIDE)[self.variant] | tables

    def _rates(self, t: Any, y: Any, first: Any, mobility: Any) -> Any:
        moved = first * mobility if self.problem is SIR else 1 - (1 - first) * mobility
        return self.problem.rates(t, y, moved, self.second, None)

    def _exact(self, first: float, alarm: float) -> np.ndarray:
        now, state, mobility = 0.0, self.problem.start, 1.0

        def rates(t: float, y: Any) -> Any:
            return self._rates(t, y, first, np.interp(t, DAYS, MOBILITY) if self.variant == "input" else mobility)

        def fires(t: float, y: Any) -> float:
            if self.variant == "cycles" and mobility == LOCKED:
                return alarm / 2 - y[self.row]
            return y[self.row] - alarm if self.variant != "input" and mobility == 1 else -1

        fires.terminal, fires.direction = True, 1
        while now < END:
            stop = math.floor(now) + 1 if self.variant == "input" else END
            found = solve_ivp(rates, (now, stop), state, "DOP853", events=fires, rtol=1e-13, atol=1e-18)
            now, state = found.t[-1], found.y[:, -1]
            if found.status == 1:
                mobility = LOCKED if mobility == 1 else 1
        return state

    def _heyoka_batch(self, lanes: int) -> Solve:
        """Its parameters are the swept one, the threshold, and the mobility's value at t = 0 and its slope."""
        import heyoka as hy

        states = hy.make_vars(*(f"y{k}" for k in range(len(self.problem.start))))
        mobility = hy.par[2] + hy.par[3] * hy.time if self.variant == "input" else hy.par[2]
        rates, start = self._rates(hy.time, states, hy.par[0], mobility), np.array(self.problem.start)[:, None]
        slopes = np.append(np.diff(MOBILITY), 0)

        def trigger(gap: Any, value: float) -> Any:
            def change(taylor: Any, sign: int, lane: int) -> bool:
                taylor.pars[2, lane] = value
                return True

            return hy.t_event_batch(gap, callback=change, direction=hy.event_direction.positive)

        @cache
        def integrator(tolerance: float) -> Any:
            events = [trigger(states[self.row] - hy.par[1], LOCKED), trigger(hy.par[1] / 2 - states[self.row], 1)]
            options = {"fast_math": True, "t_events": events[: {"input": 0, "trigger": 1, "cycles": 2}[self.variant]]}
            system = list(zip(states, rates, strict=True))
            return hy.taylor_adaptive_batch(system, np.repeat(start, lanes, axis=1), tol=tolerance, **options)

        def solve(first: np.ndarray, alarm: np.ndarray, tolerance: float) -> np.ndarray:
            taylor, finals = integrator(tolerance), np.empty((len(start), len(first)))
            state, parameters = taylor.state, taylor.pars
            for batch in (slice(k, k + lanes) for k in range(0, len(first), lanes)):
                state[:], parameters[0], parameters[1], parameters[2] = start, first[batch], alarm[batch], 1
                taylor.set_time(0.0)
                if self.variant == "input":
                    for day, value, slope in zip(DAYS.tolist(), MOBILITY.tolist(), slopes.tolist(), strict=True):
                        parameters[2], parameters[3] = value - slope * day, slope
                        taylor.propagate_until(day + 1.0)
                else:
                    taylor.reset_cooldowns()
                    taylor.propagate_until(float(END))
                finals[:, batch] = state
            return finals

        return solve

    def beside_heyoka(self) -> dict[str, dict[str, Any]]:
        peer = partial(self.peer, "heyoka", settings=ORDERS, sets=512)
        return ranked([self.ours("auto"), *(peer(f"{lanes} lanes", self._heyoka_batch(lanes)) for lanes in (8, 32))])


def _shares(problem: Problem) -> dict[str, dict[str, float]]:
    variants = with_interventions(problem, SIDE)
    settings = {"peaks": {}, "daily": {"outputs": OUTPUTS["daily"]}, "step": {"time": {"end": END, "step": 0.5}}}
    return {
        setting: default_rates({key: own | tables for key, own in variants.items()})
        for setting, tables in settings.items()
    }


def interventions() -> dict[str, Any]:
    return {
        problem.name: {
            "rates": _shares(problem),
            "heyoka": {variant: _Intervened(problem, variant).beside_heyoka() for variant in VARIANTS},
        }
        for problem in (SIR, SEIHCRD)
    }
