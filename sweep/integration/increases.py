"""Trajectories that count over a period, such as `weekly_X`: what a series has gained since that period began."""

from datetime import timedelta

import numpy as np

from scenarios.model import calendar
from scenarios.scenario import Scenario
from scenarios.scenario.counting import PERIODS
from scenarios.tables import periods
from sweep.integration import misfit


class Increases:
    def __init__(self, scenario: Scenario, saved: np.ndarray) -> None:
        wanted, self._saved = scenario.outputs.increases, saved
        self.series = {name: misfit.series_of(scenario, *each) for name, each in wanted.items()}
        by_kind = {kind: _beginnings(scenario, kind, saved) for kind in {kind for kind, _ in wanted.values()}}
        self._since = {name: by_kind[kind] for name, (kind, _) in wanted.items()}
        self.stops = np.concatenate([[], *(times[times >= 0] for times in by_kind.values())])

    def of(self, name: str, series: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """`series` has the `stops` along its last axis. A period that begins before t = 0 has no value."""
        since = self._since[name]
        gains = series[..., np.searchsorted(stops, self._saved)] - series[..., np.searchsorted(stops, since)]
        gains[..., since < 0] = np.nan
        return np.asarray(gains)


def _beginnings(scenario: Scenario, kind: str, ends: np.ndarray) -> np.ndarray:
    if kind == "total":
        return np.zeros(len(ends))
    if kind == "rise":
        return np.append(-1, ends[:-1])
    days, start = calendar.days_in(scenario.model.time_unit), scenario.start
    if kind == "monthly" and start:
        eves = (periods.eve(start + timedelta(days=end * days), "month") for end in ends.tolist())
        times = np.array([(eve - start) / periods.DAY for eve in eves]) / days
    else:
        times = ends - calendar.days_in(PERIODS[kind]) / days
    # Rounding must not make a second stop beside one that is there.
    nearest = ends[np.searchsorted((ends[1:] + ends[:-1]) / 2, times)]
    return np.where(np.abs(times - nearest) <= 1e-10 * ends[-1], nearest, times)
