"""Expressions and conditions over a result's parameters, R0 and summaries."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from scenarios.errors import SweepError, first_few, nearest, quote
from scenarios.language.array_numerics import with_rows
from scenarios.language.arrays import values_of
from scenarios.language.expr import Expr, put_in
from scenarios.language.fields import Checker
from scenarios.language.functions import is_logical
from scenarios.language.names import base_of
from scenarios.language.scope import Group, Scope
from scenarios.model.parameters import formulas_of
from scenarios.scenario import Scenario
from scenarios.scenario.entries import single_parameters, with_varied_entries
from scenarios.scenario.knots import Knots
from scenarios.scenario.outputs import GRADIENT, WRT
from scenarios.scenario.summaries import SUMMARIES, is_first_time, summary_named
from sweep.store.flags import Status
from sweep.store.peaks import peaked, still_rising, with_ends, witnesses
from sweep.store.reading import boxes, holding, loaded, name_of, outline_of, r0_name, scenario_of, ungrouped

if TYPE_CHECKING:
    import xarray as xr

_PREFIXES = (*SUMMARIES, "endemic", "sensitivity", "threshold", "cycle_min", "cycle_max", "initial")
_PLAIN = ("R0", "misfit", "long_run", "cycle_period", "endemic_stable")
NEVER = 1e300  # later than any time, and still finite in a difference
_AT_ONCE = 2**22  # scenarios


def formula(scenario: Scenario, key: str, text: str, varying: Collection[str], others: Iterable[str] = ()) -> Expr:
    """In terms of results, stored or not, and of the parameters that are `varying`."""
    model, check = scenario.model, Checker(scenario.source)
    shapes = {f"{prefix}_{name}": shape for name, shape in scenario.shapes.items() for prefix in _PREFIXES}
    wrt = Group(WRT, tuple(scenario.outputs.gradients))
    shapes |= {GRADIENT + name: (*shape, wrt) for name, shape in shapes.items() if wrt.labels}
    shapes |= Knots(scenario.shapes, scenario.events.inputs, model.parameters).shapes
    plain = [*others, *_PLAIN, *(f"{kind}_{name}" for kind in ("R0", "invasion") for name in scenario.strains)]
    known = dict.fromkeys(plain, ()) | shapes | dict(scenario.shapes)
    expr = check.expression(key, str(text), Scope(model.groups, known))
    check.raise_any()
    parameters = scenario.parameters
    if model.is_looped:
        singles = single_parameters(scenario.scope, parameters, varying)
        parameters = with_varied_entries(scenario.scope, parameters, singles, varying)
        [expr] = put_in([expr], scenario.scope.from_arrays(expr.names - parameters.keys()))
    [expr] = put_in([expr], {name: x for name, x in model.definitions.items() if x.names <= parameters.keys()})
    if moving := sorted(expr.names & {*model.variables, *scenario.events.inputs, "t"}):
        fix = f"Use a summary, such as peak_{moving[0]} or final_{moving[0]}."
        raise SweepError(f"{scenario.source}: {key}: {moving[0]} varies in time. {fix}")
    for name, derived in reversed(formulas_of(parameters).items()):
        [expr] = put_in([expr], {} if name in varying else {name: derived})
    fixed = {name: each.constant for name, each in parameters.items() if name not in varying}
    return put_in([expr], fixed)[0]


def condition_of(scenario: Scenario, key: str, text: str, varying: Collection[str], others: Iterable[str] = ()) -> Expr:
    if not is_logical(expr := formula(scenario, key, text, varying, others)):
        raise SweepError(f'{key}: {quote(text)} is a number. Compare it with something, as in "{text} > 0".')
    return expr


def evaluated(exprs: Sequence[Expr], values: Mapping[str, np.ndarray], status: np.ndarray) -> np.ndarray:
    """A row for each. NaN where a scenario is flagged, or lacks a value that the expression uses."""
    # A first time that never comes is later than any other.
    known = {name: np.where(np.isnan(x) & is_first_time(name), NEVER, x) for name, x in values.items()}
    found = values_of(exprs, known)
    rows = np.array([np.broadcast_to(with_rows(found[expr], 1)[0], status.shape) for expr in exprs], float)
    rows = rows.reshape(len(exprs), len(status))
    for row, expr in zip(rows, exprs, strict=True):
        row[np.any([status != Status.OK, *(np.isnan(known[name]) for name in expr.names)], axis=0)] = np.nan
    return rows


def how_to_store(name: str) -> str | None:
    """The line of a scenario that would add a result."""
    prefix, _, rest = name.partition("_")
    if summary_named(name):
        return f'"{name}" to summaries in [outputs], with a time span'
    lines = {
        "endemic": "equilibria = true to [outputs]",
        "gradient": 'gradients = ["beta"] to [outputs]',
        "sensitivity": f'sensitivity = ["{rest}"] to [outputs]',
        "threshold": f"thresholds = {{ {rest} = {{}} }} to [outputs]",
        "cycle": "long_run = true to [outputs]",
        "long": "long_run = true to [outputs]",
        "misfit": "[observations]",
        "R0": "`infected` and [new_infections] to the model",
    }
    return lines.get(prefix)


def not_stored(dataset: xr.Dataset, name: str, also: Iterable[str] = ()) -> SweepError:
    stored = [*(str(each) for each in dataset.data_vars if each != "status"), *also]
    line = how_to_store(name)
    if "scenario" in dataset.attrs and name.replace("Rt", "t") in (*scenario_of(dataset).shapes, "t"):
        line = f'"{name}" to trajectories in [outputs], with a time span'
    guess = nearest(name, stored)
    parts = [f"{name_of(dataset)} has no variable {quote(name)}.", *([guess] if guess.startswith("Did") else [])]
    parts.append(f"It has {first_few(stored, 60)}.")
    return SweepError(" ".join(parts + ([f"To store it, add {line}, and run the sweep again."] if line else [])))


class Quantity:
    """An expression that has one value in each of a result's scenarios."""

    _read = staticmethod(formula)

    def __init__(self, dataset: xr.Dataset, text: str, key: str = "where") -> None:
        scenario, self.text = outline_of(dataset), text
        self._expr = self._read(scenario, key, text, scenario.grid.values, map(str, dataset.data_vars))
        self.names = self._expr.names
        self._stored = {name: name for name in self.names}
        if "R0" in self._stored and "R0" not in dataset.coords:
            self._stored["R0"] = r0_name(dataset) or "R0"
        self.needs = sorted(name for name in self._stored.values() if name not in dataset.coords)
        for name in (name for name in self.needs if name not in dataset and not holding(dataset, name)):
            raise not_stored(dataset, base_of(name))
        for name in (name for name in map(base_of, self.needs) if name in dataset and "time" in dataset[name].dims):
            raise SweepError(f"{key}: {name} is a trajectory. Use a summary, or hold the time with --at time=T.")

    def flat(self, dataset: xr.Dataset) -> xr.Dataset:
        """The results that it needs, with a group's entries as variables of their own."""
        stored = {each for name in self.needs for each in ([name] if name in dataset else holding(dataset, name))}
        entries = ungrouped(dataset[[*sorted(stored), "status"]], self.needs)
        for name in (name for name in self.needs if name not in entries):
            raise not_stored(entries, name)
        return entries[[*self.needs, "status"]]

    def values(self, part: xr.Dataset) -> np.ndarray:
        """Of a `flat` part that is in memory, in the shape of its status."""
        status = part["status"].variable
        values = {name: part[own].variable.set_dims(status.sizes).values.ravel() for name, own in self._stored.items()}
        return np.asarray(evaluated([self._expr], values, status.values.ravel())[0].reshape(status.shape))


class Condition(Quantity):
    """One that a result's scenarios meet or not."""

    _read = staticmethod(condition_of)

    def __call__(self, dataset: xr.Dataset) -> xr.DataArray:
        """1 or 0, and NaN where a scenario is flagged or pending, or has no such value."""
        return self._judged(loaded(self.flat(dataset)))

    def _judged(self, part: xr.Dataset) -> xr.DataArray:
        return part["status"].copy(data=self.values(part)).rename("meets").drop_attrs(deep=False)

    def counts(self, dataset: xr.Dataset) -> tuple[int, int]:
        """How many scenarios meet it, and how many have no answer."""
        met = unknown = 0
        for verdicts in map(self, _parts(dataset)):
            met, unknown = met + int(verdicts.sum()), unknown + int(verdicts.isnull().sum())
        return met, unknown

    def diagnostics(self, dataset: xr.Dataset) -> list[str]:
        """Where the answer rests on a peak that is low, or early, only because the run ends before it."""
        found, names = [], list(self._stored.values())
        flat = ungrouped(dataset, names) if any("[" in name for name in names) else dataset
        for name in filter(peaked, sorted(names)):
            whole, count = with_ends(flat, name), 0
            needed = {*(each for each in names if each in whole.data_vars), *witnesses(whole, name), "status"}
            for part in map(loaded, _parts(whole[sorted(needed)])):
                if (rising := still_rising(part, name)) is not None:
                    raised = part.assign({name: part[name].where(~rising, NEVER)})
                    count += int((self._judged(part) + self._judged(raised) == 1).sum())
            diagnostic = (
                f"{peaked(name)} is still rising at the end in {count:,} scenarios, whose answer may yet change"
            )
            found += [diagnostic] if count else []
        return list(dict.fromkeys(found))

    def share_in_words(self, dataset: xr.Dataset) -> str:
        (met, unknown), size = self.counts(dataset), dataset["status"].size
        diagnostics = ([f"{unknown:,} are flagged or have no such value"] if unknown else []) + self.diagnostics(
            dataset
        )
        return "; ".join([f"{self.text} in {met:,} of {size:,} scenarios ({met / size:.1%})", *diagnostics])


def _parts(dataset: xr.Dataset) -> Iterator[xr.Dataset]:
    """Each small enough to read at once."""
    return map(dataset.isel, boxes(dataset["status"].sizes, _AT_ONCE))
