"""Estimates of global sensitivity indices from a sample's values: Sobol's, Morris's and partial rank correlations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scenarios.scenario.sampling import MORRIS_LEVELS, Sample

Estimates = dict[str, tuple[np.ndarray, ...]]  # the index, then the ends of its interval if it has one


def _with_interval(result: Mapping[str, Any], kind: str) -> tuple[np.ndarray, ...]:
    index, half = np.asarray(result[kind]), np.asarray(result[f"{kind}_conf"])
    return index, index - half, index + half


def sobol_indices(sample: Sample, inputs: np.ndarray, values: np.ndarray) -> Estimates:
    from SALib.analyze import sobol

    # SALib takes a seed of 0 for none.
    result = sobol.analyze(sample.unit_problem, values, calc_second_order=False, seed=sample.seed + 1)
    return {kind: _with_interval(result, kind) for kind in ("S1", "ST")}


def morris_indices(sample: Sample, inputs: np.ndarray, values: np.ndarray) -> Estimates:
    from SALib.analyze import morris

    result = morris.analyze(sample.unit_problem, inputs, values, num_levels=MORRIS_LEVELS, seed=sample.seed + 1)
    return {"sigma": (np.asarray(result["sigma"]),), "mu_star": _with_interval(result, "mu_star")}


def rank_correlations(sample: Sample, inputs: np.ndarray, values: np.ndarray) -> Estimates:
    from scipy import stats

    ranks = stats.zscore(stats.rankdata(np.column_stack([inputs, values]), axis=0))
    partial = []
    for k in range(inputs.shape[1]):
        pair, others = ranks[:, [k, -1]], np.delete(ranks, [k, -1], axis=1)
        own, left = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
        # When the others explain every rank, what is left is rounding.
        partial.append(np.corrcoef(own, left)[0, 1] if left.std() > 1e-9 else 0.0)
    centre = np.arctanh(np.clip(partial, -1 + 1e-15, 1 - 1e-15))  # Fisher's transformation
    half = stats.norm.ppf(0.975) / np.sqrt(len(values) - inputs.shape[1] - 2)
    return {"prcc": (np.array(partial), np.tanh(centre - half), np.tanh(centre + half))}


def p_values(correlations: np.ndarray, scenarios: int) -> np.ndarray:
    """Of Student's t, two-sided, for partial correlations with a row for each parameter."""
    from scipy import stats

    freedom = scenarios - len(correlations) - 1
    with np.errstate(divide="ignore"):
        t = np.abs(correlations) * np.sqrt(freedom / np.maximum(1 - correlations**2, 0))
    return np.asarray(2 * stats.t.sf(t, freedom))


ESTIMATORS = {"sobol": sobol_indices, "morris": morris_indices, "prcc": rank_correlations}
