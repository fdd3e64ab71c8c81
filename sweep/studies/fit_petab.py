"""`sweep.fit` for a PEtab problem."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.errors import SweepError, warned
from scenarios.language.expr import Expr, total
from scenarios.petab.files import ENDINGS
from scenarios.petab.problem import Problem, read_problem
from sweep.engine.progress import working_on
from sweep.inference import diagnostics, hamiltonian, multistart
from sweep.inference.box import Box
from sweep.inference.measured import MeasuredLikelihood
from sweep.inference.multistart import Ends
from sweep.inference.target import Target
from sweep.inference.uncertainty import assuming, half_widths
from sweep.studies.drawing import GUIDED, REPLICAS, creeping, drawn_from
from sweep.studies.fit_stages import NO_DRAWS, NO_PROFILES, Asked, unless_interrupted
from sweep.studies.fitted import Drawn, Fit, Stream, unsearched

_LOSS = "-2 log likelihood"
_ALLOWED_RISE = 3.841458820694124  # of that at the end of a 95% interval: the quantile of chi-squared
_NO_LIKELIHOOD = "a run is flagged or does not come to rest, a noise is not above 0, or an observable has no logarithm"


def is_petab(scenario: Any) -> bool:
    return isinstance(scenario, str | os.PathLike) and Path(scenario).suffix.lower() in ENDINGS


def fit_petab(path: Path, held: Mapping[str, Any], asked: Asked | None) -> Fit:
    """If nothing is `asked`, the likelihood at the nominal values."""
    problem = read_problem(path, held)
    if asked is None:
        return _evaluated(problem)
    names, box = [each.id for each in problem.estimated], _box(problem)
    likelihood = MeasuredLikelihood(problem, box.spread(), asked.workers)
    target = Target(likelihood, box, partial(_log_prior, problem))
    nominal = np.array([[each.nominal] for each in problem.estimated])
    with working_on("Searching for the best fit", asked.is_shown):
        ends = multistart.search(target, np.nan_to_num(target.units(nominal)[:, 0], nan=0.5), (), asked.seed)
    unit, point = ends.units[:, 0], ends.values[:, :1]
    if not np.isfinite(log_likelihood := float(likelihood.verified(point)[0])):
        raise SweepError(f"{path}: there is no likelihood at any point tried: {_NO_LIKELIHOOD}. Check the bounds.")
    parameters, drawn, is_cut = dict(zip(names, point[:, 0].tolist(), strict=True)), None, ends.was_interrupted
    halves, found = half_widths(
        _root(target.expanded(unit[:, None], is_expected=True).information[0]), _ALLOWED_RISE, names
    )
    found += [*diagnostics.of_the_search(ends), *_at_an_end(names, unit)]
    if asked.draws and not is_cut:
        asked.announce(parameters, -2 * log_likelihood, has_gradients=True)
        drawn, of_the_draws = unless_interrupted(partial(_draw, likelihood, box, ends, asked)) or (None, [NO_DRAWS])
        found, is_cut = found + of_the_draws, not drawn or drawn.was_interrupted
    unit_ends, profiles = np.clip(np.column_stack([unit - halves, unit + halves]), 0, 1), None
    if asked.profile and not is_cut:
        profiles = asked.profiles(
            partial(_held_fit, target), unit, -2 * ends.log_densities[0], _ALLOWED_RISE, halves, names
        )
        unit_ends, of_the_profiles = profiles or (unit_ends, [NO_PROFILES])
        found, is_cut = found + of_the_profiles, not profiles
    fitted, chi2 = likelihood.fitted(point)
    return Fit(
        title=_title(problem),
        parameters=parameters,
        intervals={name: (low, high) for name, (low, high) in zip(names, box.values(unit_ends).tolist(), strict=True)},
        loss=-2 * log_likelihood,
        loss_name=_LOSS,
        bounds={each.id: (each.low, each.high) for each in problem.estimated},
        assumptions=assuming(bool(profiles), "errors are independent, with the noise that the problem states"),
        warnings=warned(found),
        notes=[*problem.notes, *([GUIDED] if drawn else [])],
        R0=None,
        dispersion=None,
        posterior=drawn.summary if drawn else None,
        priors=drawn.priors if drawn else None,
        convergence=drawn.convergence if drawn else None,
        log_likelihood=log_likelihood,
        search=ends.record,
        chi2=chi2,
        interrupted=is_cut,
        _drawn=drawn,
        _streams=_streams(likelihood, fitted, drawn.bands[0] if drawn else None),
        _time_unit=problem.draft.document["model"].time_unit,
    )


def _title(problem: Problem) -> str:
    return str(problem.draft.document["model"].title)


def _evaluated(problem: Problem) -> Fit:
    for each in (each for each in problem.estimated if not np.isfinite(each.nominal)):
        raise SweepError(f"{problem.source}: {each.id} has no nominalValue. Fill it in, or add --set {each.id}=VALUE.")
    point = np.reshape([each.nominal for each in problem.estimated], (-1, 1))
    likelihood = MeasuredLikelihood(problem, point, 1)
    if not np.isfinite(log_likelihood := float(likelihood.verified(point)[0])):
        raise SweepError(f"{problem.source}: there is no likelihood at the nominal values: {_NO_LIKELIHOOD}.")
    fitted, chi2 = likelihood.fitted(point)
    return unsearched(
        _title(problem),
        {each.id: each.nominal for each in problem.estimated},
        loss=-2 * log_likelihood,
        loss_name=_LOSS,
        warnings=[],
        notes=problem.notes,
        log_likelihood=log_likelihood,
        chi2=chi2,
        _streams=_streams(likelihood, fitted, None),
        _time_unit=problem.draft.document["model"].time_unit,
    )


def _box(problem: Problem) -> Box:
    if not problem.estimated:
        raise SweepError(f"{problem.source}: no parameter is estimated. For the likelihood alone, add --evaluate.")
    for each in problem.estimated:
        if not np.isfinite(each.high - each.low) or (each.scale != "lin" and each.low <= 0):
            raise SweepError(f"{problem.source}: {each.id} needs finite bounds to be searched, above 0 in a log scale.")
    low, high = np.transpose([(each.low, each.high) for each in problem.estimated])
    return Box(low, high, logarithmic=np.array([each.scale != "lin" for each in problem.estimated]))


def _log_prior(problem: Problem, values: Sequence[Expr], is_sampled: bool = False) -> Expr:
    pairs = zip(problem.estimated, values, strict=True)
    return total(each.log_prior(x) + (each.log_stretch(x) if is_sampled else 0) for each, x in pairs)


def _root(information: np.ndarray) -> np.ndarray:
    """A matrix R with that as RᵀR. Scaling first keeps the digits of the parameters that have little effect."""
    sizes = np.sqrt(np.abs(information.diagonal()))
    values, axes = np.linalg.eigh(np.nan_to_num(information / np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)))
    return np.asarray((axes * np.sqrt(np.maximum(values, 0))).T * sizes)


def _at_an_end(names: Sequence[str], unit: np.ndarray) -> Iterator[str]:
    if held := [name for name, x in zip(names, unit, strict=True) if min(x, 1 - x) < diagnostics.AT_AN_END]:
        yield f"the best fit is on a bound, where an interval does not hold, for {', '.join(held)}."


def _held_fit(target: Target, row: int, start: np.ndarray) -> tuple[float, np.ndarray]:
    units, log_densities = multistart.climbed(target, start[:, None], row)
    return -2 * float(log_densities[0]), units[:, 0]


def _draw(likelihood: MeasuredLikelihood, box: Box, ends: Ends, asked: Asked) -> tuple[Drawn, list[str]]:
    assert asked.draws
    problem = likelihood.problem
    target = Target(likelihood, box, partial(_log_prior, problem, is_sampled=True), is_sampled=True)
    scales = list(likelihood.noises)[: len(problem.estimated) - 1]
    with creeping(asked.draws, asked.is_shown) as creep:
        sampled = hamiltonian.sample(
            target, target.units(ends.rivals), scales, asked.draws, asked.steps, asked.seed, creep
        )
    columns, priors = sampled.values, {each.id: each.prior_in_words for each in problem.estimated}
    replicas = likelihood.replicas(
        columns[:, np.arange(REPLICAS) % columns.shape[1]], np.random.default_rng(asked.seed)
    )
    return drawn_from(sampled, priors, [replicas.T]), list(
        diagnostics.of_the_mixing(sampled, list(priors), asked.steps)
    )


def _streams(likelihood: MeasuredLikelihood, fitted: np.ndarray, bands: np.ndarray | None) -> list[Stream]:
    problem, by_label = likelihood.problem, dict[str, list[int]]()
    times, data = (np.concatenate([getattr(each, key) for each in problem.measured]) for key in ("times", "values"))
    for rows, each in zip(likelihood.rows, problem.measured, strict=True):
        label = each.observable + (
            f" in {problem.experiments[each.experiment].label}" if problem.experiments[1:] else ""
        )
        for row in rows:
            by_label.setdefault(label if np.isfinite(times[row]) else f"{label}, at rest", []).append(row)
    ordered = {label: sorted(rows, key=times.__getitem__) for label, rows in by_label.items()}
    shown = np.nan_to_num(times, posinf=0)
    return [
        Stream(label, shown[x], data[x], fitted[x], None if bands is None else bands[:, x])
        for label, x in ordered.items()
    ]
