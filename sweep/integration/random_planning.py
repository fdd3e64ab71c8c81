"""Choosing the method and the step of random runs, from binomial steps in which each draw is its mean.

The choice is made at the model's own values, and at the scenario's only if those need a far shorter step. The grid
has no say, so a run is the same in any grid, and all policies take the same steps.
"""

import dataclasses
import math

import numpy as np

from kernels.backends.cpu.integrator import CpuIntegrator
from kernels.events.flows import negative_rates
from kernels.methods import BINOMIAL, EXACT, MEANS
from kernels.system import Schedule
from scenarios.errors import SweepError, first_few
from scenarios.language.arrays import evaluated
from scenarios.language.expr import put_in, substitute, symbol
from scenarios.scenario.grid import Points
from sweep.integration import misfit
from sweep.integration.random_solver import RandomSolver
from sweep.integration.solver import Solver
from sweep.solve.accuracy import largest
from sweep.solve.plan import SolverPlan

_TARGET, _STILL_GOOD = 0.02, 0.06  # of the bias of a count's course, as a share of its largest value
_FEW_PEOPLE = 10  # a bias that is small beside this is lost in the noise
_FEWEST_STEPS, _MOST_STEPS = 32, 2**16
_AFFORDABLE = 4e6  # work of the events in one exact run: a few milliseconds
_PROBE, _LOOPED_PROBE = 32, 4
_OPERATIONS_OF_WORK = 20


def choose_random_plan(solver: RandomSolver) -> SolverPlan:
    scenario, means = solver.integrated, _Means(solver)
    assert scenario.random
    _require_no_negative_start(solver)
    method, probe = scenario.random.method, scenario.grid.probe(_LOOPED_PROBE if solver.system.sizes else _PROBE)
    step, limit = (scenario.random.step, 0.0) if scenario.random.step else means.at_own_values()
    is_exact = solver.starts(probe)[0] <= {"exact": math.inf, "binomial": -math.inf, "auto": limit}[method]
    schedule, system = solver.problem.schedule(step), solver.system
    bias, events = means.bias_and_events(solver.problem.fixed[:-1], probe, schedule.step)
    if method == "exact" and (most := largest(events) or 0) > solver.most_events:
        raise SweepError(
            f"{scenario.source}: random.method: an exact run would have about {most:.2g} events, and the limit for "
            f'this model is {solver.most_events:.2g}. Use method = "binomial" or "auto".'
        )
    of_events = np.nan_to_num(events) * solver.work_of_an_event * _OPERATIONS_OF_WORK / system.operations
    return SolverPlan(
        step=schedule.step if method != "exact" else 0,
        screen=0,
        estimated_error=largest(bias[~is_exact]),
        method=EXACT if is_exact.all() else BINOMIAL,
        reason=_reason(is_exact, limit) if method == "auto" else "",
        cost=float(np.where(is_exact, of_events + len(schedule.stops), schedule.total).mean()),
        is_looped=bool(system.sizes),
        exact_up_to=limit if method == "auto" else 0,
    )


def _reason(is_exact: np.ndarray, limit: float) -> str:
    if is_exact.all():
        return f"that is quick for up to {limit:,.0f} people"
    others = ". With fewer, a run is exact" if is_exact.any() else ""
    return f"exact runs are slow for more than {limit:,.0f} people{others}" if limit >= 1 else "exact runs are slow"


class _Means:
    def __init__(self, solver: RandomSolver) -> None:
        self.solver, self.end, plain = solver, solver.time.end, solver.plain
        # Whatever is stored, the counts are what is judged.
        series = {name: symbol(name) for name in plain.counts}
        self.run = CpuIntegrator(dataclasses.replace(plain, series=series, peaks={}, finals={}, method=MEANS))

    def bias_and_events(self, fixed: np.ndarray, points: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        """For each point. Halving the step halves the bias, so that is twice the change."""
        spacing = step * max(1, self.end // (_FEWEST_STEPS * step))
        schedule = Schedule.through(np.append(np.arange(0, self.end * (1 - 1e-9), spacing), self.end), step)
        coarse, fine = (self.run(fixed, Points.of(points), each) for each in (schedule, schedule.halved()))
        with np.errstate(all="ignore"):
            gaps = np.abs(coarse.series - fine.series).max(axis=2) / (np.abs(fine.series).max(axis=2) + _FEW_PEOPLE)
        return np.where(coarse.succeeded & fine.succeeded, 2 * gaps.max(axis=0), np.inf), fine.difficulty

    def at_own_values(self) -> tuple[float, float]:
        """The step, and the largest population for an exact run."""
        scenario = self.solver.integrated
        own = {name: each.numbers for name, each in scenario.parameters.items()} | scenario.fixed
        usual = own | {
            name: each.numbers
            for name, each in scenario.model.parameters.items()
            if name in own and np.shape(each.numbers) == np.shape(own[name])
        }
        step, limit = self._chosen(usual)
        is_good = self._at(own, step)[0] <= _STILL_GOOD and step > self.end / _MOST_STEPS
        return (step, limit) if is_good else self._chosen(own)

    def _at(self, values: dict[str, np.ndarray | float], step: float) -> tuple[float, float]:
        system = self.solver.plain
        fixed = np.hstack([[], *(values[name] for name in system.fixed)])
        bias, events = self.bias_and_events(fixed, np.reshape([values[name] for name in system.swept], (-1, 1)), step)
        return float(bias[0]), float(events[0])

    def _chosen(self, values: dict[str, np.ndarray | float]) -> tuple[float, float]:
        step = 2.0 ** math.floor(math.log2(min(self.end / _FEWEST_STEPS, self.solver.time.save_every)))
        while not (found := self._at(values, step))[0] <= _TARGET and step > self.end / _MOST_STEPS:
            step /= 2
        plain, columns = self.solver.plain, {name: np.reshape(x, (-1, 1)) for name, x in values.items()}
        size_of = self.solver.integrated.scope.size
        population = sum(evaluated(plain.initial[name], columns, size_of(name)).sum() for name in plain.counts)
        # Everyone may have an event or two under another policy, even if nothing spreads under this one.
        each = np.fmax(2, found[1] / np.fmax(population, 1))
        most = _AFFORDABLE / (self.solver.work_of_an_event * each)
        return step, 10.0 ** math.floor(math.log10(most)) if most >= 1 else -1


def _require_no_negative_start(solver: RandomSolver) -> None:
    """What is wrong at only some of the points, or only later, is flagged there."""
    scenario = solver.integrated
    flows, model = scenario.model.flows_by_event, scenario.model
    written = substitute({str(place): flow.rate for place, flow in enumerate(flows)}, model.definitions)
    rates = scenario.events.at_start(written).values()
    at_start = (dataclasses.replace(flow, rate=rate) for flow, rate in zip(solver.plain.flows, rates, strict=True))
    conditions = put_in(negative_rates(dataclasses.replace(solver.plain, flows=tuple(at_start))), scenario.initial)
    values = scenario.values_at(scenario.probe)
    for flow, is_negative in zip(flows, conditions, strict=True):
        if evaluated(is_negative, values).all(axis=1).any():
            raise SweepError(
                f"{model.source}: flows.{flow.reaction}: its rate is negative at the start, and events cannot be "
                "undone. Write a flow for each direction, each with a rate of 0 or more."
            )


def notes_on_counting(solver: Solver) -> list[str]:
    """Which of the totals and equations count events, and which follow a rate."""
    system, model = solver.system, solver.integrated.model
    totals = {misfit.integral(name): f"total_{name}" for name in model.variables}
    others = [name for name in system.rates if name not in system.counts]
    kinds = {
        "Counted from the flows' events": [x for x in others if x in system.effects and x not in system.continuous],
        "Partly counted from events, and partly integrated": [x for x in system.continuous if x in system.effects],
        "Integrated over time, and so not whole": [x for x in system.continuous if x not in system.effects],
    }
    return [
        f"{words}: {first_few([totals.get(name, name) for name in names], 8)}."
        for words, names in kinds.items()
        if names
    ]
