"""How a sweep is integrated. The store keeps this, so that a resumed run does the same."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

SUSPECT_ALL = -1.0
SMALL_GRID = 2048  # up to here, checking every scenario costs no more than a pilot would save
PATIENCE = 3000  # strained steps still to go: several times what the stiff method usually takes for a whole run
_FAMILIES = {"rk4": "rk4", "dopri5": "adaptive", "dop853": "adaptive", "rodas5p": "stiff"}
_TITLES = {"rk4": "RK4", "dopri5": "Dormand-Prince 5", "dop853": "DOP853", "rodas5p": "Rodas5P"}


@dataclass(frozen=True)
class Stepping:
    step: float  # RK4's, or a typical one where it varies
    screen: float  # the roughness above which a scenario is suspect, and is checked by running it again
    estimated_error: float | None = None
    float32_error: float | None = None
    # Format 1 has only the fields above.
    kernel: str = "rk4"
    local_tolerance: float = 0.0  # of an adaptive kernel
    grading: Sequence[Sequence[float]] = ()  # RK4's stretches, each as its end and its longest step
    switches_method: bool = False  # a scenario that defeats the kernel goes to another
    patience: float = PATIENCE  # before it does so for stiffness
    reason: str = ""
    cost: float = 0.0  # of an average scenario, in steps of RK4

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> Stepping:
        return cls(**{key: value for key, value in record.items() if key != "method"})

    @property
    def record(self) -> dict[str, Any]:
        return {"method": self.method, **asdict(self)}

    @property
    def method(self) -> str:
        """As `[time]` names it."""
        return _FAMILIES[self.kernel]

    @property
    def title(self) -> str:
        return _TITLES[self.kernel] + " on a graded schedule" * bool(self.grading)

    def trusting(self) -> Stepping:
        """With one run for each scenario that meets no trouble, at a third of the cost and an unknown error."""
        return self if self.kernel == "rk4" else replace(self, screen=math.inf)

    @property
    def checks_all(self) -> bool:
        return self.screen < 0
