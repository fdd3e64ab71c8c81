"""Timing on a machine whose speed drifts: rivals take turns, and each keeps its best time."""

import time
from collections.abc import Callable, Mapping
from typing import Any


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def best_times(calls: Mapping[Any, Callable[[], Any]], rounds: int = 30, seconds: float = 0.03) -> dict[Any, float]:
    """Each round gives every call about `seconds`, and at least one go."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(rounds):
        for name, call in calls.items():
            began = time.perf_counter()
            while time.perf_counter() - began < seconds:
                best[name] = min(best[name], timed(call)[0])
    return best
