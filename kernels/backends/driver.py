"""What the drivers of all back ends share: their inputs, and making a program of them."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from kernels.controllers.history import CAPACITY
from kernels.controllers.schedule import ESTIMATED, FIRST_ESTIMATES, PARTS, STEPS
from kernels.ir.program import CONSTANTS, INDICES, INTEGER_ARGUMENT, Program, Type, Variable, array_argument
from kernels.ir.statements import (
    Array,
    Assign,
    Statement,
    assign,
    assignments_in,
    end_to_end,
    nested,
    read_by,
    substituted,
)
from kernels.ir.variables import FIXED, STOP, STOP_COUNT, STOPS
from kernels.step import describe
from kernels.system import Control, Schedule, System
from kernels.transforms.loops import as_loops
from kernels.transforms.tables import Tables
from scenarios.language.expr import Expr, symbol

Declared = Mapping[Expr | Array, Variable]
Arguments = dict[Expr | Array, np.ndarray | int]

SERIES, SUMMARIES = Array("series"), Array("summaries")
COUNT = symbol("@points")
ARRAY_DATA: Declared = {CONSTANTS: array_argument(0), INDICES: array_argument(0, type=Type.INTEGER)}
STOPS_PADDING = 16  # stops past the last, since the widest vector may read that far


class Driver:
    """A system's time loop, to which a back end adds how points come in and how results go out."""

    def __init__(self, system: System, is_tiled: bool) -> None:
        self.system, self.precision = system, Type(system.precision)
        self.step, self.loop = describe(system, is_tiled)
        named = [*map(symbol, system.fixed), *self.loop.settings]
        places = dict(zip(named, end_to_end(map(system.sizes, named), len(system.tables.values)), strict=True))
        # An array is read where it lies.
        self._in_place = {name: FIXED[place] for name, place in places.items() if isinstance(place, range)}
        self.shared = [name for name in named if name not in self._in_place]
        self.prologue = [assign("", {name: FIXED[places[name]] for name in self.shared}), self.step.constants]

    def program(self, body: Sequence[Statement], declared: Declared) -> Program:
        system = self.system
        common: Declared = {
            FIXED: array_argument(0),
            STOPS: array_argument(0),
            STOP_COUNT: INTEGER_ARGUMENT,
            COUNT: INTEGER_ARGUMENT,
            **(ARRAY_DATA if system.sizes else {}),
            STOP: Variable(Type.INTEGER),
            **{symbol(name): Variable(self.precision) for name in sorted(self.step.narrow)},
        }
        parts = [body, *([routine] for routine in self.step.routines.values())]
        parts = [with_elements(part, system.tables) for part in parts]
        lengths: Mapping[str, int] = {}
        if system.sizes:
            parts, lengths = as_loops(
                [substituted(part, self._in_place) for part in parts], system.sizes.named, len(self.prologue)
            )
        routines = {name: assignments_in(part) for name, part in zip(self.step.routines, parts[1:], strict=True)}
        program = Program.of(parts[0], {**common, **self.loop.declared, **declared}, routines, system.state_count)
        return dataclasses.replace(
            program.with_lengths(lengths),
            precision=self.precision,
            system_math=system.system_math,
            own_math=system.is_random,
        )


def load_fixed(variables: Sequence[Expr], tables: Tables) -> Assign:
    return assign("", {variable: FIXED[place] for place, variable in enumerate(variables, len(tables.values))})


def with_elements(statements: Sequence[Statement], tables: Tables) -> Sequence[Statement]:
    """With elements of FIXED in place of lookups."""
    if not tables:
        return statements
    return substituted(statements, tables.elements(expr for each in nested(statements) for expr in read_by(each)))


def common_arguments(system: System, fixed: np.ndarray, timing: Schedule | Control) -> Arguments:
    arguments: Arguments = {
        FIXED: np.concatenate([system.tables.values, fixed, timing.settings, [0.0]]),  # a GPU takes no empty array
        STOPS: np.append(timing.stops, [np.inf] * STOPS_PADDING),
        STOP_COUNT: len(timing.stops),
        CAPACITY: timing.pieces,
    }
    if isinstance(timing, Schedule):
        arguments |= {STEPS: np.append(timing.steps, 0).astype(np.int64), PARTS: timing.parts}
        arguments[ESTIMATED] = timing.total + 1 if timing.estimates_all else FIRST_ESTIMATES
    return arguments
