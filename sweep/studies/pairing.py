"""Each case less the baseline, draw by draw, summed up as a result is read a part at a time."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.numerics.frontier import shares_of_the_best
from sweep.numerics.quantiles import nan_quantiles
from sweep.store.conditions import NEVER, Quantity
from sweep.store.peaks import peaked, still_rising, witnesses
from sweep.store.reading import boxes, draw_dims, loaded, ungrouped

if TYPE_CHECKING:
    import xarray as xr

CASE, STATISTICS = "case", ("mean", "median", "low", "high")
_AT_ONCE, _KEPT = 2**17, 2**20  # scenarios that are read together, and from which the quantiles of one point are taken
_DRAWN = 20_000  # draws that are kept for the figures


class Pairing:
    """Arrays have an axis for the points of the grid, then one for the cases, and last any for the draws.

    Its rows are what is averted of each effect, then the share of that, and last any extra cost.
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        baseline: int,
        effects: Sequence[Quantity],
        cost: Quantity | None,
        worth: float | None,
    ) -> None:
        self.baseline, self.effects, self.cost, self.worth = baseline, effects, cost, worth
        self.quantities = [*effects, *([cost] if cost else [])]
        sizes, self.cases = dataset["status"].sizes, dataset.sizes[CASE]
        self.draw_sizes = {dim: sizes[dim] for dim in draw_dims(dataset)}
        self.grid = {str(dim): size for dim, size in sizes.items() if dim not in (CASE, *self.draw_sizes)}
        self.draws = math.prod(self.draw_sizes.values())
        self.kept_share = min(1, _KEPT / (self.draws * self.cases))
        self.rising, self.without_a_share = Counter[str](), 0
        self._flat = self._flattened(dataset)
        shape = math.prod(self.grid.values()), self.cases
        rows = 2 * len(effects) + bool(cost)
        self.statistics = np.empty((len(STATISTICS) if self.draws > 1 else 1, rows, *shape))
        self.pairs, self.complete = np.empty(shape, int), np.empty(shape[0], int)
        self.chance_best, self.means = np.empty(shape), np.empty((2, *shape))  # of the first effect and the cost
        self.drawn = np.empty((2, self.cases, 0))  # some of their draws, if there is no grid
        first = 0
        for box in boxes(self.grid, _AT_ONCE // (self.draws * self.cases)):
            part = self._flat.isel(box)
            count = part["status"].size // (self.draws * self.cases)
            self._sum_up(part, slice(first, first := first + count))

    def _flattened(self, dataset: xr.Dataset) -> xr.Dataset:
        parts = [quantity.flat(dataset) for quantity in self.quantities]
        flat = parts[0].assign({name: values for part in parts[1:] for name, values in part.data_vars.items()})
        self._peaks = [name for name in map(str, flat.data_vars) if peaked(name)]
        whole = ungrouped(dataset, self._peaks) if any("[" in name for name in self._peaks) else dataset
        return flat.assign({name: whole[name] for peak in self._peaks for name in witnesses(whole, peak)})

    def _batches(self, part: xr.Dataset, points: int) -> Iterator[np.ndarray]:
        """Each quantity's values, with NaN for them all wherever the case or the baseline lacks one."""
        for box in boxes(self.draw_sizes, _AT_ONCE // (points * self.cases)):
            batch = loaded(part.isel(box))
            order = [batch["status"].dims.index(dim) for dim in (*self.grid, CASE, *self.draw_sizes)]
            values = np.array([each.values(batch).transpose(order) for each in self.quantities])
            values = values.reshape(len(values), points, self.cases, -1)
            has_value = (np.abs(values) < NEVER / 1e100).all(axis=0)
            for name in self._peaks:
                self.rising[str(peaked(name))] += (
                    0 if (rising := still_rising(batch, name)) is None else int(rising.sum())
                )
            yield np.where(has_value & has_value[:, [self.baseline]], values, np.nan)

    def _differences(self, values: np.ndarray) -> np.ndarray:
        count, before = len(self.effects), values[:, :, [self.baseline]]
        averted = before[:count] - values[:count]
        self.without_a_share += int((before[0] == 0).sum())
        return np.concatenate(
            [averted, averted / np.where(before[:count] == 0, np.nan, before[:count]), values[count:] - before[count:]]
        )

    def scores(self, averted: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """That by which a case is the best: its net benefit, or without a worth what it averts."""
        return averted if self.worth is None else self.worth * averted - costs

    def _sum_up(self, part: xr.Dataset, points: slice) -> None:
        sums: dict[str, Any] = Counter()
        kept, random = [], np.random.default_rng(0)
        for rows in map(self._differences, self._batches(part, points.stop - points.start)):
            is_known, ranked = ~np.isnan(rows), rows[[0, -1]]
            is_complete = is_known[0].all(axis=1, keepdims=True)
            sums["values"] += rows.sum(axis=-1, where=is_known)
            sums["counts"] += is_known.sum(axis=-1)
            sums["complete"] += is_complete.sum(axis=-1)
            sums["ranked"] += ranked.sum(axis=-1, where=is_complete)
            sums["best"] += shares_of_the_best(self.scores(*ranked), axis=1).sum(axis=-1)
            kept.append(rows if self.kept_share == 1 else rows[..., random.random(rows.shape[-1]) < self.kept_share])
        with np.errstate(invalid="ignore"):
            self.statistics[0, :, points] = sums["values"] / sums["counts"]
            self.means[:, points], self.chance_best[points] = (
                sums[key] / sums["complete"] for key in ("ranked", "best")
            )
        self.pairs[points], self.complete[points] = sums["counts"][0], sums["complete"][:, 0]
        for place in range(len(kept[0]) if self.draws > 1 else 0):
            row = np.concatenate([batch[place] for batch in kept], axis=-1)
            self.statistics[1:, place, points] = nan_quantiles(row, [0.5, 0.025, 0.975])
        if len(self.pairs) == 1:
            stride = -(-sum(batch.shape[-1] for batch in kept) // _DRAWN)
            drawn = np.concatenate(
                [batch[[0, -1], 0][..., random.random(batch.shape[-1]) * stride < 1] for batch in kept], axis=-1
            )
            self.drawn = drawn[..., ~np.isnan(drawn[0]).any(axis=0)]

    def described(self, row: int, case: int) -> Mapping[str, Any]:
        found = np.broadcast_to(self.statistics[:, row, :, case], (len(STATISTICS), len(self.pairs)))
        return dict(zip(STATISTICS, map(self.shaped, found), strict=True))

    def shaped(self, values: np.ndarray) -> Any:
        """Over the grid, or a single value."""
        return values.reshape(tuple(self.grid.values())) if self.grid else values.tolist()[0]
