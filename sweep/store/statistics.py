"""What a person wants to know of a sweep, gathered block by block."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from scenarios.language.names import shortened
from scenarios.scenario.outputs import GRADIENT, WRT
from sweep.store.flags import NO_INVASION_NUMBER, Fate, Status, advice
from sweep.store.layout import Layout

Region = dict[str, tuple[float, float]]


def _levers(layout: Layout) -> list[str]:
    return shortened(layout.scenario.outputs.sensitivity, layout.scenario.parameters)


def counted(layout: Layout) -> list[str]:
    """The variables that the statistics are made from."""
    indices = (f"sensitivity_{name}" for name in _levers(layout))
    others = [name for name in layout.variables if name in ("long_run", *_invasions(layout))]
    others += [each for name in _differentiated(layout) for each in (name, GRADIENT + name)]
    return [*([layout.r0_name, *indices] if layout.r0_name else []), *others, "status"]


def _differentiated(layout: Layout) -> list[str]:
    names = layout.variables if layout.scenario.outputs.gradients else {}
    return [name for name in names if GRADIENT + name in names and WRT in names[GRADIENT + name].dims]


def _without_gradient(layout: Layout, results: Mapping[str, np.ndarray]) -> Counter[str]:
    """By parameter, the sound scenarios that lack the derivative of a value."""
    status, labels = results["status"], list(layout.scenario.outputs.gradients)
    is_missing = np.zeros((len(labels), status.size), bool)
    for name in _differentiated(layout):
        slopes = np.moveaxis(results[GRADIENT + name], layout.variables[GRADIENT + name].dims.index(WRT), 0)
        is_missing |= (np.isnan(slopes) & ~np.isnan(results[name])).reshape(*is_missing.shape, -1).any(axis=-1)
    return +Counter(dict(zip(labels, (is_missing & (status.ravel() == Status.OK)).sum(axis=1).tolist(), strict=True)))


def _invasions(layout: Layout) -> list[str]:
    return [f"invasion_{name}" for name in layout.scenario.strains if f"invasion_{name}" in layout.variables]


@dataclass
class Statistics:
    counts: Counter[Status] = field(default_factory=Counter)
    regions: dict[Status, Region] = field(default_factory=dict)  # the box of parameter values round each flag
    r0_low: float = math.inf
    r0_high: float = -math.inf
    r0_below_one: int = 0
    reruns: int = 0
    no_r0: int = 0  # points that are sound, but whose waves have no common period
    no_index: Counter[str] = field(default_factory=Counter)  # by parameter: points with an R0 but no slope
    no_invasion: Counter[str] = field(default_factory=Counter)
    no_gradient: Counter[str] = field(default_factory=Counter)
    fates: Counter[Fate] = field(default_factory=Counter)

    @classmethod
    def of(cls, layout: Layout, block: int, results: Mapping[str, np.ndarray], reruns: int = 0) -> Statistics:
        """`results` needs only the variables in `counted`."""
        status, r0 = results["status"], results.get(layout.r0_name or "")
        counts = np.bincount(status.ravel()) if status.any() else [status.size]
        statistics = cls(
            Counter({Status(code): int(count) for code, count in enumerate(counts) if count}), reruns=reruns
        )
        for code in statistics.counts.keys() - {Status.OK}:
            region = statistics.regions[code] = {}
            for axis, part, places in zip(
                layout.scenario.grid.axes, layout.box(block), np.nonzero(np.atleast_1d(status == code)), strict=False
            ):
                for name, values in axis.values.items():
                    region[name] = float(values[part][places].min()), float(values[part][places].max())
        if r0 is not None:
            statistics.r0_low = float(np.fmin.reduce(r0, axis=None, initial=math.inf))
            statistics.r0_high = float(np.fmax.reduce(r0, axis=None, initial=-math.inf))
            statistics.r0_below_one = int(np.count_nonzero(r0 < 1))
            statistics.no_r0 = int(np.count_nonzero(np.isnan(r0) & (status == Status.OK))) if layout.time_note else 0
            for name in _levers(layout):
                is_missing = np.isnan(results[f"sensitivity_{name}"]).reshape(*r0.shape, -1).any(axis=-1)
                statistics.no_index += Counter({name: int(np.sum(is_missing & (r0 > 0)))})
            for name in _invasions(layout):
                statistics.no_invasion += Counter({name: int(np.sum(np.isnan(results[name]) & (r0 >= 0)))})
        if layout.scenario.outputs.gradients:
            statistics.no_gradient = _without_gradient(layout, results)
        if layout.scenario.outputs.long_run:
            statistics.fates += Counter({fate: int(np.sum(results["long_run"] == fate)) for fate in Fate})
        return statistics

    def add(self, other: Statistics) -> None:
        self.counts += other.counts
        for code, region in other.regions.items():
            own = self.regions.setdefault(code, region)
            self.regions[code] = {
                name: (min(own[name][0], low), max(own[name][1], high)) for name, (low, high) in region.items()
            }
        self.r0_low, self.r0_high = min(self.r0_low, other.r0_low), max(self.r0_high, other.r0_high)
        self.r0_below_one += other.r0_below_one
        self.reruns += other.reruns
        self.no_r0 += other.no_r0
        self.no_index += other.no_index
        self.no_invasion += other.no_invasion
        self.no_gradient += other.no_gradient
        self.fates += other.fates

    @property
    def done(self) -> int:
        return self.counts.total()

    @property
    def flagged(self) -> int:
        return self.done - self.counts[Status.OK]

    def flag_lines(self, layout: Layout) -> list[str]:
        lines = []
        for code, region in sorted(self.regions.items()):
            spans = [
                f"{name} = {low:g}" if low == high else f"{name} from {low:g} to {high:g}"
                for name, (low, high) in region.items()
            ]
            place = f" with {', '.join(spans)}" if spans else ""
            verdict = code.meaning.replace("_", " ")
            remedy = advice(code, layout.scenario.time, bool(layout.scenario.random))
            lines.append(f"{self.counts[code]:,} {verdict}{place}. {remedy}")
        return lines

    @property
    def notes(self) -> list[str]:
        notes = [
            f"{name} has no value at {count:,} of the points: {NO_INVASION_NUMBER}"
            for name, count in self.no_invasion.items()
        ]
        notes += [
            f"R0 has no index for {name} at {count:,} of the points: it has a corner or a jump there, as where two "
            "strains tie or two periods come back together."
            for name, count in self.no_index.items()
        ]
        notes += [
            f"Some gradients by {name} are NaN in {count:,} of the scenarios. There is none at the very time of an "
            "event that it moves, after two events at one time that it parts, on a corner such as max(0, 0), while "
            "sliding along a switch, or where they could not be resolved."
            for name, count in self.no_gradient.items()
        ]
        if self.no_r0:
            notes.append(f"R0 has no value at {self.no_r0:,} of the points: the rates have no common period there.")
        return notes

    def rows(self, layout: Layout) -> list[tuple[str, str]]:
        rows = []
        if self.r0_low <= self.r0_high:
            whole = "grid" if self.done == layout.scenario.grid.size else "finished scenarios"
            share = f"below 1 in {self.r0_below_one / self.done:.1%} of the {whole}"
            rows.append(
                (
                    "R0",
                    f"{self.r0_low:.7g}"
                    if self.r0_low == self.r0_high
                    else f"{self.r0_low:.4g} to {self.r0_high:.4g}, {share}",
                )
            )
        if self.fates:
            counts = ", ".join(f"{n:,} {fate.name.lower().replace('_', ' ')}" for fate, n in sorted(self.fates.items()))
            rows.append(
                ("Long run", counts + (". A later end would settle more." if Fate.UNSETTLED in self.fates else ""))
            )
        if self.reruns:
            rows.append(("Rerun", f"{self.reruns:,} with finer steps or a fitter method"))
        rows += [("Note", note) for note in self.notes]
        rows.append(("Flagged", f"{self.flagged:,} of {self.done:,}" if self.flagged else "none"))
        return rows + [("", line) for line in self.flag_lines(layout)]


def aligned(rows: list[tuple[str, str]]) -> str:
    return "\n".join(f"{key:<10} {text}" for key, text in rows)
