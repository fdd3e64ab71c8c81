"""The result of a fit: as text, figures and draws."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.names import display
from scenarios.model import calendar
from sweep.files import replacing
from sweep.store.location import PathLike
from sweep.studies.results import Result, Section
from sweep.studies.saved_draws import keeps_chains, save_chains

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


@dataclass(frozen=True)
class Drawn:
    values: dict[str, np.ndarray]  # the free parameters, then what goes with them: dispersions, steps and R0
    priors: dict[str, str]
    convergence: dict[str, Any]
    bands: list[np.ndarray]  # for each stream of data
    chains: dict[str, np.ndarray]  # by chain and step
    log_density: np.ndarray
    was_interrupted: bool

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
    _drawn: Drawn | None = None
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

    def _require_drawn(self) -> Drawn:
        if self._drawn is None:
            raise SweepError("this fit has no draws. Ask for them with --draws N, or in Python draws=N.")
        return self._drawn

    @property
    def draws(self) -> pd.DataFrame:
        """A column for each free parameter. It can be a scenario's `sample`."""
        import pandas as pd

        return pd.DataFrame({name: self._require_drawn().values[name] for name in self.parameters})

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write the draws as a CSV file, for `[sample] file`. A .nc or .zarr gets the whole chains, for ArviZ."""
        if keeps_chains(Path(path)):
            drawn = self._require_drawn()
            attrs = {"title": self.title, "converged": int(drawn.convergence["converged"])}
            attrs |= {"warnings": json.dumps(self.warnings, ensure_ascii=False)} if self.warnings else {}
            save_chains(Path(path), overwrite, drawn.chains, drawn.log_density, attrs)
            return Path(path)
        with replacing(Path(path), overwrite, ".csv") as partial:
            self.draws.to_csv(partial, index=False)
        return Path(path)

    def _label(self, name: str) -> str:
        return f"{display(name)} at t = 0" if name in self._starts else display(name)

    def plot(self, out: PathLike | None = None, **look: Any) -> Figure:
        """The fit against the data, with the bands in which the draws expect 50% and 95% of them."""
        from sweep.plots import fits, style

        rounded = {name: float(f"{value:.4g}") for name, value in self.parameters.items()}
        best = ", ".join(f"{self._label(name)} = {style.short(value)}" for name, value in rounded.items())
        title = f"{self.title}\n{best}" if len(rounded) <= _MOST_IN_A_TITLE else self.title
        streams, across = self._streams, f"time [{self._time_unit}]"
        if self._origin and (days := calendar.days_in(self._time_unit, otherwise=0)):
            origin, across = np.datetime64(self._origin, "s"), "date"
            streams = [
                dataclasses.replace(x, times=origin + np.rint(x.times * days * 86400).astype("m8[s]")) for x in streams
            ]
        return style.save(fits.against_data(streams, title, across, style.Look(**look)), out)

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
