"""How long a step may be before it could miss something that happens in time alone.

An error estimate sees the rates only at a step's stages. A wave whose period divides their spacing looks constant
there, and a pulse between two of them is not seen at all.
"""

import math
from collections.abc import Iterable
from functools import reduce

from kernels.ir.arithmetic import rate_of_change
from kernels.system import System
from scenarios.language.expr import TIME, ZERO, Expr, apply, larger, number, walk
from scenarios.language.operations import Trait, having

_CHANGE = 3  # that the argument of a steep function, such as exp, may make in one step, near 0


def _timed(system: System, ops: Iterable[str]) -> list[Expr]:
    nodes = walk([*system.rates.values(), *system.integrals.values(), *system.peaks.values()])
    return [node for node in nodes if node.op in ops and TIME.name in node.args[0].names]


def wave_speed(system: System) -> Expr:
    """The fastest change of an angle in a sin or cos, in radians per unit of time."""
    speeds = (abs(rate_of_change(node.args[0], {})) for node in _timed(system, having(Trait.WAVE)))
    return _largest(map(system.sizes.highest, speeds))


def pulse_speed(system: System) -> Expr:
    """The inverse of the longest step that cannot jump a pulse made of a steep function or a high power of a wave.

    Far from the pulse the argument g is large, and a step may change it by half: that closes in on the pulse
    geometrically. Where g' is 0, as at the top of a Gaussian, g'' sets the pace.
    """
    speeds = []
    for node in _timed(system, having(Trait.STEEP)):
        argument = node.args[0]
        slope, change = rate_of_change(argument, {}), larger(number(_CHANGE), 0.5 * abs(argument))
        speeds += [abs(slope) / change, apply("sqrt", abs(rate_of_change(slope, {})) / change)]
    for node in _timed(system, ("pow",)):
        # cos(ωt)^n is near exp(-n ω² t² / 2), a pulse of width 1 / (ω √n).
        if not 0 < abs(node.args[1].value) <= 2:
            speeds.append(0.5 * wave_speed(system) * apply("sqrt", abs(node.args[1])))
    return _largest(map(system.sizes.highest, speeds))


def steps_per_time(system: System) -> Expr:
    """The fewest steps in a unit of time: four to a cycle, and enough for any pulse."""
    return _largest([wave_speed(system) * (2 / math.pi), pulse_speed(system)])


def _largest(values: Iterable[Expr]) -> Expr:
    values = [value for value in dict.fromkeys(values) if value is not ZERO]
    return reduce(larger, values) if values else ZERO
