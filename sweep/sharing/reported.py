"""A stored result as it would be reported: its draws, with the noise of the fit that they came from."""

import math
import zlib

import numpy as np
import xarray as xr

from scenarios.errors import SweepError
from scenarios.scenario.fit_record import Noise, Reporting
from sweep.inference.noise import reported
from sweep.store.flags import Status
from sweep.store.reading import draw_dims, loaded, name_of, scenario_of

_MOST_VALUES = 5 * 10**7  # of one series, over its draws and times


def reporting_of(dataset: xr.Dataset) -> Reporting | None:
    sample = scenario_of(dataset).sample
    return sample.reporting if sample else None


class Reported:
    """One series of one case. `values` has a row for each sound draw, and a column for each time."""

    def __init__(self, part: xr.Dataset, name: str) -> None:
        dims, data = draw_dims(part), part[name]
        if data.size > _MOST_VALUES:
            raise SweepError(f"{name_of(part)}: {name} passes the limit of {_MOST_VALUES:,} values. Use fewer draws.")
        part, count = loaded(part[[name, "status"]]), math.prod(part.sizes[dim] for dim in dims)
        is_sound = part["status"].transpose(*dims).values.ravel() == Status.OK
        self.values = part[name].transpose(*dims, ...).values.reshape(count, -1)[is_sound].astype(float)
        self.flagged, self.noise = int((~is_sound).sum()), self._noise(part, name, dims, is_sound)
        self._seed = zlib.crc32(name.encode())

    @property
    def random(self) -> np.random.Generator:
        """The same for every case and every use, so that a median is the 50% quantile."""
        return np.random.default_rng(self._seed)

    @staticmethod
    def _noise(part: xr.Dataset, name: str, dims: list[str], is_sound: np.ndarray) -> Noise | None:
        reporting = reporting_of(part)
        if not (reporting and name in reporting.noise and "sample" in part.coords):
            return None
        rows = part["sample"].broadcast_like(part["status"]).transpose(*dims).values.ravel()
        return reporting.noise[name].of_rows(rows[is_sound])

    def with_noise(self, repeats: int = 1) -> np.ndarray:
        if self.noise is None:
            return self.values
        means = np.tile(self.values, (repeats, 1))
        return np.where(np.isnan(means), np.nan, reported(self.noise, means, self.random))
