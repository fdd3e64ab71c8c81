"""Events at times that are known ahead: interventions, and switches that are linear in t."""

import math
from collections.abc import Collection
from functools import reduce

from kernels.phases import Assignment, Phase
from kernels.system import System
from scenarios.language.expr import Expr, smaller, symbol, where
from scenarios.model.changes import SINCE

NEXT_EVENT = symbol("@next_event")


def coefficients(system: System, hoisted: list[Assignment]) -> tuple[Phase, Phase]:
    """Hoisted values in two phases: those that all sets share, and those that a set computes again at each event."""
    shared = [(slot, expr) for slot, expr in hoisted if expr.names.issubset(system.fixed)]
    own = [(slot, expr) for slot, expr in hoisted if not expr.names.issubset(system.fixed)]
    if system.events:
        upcoming = (where(event > SINCE, event, math.inf) for event in system.events)
        own.append((NEXT_EVENT.name, reduce(smaller, upcoming)))
    return Phase("Constants", shared), Phase("Coefficients", own)


def is_steady(node: Expr, names: Collection[str]) -> bool:
    return bool(node.names) and node.names.issubset(names)
