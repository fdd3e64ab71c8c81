"""The measurements that are made on one core, in a process of their own."""

import os
from typing import Any


def on_one_core() -> dict[str, Any]:
    """The process is pinned before any library is imported and counts the cores."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    from benchmarks import features, race
    from benchmarks.problems import END, PROBLEMS, SEIHCRD

    return {
        "races": {problem.name: race.race(problem, race.entries(problem)) for problem in PROBLEMS},
        "daily": race.race(SEIHCRD, race.daily_entries(), range(END + 1)),
        "daily, final error": race.race(SEIHCRD, race.daily_entries()),
        "costs": features.kernel_costs(),
        "r0": features.r0_map(),
        "endemic": features.endemic_map(),
    }
