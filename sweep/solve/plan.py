"""How a sweep is integrated. The store keeps this, so that a resumed run does the same."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from kernels.methods import BINOMIAL, EXACT, FIXED_STEP, METHODS
from kernels.methods.contract import Method

SUSPECT_ALL = -1.0  # a screen that every point is above
SMALL_GRID = 2048  # up to here, checking every scenario costs no more than a pilot would save
# Steps still to go that are limited by stability: several times what the stiff method usually takes for a whole run.
PATIENCE = 3000

_KERNELS = METHODS | {method.name: method for method in (EXACT, BINOMIAL)}

# The store's keys, each with its field. A store's identity is a hash of them in this order, after a first key `method`
# for the method's family. Format 1 ends with `float32_error`.
_STORED = {
    "step": "step",
    "screen": "screen",
    "estimated_error": "estimated_error",
    "float32_error": "float32_error",
    "kernel": "method",
    "local_tolerance": "local_tolerance",
    "grading": "grading",
    "switches_method": "switches_method",
    "patience": "patience",
    "reason": "reason",
    "cost": "cost",
}


@dataclass(frozen=True)
class SolverPlan:
    step: float  # the fixed one, or a typical one where it varies
    screen: float  # the `Solution.difficulty` above which a scenario is suspect, and is checked by running it again
    estimated_error: float | None = None
    float32_error: float | None = None
    method: Method = FIXED_STEP
    local_tolerance: float = 0.0  # of an adaptive method
    grading: Sequence[Sequence[float]] = ()  # the stretches of a schedule, each as its end and its longest step
    switches_method: bool = False  # a scenario that defeats the method goes to another
    patience: float = PATIENCE  # before it does so for stiffness
    reason: str = ""
    cost: float = 0.0  # of an average scenario, in steps of RK4
    is_looped: bool = False  # the kernel keeps the model's groups as loops
    is_trusting: bool = False  # even of a point that another method takes over. It is for searches, and is not stored.
    is_adjoint: bool = False  # it gives gradients by going back along its steps
    exact_up_to: float = 0  # the population above which a random run is binomial, if that was left to us
    gradients: SolverPlan | None = None  # of the run that gives them

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> SolverPlan:
        fields = {field: record[key] for key, field in _STORED.items() if key in record}
        fields["method"] = _KERNELS[fields.get("method", FIXED_STEP.name)]
        return cls(
            **fields,
            is_looped=record.get("loops", False),
            is_adjoint=record.get("adjoint", False),
            exact_up_to=record.get("exact_up_to", 0),
            gradients=record.get("gradients") and cls.of(record["gradients"]),
        )

    @property
    def record(self) -> dict[str, Any]:
        stored = {key: getattr(self, field) for key, field in _STORED.items()}
        stored = {"method": self.method.family, **stored, "kernel": self.method.name}
        stored |= {"loops": True} if self.is_looped else {}
        stored |= {"adjoint": True} if self.is_adjoint else {}
        stored |= {"exact_up_to": self.exact_up_to} if self.exact_up_to else {}
        return stored | ({"gradients": self.gradients.record} if self.gradients else {})

    @property
    def title(self) -> str:
        if self.is_adjoint:
            return f"the adjoint of {self.method.title}"
        return f"{self.method.title} on a graded schedule" if self.grading else self.method.title

    def trusting(self) -> SolverPlan:
        """With one run for each scenario that succeeds, at a third of the cost and an unknown error."""
        return replace(self, screen=math.inf, is_trusting=True) if self.method.is_adaptive else self

    @property
    def checks_all(self) -> bool:
        return self.screen < 0
