"""`sweep.fit`: the best fit to data and, if asked for, draws from the posterior."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.errors import SweepError, recorded_warnings, warned
from scenarios.model import calendar
from scenarios.scenario import Draft, Scenario, ScenarioLike
from scenarios.tables.sources import source_of
from sweep.analysis.structure.caveats import omissions
from sweep.engine.block import Engine
from sweep.engine.progress import is_watched, progress_bar, working_on
from sweep.engine.run import prepare, require_counts
from sweep.engine.threads import Threads
from sweep.inference import diagnostics
from sweep.inference.batches import Predictor
from sweep.inference.free import Free, FreeLike, read_free
from sweep.inference.optimum import Optimum, best_fit, costs_of, refined
from sweep.inference.posterior import DISPERSION_PRIOR, Posterior
from sweep.inference.profiles import profile_intervals
from sweep.inference.sampler import GOOD_R_HAT, sample
from sweep.inference.uncertainty import ASSUMPTIONS, allowed_rise, half_widths
from sweep.store.location import PathLike
from sweep.studies.fitted import BANDS, Drawn, Fit
from sweep.studies.results import at_one_point, left_out
from sweep.studies.saved_draws import require_savable

_WHOLE_TABLE = 1e12  # an end that no table reaches, so that all its rows are read
_MOST_DRAWS = 1_000_000  # far more than any interval needs. Past it, a quick refusal.
_REPLICAS = 2000  # draws for the predictive bands, which leaves 50 beyond each edge
# The chains run on unchecked solutions, and again on checked ones unless that moves no log density by this much.
_HARMLESS, _CHECKED = 0.01, 512
_WALD = "The intervals assume that the model is right and near linear across them"
_PROFILED = "The intervals are of the profile likelihood. They assume that the model is right"
_GUIDED_REACH = 4  # half-widths of the best fit's intervals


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
    profile: bool = False,
    draws: int | None = None,
    steps: int = 4096,
    save: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool | None = None,
    **table_options: Any,
) -> Fit:
    """Fit the `free` parameters to data: the scenario's own `[observations]`, or `data`, a path, DataFrame or Dataset.

    `free` is a list of names, or maps each to a range or a distribution (or None for its bounds). A compartment stands
    for its starting value. `observe` maps model quantities to columns. With `profile`, the intervals are those of the
    profile likelihood. With `draws`, the posterior is sampled by chains of at most `steps`. `save` is a .csv file for
    the draws, or a .nc or .zarr for the chains. `table_options` are the other keys of `[observations]`, such as
    `start`, `where` and `time`.
    """
    _check_sampling(draws, steps, save, overwrite, workers)
    given = prepare(scenario, set, end=end)
    base = _with_data(given, data, {"observe": observe, "loss": loss, **table_options})
    moved = read_free(base, free, given.table("sample"), takes_ranges=bool(draws))
    observations, names = base.observations, moved.names
    assert observations
    if sum(np.isfinite(column).sum() for column in observations.values.values()) <= len(names):
        raise SweepError(f"{base.source}: there are too few observations for {len(names)} free parameters.")
    said, threads = [*base.warnings, *warned(observations.diagnostics)], Threads(workers, "cpu").threads
    optimum, drawn, late_diagnostics = best_fit(base, moved, seed, threads), None, list[str]()
    notes, is_shown = [*base.notes, *moved.notes], is_watched() if progress is None else progress
    if draws:
        drawing = _Drawing(base, moved, optimum, threads)
        drawn = drawing.run(draws, steps, seed, is_shown)
        optimum, late_diagnostics = drawing.optimum, drawing.diagnostics
        notes += drawing.notes
    halves, found = half_widths(optimum.jacobian, optimum.residuals, observations.loss, names)
    found += [*diagnostics.of_the_optimum(optimum, names, observations), *late_diagnostics]
    found += diagnostics.of_the_draws(moved, drawn.values, found) if drawn else ()
    if optimum.residuals[1:] @ optimum.residuals[:-1] > 0.5 * (optimum.residuals @ optimum.residuals) > 0:
        notes.append("Successive residuals are strongly alike, so the true intervals are wider than these.")
    unit_ends = np.clip(np.column_stack([optimum.unit - halves, optimum.unit + halves]), 0, 1)
    if profile:
        allowed = allowed_rise(optimum.residuals, observations.loss, len(names))
        with working_on("Following the profiles", is_shown):
            unit_ends, of_the_profiles = profile_intervals(optimum, allowed, halves, names)
        found += of_the_profiles
    ends = optimum.box.values(unit_ends)
    searched = moved.box_of_scores.reaching(optimum.point).values(np.tile([0.0, 1.0], (len(names), 1)))
    radius, r0_notes, r0_diagnostics = _r0(base, moved, optimum.point[:, None])
    found, notes = found + r0_diagnostics, [*notes, *diagnostics.of_the_priors(optimum, names), *r0_notes]
    unused = {
        name: entry for name, entry in given.table("sample").items() if name not in names and isinstance(entry, Mapping)
    }
    result = Fit(
        title=base.title,
        parameters=dict(zip(names, optimum.point.tolist(), strict=True)),
        intervals={name: (low, high) for name, (low, high) in zip(names, ends.tolist(), strict=True)},
        loss=optimum.loss,
        loss_name=observations.loss,
        bounds=moved.bounds | {names[row]: tuple(searched[row].tolist()) for row in optimum.box.priors},
        assumptions=f"{_PROFILED if profile else _WALD}, and that {ASSUMPTIONS[observations.loss]}.",
        warnings=[*said, *warned(found)],
        notes=[*notes, *left_out(given.replacing(sample=unused), names)],
        R0=None if radius is None else float(radius[0]),
        dispersion=None
        if optimum.dispersion is None
        else dict(zip(observations.values, optimum.dispersion.tolist(), strict=True)),
        posterior=drawn.summary if drawn else None,
        priors=drawn.priors if drawn else None,
        convergence=drawn.convergence if drawn else None,
        _drawn=drawn,
        _starts=moved.starts,
        _observations=observations,
        _fitted={name: rows[0] for name, rows in optimum.fitted.items()},
        _time_unit=base.model.time_unit,
    )
    if save:
        result.save(save, overwrite=overwrite)
    return result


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


def _r0(base: Scenario, free: Free, columns: np.ndarray) -> tuple[np.ndarray | None, list[str], list[str]]:
    """R0 at some points, with the notes and the warnings that go with it. None unless it holds at all of them."""
    if not base.model.new_infections:
        return None, [], []
    try:
        with recorded_warnings(silent=True):  # those of reading it have been given
            engine = Engine(free.over(Draft.of(base).timeless().replacing(outputs=None), columns).checked())
        found = engine.reproduction.check()
        radius = engine.reproduction(columns)
    except SweepError as error:
        return None, [f"No R0 is given. {error}"], []
    if np.isnan(radius).any() or engine.reproduction.misleads(columns, radius).any():
        return None, ["No R0 is given, since it is undefined or misleading here. `sweep analyze` says why."], []
    return (
        radius,
        list(filter(None, [engine.time_note])),
        found + ([] if engine.sparse else omissions(engine.space.dynamics)),
    )


class _Drawing:
    """Sampling, with what is learnt on the way: diagnostics, notes, and perhaps a better optimum."""

    def __init__(self, base: Scenario, free: Free, optimum: Optimum, workers: int) -> None:
        assert base.time and base.observations
        self.base, self.free, self.optimum, self.observations = base, free, optimum, base.observations
        halves, _ = half_widths(optimum.jacobian, optimum.residuals, base.observations.loss, free.names)
        self.reach = np.clip(_GUIDED_REACH * halves, 1e-9, 1)
        predictor = Predictor(base, free, optimum.box.spread(), base.time.tolerance, workers)
        self.posterior, self.quick = (Posterior(each, free, optimum.box) for each in (predictor, predictor.trusting()))
        self.diagnostics, self.notes = list(diagnostics.of_the_noise(optimum, base.observations)), list[str]()

    @property
    def _names(self) -> list[str]:
        fitted = list(self.observations.values) if len(self.posterior.box.low) > len(self.free.names) else []
        is_plain = len(fitted) == 1 and "dispersion" not in self.free.names
        return [*self.free.names, *(["dispersion"] if is_plain else (f"dispersion of {name}" for name in fitted))]

    def run(self, count: int, steps: int, seed: int, is_shown: bool) -> Drawn:
        posterior, names = self.posterior, self._names
        extra = len(names) - len(self.free.names)
        best = np.hstack([self.optimum.point, self.optimum.dispersion if extra else []])  # type: ignore[list-item]
        peak = np.clip(posterior.box.unit_of(best), 1e-12, 1 - 1e-12)
        with progress_bar(count, 0, is_shown, "draws") as advance:
            creep = _Creep(count, advance)
            for density in (self.quick, posterior):
                sampled = sample(
                    density,
                    peak,
                    np.append(self.reach, np.ones(extra)),
                    count,
                    steps,
                    seed,
                    creep,
                    posterior.box.values,
                )
                checked = sampled.draws[:_CHECKED]
                if np.abs(density(checked) - posterior(checked)).max() <= _HARMLESS:
                    break
            advance(count - creep.shown)
        columns = posterior.box.values(sampled.draws.T)
        own = posterior.split(columns)[0]
        self.diagnostics += [
            *diagnostics.of_the_mixing(sampled, names),
            *diagnostics.of_the_reach(sampled, posterior.box, names),
        ]
        self._judge(own[:, :_REPLICAS], sampled.was_guided)
        values = dict(zip(names, columns, strict=True))
        if (radius := _r0(self.base, self.free, own)[0]) is not None:
            values["R0_ngm" if "R0" in values else "R0"] = radius
        replicas = posterior.replicas(columns[:, np.arange(_REPLICAS) % count], np.random.default_rng(seed))
        convergence = {
            "converged": bool(sampled.r_hat.max() <= GOOD_R_HAT),
            "r_hat": dict(zip(names, sampled.r_hat.tolist(), strict=True)),
            "ess": dict(zip(names, sampled.effective_size.tolist(), strict=True)),
            "ess_tail": dict(zip(names, sampled.tail_size.tolist(), strict=True)),
            "draws": count,
            "walkers": sampled.chains.shape[1],
            "steps": sampled.steps,
        }
        priors = dict.fromkeys(names, DISPERSION_PRIOR) | {name: str(each) for name, each in self.free.priors.items()}
        bands = {name: np.quantile(rows, BANDS, axis=0) for name, rows in replicas.items()}
        chains = dict(zip(names, sampled.chains.T, strict=True))
        return Drawn(values, priors, convergence, bands, chains, sampled.log_density.T)

    def _judge(self, columns: np.ndarray, was_guided: bool) -> None:
        best, *costs = costs_of(self.posterior.predictor, self.free, np.column_stack([self.optimum.point, columns]))
        if min(costs) < best * (1 - 1e-4):  # the search had stopped at a lesser peak
            self.optimum = refined(self.base, self.free, columns[:, np.argmin(costs)])
        if was_guided:
            self.notes.append(
                "The chains were started at the best fit, so any other mode may be missing from the draws."
            )
        if (share := self.quick.flagged / self.quick.tried) > 0.01:
            self.notes.append(f"{share:.0%} of the scenarios tried were flagged, and count as impossible.")


class _Creep:
    """How long chains take to mix is not known beforehand, so the bar slows down as it nears its end."""

    def __init__(self, total: int, advance: Callable[[int], None]) -> None:
        self.total, self.advance, self.work, self.shown = total, advance, 0.0, 0

    def __call__(self, share: float) -> None:
        self.work += share
        reached = min(int(self.total * 2 / math.pi * math.atan(3 * self.work)), self.total - 1)
        self.advance(reached - self.shown)
        self.shown = reached
