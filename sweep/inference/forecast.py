"""What will be reported after the data, from a fit's draws and their noise."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from scenarios.errors import SweepError, first_few
from scenarios.language.names import base_of, before_an_index, canonical
from scenarios.model import calendar
from scenarios.model.inputs import Input
from scenarios.scenario import Draft, Scenario
from scenarios.scenario.fit_record import Noise
from scenarios.tables.periods import DAY
from sweep.inference.batches import Predictor
from sweep.inference.free import Free, Walk, line_of
from sweep.inference.horizon import Horizon
from sweep.inference.noise import predictive_quantiles
from sweep.inference.scores import LEVELS

_PATHS = 2000, 20_000  # the fewest runs where a walk goes on by chance, and the most
_TYPICAL = 32  # draws at which the method is chosen


class Forecaster:
    """It is made before the fit, so that what cannot be forecast is refused before any work is done."""

    def __init__(self, base: Scenario, free: Free, horizon: Horizon) -> None:
        self.base, self.free, self.horizon = base, free, horizon
        self._lines: dict[str, list[str]] = {}  # the free knots of each entry of an input, in their order
        for name in sorted(free.knots, key=lambda name: free.knots[name][1]):
            self._lines.setdefault(line_of(name), []).append(name)
        self._walks = {walk.name: walk for walk in free.walks if self._reaches_the_last_knot(walk.name)}
        self._added = {base_of(line): self._further_times(walk) for line, walk in self._walks.items()}
        self._new_knots = {
            line: [f"{before_an_index(line)}{len(self._input(line).times) + k + 1}]" for k in range(len(times))]
            for line in filter(self._reaches_the_last_knot, self._lines)
            if len(times := self._added.get(base_of(line), ()))
        }
        copied = {name: self._lines[line][-1] for line, names in self._new_knots.items() for name in names}
        self._moved = dataclasses.replace(
            free,
            priors=free.priors | {name: free.priors[last] for name, last in copied.items()},
            knots={**free.knots, **{name: free.knots[last] for name, last in copied.items()}},
        )
        self.scenario = self._ahead()

    def _input(self, line: str) -> Input:
        return self.base.events.inputs[self.free.knots[self._lines[line][0]][0]]

    def _reaches_the_last_knot(self, line: str) -> bool:
        return line in self._lines and self.free.knots[self._lines[line][-1]][1] == self._input(line).times[-1]

    def _further_times(self, walk: Walk) -> np.ndarray:
        """The input stays as it was fitted until the data end. A line needs a knot there for that."""
        spacing, last, start, end = (
            np.diff(walk.times).mean(),
            walk.times[-1],
            self.horizon.start,
            self.horizon.times[-1],
        )
        if self._input(walk.name).between == "steps":
            return np.arange(max(last + spacing, start), end, spacing)
        times = max(last, start) + spacing * np.arange(math.ceil((end - max(last, start)) / spacing) + 1)
        return np.asarray(times[times > last])

    def _ahead(self) -> Scenario:
        draft, horizon = Draft.of(self.base), self.horizon
        own, inputs = draft.table("inputs"), dict[str, Any]()
        for name, times in ((name, times) for name, times in self._added.items() if len(times)):
            last = self._input(next(line for line in self._walks if base_of(line) == name)).times[-1]
            written = _lines_of(own, name) or _lines_of(self.base.model.to_dict()["inputs"], name)
            inputs |= {key: _extended(x, times, last, self.base.model.time_unit) for key, x in written.items()}
        values = dict.fromkeys(horizon.held_out, np.ones(len(horizon.times)))  # which only say where to look
        rows = {"loss": "squares", "times": horizon.times, "values": values, "since": horizon.since}
        draft = draft.replacing(inputs=own | inputs, observations=rows).amended("time", {"end": horizon.times[-1]})
        try:
            self._moved.over(draft, self._moved.box.values(np.full((len(self._moved.names), 1), 0.5))).checked()
        except SweepError as error:
            raise SweepError(f"forecast: the scenario cannot go on so far. Shorten the forecast.\n{error}") from None
        return draft.checked()

    def _uninformed(self, line: str) -> list[str]:
        """The knots that no fitted row depends on, and that have no prior to speak for them."""
        names, series = self._lines[line], self._input(line)
        first = int(np.searchsorted(series.times, self.horizon.start)) + (series.between == "linear")
        later = [name for name in names[1:] if self.free.knots[name][1] in series.times[first:]]
        is_smoothed = any(walk.name == line for walk in self.free.walks)
        return [name for name in later if self.free.priors[name].is_range and not is_smoothed]

    def _columns(self, draws: Mapping[str, np.ndarray], random: np.random.Generator) -> np.ndarray:
        values = dict(draws)
        for line, names in self._lines.items():
            for name in self._uninformed(line):
                values[name] = values[names[names.index(name) - 1]]
        for line, names in self._new_knots.items():
            value, prior = values[self._lines[line][-1]], self.free.priors[self._lines[line][-1]]
            series, walk, times = self._input(line), self._walks.get(line), self._added[base_of(line)]
            before = series.times[-1] if series.between == "steps" else max(series.times[-1], self.horizon.start)
            for name, gap in zip(names, np.diff(times, prepend=before), strict=True):
                spread = values[f"step of {line}"] * math.sqrt(gap / np.diff(walk.times).mean()) if walk else 0
                values[name] = value = np.clip(
                    value * np.exp(random.normal(0, spread, len(value))), prior.low, prior.high
                )
        return np.array([values[name] for name in self._moved.names])

    def __call__(
        self, draws: Mapping[str, np.ndarray], noise: Mapping[str, Noise], seed: int, workers: int
    ) -> tuple[dict[str, np.ndarray], list[str]]:
        """The quantiles of each observed name, and warnings."""
        random, count = np.random.default_rng([seed, 1]), len(draws[self.free.names[0]])
        rows = np.arange(min(max(count, _PATHS[0] if self._new_knots else 0), _PATHS[1])) % count
        columns = self._columns({name: values[rows] for name, values in draws.items()}, random)
        assert self.scenario.time
        means = Predictor(self.scenario, self._moved, columns[:, :_TYPICAL], self.scenario.time.tolerance, workers)(
            columns
        )
        is_sound = np.isfinite(list(means.values())).all(axis=(0, 2))
        flagged = f"{(~is_sound).sum():,} of the {len(rows):,} runs of the forecast were flagged"
        if not is_sound.any():
            nothing = np.full((len(LEVELS), len(self.horizon.times)), np.nan)
            return dict.fromkeys(means, nothing), [f"{flagged}, so it has no values. See why with `sweep run`."]
        found = {
            name: predictive_quantiles(noise[name].of_rows(rows[is_sound]), x[is_sound], LEVELS, random)
            for name, x in means.items()
        }
        return found, [] if is_sound.all() else [f"{flagged}, and are left out."]

    def guesses(self, without_effect: list[str]) -> list[str]:
        """A warning, if a parameter that no row depends on has nothing but its range to go by."""
        settled = {name for line in self._lines for name in self._uninformed(line)}
        names = [name for name in without_effect if name not in settled and self.free.priors[name].is_range]
        if not names:
            return []
        return [
            f"the forecast draws {first_few(names, 4)} from all over its range, since no fitted row depends on it. "
            "Give it a prior in [sample], a value with --set, or neighbours to follow with --smooth."
        ]

    def assumptions(self) -> Iterator[str]:
        """What becomes of each input."""
        start, end = self.horizon.start, self.horizon.times[-1]
        smoothed = {base_of(walk.name) for walk in self.free.walks if walk.name in self._lines}
        ends = {base_of(name): series.times[-1] for name, series in self.base.events.inputs.items()}
        for name, last in ends.items():
            idle = [knot for line in self._lines if base_of(line) == name for knot in self._uninformed(line)]
            if name in self._added or (name in smoothed and last >= end):
                yield f"In the forecast, {name} goes on as its random walk, within its range."
            elif idle:
                yield (
                    f"No fitted row depends on {first_few(idle, 4)}, so in the forecast each keeps the value before "
                    f"it. With --smooth {name} it would go on by chance."
                )
            elif last < end:
                follows = "follows its knots, and then " if last > start else ""
                yield f"In the forecast, {name} {follows}keeps its value of t = {last:g}."
            else:
                yield f"In the forecast, {name} follows the knots that it has after the data."


def _lines_of(inputs: Mapping[str, Any], name: str) -> dict[str, Any]:
    return {key: entry for key, entry in inputs.items() if base_of(canonical(key)) == name}


def _extended(entry: Mapping[str, Any], times: np.ndarray, last: float, time_unit: str) -> dict[str, Any]:
    """A line of `[inputs]` with its last values again at further times."""

    def longer(values: list[Any]) -> list[Any]:
        return list(map(longer, values)) if isinstance(values[0], list) else [*values, *[values[-1]] * len(times)]

    date = calendar.as_date(entry["times"][-1])
    stamps = [date + DAY * calendar.days_in(time_unit) * (x - last) for x in times.tolist()] if date else times.tolist()
    return {**entry, "times": [*entry["times"], *stamps], "values": longer(entry["values"])}
