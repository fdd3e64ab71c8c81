"""The result of a fit: as text, figures and draws."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios.errors import SweepError
from scenarios.language.names import display
from scenarios.model import calendar
from scenarios.scenario.observations import Observations
from sweep.files import replacing
from sweep.store.location import PathLike
from sweep.studies.results import Result, Section
from sweep.studies.saved_draws import keeps_chains, save_chains

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

BANDS = 0.025, 0.25, 0.5, 0.75, 0.975  # the median, and the central 50% and 95%
_CHECKS = {"r_hat": ".3f", "ess": ",.0f", "ess_tail": ",.0f"}


@dataclass(frozen=True)
class Drawn:
    values: dict[str, np.ndarray]  # the free parameters, then what goes with them: dispersions and R0
    priors: dict[str, str]
    convergence: dict[str, Any]
    bands: dict[str, np.ndarray]  # for each observed name, a row for each of BANDS
    chains: dict[str, np.ndarray]  # by chain and step
    log_density: np.ndarray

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
    _drawn: Drawn | None
    _starts: frozenset[str]
    _observations: Observations
    _fitted: dict[str, np.ndarray]
    _time_unit: str

    def sections(self) -> list[Section]:
        rows = [
            (name, f"{value:.7g}", *("{:.5g} to {:.5g}".format(*ends[name]) for ends in (self.intervals, self.bounds)))
            for name, value in self.parameters.items()
        ]
        facts = [f"Loss ({self.loss_name}): {self.loss:.7g}"]
        facts += [f"Dispersion of {name}: {value:.4g}" for name, value in (self.dispersion or {}).items()]
        facts += [f"R0 at the best fit: {self.R0:.6g}"] if self.R0 is not None else []
        return [
            Section("", rows, ("Parameter", "Best fit", "95% interval", "Searched")),
            Section("", [*facts, self.assumptions]),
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
        return [Section(heading, rows, ("", "Median", "95% interval", "R-hat", "Bulk size", "Tail size", "Prior"))]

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

        data = self._observations
        rounded = {name: float(f"{value:.4g}") for name, value in self.parameters.items()}
        best = ", ".join(f"{self._label(name)} = {style.short(value)}" for name, value in rounded.items())
        times, across = data.times, f"time [{self._time_unit}]"
        if data.origin and (days := calendar.days_in(self._time_unit, otherwise=0)):
            times, across = np.datetime64(data.origin, "s") + np.rint(times * days * 86400).astype("m8[s]"), "date"
        bands = self._drawn.bands if self._drawn else None
        return style.save(
            fits.against_data(
                times, data.values, self._fitted, bands, f"{self.title}\n{best}", across, style.Look(**look)
            ),
            out,
        )

    def plot_pairs(self, out: PathLike | None = None) -> Figure:
        """Each parameter's draws, alone and against each other's."""
        from sweep.plots import fits, style

        values = {self._label(name): row for name, row in self._require_drawn().values.items()}
        return style.save(fits.pairs(values, f"{self.title}\nPosterior, with medians and 95% intervals"), out)
