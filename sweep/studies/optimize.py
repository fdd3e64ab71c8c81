"""`sweep.optimize`: constrained optimisation of a policy."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.errors import SweepError, quote, recorded_warnings, warned
from scenarios.language.expr import Expr, names_in, symbol
from scenarios.language.fields import to_number
from scenarios.language.names import canonical
from scenarios.scenario import Draft, Scenario, ScenarioLike
from scenarios.scenario.fit_record import CARRIED
from scenarios.scenario.sampling import carried_fit
from scenarios.scenario.starts import START
from scenarios.scenario.timing import DEFAULT_TOLERANCE
from sweep.engine.laying_out import unused_warning
from sweep.engine.run import prepare, require_counts
from sweep.engine.threads import Threads
from sweep.files import require_writable
from sweep.inference.constrained import Goal, Search
from sweep.inference.free import MANY, Free, FreeLike, listed, read_free
from sweep.inference.policies import Judge, comparisons, outputs_for
from sweep.integration.solver import RISING
from sweep.store.conditions import condition_of, formula
from sweep.store.contents import axis_label
from sweep.store.location import PathLike
from sweep.studies.control import by_the_adjoint, controlled
from sweep.studies.policy import Policy, Requirement, still_rising
from sweep.studies.results import at_one_point

_TIGHTENING = 100  # of the tolerance, for the last check, so that its error cannot hide a missed limit
_TYPICAL = 64  # points at which the method is chosen
_ANALYSES = "R0", "endemic_", "invasion_", "sensitivity_"
_NOT_CONVERGED = (
    "the search has not converged, so a better policy may exist: the slopes at this one do not show that it is the "
    "best nearby. Try another --seed, or free fewer parameters."
)


def optimize(
    scenario: ScenarioLike,
    free: FreeLike = (),
    minimize: str | Sequence[str] = (),
    require: str | Sequence[str] = (),
    probability: float | None = None,
    *,
    control: FreeLike = (),
    save: PathLike | None = None,
    overwrite: bool = False,
    set: Mapping[str, Any] | None = None,
    end: float | None = None,
    seed: int = 0,
    workers: int | None = None,
) -> Policy:
    """The values of the `free` parameters that make an expression least while conditions hold.

    Both may use parameters, R0 and summaries. With `[sample]` or `[random]`, the conditions must hold together in the
    share `probability` of the draws, and the expression is its mean over them. Two expressions give their trade-off.
    The parameters in `control` vary in time within their ranges, and `save` is a .csv file for their courses.
    """
    require_counts(workers=workers)
    texts, conditions = ([each] if isinstance(each, str) else list(each) for each in (minimize, require))
    if not 1 <= len(texts) <= 2:
        raise SweepError("minimize: give one expression, or two for their trade-off.")
    given = prepare(scenario, set, end=end)
    given = given.without_runs("a search with no --probability") if probability is None else given
    if listed(control):
        if probability is not None or len(texts) > 1:
            raise SweepError("control: it takes one --minimize and no --probability. For those, use --free with knots.")
        if save:
            require_writable(Path(save), overwrite, ".csv")
        constant, varied = (_with_swept_ranges(given, listed(each)) for each in (free, control))
        policy = controlled(given, constant, varied, texts[0], conditions, seed)
        if save:
            policy.save(save, overwrite=overwrite)
        return policy
    if save:
        raise SweepError("there are no controls to save. Add --control P=FROM:TO.")
    given = _with_fitted_values(given) if probability is not None else given
    base = at_one_point(given).checked()
    moved = read_free(base, _with_swept_ranges(given, listed(free)), {}, takes_ranges=False)
    draws, notes = _draws(given, moved, probability)
    varying = [*moved.parameters, *draws]
    objectives = [formula(base, "minimize", text, varying) for text in texts]
    requirements = [condition_of(base, "require", text, varying) for text in conditions]
    table = np.reshape(list(draws.values()), (len(draws), -1)) if draws else np.empty((0, 1))
    typical = np.vstack([moved.box.spread(_TYPICAL), table[:, np.arange(_TYPICAL) % table.shape[1]]])
    draft = _with_outputs(given, [*objectives, *requirements], dict(zip(varying, typical, strict=True)))
    if random := draft.checked().random if draft.document.get("random") is not None else None:
        table = _with_runs(table, random.runs)
        notes.append("The policy is the best for these runs. Check it on others, with another seed in [random].")
    if probability and table.shape[1] * (1 - probability) < 5 and probability < 1 and len(table):
        notes.append(f"{table.shape[1]:,} draws say little about a probability of {probability:g}. Use more.")
    tolerance = (
        to_number(draft.table("time").get("tolerance", DEFAULT_TOLERANCE)) if "end" in draft.table("time") else 0
    )
    tighter = (
        draft.amended("time", {"tolerance": max(tolerance / _TIGHTENING, 1e-13), "step": "auto"})
        if tolerance and not random
        else draft
    )
    settings = objectives, requirements, table, probability or 1.0, Threads(workers, "cpu").threads
    with recorded_warnings(silent=True):
        judge = Judge(draft, *settings)
        strict = Judge(tighter, *settings, like=judge)
    # A parameter that only the objective or a requirement uses is not idle.
    idle = [unused_warning(judge.layout.scenario, name) for name in names_in([*objectives, *requirements])]
    notes += [*base.warnings, *warned(x for x in judge.layout.warnings if x not in (*idle, *base.warnings))]
    is_integrated = not names_in(requirements) <= {*varying, "R0"}
    search = Search(judge, strict, moved.box, max(tolerance * is_integrated, 1e-12), seed)
    is_for_gradients = len(moved.names) >= MANY and len(texts) == 1 and not len(table) and not base.lags
    best = by_the_adjoint(given, moved, objectives[0], requirements, seed) if is_for_gradients else None
    if best is not None and strict(best[:, None]).is_feasible[0]:
        found, notes = best[:, None], [*notes, "Searched by an interior-point method with exact gradients."]
    else:
        found = search.best(Goal())[:, None] if len(texts) == 1 else search.trade_off()
    labels = {name: axis_label(judge.engine.scenario, own) for name, own in zip(moved.names, varying, strict=False)}
    return _policy(base, search, found, moved, texts, conditions, labels, notes + moved.notes)


def _with_fitted_values(draft: Draft) -> Draft:
    """With what a fit's draws bring written in, since the search puts a sample of its own in their place."""
    if not carried_fit(draft.table("sample"), draft.folder):
        return draft
    whole = at_one_point(draft).replacing(sample=draft.table("sample")).checked()
    tables = {key: x for key, x in whole.to_dict().items() if key in (*CARRIED, "sample")}
    return dataclasses.replace(draft.replacing(**tables), warnings=whole.warnings)


def _with_swept_ranges(draft: Draft, free: dict[str, Any]) -> dict[str, Any]:
    """A free parameter that the scenario sweeps is searched between the ends of that sweep."""
    swept = {name: entry for name, entry in draft.table("sweep").items() if free.get(canonical(name), 0) is None}
    axes = at_one_point(draft).amended("sweep", swept).checked().grid.values if swept else {}
    return free | {name: (x.min(), x.max()) for name, x in axes.items() if name in free and np.ptp(x)}


def _draws(draft: Draft, free: Free, probability: float | None) -> tuple[dict[str, np.ndarray], list[str]]:
    """The sample's values, and notes on what of the scenario is not used."""
    unused = [f"the sweep of {name}" for name in draft.table("sweep") if canonical(name) not in free.names]
    unused += ["[cases]"] if draft.table("cases") else []
    notes = [f"Not used here: {', '.join(unused)}. Those parameters keep their own values."] if unused else []
    if probability is None:
        diagnostic = (
            "[sample] is not used, and its parameters keep their own values. To use it, add --probability 0.95."
        )
        return {}, notes + warned([diagnostic] if draft.table("sample") else [])
    if not isinstance(probability, int | float) or not 0 < probability <= 1:
        raise SweepError(f"probability: {quote(probability)} must be above 0 and at most 1, as in 0.95.")
    if not draft.table("sample") and draft.document.get("random") is None:
        raise SweepError(f"{draft.source}: a probability needs draws. Add [sample] or [random] to the scenario.")
    values = at_one_point(draft).replacing(sample=draft.table("sample")).checked().grid.values
    for name in (name for name in free.names if name in values or START + name in values):
        raise SweepError(f"free: {name} is in [sample] too. It can be chosen or uncertain, so remove one.")
    return values, notes


def _with_runs(draws: np.ndarray, runs: int) -> np.ndarray:
    """Each draw of a sample gets runs of its own, so that all the columns are independent."""
    repeated = np.repeat(draws, -(-runs // draws.shape[1]), axis=1)
    return np.vstack([repeated, np.arange(repeated.shape[1])])


def _with_outputs(given: Draft, exprs: list[Expr], sample: Mapping[str, np.ndarray]) -> Draft:
    """The scenario that computes just what the expressions use."""
    outputs, is_compared = outputs_for(exprs, list(sample)), "misfit" in names_in(exprs)
    draft = given.replacing(sweep=None, cases=None, sample=dict(sample), outputs=outputs)
    if not (outputs["summaries"] or outputs["long_run"] or is_compared):
        return draft.timeless()
    if "end" not in draft.table("time"):
        raise SweepError(f"{given.source}: summaries need a time span. Add [time] with end = 365, or --end 365.")
    return (draft if is_compared else draft.replacing(observations=None)).amended("time", {"precision": "float64"})


def _policy(
    base: Scenario,
    search: Search,
    found: np.ndarray,
    free: Free,
    texts: list[str],
    conditions: list[str],
    labels: dict[str, str],
    notes: list[str],
) -> Policy:
    strict, best = search.strict, found[:, :1]
    judged, has_draws = strict(found), bool(len(strict.draws))
    if np.isnan(judged.objectives[0, 0]):
        raise SweepError(
            f"{base.source}: every policy tried was flagged, or has no {texts[0]}. Check with `sweep run`."
        )
    checks = [
        Requirement(
            text,
            bool(share >= strict.probability - 1e-9),
            float(share) if has_draws else None,
            *_sides(strict, expr, best),
        )
        for text, expr, share in zip(conditions, strict.requirements, judged.shares[:, 0], strict=False)
    ]
    for name, value in zip(free.names, best[:, 0], strict=True):
        own = base.model.parameters.get(free.knots[name][0]) if name in free.knots else base.parameters.get(name)
        if value in free.bounds[name] and not (own and value in (own.min, own.max)) and len(texts) == 1:
            notes.append(f"{name} is at an end of the range that was searched. A wider one may do better.")
    notes += _still_rising(strict, best)
    if not search.converged:
        notes += warned([_NOT_CONVERGED])
    used = names_in([*strict.objectives, *strict.requirements])
    if any(name.startswith(_ANALYSES) for name in used - strict.engine.scenario.parameters.keys()):
        notes += filter(None, [strict.layout.time_note])
    is_feasible = bool(judged.is_feasible[0])
    curve = {
        "parameters": dict(zip(free.names, found.tolist(), strict=True)),
        "objectives": dict(zip(texts, judged.objectives.tolist(), strict=True)),
    }
    tried = (
        np.hstack([policies for policies, _ in search.seen]),
        np.hstack([each.objectives for _, each in search.seen]),
        np.hstack([each.is_feasible for _, each in search.seen]),
    )
    return Policy(
        title=base.title,
        feasible=is_feasible,
        parameters=dict(zip(free.names, best[:, 0].tolist(), strict=True)),
        objective=float(judged.objectives[0, 0]),
        requirements=checks,
        probability=float(judged.shares[-1, 0]) if has_draws else None,
        minimize=texts,
        trade_off=curve if len(texts) == 2 and is_feasible else None,
        bounds=free.bounds,
        notes=notes,
        converged=search.converged,
        _labels=labels,
        _tried=tried,
    )


def _sides(judge: Judge, condition: Expr, policy: np.ndarray) -> tuple[float | None, float | None]:
    if comparisons(condition) != [condition]:
        return None, None
    sides = sorted(condition.args, key=lambda side: side.names <= judge.engine.scenario.grid.values.keys())
    value, limit = (np.sort(row[0])[(row.shape[1] - 1) // 2] for row in judge.at_each_draw(sides, policy))
    return (float(value) if value < 1e299 else np.inf), float(limit)


def _still_rising(judge: Judge, policy: np.ndarray) -> list[str]:
    """A policy can seem to hold a peak down by only putting it off beyond the end."""
    scenario = judge.engine.scenario
    peaks = [quantity for kind, quantity in scenario.outputs.summaries.values() if kind == "peak"]
    notes = []
    for name in peaks:
        if share := np.mean(judge.at_each_draw([symbol(RISING + name)], policy) == 1):
            among = f" in {share:.0%} of the draws" if len(judge.draws) > 0 else ""
            notes.append(still_rising(name, among))
    return notes
