"""What comparing cases and forecasting cost, and how often a forecast's intervals hold what is then reported."""

import tempfile
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import sweep
from benchmarks.problems import END, SEIHCRD, SIR
from benchmarks.timing import timed
from benchmarks.whole_runs import measure
from scenarios.model.to_toml import to_toml
from sweep.inference.forecast import Forecaster
from sweep.studies.drawing import Drawing

_OUTBREAKS, _CASES, _DRAWS = 100, 10, 100_000


def _comparing(folder: Path) -> dict[str, dict[str, float]]:
    """Both as a user starts them, and both within a process that has its imports."""
    scenario = {
        "model": SEIHCRD.model,
        "sample": {"count": _DRAWS, "beta0": {"from": 0.1, "to": 0.3}},
        "cases": {f"distancing {k}": {"eta": k / 20} for k in range(_CASES)},
        "time": {"end": END},
        "outputs": {"trajectories": [], "summaries": ["final_D"]},
    }
    file, store, asked = (
        folder / "cases.toml",
        folder / "cases.zarr",
        {"effect": "final_D", "cost": "eta", "worth": 1e-6},
    )
    file.write_text(to_toml(scenario, []))
    commands = {
        "run": ("run", file, "-o", store, "--overwrite", "--no-plot", "--workers", 1),
        "compare": ("compare", store, "--json", *(f"--{key}={value}" for key, value in asked.items())),
    }
    runs = {key: [measure("-m", "sweep", *words) for _ in range(3)] for key, words in commands.items()}
    calls = {
        "run": lambda: sweep.run(file, store, overwrite=True, workers=1),
        "compare": lambda: sweep.compare(store, **asked),
    }
    return {
        key: {
            "command": min(run["seconds"] for run in runs[key]),
            "bytes": max(run["bytes"] for run in runs[key]),
            "call": min(timed(call)[0] for _ in range(3)),
        }
        for key, call in calls.items()
    }


def _outbreak(seed: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Counted weekly with negative binomial noise, until 8 to 14 weeks."""
    random = np.random.default_rng(seed)
    days, k = 7.0 * np.arange(random.integers(8, 15) + 1), random.uniform(3, 20)
    means = -np.diff(SIR.reference(random.uniform(0.25, 0.35), random.uniform(0.08, 0.15), days)[0])
    data = pd.DataFrame({"day": days[1:], "cases": random.negative_binomial(k, k / (k + means))})
    return data, {"free": "beta=0.1:1,gamma=0.02:0.5", "observe": {"weekly_incidence": "cases"}, "loss": "negbin"}


def _share_of_the_draws(scenario: Any, data: pd.DataFrame, **options: Any) -> float:
    """The time in the forecast over that in the sampler, once their kernels are compiled."""
    seconds = {Forecaster: 0.0, Drawing: 0.0}

    def timing(kind: type, name: str) -> Any:
        method = getattr(kind, name)

        def call(*arguments: Any) -> Any:
            spent, result = timed(lambda: method(*arguments))
            seconds[kind] += spent
            return result

        return mock.patch.object(kind, name, call)

    sweep.fit(scenario, data, forecast=28, **options)
    with timing(Forecaster, "__init__"), timing(Forecaster, "__call__"), timing(Drawing, "run"):
        sweep.fit(scenario, data, forecast=28, **options)
    return seconds[Forecaster] / seconds[Drawing]


def forecasts() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        found: dict[str, Any] = {"comparing": _comparing(Path(folder))}
        data, options = _outbreak(0)
        knots = {"times": np.arange(0, data.day.max() + 14, 14), "values": [0.3] * (len(data) // 2 + 1 + len(data) % 2)}
        walk = options | {"free": "beta", "smooth": "beta"}
        found["added"] = {
            "two parameters": _share_of_the_draws("sir", data, **options),
            "a smoothed input": _share_of_the_draws({"model": "sir", "inputs": {"beta": knots}}, data, **walk),
        }
        fits = (sweep.fit("sir", data, hold_out=28, **options) for data, options in map(_outbreak, range(_OUTBREAKS)))
        scores = pd.DataFrame([each.scores for each in fits])
    return found | {key: float(scores[key].mean()) for key in ("coverage_50", "coverage_95")}
