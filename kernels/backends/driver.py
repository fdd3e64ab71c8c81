"""What the drivers of all back ends share: their inputs, and making a program of them."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from kernels.controllers.schedule import ESTIMATED, FIRST_ESTIMATES, PARTS, STEPS
from kernels.ir.program import INTEGER_ARGUMENT, Program, Type, Variable, array_argument
from kernels.ir.statements import Array, Assign, Statement, assign, nested, read_by, substituted
from kernels.ir.variables import FIXED, STOP, STOP_COUNT, STOPS
from kernels.step import describe
from kernels.system import Control, Schedule, System
from kernels.transforms.tables import Tables
from scenarios.language.expr import Expr, symbol

Declared = Mapping[Expr | Array, Variable]
Arguments = dict[Expr | Array, np.ndarray | int]

SERIES, SUMMARIES = Array("series"), Array("summaries")
COUNT = symbol("@points")
_PADDING = 16  # stops past the last, since the widest vector may read that far


class Driver:
    """A system's time loop, to which a back end adds how points come in and how results go out."""

    def __init__(self, system: System, is_tiled: bool) -> None:
        self.system, self.precision = system, Type(system.precision)
        self.step, self.loop = describe(system, is_tiled)
        self.shared = [*map(symbol, system.fixed), *self.loop.settings]
        self.prologue = [load_fixed(self.shared, system.tables), self.step.constants]

    def program(self, body: Sequence[Statement], declared: Declared) -> Program:
        common: Declared = {
            FIXED: array_argument(0),
            STOPS: array_argument(0),
            STOP_COUNT: INTEGER_ARGUMENT,
            COUNT: INTEGER_ARGUMENT,
            STOP: Variable(Type.INTEGER),
            **{symbol(name): Variable(self.precision) for name in sorted(self.step.narrow)},
        }
        routines = with_elements(list(self.step.routines.values()), self.system.tables)
        program = Program.of(
            with_elements(body, self.system.tables),
            {**common, **self.loop.declared, **declared},
            {name: each for name, each in zip(self.step.routines, routines, strict=True) if isinstance(each, Assign)},
            states=len(self.system.rates) + len(self.system.integrals),
        )
        return dataclasses.replace(program, precision=self.precision, system_math=self.system.system_math)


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
        STOPS: np.append(timing.stops, [np.inf] * _PADDING),
        STOP_COUNT: len(timing.stops),
    }
    if isinstance(timing, Schedule):
        arguments |= {STEPS: np.append(timing.steps, 0).astype(np.int64), PARTS: timing.parts}
        arguments[ESTIMATED] = timing.total + 1 if timing.estimates_all else FIRST_ESTIMATES
    return arguments
