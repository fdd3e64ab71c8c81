"""`sweep.compare`: what each case averts and costs beside a baseline, and which is the best."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote, warned
from scenarios.language.fields import to_number
from scenarios.language.names import base_of
from sweep.numerics.frontier import frontier
from sweep.store.conditions import Quantity
from sweep.store.flags import UNUSED
from sweep.store.location import PathLike
from sweep.store.reading import as_dataset, caveats_of, draw_dims, name_of, select
from sweep.studies.pairing import CASE, Pairing
from sweep.studies.results import Result, Section, rounded

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_CASES = 2000  # each is set against every other
_VERDICTS = {"simple": "dominated", "extended": "dominated by extension"}


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    """Over a grid, each number in `cases` is an array along `coordinates`, and so is `best`."""

    title: str
    baseline: str
    effect: str
    cost: str | None
    worth: float | None
    draws: int
    cases: dict[str, dict[str, Any]]
    best: Any  # the case with the highest mean net benefit or, without a worth, that averts most
    dropped: Any  # the draws that some case lacks, which the ranking leaves out
    coordinates: dict[str, list[Any]]
    notes: list[str]
    _pairing: Pairing
    _map: xr.DataArray

    @property
    def _criterion(self) -> str:
        return (
            f"the least {self.effect}"
            if self.worth is None
            else f"the most net benefit, at {rounded(self.worth)} for each unit of {self.effect}"
        )

    def sections(self) -> list[Section]:
        tables = [self._over_the_grid()] if self.coordinates else [*self._averted(), self._ranking()]
        return [*tables, Section("Notes", self.notes)]

    def _cell(self, found: Mapping[str, float], write: Any = rounded) -> str:
        mean, low, high = (write(found[key]) for key in ("mean", "low", "high"))
        return str(mean if low == mean == high else f"{mean} ({low} to {high})")

    def _averted(self) -> Iterator[Section]:
        others = {name: case for name, case in self.cases.items() if name != self.baseline}
        over = f": the mean and 95% interval of {self.draws:,} draws" if self.draws > 1 else ""
        for effect in (self.effect, *self.cases[self.baseline]["other_effects"]):
            own = {name: case["other_effects"].get(effect, case) for name, case in others.items()}
            rows = [
                (name, self._cell(x["averted"]), self._cell(x["share_averted"], _percent)) for name, x in own.items()
            ]
            yield Section(f"{effect} averted, beside {self.baseline}{over}", rows, ("Case", "Averted", "Share"))

    def _ranking(self) -> Section:
        cases = list(self.cases.values())
        columns = {"Case": list(self.cases)}
        if self.cost:
            columns["Extra cost"] = [self._cell(case["extra_cost"]) for case in cases]
            columns["ICER"] = [
                _VERDICTS.get(x["dominated"])
                or (rounded(x["icer"]) if x["icer"] > 0 else "cheapest" if self.best else "none")
                for x in cases
            ]
        if self.draws > 1:
            columns["Chance that it is best"] = [_percent(case["chance_best"]) for case in cases]
        heading = f"The best, by {self._criterion}: {self.best or 'not known'}"
        if len(columns) == 1:
            return Section("", [heading])
        return Section(heading, list(zip(*columns.values(), strict=True)), tuple(columns))

    def _over_the_grid(self) -> Section:
        rows = []
        for name, case in self.cases.items():
            means = case["averted"]["mean"][~np.isnan(case["averted"]["mean"])]
            span = f"{rounded(means.min())} to {rounded(means.max())}" if means.size else "none"
            rows.append((name, span, _percent(np.mean(self.best == name))))
        heading = f"Over {self.best.size:,} values of {', '.join(self.coordinates)}. The best has {self._criterion}"
        return Section(heading, rows, ("Case", f"Mean averted, beside {self.baseline}", "Share of the grid where best"))

    def plot(self, out: PathLike | None = None, kind: str | None = None, **look: Any) -> Figure:
        """`kind` is "averted", "plane" or "acceptability", or by default all that apply. A grid gets its map."""
        from sweep.plots import choose, comparisons, style

        if self.coordinates:
            if kind:
                raise SweepError("over a grid the figure is a map. For another, hold the grid with --at P=V.")
            title = f"{self.title}\nThe best has {self._criterion}"
            return choose.plot(self._map.to_dataset().assign_attrs(title=title), out=out, **look)
        return style.save(
            comparisons.figure(self, self._pairing.means[:, 0], self._pairing.drawn, kind, style.Look(**look)), out
        )


def _percent(share: float) -> str:
    return "none" if np.isnan(share) else f"{share:z.1%}"


def compare(
    result: xr.Dataset | PathLike,
    baseline: str | None = None,
    effect: str | Sequence[str] = (),
    cost: str | None = None,
    worth: float | None = None,
    at: Mapping[str, Any] | None = None,
) -> Comparison:
    """Set each case against the `baseline`, or the first, with every draw and random run paired with itself.

    `effect` is a harm to avert, such as "final_D". Of several, the first decides. It and `cost` are expressions of
    parameters and summaries. `worth` is what one unit averted may cost.
    """
    dataset, texts = (
        select(as_dataset(result), at),
        list(dict.fromkeys([effect] if isinstance(effect, str) else effect)),
    )
    names = _case_names(dataset)
    baseline = names[0] if baseline is None else str(baseline)
    if baseline not in names:
        raise SweepError(f"baseline: there is no case {quote(baseline)}. {nearest(baseline, names)}")
    if not texts:
        raise SweepError("effect: say what is to be averted, as in --effect final_D.")
    worth = _checked_worth(worth, cost)
    effects, costs = (
        [Quantity(dataset, text, "effect") for text in texts],
        Quantity(dataset, cost, "cost") if cost else None,
    )
    pairing = Pairing(dataset, names.index(baseline), effects, costs, worth)
    scores = pairing.scores(*pairing.means)
    best = np.where(pairing.complete > 0, np.nan_to_num(scores).argmax(axis=1), len(names))
    notes = [*warned(_diagnostics(pairing)), *_notes(pairing)]
    caveats = caveats_of(dataset, (base_of(name) for each in pairing.quantities for name in each.needs))
    # The run could not know that a parameter was there for a cost.
    used = tuple(f": {name} {UNUSED}" for each in pairing.quantities for name in each.names)
    notes += [caveat for caveat in caveats if not caveat.endswith(used)]
    return Comparison(
        title=dataset.attrs.get("title", ""),
        baseline=baseline,
        effect=texts[0],
        cost=cost or None,
        worth=worth,
        draws=pairing.draws,
        cases=dict(zip(names, _cases(pairing), strict=True)),
        best=pairing.shaped(np.array([*names, None])[best]),
        dropped=pairing.shaped(pairing.draws - pairing.complete),
        coordinates={dim: dataset[dim].values.tolist() for dim in pairing.grid},
        notes=notes,
        _pairing=pairing,
        _map=_as_a_map(
            dataset, np.reshape(np.where(best < len(names), best, np.nan), list(pairing.grid.values())), pairing, names
        ),
    )


def _case_names(dataset: xr.Dataset) -> list[str]:
    sizes = dataset["status"].sizes
    if sizes.get(CASE, 0) < 2 or dataset[CASE].dtype.kind == "f":
        raise SweepError(f"{name_of(dataset)} has no two cases to compare. Add [cases] to the scenario.")
    count = math.prod(size for dim, size in sizes.items() if dim not in draw_dims(dataset))
    if count > limits.COMPARED or sizes[CASE] > _MOST_CASES:
        raise SweepError(
            f"{name_of(dataset)}: the limits of a comparison are {_MOST_CASES:,} cases, and {limits.COMPARED:,} for "
            "the cases times the points of the grid. Hold a dimension with --at P=V."
        )
    return list(map(str, dataset[CASE].values))


def _checked_worth(worth: Any, cost: str | None) -> float | None:
    if worth is None:
        return None
    try:
        value = to_number(worth)
    except SweepError as error:
        raise SweepError(f"worth: {quote(worth)} {error}") from None
    if value < 0 or not cost:
        raise SweepError(
            "worth: it must be 0 or more, and needs a cost to be weighed against, as in --cost total_cost."
        )
    return value


def _cases(pairing: Pairing) -> Iterator[dict[str, Any]]:
    count, found = len(pairing.effects), frontier(*pairing.means)
    verdicts = np.array([False, *_VERDICTS], object)[found.is_dominated + 2 * found.is_dominated_by_extension]
    for case in range(pairing.cases):
        first, *others = (
            {"averted": pairing.described(row, case), "share_averted": pairing.described(count + row, case)}
            for row in range(count)
        )
        yield first | {
            "extra_cost": pairing.described(2 * count, case) if pairing.cost else None,
            "chance_best": pairing.shaped(pairing.chance_best[:, case]),
            "icer": pairing.shaped(found.icer[:, case]) if pairing.cost else None,
            "dominated": pairing.shaped(verdicts[:, case]) if pairing.cost else None,
            "dropped": pairing.shaped(pairing.draws - pairing.pairs[:, case]),
            "other_effects": {each.text: x for each, x in zip(pairing.effects[1:], others, strict=True)},
        }


def _as_a_map(dataset: xr.Dataset, codes: np.ndarray, pairing: Pairing, names: list[str]) -> xr.DataArray:
    import xarray as xr

    attrs = {"long_name": "best case", "categories": names}
    return xr.DataArray(codes, {dim: dataset[dim].variable for dim in pairing.grid}, list(pairing.grid), "best", attrs)


def _diagnostics(pairing: Pairing) -> Iterator[str]:
    if lost := int((pairing.draws - pairing.complete).sum()):
        yield (
            f"in {lost:,} of {pairing.draws * len(pairing.complete):,} {'draws' if pairing.draws > 1 else 'points'}, a "
            "case is flagged or has no such value. It is dropped there with its baseline, and no case is ranked there."
        )
    for name, count in (+pairing.rising).items():
        yield f"{name} is still rising at the end in {count:,} scenarios, so its peak is too low. Try a later end."


def _notes(pairing: Pairing) -> Iterator[str]:
    if pairing.without_a_share:
        yield f"The baseline has nothing to avert in {pairing.without_a_share:,} draws or points, which have no share."
    if pairing.kept_share < 1:
        yield f"The medians and intervals are from {pairing.kept_share:.1%} of the draws, taken at random."
    if pairing.cost and pairing.worth is None:
        yield "The cost has no say in which is best. To weigh it, give --worth, the most that a unit averted may cost."
