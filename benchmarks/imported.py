"""Models that were read from SBML, beside libroadrunner's loop over the same file. One core."""

import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import sweep
from benchmarks.problems import HIV, SEIHCRD, Problem, error
from benchmarks.race import TOLERANCES, cheapest
from benchmarks.timing import best_times

_SHAPE = 400, 250
_CHECKED, _LOOPED = 16, 64


def _exported(problem: Problem, folder: Path) -> Path:
    """Without our annotation, so that it is read as any other program's file would be."""
    path = folder / "model.xml"
    sweep.convert(problem.model, path, overwrite=True)
    path.write_text(path.read_text(encoding="utf-8").replace("urn:episweep:model", "urn:other"), encoding="utf-8")
    return path


def _beside_roadrunner(problem: Problem, path: Path) -> dict[str, float]:
    import roadrunner

    scenario = problem.scenario(*_SHAPE, model=path, outputs={"trajectories": [], "summaries": None})
    names, runner = sweep.Model.load(problem.model).compartments, roadrunner.RoadRunner(str(path))
    runner.integrator.maximum_num_steps = 10**6
    cells = np.random.default_rng(0).integers(np.prod(_SHAPE), size=_LOOPED)
    columns = sweep.Scenario(**scenario).grid.points().take(cells)
    reference = np.hstack([problem.reference(*pair) for pair in columns.T[:_CHECKED].tolist()])

    def loop(count: int, tolerance: float) -> np.ndarray:
        runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = tolerance
        finals = np.full((len(names), count), np.inf)
        for k, pair in enumerate(columns.T[:count].tolist()):
            for name, value in (*zip(problem.ranges, pair, strict=True), *zip(names, problem.start, strict=True)):
                runner.model[name] = value
            try:
                runner.oneStep(0, problem.end)
            except RuntimeError:  # at too loose a tolerance
                break
            finals[:, k] = [runner.model[name] for name in names]
        return finals

    result = sweep.run(scenario, workers=1)
    ours = np.array([result[f"final_{name}"].values.ravel()[cells[:_CHECKED]] for name in names])
    assert error(ours, reference) <= 1e-6
    place, *_ = cheapest(lambda tolerance: error(loop(_CHECKED, tolerance), reference), TOLERANCES[:16])
    calls = {
        "episweep": partial(sweep.run, scenario, workers=1),
        "libroadrunner": partial(loop, _LOOPED, TOLERANCES[place]),
    }
    calls["convert"] = partial(sweep.convert, path, path.with_suffix(".toml"), overwrite=True)
    times = best_times(calls, rounds=3)
    rates = {"episweep": np.prod(_SHAPE) / times["episweep"], "libroadrunner": _LOOPED / times["libroadrunner"]}
    return rates | {"convert": times["convert"]}


def imported() -> dict[str, Any]:
    """Scenarios a second, for all of `sweep.run` from the file with the default summaries, and seconds to convert."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        return {
            problem.name: _beside_roadrunner(problem, _exported(problem, Path(folder))) for problem in (SEIHCRD, HIV)
        }
