"""The driver for runs that keep a tape, and for the adjoint's way back along it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kernels.backends.cpu.cache import Kernel
from kernels.backends.cpu.tile import FIRST, IN_ORDER, LANES, each_tile
from kernels.backends.driver import COUNT, Arguments, Declared, load_fixed, with_elements
from kernels.ir.program import INTEGER_ARGUMENT, Program, array_argument
from kernels.ir.statements import Statement
from kernels.ir.variables import FIXED, STOP_COUNT
from kernels.sensitivities import adjoint
from kernels.sensitivities.timetable import NO_RULE, Timetable
from kernels.system import System
from kernels.transforms.lanes import find_shared
from scenarios.language.expr import symbol

_KEPT: dict[tuple[object, ...], "TapedIntegrator"] = {}
_MOST_KEPT = 8  # a study uses one or two


def taped_integrator(system: System, controls: Sequence[str] = ()) -> "TapedIntegrator":
    if (key := (system.key, *controls)) not in _KEPT:
        if len(_KEPT) >= _MOST_KEPT:
            _KEPT.clear()
        _KEPT[key] = TapedIntegrator(system, controls)
    return _KEPT[key]


class TapedIntegrator:
    """The `controls` are swept parameters that have a value at each node of a timetable's mesh."""

    def __init__(self, system: System, controls: Sequence[str]) -> None:
        self.system, self.sweeps = system, adjoint.Sweeps(system, controls, FIRST, COUNT)

    def _kernel(self, statements: Sequence[Statement], declared: Declared) -> Kernel:
        sweeps, tables = self.sweeps, self.system.tables
        body = with_elements([load_fixed(list(map(symbol, self.system.fixed)), tables), each_tile(*statements)], tables)
        common: Declared = {FIXED: array_argument(0), COUNT: INTEGER_ARGUMENT, **IN_ORDER, **sweeps.declared}
        program = dataclasses.replace(Program.of(body, {**common, **declared}), lanes=LANES)
        return Kernel(find_shared(program, sweeps.varying), flushes_denormals=True)

    @cached_property
    def forward(self) -> Kernel:
        return self._kernel(self.sweeps.forward(), {adjoint.VALUES: array_argument(0, STOP_COUNT, COUNT)})

    @cached_property
    def backward(self) -> Kernel:
        by_stop: Declared = dict.fromkeys([adjoint.SEEDS, adjoint.COSTATES], array_argument(0, STOP_COUNT, COUNT))
        return self._kernel(self.sweeps.backward(), {**by_stop, adjoint.GRADIENT: array_argument(0, COUNT)})

    def on(self, timetable: Timetable, fixed: np.ndarray) -> "Runs":
        rules = [each.rule for each in timetable.moments if each.rule != NO_RULE]
        arguments: Arguments = {
            FIXED: np.concatenate([self.system.tables.values, fixed, [0.0]]),
            adjoint.SEGMENT_TIMES: timetable.segments[0],
            adjoint.SEGMENTS: timetable.segments[1],
            adjoint.SEGMENT_COUNT: len(timetable.segments[0]),
            adjoint.PIECE_TIMES: timetable.pieces[0],
            adjoint.PIECES: timetable.pieces[1],
            STOP_COUNT: len(timetable.stops),
        }
        return Runs(self, timetable, self.sweeps.tape_rows(timetable.steps, rules), arguments)


@dataclass(frozen=True)
class Runs:
    """Of any points, on one timetable."""

    integrator: TapedIntegrator
    timetable: Timetable
    tape_rows: int  # of each point
    arguments: Arguments

    @cached_property
    def forward(self) -> Kernel:
        return self.integrator.forward.given({**self.arguments, adjoint.TAPE_ROWS: self.tape_rows})

    @cached_property
    def backward(self) -> Kernel:
        return self.integrator.backward.given({**self.arguments, adjoint.TAPE_ROWS: self.tape_rows})

    def __call__(self, inputs: np.ndarray) -> "Taped":
        inputs, count = np.ascontiguousarray(inputs), inputs.shape[1]
        series = np.empty((len(self.integrator.system.series), len(self.timetable.stops), count))
        tape = np.empty((self.tape_rows, count))
        self.forward({adjoint.INPUTS: inputs, COUNT: count, adjoint.TAPE: tape, adjoint.VALUES: series})
        return Taped(self, inputs, tape, series)


class Taped(NamedTuple):
    runs: Runs
    inputs: np.ndarray
    tape: np.ndarray
    series: np.ndarray  # by quantity, stop and point

    def pull_back(self, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of Σ seeds × series: by input and point, and by state, stop and point."""
        gradient, whole = np.zeros(self.inputs.shape), np.empty(self.series.shape)
        costates, whole[...] = np.empty((len(self.runs.integrator.sweeps.states), *self.series.shape[1:])), seeds
        given: Arguments = {adjoint.INPUTS: self.inputs, COUNT: self.inputs.shape[1], adjoint.TAPE: self.tape}
        self.runs.backward({**given, adjoint.SEEDS: whole, adjoint.GRADIENT: gradient, adjoint.COSTATES: costates})
        return gradient, costates
