"""`sweep.fit`: the best fit to data and, if asked for, draws from the posterior."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.errors import SweepError, quote, recorded_warnings, warned
from scenarios.language.names import base_of, canonical
from scenarios.model import calendar
from scenarios.scenario import Draft, Scenario, ScenarioLike
from scenarios.scenario.fit_record import CARRIED, FitRecord, Reporting, held_in
from scenarios.scenario.observations import Observations
from scenarios.tables.sources import source_of
from sweep.engine.progress import is_watched, working_on
from sweep.engine.run import prepare, require_counts
from sweep.engine.threads import Threads
from sweep.files import require_writable
from sweep.inference import diagnostics
from sweep.inference.batches import Predictor
from sweep.inference.forecast import Forecaster
from sweep.inference.free import NOTHING, Free, FreeLike, listed, read_free, smoothed
from sweep.inference.horizon import last_time, split
from sweep.inference.optimum import best_fit
from sweep.inference.profiles import held_least_squares
from sweep.inference.recorder import GRADIENT_TOLERANCE
from sweep.inference.uncertainty import ASSUMPTIONS, assuming, half_widths
from sweep.integration import misfit
from sweep.store.location import PathLike
from sweep.studies.drawing import Drawing
from sweep.studies.fit_petab import fit_petab, is_petab
from sweep.studies.fit_reproduction import r0_at, rt_over_time
from sweep.studies.fit_stages import NO_DRAWS, NO_PROFILES, Asked, unless_interrupted
from sweep.studies.fit_streams import of_the_data, of_the_inputs
from sweep.studies.fitted import Drawn, Fit, unsearched
from sweep.studies.forecasts import Forecast, forecast_entry, scores_of, with_dates
from sweep.studies.results import at_one_point, left_out
from sweep.studies.saved_draws import require_savable

_WHOLE_TABLE = 1e12  # an end that no table reaches, so that all its rows are read
_DRAWS_FOR_A_FORECAST = 2000
_MOST_DRAWS = 1_000_000  # far more than any interval needs. Past it, a quick refusal.


def fit(
    scenario: ScenarioLike,
    data: Any = None,
    free: FreeLike = (),
    observe: Mapping[str, str] | None = None,
    loss: str | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    end: float | None = None,
    seed: int = 0,
    smooth: FreeLike = (),
    evaluate: bool = False,
    profile: bool = False,
    draws: int | None = None,
    steps: int = 4096,
    save: PathLike | None = None,
    forecast: float | None = None,
    hold_out: float | None = None,
    save_forecast: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool | None = None,
    **table_options: Any,
) -> Fit:
    """Fit the `free` parameters to data: the scenario's own `[observations]`, or `data`, a path, DataFrame or Dataset.

    `free` is a list of names, or maps each to a range or a distribution (or None for its bounds). A compartment stands
    for its starting value, and an input for its knots. Those in `smooth` follow a random walk. `observe` maps model
    quantities to columns. With `profile`, the intervals are those of the profile likelihood. With `draws`, the
    posterior is sampled by chains of at most `steps`. `save` is a .csv file for the draws, or a .nc or .zarr for the
    chains. `table_options` are the other keys of `[observations]`, such as `start`, `where` and `time`.

    `forecast` is a span of time after the data, for which the draws give quantiles of what will be reported. `hold_out`
    is one at their end that is not fitted, but forecast and scored. `save_forecast` is a .csv file for the quantiles.

    `scenario` may also be the .yaml file of a PEtab problem, which states all the rest. With `evaluate` there is no
    search, and the result has the likelihood at the values as they stand.
    """
    spans = _checked_spans(forecast, hold_out, save_forecast, overwrite)
    draws = _DRAWS_FOR_A_FORECAST if draws is None and any(spans) else draws
    _check_sampling(draws, steps, save, overwrite, workers)
    if evaluate and (draws or profile or listed(smooth)):
        raise SweepError(
            "--evaluate makes no search, so it takes no --draws, --forecast, --profile or --smooth. Remove one."
        )
    is_shown = is_watched() if progress is None else progress
    asked = Asked(seed, profile, draws, steps, Threads(workers, "cpu").threads, is_shown, *spans)
    if is_petab(scenario):
        others: dict[str, Any] = {"data": data is not None, "end": end is not None, "free": listed(free)}
        others |= {"smooth": listed(smooth), "observe": observe, "loss": loss, **table_options}
        for key in filter(others.get, others):
            raise SweepError(f"{scenario}: a PEtab problem states its own data and parameters, so it takes no {key}.")
        if any(spans):
            raise SweepError(f"{scenario}: a PEtab problem has no forecast. Use a scenario with [observations].")
        result = fit_petab(Path(str(scenario)), set or {}, None if evaluate else asked)
    else:
        given = prepare(scenario, set, end=end).without_runs("a fit")
        base = _with_data(given, data, {"observe": observe, "loss": loss, **table_options})
        result = _evaluated(base, free) if evaluate else _fitted(given, base, free, smooth, asked)
    if save and result.posterior:
        result.save(save, overwrite=overwrite)
    if save_forecast and result.forecast:
        result.save_forecast(save_forecast, overwrite=overwrite)
    return result


def _fitted(given: Draft, base: Scenario, free: FreeLike, smooth: FreeLike, asked: Asked) -> Fit:
    moved = smoothed(read_free(base, free, given.table("sample"), takes_ranges=bool(asked.draws)), smooth)
    forecaster = None
    if asked.forecast or asked.hold_out:
        base, horizon = split(base, asked.hold_out, asked.forecast)
        forecaster = Forecaster(base, moved, horizon)
    observations, names = base.observations, moved.names
    assert observations
    _require_enough_data(base, moved)
    said = [*base.warnings, *warned(observations.diagnostics)]
    with working_on("Searching for the best fit", asked.is_shown):
        optimum = best_fit(base, moved, asked.seed, asked.workers)
    drawn, late_diagnostics, notes = None, list[str](), [*base.notes, *moved.notes]
    is_cut = bool(optimum.ends and optimum.ends.was_interrupted)
    if asked.draws and not is_cut:
        asked.announce(dict(zip(names, optimum.point, strict=True)), optimum.loss, optimum.ends is not None)
        drawing = Drawing(base, moved, optimum, asked.workers)
        drawn = unless_interrupted(partial(drawing.run, asked.draws, asked.steps, asked.seed, asked.is_shown))
        optimum, late_diagnostics = drawing.optimum, drawing.diagnostics if drawn else [NO_DRAWS]
        notes, is_cut = notes + drawing.notes, not drawn or drawn.was_interrupted
    columns = np.array([drawn.values[name] for name in names]) if drawn else None
    if drawn and columns is not None and (radius := r0_at(base, moved, columns)[0]) is not None:
        drawn.values["R0_ngm" if "R0" in drawn.values else "R0"] = radius
    halves, found = half_widths(optimum.jacobian, optimum.allowed_rise, names)
    found += [*diagnostics.of_the_optimum(optimum, names, observations), *late_diagnostics]
    found += diagnostics.of_the_draws(moved, drawn.values, found) if drawn else ()
    if optimum.residuals[1:] @ optimum.residuals[:-1] > 0.5 * (optimum.residuals @ optimum.residuals) > 0:
        notes.append("Successive residuals are strongly alike, so the true intervals are wider than these.")
    unit_ends, is_profiled = np.clip(np.column_stack([optimum.unit - halves, optimum.unit + halves]), 0, 1), False
    if asked.profile and not is_cut:
        best = float(np.sum(optimum.residuals_at(optimum.unit[:, None]) ** 2))
        held_fit = partial(held_least_squares, optimum)
        profiles = asked.profiles(held_fit, optimum.unit, best, optimum.allowed_rise, halves, names)
        is_profiled, is_cut = bool(profiles), not profiles
        unit_ends, of_the_profiles = profiles or (unit_ends, [NO_PROFILES])
        found += of_the_profiles
    ends = optimum.box.values(unit_ends).tolist()
    intervals = {name: (low, high) for name, (low, high) in zip(names, ends, strict=True)}
    searched = moved.box_of_scores.reaching(optimum.point).ends
    radius, r0_notes, r0_diagnostics = r0_at(base, moved, optimum.point[:, None])
    found, notes = found + r0_diagnostics, [*notes, *diagnostics.of_the_priors(optimum, names), *r0_notes]
    effective, rt_notes = rt_over_time(base, moved, optimum.point, columns)
    ahead, scores = None, None
    if forecaster and drawn:
        ahead, of_the_forecast = _forecast(forecaster, drawn, asked)
        scores = scores_of(ahead, observations, forecaster.horizon.start)
        found += forecaster.guesses([name for name, x in zip(names, optimum.jacobian.T, strict=True) if not x.any()])
        found, notes = found + of_the_forecast, [*notes, *forecaster.assumptions()]
    unused = {
        name: entry for name, entry in given.table("sample").items() if name not in names and isinstance(entry, Mapping)
    }
    parameters = dict(zip(names, optimum.point.tolist(), strict=True))
    return Fit(
        title=base.title,
        parameters=parameters,
        intervals=intervals,
        loss=optimum.loss,
        loss_name=observations.loss,
        bounds=moved.bounds | {names[row]: tuple(searched[row].tolist()) for row in optimum.box.priors},
        assumptions=assuming(is_profiled, ASSUMPTIONS[observations.loss]),
        warnings=[*said, *warned(found)],
        notes=[*notes, *rt_notes, *left_out(given.replacing(sample=unused), names)],
        R0=None if radius is None else float(radius[0]),
        dispersion=_by_name(observations, optimum.dispersion),
        posterior=drawn.summary if drawn else None,
        priors=drawn.priors if drawn else None,
        convergence=drawn.convergence if drawn else None,
        log_likelihood=misfit.log_likelihood(observations, optimum.fitted, optimum.dispersion),
        search=optimum.ends.record if optimum.ends else {"method": "evolution"},
        smoothing={x.name: step for x, step in zip(moved.walks, optimum.walk_steps.tolist(), strict=True)} or None,
        interrupted=is_cut,
        Rt=effective and with_dates(effective, observations.origin, base.model.time_unit),
        forecast=ahead,
        scores=scores,
        _drawn=drawn,
        _record=_record(base, moved, drawn) if drawn else None,
        _starts=moved.starts,
        _streams=[
            *of_the_data(observations, optimum.fitted, drawn, ahead),
            *of_the_inputs(base, moved, parameters, intervals, drawn),
        ],
        _time_unit=base.model.time_unit,
        _origin=observations.origin,
    )


def _forecast(forecaster: Forecaster, drawn: Drawn, asked: Asked) -> tuple[Forecast, list[str]]:
    base, horizon, data = forecaster.base, forecaster.horizon, forecaster.base.observations
    assert data
    quantiles, found = forecaster(drawn.values, drawn.noise, asked.seed, asked.workers)
    found += [
        f"normal errors take the forecast of {name} below 0, where its data never are. For counts, use --loss negbin."
        for name, rows in quantiles.items()
        if rows[1].min() < 0 <= np.nanmin(data.values[name])
    ]
    entries = {name: forecast_entry(horizon.times, rows, horizon.held_out[name]) for name, rows in quantiles.items()}
    return {name: with_dates(x, data.origin, base.model.time_unit) for name, x in entries.items()}, found


def _record(base: Scenario, free: Free, drawn: Drawn) -> FitRecord:
    assert base.observations
    with recorded_warnings(silent=True):  # those of reading it have been given
        fitted = free.over(Draft.of(base), np.array([drawn.values[name][:1] for name in free.names])).checked()
    document, end, origin = Draft.of(fitted), last_time(base.observations), base.observations.origin
    tables = {key: document.table(key) for key in CARRIED}
    with_knots = set(map(base_of, free.knots))
    tables["inputs"] = {key: x for key, x in tables["inputs"].items() if base_of(canonical(key)) in with_knots}
    smoothed_inputs = sorted(with_knots.intersection(base_of(walk.name) for walk in free.walks))
    return FitRecord(
        converged=drawn.convergence["converged"],
        tables=tables,
        held=held_in(vars(fitted), end, origin),
        reporting=Reporting(end=end, noise=dict(drawn.noise), smoothed=smoothed_inputs),
        key=(free.parameters[0], drawn.values[free.names[0]].tolist()),
    )


def _require_enough_data(base: Scenario, free: Free) -> None:
    assert base.observations
    unknowns = len(free.names) - sum(len(walk.rows) - 2 for walk in free.walks)  # a walk has a level and a step
    if sum(np.isfinite(column).sum() for column in base.observations.values.values()) <= unknowns:
        fix = " Use fewer knots, or --smooth." if free.knots else ""
        raise SweepError(f"{base.source}: there are too few observations for {len(free.names)} free parameters.{fix}")


def _evaluated(base: Scenario, free: FreeLike) -> Fit:
    """At the scenario's own values."""
    moved = read_free(base, free, {}, takes_ranges=False) if listed(free) else NOTHING
    observations, point = base.observations, np.reshape(moved.values, (-1, 1))
    assert observations
    predicted = Predictor(base, moved, point, GRADIENT_TOLERANCE)(point)
    dispersion = misfit.dispersions(observations, predicted)[:, 0] if observations.loss == "negbin" else None
    if np.isnan(loss := float(misfit.loss(observations, predicted)[0])):
        raise SweepError(f"{base.source}: the scenario is flagged at its own values. See why with `sweep run`.")
    return unsearched(
        base.title,
        dict(zip(moved.names, moved.values, strict=True)),
        loss=loss,
        loss_name=observations.loss,
        warnings=[*base.warnings, *warned(observations.diagnostics)],
        notes=list(base.notes),
        dispersion=_by_name(observations, dispersion),
        log_likelihood=misfit.log_likelihood(observations, predicted, dispersion),
        _streams=of_the_data(observations, predicted, None),
        _time_unit=base.model.time_unit,
        _origin=observations.origin,
    )


def _by_name(observations: Observations, values: np.ndarray | None) -> dict[str, float] | None:
    return None if values is None else dict(zip(observations.values, values.tolist(), strict=True))


def _checked_spans(forecast: Any, hold_out: Any, save: PathLike | None, overwrite: bool) -> tuple[float, float]:
    for key, span in {"forecast": forecast, "hold-out": hold_out}.items():
        if span is not None and (
            isinstance(span, bool) or not isinstance(span, Real) or not 0 < float(span) < math.inf
        ):
            raise SweepError(f"{key}: {quote(span)} must be a span of time above 0, as in --{key} 28.")
    if save and not (forecast or hold_out):
        raise SweepError("there is no forecast to save. Add --forecast 28.")
    if save:
        require_writable(Path(save), overwrite, ".csv")
    return float(forecast or 0), float(hold_out or 0)


def _check_sampling(draws: int | None, steps: int, save: PathLike | None, overwrite: bool, workers: int | None) -> None:
    require_counts(draws=draws, steps=steps, workers=workers)
    if (draws or 0) > _MOST_DRAWS or steps < 4:
        raise SweepError(f"draws may be at most {_MOST_DRAWS:,}, and steps must be at least 4.")
    if save and not draws:
        raise SweepError("there are no draws to save. Add --draws 2000.")
    if save:
        require_savable(Path(save), overwrite)  # now, rather than after the sampling


def _with_data(draft: Draft, data: Any, options: Mapping[str, Any]) -> Scenario:
    table = draft.table("observations")
    if data is not None:
        # What decided how to read the scenario's own file says nothing about another.
        table = {key: table[key] for key in ("observe", "loss", "dispersion", "start") if key in table}
        source = source_of(data, Path())
        table["file"] = source.absolute() if isinstance(source, Path) else source
    if options.get("loss") not in (None, "negbin"):
        table.pop("dispersion", None)
    table |= {key: value for key, value in options.items() if value}
    if not table or ("file" in table and "observe" not in table):
        raise SweepError(f"{draft.source}: say what to fit to: a data file, and --observe NAME=COLUMN.")
    time = {"end": _WHOLE_TABLE} | draft.table("time")
    if options.get("start") and "start" not in time and calendar.as_date(options["start"]):
        time["start"] = options["start"]  # which dated inputs and changes then share
    outputs: dict[str, Any] = {"trajectories": [], "summaries": []}
    return at_one_point(draft).replacing(time=time, observations=table, outputs=outputs).checked()
