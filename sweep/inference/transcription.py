"""An optimal control problem, and the nonlinear programme that it becomes on a mesh.

The unknowns are the controls at the nodes, between which they are linear, and any free parameters. The states follow
from a run. Each peak is one more unknown, a ceiling that its quantity must stay under, since a highest value is not
smooth where it rides on a limit. The last unknown is by how much the requirements are missed, at a price, so that there
is always a solution and it is the nearest miss.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernels.backends.cpu.taped import Runs, taped_integrator
from kernels.backends.cpu.tile import LANES
from kernels.sensitivities.adjoint import with_controls
from kernels.sensitivities.timetable import MOST_EVENTS, Timetable, moments_of, obstacle
from kernels.system import System
from scenarios.errors import SweepError
from scenarios.language.algebra import magnitudes
from scenarios.language.expr import TIME, Expr, apply, dependents, put_in, symbol, where
from scenarios.language.functions import sqrt
from scenarios.scenario import Scenario
from scenarios.scenario.summaries import SUMMARIES
from sweep.inference.box import Box
from sweep.integration import summaries
from sweep.integration.equations import system_of

INSTEAD = "Make it an input, and name that in --free."
PRICE = 10.0  # of a miss
_ROUNDING = symbol("@rounding")
_TAPE_BYTES = 2**27  # of the points that run together


class UnsuitedError(SweepError):
    """The problem is sound, but not one that the adjoint can solve."""


class ControlProblem:
    """The scenario's sample has the free parameters, and then the controls. `margins` must end at 0 or more.

    The series of its runs are the objective, the margins, and the room under each ceiling.
    """

    def __init__(self, scenario: Scenario, objective: Expr, margins: Sequence[Expr], free: Box, controls: Box) -> None:
        assert scenario.time
        self.source, self.end, self.free, self.controls = scenario.source, scenario.time.end, free, controls
        system, names = system_of(scenario, [])[0], list(scenario.grid.values)
        self.compartment_count, self.margin_count = len(system.rates), len(margins)
        self.ceilings = {key: symbol(f"@ceiling {key}") for key in system.peaks}
        results = {}
        for name, (kind, quantity) in scenario.outputs.summaries.items():
            row, key = summaries.row_of(kind, quantity)
            value = self.ceilings[key] if row == "peak" else system.finals.get(key, symbol(key))
            results[name] = -value if SUMMARIES[kind].is_of_negative else value
        at_the_end = [where(self.end <= TIME, each, 0) for each in put_in([objective, *margins], results)]
        rooms = [ceiling - system.peaks[key] for key, ceiling in self.ceilings.items()]
        system = dataclasses.replace(
            system,
            series={str(place): each for place, each in enumerate([*at_the_end, *rooms])},
            swept=(*(each.name for each in self.ceilings.values()), *names),
        )
        controlled = names[len(free.low) :]
        self.is_mixed = np.array(
            [not room.names.isdisjoint(controlled) for room in rooms], bool
        )  # as a cap on doses is
        system = dataclasses.replace(_with_round_corners(system, controlled), fixed=(*system.fixed, _ROUNDING.name))
        reason = obstacle(with_controls(system, controlled))
        self.moments = [] if reason else moments_of(system, scenario.fixed, self.end) or []
        if not self.moments:
            reason = reason or f"more than {MOST_EVENTS:,} events"
            raise UnsuitedError(f"{self.source}: control: it cannot be solved with {reason}. {INSTEAD}")
        self._integrator, self._fixed = taped_integrator(system, controlled), np.array(list(scenario.fixed.values()))

    def runs(self, mesh: np.ndarray, stops: np.ndarray, step: float, parts: int, rounding: float) -> Runs:
        return self._integrator.on(Timetable(self.moments, stops, mesh, step, parts), np.append(self._fixed, rounding))


def _with_round_corners(system: System, controls: Sequence[str]) -> System:
    """The best course often rides on a corner such as max(0, I - beds), where Newton's method needs a curvature."""
    exprs, new = [*system.rates.values(), *system.integrals.values()], dict[Expr, Expr]()
    for node in dependents(exprs, [*system.rates, *controls]):
        args = [new.get(arg, arg) for arg in node.args]
        if node.op in ("min", "max"):
            gap, width = args[0] - args[1], _ROUNDING * magnitudes([args[0] - args[1]])[0]
            half = sqrt(gap * gap + width * width + 1e-300) * (0.5 if node.op == "max" else -0.5)
            new[node] = 0.5 * (args[0] + args[1]) + half
        else:
            new[node] = apply(node.op, *args) if args else node
    rates, integrals = ({name: new.get(x, x) for name, x in own.items()} for own in (system.rates, system.integrals))
    return dataclasses.replace(system, rates=rates, integrals=integrals)


@dataclass(frozen=True)
class Scales:
    """What brings each number to a size of about 1."""

    objective: float
    margins: np.ndarray
    ceilings: np.ndarray
    weight: float = 1.0  # of the objective, which is lowered to make a miss count for more
    spare: float = 0.0  # to be left under each ceiling and over each margin


@dataclass(frozen=True, eq=False)
class Transcription:
    """A point has the ceilings, then the free parameters and the controls in the unit cube, and last the miss."""

    problem: ControlProblem
    mesh: np.ndarray
    samples: np.ndarray  # the times at which quantities are held under their ceilings, from 0 to the end
    step: float
    scales: Scales
    parts: int = 1
    rounding: float = 1e-2  # of corners, as a share of the terms that meet at them

    @cached_property
    def _runs(self) -> Runs:
        return self.problem.runs(self.mesh, self.samples, self.step, self.parts, self.rounding)

    @property
    def steps(self) -> int:
        return self._runs.timetable.steps

    @cached_property
    def places(self) -> tuple[slice, slice, slice]:
        """Of the ceilings, the free parameters and the controls in a point."""
        ceilings, free = len(self.problem.ceilings), len(self.problem.free.low)
        return slice(ceilings), slice(ceilings, ceilings + free), slice(ceilings + free, -1)

    @cached_property
    def _ranges(self) -> tuple[np.ndarray, np.ndarray]:
        box = self.problem.controls
        return np.tile(box.low, len(self.mesh))[:, None], np.tile(box.high - box.low, len(self.mesh))[:, None]

    def inputs(self, points: np.ndarray) -> np.ndarray:
        (ceilings, free, controls), (low, width) = self.places, self._ranges
        parameters = self.problem.free.values(points[free]) if free.stop > free.start else points[free]
        return np.vstack([points[ceilings] * self.scales.ceilings[:, None], parameters, low + width * points[controls]])

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        size, ceilings = self.places[2].start + len(self._ranges[0]) + 1, self.places[0]
        low, high = np.zeros(size), np.append(np.ones(size - 1), np.inf)
        low[ceilings], high[ceilings] = -np.inf, np.inf
        return low, high

    def shares(self) -> np.ndarray:
        problem = self.problem
        nodes = np.repeat(shares_of(self.mesh), len(problem.controls.low))
        rooms = np.tile(shares_of(self.samples), len(problem.ceilings))
        return np.concatenate([np.ones(self.places[2].start), nodes, np.ones(1 + problem.margin_count), rooms])

    def _batches(self, points: np.ndarray) -> list[np.ndarray]:
        size = min(max(_TAPE_BYTES // (8 * self._runs.tape_rows), 1), LANES)
        return [points[:, first : first + size] for first in range(0, points.shape[1], size)]

    def _values(self, series: np.ndarray, misses: np.ndarray) -> np.ndarray:
        scales, first_room = self.scales, 1 + self.problem.margin_count
        objective = scales.weight * series[0, -1] / scales.objective + PRICE * misses
        margins = series[1:first_room, -1] / scales.margins[:, None] + misses
        rooms = series[first_room:] / scales.ceilings[:, None, None]
        return np.vstack([objective, margins - scales.spare, rooms.reshape(-1, len(misses)) - scales.spare])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.hstack([self._values(self._runs(self.inputs(x)).series, x[-1]) for x in self._batches(points)])

    def _seeds(self, weights: np.ndarray) -> np.ndarray:
        scales, first_room = self.scales, 1 + self.problem.margin_count
        seeds = np.zeros((first_room + len(scales.ceilings), len(self.samples), 1))
        seeds[:first_room, -1, 0] = weights[:first_room] / np.append(scales.objective / scales.weight, scales.margins)
        seeds[first_room:, :, 0] = weights[first_room:].reshape(-1, len(self.samples)) / scales.ceilings[:, None]
        return seeds

    def with_gradients(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (ceilings, free, controls), seeds = self.places, self._seeds(weights)
        values, parts = [], []
        for some in self._batches(points):
            run = self._runs(self.inputs(some))
            values.append(self._values(run.series, some[-1]))
            parts.append(run.pull_back(seeds)[0])
        by_miss = weights[0] * PRICE + weights[1 : 1 + self.problem.margin_count].sum()
        gradients = np.vstack([np.hstack(parts), np.full(points.shape[1], by_miss)])
        gradients[ceilings] *= self.scales.ceilings[:, None]
        gradients[free] *= self.problem.free.slopes(points[free])
        gradients[controls] *= self._ranges[1]
        return np.hstack(values), gradients

    def rooms(self, values: np.ndarray) -> np.ndarray:
        """By ceiling, sample and point."""
        return values[1 + self.problem.margin_count :].reshape(-1, len(self.samples), *values.shape[1:])

    def costates(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """By compartment and sample, in the objective's own units."""
        found = self._runs(self.inputs(point[:, None])).pull_back(self._seeds(weights))[1]
        return np.asarray(found[: self.problem.compartment_count, :, 0] * self.scales.objective / self.scales.weight)

    def controls_in(self, point: np.ndarray) -> np.ndarray:
        """By node and control, in the unit cube."""
        return point[self.places[2]].reshape(len(self.mesh), len(self.problem.controls.low))

    def taken_from(self, other: "Transcription", point: np.ndarray) -> np.ndarray:
        """The same policy on this mesh."""
        controls = [np.interp(self.mesh, other.mesh, row) for row in other.controls_in(point).T]
        return np.concatenate([point[: self.places[2].start], np.transpose(controls).ravel(), point[-1:]])


def shares_of(times: np.ndarray) -> np.ndarray:
    lengths = np.diff(times) / times[-1]
    return np.asarray((np.append(lengths, 0) + np.append(0, lengths)) / 2)
