"""The result of a fit: as text, figures and draws."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.names import display
from scenarios.scenario.fit_record import MARK, FitRecord, Noise, beside
from sweep.files import replacing
from sweep.store.location import PathLike
from sweep.studies.forecasts import Forecast, forecast_sections, rows_by_time, spans, write_forecast
from sweep.studies.results import Result, Section, rounded
from sweep.studies.saved_draws import keeps_chains, require_savable, save_chains

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

BANDS = 0.025, 0.25, 0.5, 0.75, 0.975  # the median, and the central 50% and 95%
_SEARCHES = {
    "evolution": "Searched by differential evolution, as the parameters are few.",
    "trust region": "Searched by trust regions with exact gradients: {reached_best} of {starts} starts reached this.",
}
_SAMPLERS = {
    "ensemble": "Drawn by an ensemble of walkers, as the parameters are few.",
    "hamiltonian": "Drawn by Hamiltonian Monte Carlo with exact gradients. Paths that diverged: {divergences:,}.",
}
_MOST_IN_A_TITLE = 6  # parameters
_CHECKS = {"r_hat": ".3f", "ess": ",.0f", "ess_tail": ",.0f"}


@dataclass(frozen=True)
class Stream:
    """A series of data, or of an input's knots, with the fit to it."""

    label: str
    times: np.ndarray
    data: np.ndarray | None
    fitted: np.ndarray
    bands: np.ndarray | None = None  # a row for each of BANDS, with NaN for those that are not known
    is_stepped: bool = False
    ahead: Stream | None = None  # its forecast, with the median as the fit


@dataclass(frozen=True)
class Drawn:
    values: dict[str, np.ndarray]  # the free parameters, then what goes with them: dispersions, steps and R0
    priors: dict[str, str]
    convergence: dict[str, Any]
    bands: list[np.ndarray]  # for each stream of data
    chains: dict[str, np.ndarray]  # by chain and step
    log_density: np.ndarray
    was_interrupted: bool
    noise: Mapping[str, Noise] = dataclasses.field(default_factory=dict)  # by observed name

    @property
    def summary(self) -> dict[str, dict[str, float]]:
        quantiles = {name: np.quantile(row, [0.5, 0.025, 0.975]).tolist() for name, row in self.values.items()}
        return {name: dict(zip(("median", "low", "high"), each, strict=True)) for name, each in quantiles.items()}


@dataclass(frozen=True, repr=False)
class Fit(Result):
    title: str
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    loss: float
    loss_name: str
    bounds: dict[str, tuple[float, float]]
    assumptions: str
    warnings: list[str]
    notes: list[str]
    R0: float | None  # at the best fit
    dispersion: dict[str, float] | None  # by observed name
    posterior: dict[str, dict[str, float]] | None
    priors: dict[str, str] | None
    convergence: dict[str, Any] | None
    log_likelihood: float
    search: dict[str, Any] | None  # its method and, for one from many starts, how many reached the best
    smoothing: dict[str, float] | None = None  # the step of each random walk
    chi2: float | None = None  # of a PEtab problem
    interrupted: bool = False
    Rt: dict[str, Any] | None = None  # over time, where inputs or changes move it
    forecast: Forecast | None = None
    scores: dict[str, Any] | None = None  # of the forecast of rows that were held out
    _drawn: Drawn | None = None
    _record: FitRecord | None = None  # of what was held fixed
    _starts: frozenset[str] = frozenset()
    _streams: Sequence[Stream] = ()
    _time_unit: str = ""
    _origin: datetime | None = None

    def sections(self) -> list[Section]:
        rows = [
            (name, f"{value:.7g}", *("{:.5g} to {:.5g}".format(*ends[name]) for ends in (self.intervals, self.bounds)))
            for name, value in self.parameters.items()
        ]
        header: tuple[str, ...] = "Parameter", "Best fit", "95% interval", "Searched"
        if self.search is None:
            rows, header = [row[:2] for row in rows], ("Parameter", "Value")
        facts = [f"Loss ({self.loss_name}): {self.loss:.7g}", f"Log likelihood: {self.log_likelihood:.8g}"]
        facts += [f"Step of the random walk of {x}: {step:.3g}" for x, step in (self.smoothing or {}).items()]
        facts += [f"Dispersion of {name}: {value:.4g}" for name, value in (self.dispersion or {}).items()]
        facts += [f"R0 at the best fit: {self.R0:.6g}"] if self.R0 is not None else []
        facts += [_SEARCHES[self.search["method"]].format_map(self.search), self.assumptions] if self.search else []
        return [
            Section("", rows, header),
            Section("", facts),
            *self._posterior_sections(),
            *self._rt_sections(),
            *forecast_sections(self.forecast, self.scores),
            Section("Notes", [*self.warnings, *self.notes]),
        ]

    def _posterior_sections(self) -> list[Section]:
        if not (self.posterior and self.convergence and self.priors):
            return []
        mixing, rows = self.convergence, []
        for name, found in self.posterior.items():
            checks = (format(mixing[key][name], form) if name in mixing[key] else "" for key, form in _CHECKS.items())
            interval = f"{found['low']:.5g} to {found['high']:.5g}"
            rows.append((name, f"{found['median']:.5g}", interval, *checks, self.priors.get(name, "")))
        verdict = "converged" if mixing["converged"] else "NOT converged"
        heading = "Posterior: {draws:,} draws from {walkers:,} chains of {steps:,} steps, ".format_map(mixing) + verdict
        header = "", "Median", "95% interval", "R-hat", "Bulk size", "Tail size", "Prior"
        return [Section(heading, rows, header), Section("", [_SAMPLERS[mixing["sampler"]].format_map(mixing)])]

    def _rt_sections(self) -> list[Section]:
        if not (found := self.Rt):
            return []
        columns = {"Best fit": list(map(rounded, found["best"]))}
        if "median" in found:
            columns |= {
                "Median": list(map(rounded, found["median"])),
                "95% interval": spans(found["low"], found["high"]),
            }
        header = "Date" if "dates" in found else "Time", *columns
        return [Section("Effective reproduction number", rows_by_time(found, list(columns.values())), header)]

    def _require_drawn(self) -> Drawn:
        if self._drawn is None:
            raise SweepError("this fit has no draws. Ask for them with --draws N, or in Python draws=N.")
        return self._drawn

    @property
    def draws(self) -> pd.DataFrame:
        """A column for each free parameter. It can be a scenario's `sample`, and brings the fit's fixed values."""
        import pandas as pd

        table = pd.DataFrame({name: self._require_drawn().values[name] for name in self.parameters})
        table.attrs[MARK] = self._whole_record.model_dump_json()
        return table

    @property
    def _whole_record(self) -> FitRecord:
        drawn, first = self._require_drawn(), next(iter(self.parameters))
        converged = drawn.convergence["converged"]
        return self._record or FitRecord(converged=converged, key=(first, drawn.values[first].tolist()))

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write the draws as a CSV file, for `[sample] file`, with the rest of the fit in a .fit.json beside it.

        A .nc or .zarr gets the whole chains, for ArviZ.
        """
        path, drawn, record = Path(path), self._require_drawn(), self._whole_record
        require_savable(path, overwrite)
        if keeps_chains(path):
            attrs = {"title": self.title, "converged": int(drawn.convergence["converged"])}
            attrs |= {"warnings": json.dumps(self.warnings, ensure_ascii=False)} if self.warnings else {}
            attrs |= {"fixed": record.held.model_dump_json()} if self._record else {}
            save_chains(path, overwrite, drawn.chains, drawn.log_density, attrs)
            return path
        with replacing(path, overwrite, ".csv") as table, replacing(beside(path), overwrite=True) as other:
            self.draws.to_csv(table, index=False)
            other.write_text(record.model_dump_json(), encoding="utf-8")
        return path

    def save_forecast(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write a CSV file with the columns name, time, date, quantile and value."""
        if not self.forecast:
            raise SweepError("this fit has no forecast. Ask for one with --forecast 28, or in Python forecast=28.")
        with replacing(Path(path), overwrite, ".csv") as partial:
            write_forecast(self.forecast, partial)
        return Path(path)

    def _label(self, name: str) -> str:
        return f"{display(name)} at t = 0" if name in self._starts else display(name)

    def plot(self, out: PathLike | None = None, **look: Any) -> Figure:
        """The fit against the data, with the bands where the draws expect 50% and 95% of them, and any forecast."""
        from sweep.plots import fits, style

        values = {name: float(f"{value:.4g}") for name, value in self.parameters.items()}
        best = ", ".join(f"{self._label(name)} = {style.short(value)}" for name, value in values.items())
        title = f"{self.title}\n{best}" if len(values) <= _MOST_IN_A_TITLE else self.title
        return style.save(
            fits.against_data(self._streams, title, self._origin, self._time_unit, style.Look(**look)), out
        )

    def plot_pairs(self, out: PathLike | None = None) -> Figure:
        """Each parameter's draws, alone and against each other's."""
        from sweep.plots import fits, style

        values = {self._label(name): row for name, row in self._require_drawn().values.items()}
        return style.save(fits.pairs(values, f"{self.title}\nPosterior, with medians and 95% intervals"), out)


def unsearched(title: str, parameters: dict[str, float], **found: Any) -> Fit:
    """The result of only evaluating a likelihood."""
    absent: dict[str, Any] = dict.fromkeys(["R0", "dispersion", "posterior", "priors", "convergence", "search"])
    unknown = dict.fromkeys(parameters, (np.nan, np.nan))
    return Fit(title, parameters, intervals=unknown, bounds=unknown, assumptions="", **absent | found)
