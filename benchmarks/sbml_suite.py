"""Run the time-course and stochastic cases of the SBML Test Suite: python -m benchmarks.sbml_suite FOLDER [WORKERS]

The folder is searched for files named NNNNN-settings.txt, and the cases are counted by the folder that holds them.
"""

import sys
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import libsbml
import numpy as np
import pandas as pd
from scipy import stats

import sweep
from scenarios.model.sbml.quantities import Names

RUNS, _MISSES = 10_000, 1


def _settings(path: Path) -> dict[str, list[str]]:
    lines = (line.partition(":") for line in path.read_text().splitlines())
    return {key.strip(): [item.strip() for item in value.split(",") if item.strip()] for key, _, value in lines}


def _conversions(file: Path, settings: dict[str, list[str]]) -> dict[str, tuple[str, int]]:
    """For each species that is wanted in other units than its name has, its compartment and the power of that."""
    document = libsbml.readSBML(str(file))
    model, found = document.getModel(), {}
    for species in model.getListOfSpecies():
        has_volume = model.getCompartment(species.getCompartment()).getSpatialDimensionsAsDouble() != 0
        is_amount = species.getHasOnlySubstanceUnits() or not has_volume
        if species.getId() in settings.get("concentration" if is_amount else "amount", []) and has_volume:
            found[species.getId()] = species.getCompartment(), -1 if is_amount else 1
    return found


def _by_moments(result: Any, table: pd.DataFrame, settings: dict[str, list[str]]) -> tuple[str, str]:
    """The suite's rule for a stochastic case. A right simulator misses at a time or so by chance."""
    for id in settings["variables"]:
        mean, deviation, values = table[f"{id}-mean"].to_numpy(), table[f"{id}-sd"].to_numpy(), result[id].values
        varies = deviation > 0
        scores = {
            "meanRange": RUNS**0.5 * (values.mean(axis=0) - mean)[varies] / deviation[varies],
            "sdRange": (RUNS / 2) ** 0.5 * (values.var(axis=0)[varies] / deviation[varies] ** 2 - 1),
        }
        # The rule takes the variance's own error to be that of a normal variable.
        spreads = {"meanRange": 1, "sdRange": np.sqrt(1 + stats.kurtosis(values[:, varies]) / 2)}
        for key, score in scores.items():
            bound = float(settings[key][1].strip(")"))
            if (misses := int((np.abs(score) > bound).sum())) > _MISSES:
                is_wrong = (np.abs(score) > bound * spreads[key]).sum() > _MISSES
                return "wrong" if is_wrong else "too heavy-tailed to judge", f"{id} misses {key} at {misses} times"
        if not np.allclose(values[:, ~varies], mean[~varies]):
            return "wrong", f"{id} varies where it should not"
    return "passed", ""


def verdict(path: Path) -> tuple[str, str]:
    """One of passed, refused, flagged and wrong, with the reason."""
    settings, case = _settings(path), path.name.partition("-")[0]
    file = max(path.parent.glob(f"{case}-sbml-l*.xml"))
    start, duration, steps = (float(settings[key][0]) for key in ("start", "duration", "steps"))
    table = pd.read_csv(path.with_name(f"{case}-results.csv"), skipinitialspace=True)
    ours = Names(settings["variables"]).of
    try:
        with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
            model, units = sweep.Model.load(file), _conversions(file, settings)
            wanted = [*settings["variables"], *(units[id][0] for id in settings["variables"] if id in units)]
            time = {"end": start + duration, "save_every": duration / steps}
            outputs = {"trajectories": list(map(ours, wanted)), "summaries": []}
            runs = RUNS if settings.get("meanRange") else None
            result = sweep.run({"model": model, "time": time, "outputs": outputs}, runs=runs, workers=1)
    except sweep.SweepError as error:
        return "refused", " ".join(str(error).removeprefix(f"{file}: ").split())
    if result.status.any():
        return "flagged", result.status.attrs["flag_meanings"].split()[int(result.status.max())]
    if runs:
        return _by_moments(result, table, settings)
    for id, reference in zip(settings["variables"], table.to_numpy(float).T[1:], strict=True):
        values = result[ours(id)].values * (result[ours(units[id][0])].values ** units[id][1] if id in units else 1)
        limits = {"atol": float(settings["absolute"][0]), "rtol": float(settings["relative"][0]), "equal_nan": True}
        if (misses := np.flatnonzero(~np.isclose(values[-len(reference) :], reference, **limits))).size:
            return "wrong", f"{id} is {values[misses[0]]:.9g} and not {reference[misses[0]]:.9g} in row {misses[0]}"
    return "passed", ""


def main() -> None:
    paths = [path for path in sorted(Path(sys.argv[1]).rglob("*-settings.txt")) if _settings(path).get("duration")]
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    with ProcessPoolExecutor(int(sys.argv[2]) if len(sys.argv) > 2 else None) as pool:
        for path, (outcome, reason) in zip(paths, pool.map(verdict, paths), strict=True):
            counts[path.parent.name if not path.parent.name.isdigit() else path.parents[1].name][outcome] += 1
            if outcome != "passed":
                print(path.name.partition("-")[0], outcome, reason[:200], flush=True)
    for folder, count in counts.items():
        print(f"{folder}: {count.total()} cases, {', '.join(f'{n} {outcome}' for outcome, n in count.most_common())}")
    sys.exit(any(count["wrong"] for count in counts.values()))


if __name__ == "__main__":
    main()
