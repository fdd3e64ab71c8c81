"""What follows the search in any fit. Each stage may be ended by Ctrl-C, and what came before it is kept."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from sweep.engine.progress import say, working_on
from sweep.inference.profiles import HeldFit, profile_intervals

NO_DRAWS = "the sampler was interrupted as it warmed up, so there is only the best fit."
NO_PROFILES = "the profiles were interrupted, so the intervals are Wald's."

_Found = TypeVar("_Found")


def unless_interrupted(stage: Callable[[], _Found]) -> _Found | None:
    try:
        return stage()
    except KeyboardInterrupt:
        return None


@dataclass(frozen=True)
class Asked:
    seed: int
    profile: bool
    draws: int | None
    steps: int
    workers: int
    is_shown: bool
    forecast: float = 0  # spans of time
    hold_out: float = 0

    def announce(self, best: Mapping[str, float], loss: float, has_gradients: bool) -> None:
        """Before the draws, which may take long."""
        if self.is_shown:
            values = ", ".join(f"{name} = {value:.5g}" for name, value in best.items())
            say("".join(filter(str.isprintable, f"Best fit, with a loss of {loss:.7g}: {values}")))
            sampler = "Hamiltonian Monte Carlo" if has_gradients else "an ensemble of walkers"
            say(f"Drawing by {sampler}. Ctrl-C ends that, and keeps what there is.")

    def profiles(
        self, fit: HeldFit, unit: np.ndarray, best: float, allowed: float, halves: np.ndarray, names: Sequence[str]
    ) -> tuple[np.ndarray, list[str]] | None:
        with working_on("Following the profiles", self.is_shown):
            return unless_interrupted(partial(profile_intervals, fit, unit, best, allowed, halves, names))
