"""PEtab problems, beside pyPESTO with AMICI and fides. Given some .yaml files, it measures those instead of its own."""

import contextlib
import logging
import shutil
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

import sweep
from benchmarks import outbreaks
from benchmarks.timing import timed

_CLOSE = 1.92  # to the best log likelihood that either finds
_PEER_STARTS, _PEER_SECONDS = 40, 120  # whichever comes first


def write_problem(folder: Path, model: dict[str, Any] | str, **tables: list[dict[str, Any]]) -> Path:
    """From a model, or the text of one in SBML, and the rows of the four tables."""
    if isinstance(model, str):
        (folder / "model.xml").write_text(model)
    else:
        sweep.convert(model, folder / "model.xml", overwrite=True)
    for name, rows in tables.items():
        pd.DataFrame(rows).to_csv(folder / f"{name}.tsv", sep="\t", index=False)
    files = {f"{kind}_files": [f"{kind}s.tsv"] for kind in ("condition", "observable", "measurement")}
    document = {
        "format_version": 1,
        "parameter_file": "parameters.tsv",
        "problems": [files | {"sbml_files": ["model.xml"]}],
    }
    (folder / "problem.yaml").write_text(yaml.safe_dump(document))
    return folder / "problem.yaml"


def _simulated(folder: Path) -> Path:
    """Three places with their own rates and seeds, a shared fatality, and two streams with fitted noise."""
    random, places = np.random.default_rng(0), {"a": 0.3, "b": 0.38, "c": 0.46}
    model = {key: table for key, table in outbreaks.MODEL.items() if key not in ("infected", "disease_free")}
    measurements = []
    for place, beta in places.items():
        means = outbreaks.weekly_means([0], [beta], 20).cumsum(axis=1) * np.exp(random.normal(0, 0.1, (2, 20)))
        measurements += [
            {"observableId": id, "simulationConditionId": place, "time": 7 * week, "measurement": value}
            for id, row in zip(("reported", "died"), means, strict=True)
            for week, value in enumerate(row, 1)
        ]
    ranges = {
        f"{name}_{place}": ends for place in places for name, ends in (("beta", (1e-3, 10)), ("seeded", (1, 1e5)))
    }
    ranges |= {"fatality": (1e-5, 1), "sd_reported": (1e-3, 10), "sd_died": (1e-3, 10)}
    return write_problem(
        folder,
        model | {"equations": {"C": "cases", "D": "deaths"}},
        conditions=[{"conditionId": x, "beta": f"beta_{x}", "seeded": f"seeded_{x}"} for x in places],
        observables=[
            {"observableId": id, "observableFormula": x, "noiseFormula": f"sd_{id}", "observableTransformation": "log"}
            for id, x in (("reported", "C"), ("died", "D"))
        ],
        measurements=measurements,
        parameters=[
            {
                "parameterId": id,
                "parameterScale": "log10",
                "lowerBound": low,
                "upperBound": high,
                "nominalValue": high,
                "estimate": 1,
            }
            for id, (low, high) in ranges.items()
        ],
    )


def _without_nominal_values(path: Path, folder: Path) -> Path:
    """Published ones are often the optimum, and we would start there."""
    shutil.copytree(path.parent, folder)
    table_path = folder / yaml.safe_load(path.read_text())["parameter_file"]
    table = pd.read_csv(table_path, sep="\t")
    table.loc[table.estimate == 1, "nominalValue"] = np.nan
    table.to_csv(table_path, sep="\t", index=False)
    return folder / path.name


def _pypesto(path: Path) -> tuple[list[float], float]:
    """The log likelihood that each start reached, and the seconds for them all, without compiling."""
    import pypesto.optimize
    import pypesto.petab

    logging.disable(logging.CRITICAL)
    problem = pypesto.petab.PetabImporter.from_yaml(str(path)).create_problem(verbose=False)
    optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.CRITICAL)
    np.random.seed(0)
    reached, seconds = [], 0.0
    while len(reached) < _PEER_STARTS and seconds < _PEER_SECONDS:
        taken, found = timed(partial(pypesto.optimize.minimize, problem, optimizer, 1, progress_bar=False))
        reached, seconds = [*reached, -float(np.nan_to_num(found.optimize_result.fval[0], nan=np.inf))], seconds + taken
    return reached, seconds


def compared(path: Path) -> dict[str, float]:
    """Seconds for our whole fit, and pyPESTO's for each start that comes close. With none, for all of its starts."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        fit = partial(sweep.fit, _without_nominal_values(path, Path(folder) / "ours"), workers=1)
        fit()  # compiles
        (seconds, found), (reached, taken) = timed(fit), _pypesto(path)
    best = max(found.log_likelihood, *reached)
    successes = sum(each >= best - _CLOSE for each in reached)
    return {
        "episweep": seconds,
        "short": best - found.log_likelihood,
        "pypesto": taken / max(successes, 1),
        "starts": len(reached),
        "successes": successes,
        "best": best,
    }


def petab_fits() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        return compared(_simulated(Path(folder)))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(name, compared(Path(name).resolve()), flush=True)
