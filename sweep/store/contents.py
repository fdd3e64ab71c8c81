"""What a result holds: its variables and coordinates, with their dimensions and wording."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarios.errors import Problems
from scenarios.language.names import base_of, display, shortened
from scenarios.language.scope import Group, entries_of
from scenarios.model import calendar
from scenarios.model.parameters import Parameter
from scenarios.scenario import Scenario
from scenarios.scenario.counting import is_stock
from scenarios.scenario.outputs import EFFECTIVE, GRADIENT, WRT
from scenarios.scenario.summaries import SUMMARIES
from sweep.store.flags import Fate, Status, as_flags


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]
    dtype: str
    attrs: Mapping[str, Any]
    entries: tuple[str, ...] = ()  # with groups, the flat results that it is made of

    @property
    def fill(self) -> float:
        if self.dtype != "int8":
            return math.nan
        return int(Status.PENDING if "pending" in self.attrs["flag_meanings"] else Fate.UNSETTLED)


class Contents:
    def __init__(
        self, scenario: Scenario, r0_name: str | None, endemic_states: Collection[str], time_note: str, is_forced: bool
    ) -> None:
        self.scenario, self.model = scenario, scenario.model
        self._remark = {"comment": time_note} if time_note else {}
        self._coordinates = list(self._of_the_grid())
        self._along_the_grid = [name for name, _ in self._coordinates if name not in scenario.grid.dims]
        _require_distinct(scenario, ["time", *(name for name, _ in self._coordinates)])
        _require_distinct(scenario, [WRT, *self.model.groups] if scenario.outputs.gradients else [])
        self._groups: dict[str, Group] = {}
        self._variables: list[tuple[str, Variable]] = []
        if r0_name:
            self._add("", r0_name, _wording("basic reproduction number") | self._remark)
        first = len(self._variables)
        self._add_trajectories()
        self._add_summaries()
        self._add_gradients(self._variables[first:] if scenario.outputs.gradients else [])
        self._add_analyses(endemic_states)
        if r0_name and not is_forced:
            self._add_strains()
        if scenario.outputs.long_run:
            self._add_long_run(is_forced)
        self._add("", "status", _wording("verdict on the scenario") | as_flags(Status), "int8")
        self._coordinates += [(dim, _labels(dim, group)) for dim, group in self._groups.items()]
        self._coordinates += self._of_time()
        _require_distinct(scenario, [name for name, _ in (*self._coordinates, *self._variables)])
        self.coordinates, self.variables = dict(self._coordinates), dict(self._variables)

    def _of_the_grid(self) -> Iterator[tuple[str, tuple[np.ndarray | range, Variable]]]:
        for axis in self.scenario.grid.axes:
            for name, values in axis.values.items():
                attrs = parameter_wording(self.scenario, name) | ({"scale": "log"} if axis.log else {})
                yield name, (values, Variable((axis.name,), "float64", attrs))
            if axis.runs:  # which take no memory, however many they are
                yield axis.name, (range(axis.runs), Variable((axis.name,), "int64", _wording(axis.name)))
            elif axis.name not in axis.values:
                yield (
                    axis.name,
                    (axis.coordinate, Variable((axis.name,), "str" if axis.labels else "int64", _wording(axis.name))),
                )

    @property
    def _has_dates(self) -> bool:
        scenario = self.scenario
        return scenario.start is not None and "date" not in (
            *scenario.outputs.trajectories,
            *scenario.grid.values,
            *self.model.groups,
        )

    def _of_time(self) -> Iterator[tuple[str, tuple[np.ndarray, Variable]]]:
        scenario, unit = self.scenario, self.model.time_unit
        if scenario.time and scenario.outputs.trajectories:
            yield "time", (scenario.time.saved(), Variable(("time",), "float64", _wording("time", unit)))
            if scenario.start and self._has_dates:
                seconds = np.rint(scenario.time.saved() * calendar.days_in(unit) * 86400).astype(np.int64)
                attrs = {"long_name": "date", "units": f"seconds since {scenario.start.isoformat(' ', 'seconds')}"}
                yield "date", (seconds, Variable(("time",), "int64", attrs | {"calendar": "proleptic_gregorian"}))

    def _add(
        self,
        prefix: str,
        name: str,
        attrs: dict[str, Any],
        dtype: str = "float64",
        is_timed: bool = False,
        has_groups: bool = False,
    ) -> None:
        """A name with groups gets them as dimensions. A group that it has twice is the second time `age_2`."""
        shape = self.scenario.shapes.get(name, ()) if prefix or has_groups else ()
        seen, dims = Counter[str](), []
        for group in shape:
            seen[group.name] += 1
            dims.append(group.name if seen[group.name] == 1 else f"{group.name}_{seen[group.name]}")
            self._groups[dims[-1]] = group
        if others := [*self._along_the_grid, *(["date"] if is_timed and self._has_dates else [])]:
            attrs = attrs | {"coordinates": " ".join(others)}
        entries = (
            tuple(prefix + entry for entry in entries_of(name, shape)) if shape and not self.model.is_looped else ()
        )
        all_dims = (*self.scenario.grid.dims, *dims, *(["time"] if is_timed else []))
        self._variables.append((prefix + name, Variable(all_dims, dtype, attrs, entries)))

    def _first_entry(self, name: str) -> str:
        return base_of(name) if self.model.is_looped else entries_of(name, self.scenario.shapes.get(name, ()))[0]

    def _described(self, name: str) -> tuple[str, str]:
        """A name of the model in words, and its unit."""
        entry = self._first_entry(name)
        variable = self.model.variables.get(entry) or self.scenario.parameters.get(entry) or Parameter(0)  # or an input
        return f"{display(name)} ({variable.label})" if variable.label else display(name), variable.unit

    def _add_trajectories(self) -> None:
        outputs, time = self.scenario.outputs, self.scenario.time
        dtype = outputs.dtype or (time and time.precision) or "float64"
        kinds = {kind for kind, _ in outputs.increases.values()}
        counted = {f"{kind}_{name}": None for kind in kinds for name in self.model.variables}
        increases = set(map(base_of, outputs.increases))
        for name in shortened(outputs.trajectories, [*self._quantities, *counted]):
            if base_of(name) in increases:
                self._add_increase(name, dtype)
            elif outputs.effective and name == EFFECTIVE:
                self._add("", name, _wording("effective reproduction number"), dtype, is_timed=True)
            else:
                self._add("", name, _wording(*self._described(name)), dtype, is_timed=True, has_groups=True)

    def _add_increase(self, counted: str, dtype: str) -> None:
        kind, name = counted.split("_", 1)
        words, unit = self._described(name)
        if kind != "rise" and not is_stock(self.model, self._first_entry(name)):
            unit = SUMMARIES["total"].unit(unit, self.model.time_unit)
        self._add(
            f"{kind}_", name, _wording(f"{'rise of' if kind == 'rise' else kind} {words}", unit), dtype, is_timed=True
        )

    @property
    def _quantities(self) -> list[str]:
        return [*self.model.variables, *self.scenario.parameters, *self.scenario.events.inputs]

    def _add_summaries(self) -> None:
        summaries = self.scenario.outputs.summaries.values()
        names = {kind: set(shortened([q for k, q in summaries if k == kind], self._quantities)) for kind in SUMMARIES}
        for kind, name in dict.fromkeys((kind, q if q in names[kind] else base_of(q)) for kind, q in summaries):
            words, unit = self._described(name)
            summary = SUMMARIES[kind]
            self._add(
                f"{kind}_", name, _wording(f"{summary.wording} {words}", summary.unit(unit, self.model.time_unit))
            )
        if observations := self.scenario.observations:
            self._add("", "misfit", _wording(f"misfit to the data ({observations.loss} loss)"))

    def _add_gradients(self, results: list[tuple[str, Variable]]) -> None:
        """Their units differ from one parameter to the next."""
        outputs = self.scenario.outputs
        for name, variable in (item for item in results if item[0] != EFFECTIVE or not outputs.effective):
            self._groups[WRT] = Group(WRT, tuple(outputs.gradients))
            is_timed = variable.dims[-1:] == ("time",)
            dims = (*variable.dims[:-1], WRT, "time") if is_timed else (*variable.dims, WRT)
            attrs = {**variable.attrs, **_wording(f"derivative of {variable.attrs['long_name']}")}
            entries = tuple(GRADIENT + entry for entry in variable.entries)
            self._variables.append((GRADIENT + name, Variable(dims, variable.dtype, attrs, entries)))

    def _add_analyses(self, endemic_states: Collection[str]) -> None:
        scenario = self.scenario
        for name in dict.fromkeys(map(base_of, endemic_states)):
            words, unit = self._described(name)
            self._add("endemic_", name, _wording(f"endemic {words}", unit) | self._remark)
        if endemic_states:
            self._add("", "endemic_stable", _wording("1 where there is a stable endemic equilibrium") | self._remark)
        for name in shortened(scenario.outputs.sensitivity, scenario.parameters):
            self._add("sensitivity_", name, _wording(f"sensitivity of R₀ to {display(name)}") | self._remark)
        for name in scenario.outputs.thresholds:
            wording = _wording(f"{display(name)} at which R₀ = 1", scenario.parameters[name].unit)
            self._add("threshold_", name, wording | self._remark)

    def _add_strains(self) -> None:
        for kind, words in {"R0": "R₀", "invasion": "invasion number"}.items():
            for name in self.scenario.strains:
                self._add("", f"{kind}_{name}", _wording(f"{words} of the strain {display(name)}") | self._remark)

    def _add_long_run(self, is_forced: bool) -> None:
        self._add("", "long_run", _wording("in the long run") | as_flags(Fate), "int8")
        self._add("", "cycle_period", _wording("period of the cycle", self.model.time_unit))
        if is_forced:
            self._add("", "cycle_multiple", _wording("period of the cycle, in periods of the forcing"))
        for name in dict.fromkeys(map(base_of, self.model.infected)):
            words, unit = self._described(name)
            self._add("cycle_min_", name, _wording(f"lowest {words} in the cycle", unit))
            self._add("cycle_max_", name, _wording(f"highest {words} in the cycle", unit))


def _labels(dim: str, group: Group) -> tuple[np.ndarray, Variable]:
    values = np.array(group.labels, None if group.is_numbered else object)
    return values, Variable((dim,), values.dtype.name if group.is_numbered else "str", _wording(dim))


def parameter_wording(scenario: Scenario, name: str) -> dict[str, Any]:
    parameter = scenario.parameters[name]
    return _wording(f"{display(name)} ({parameter.label})" if parameter.label else display(name), parameter.unit)


def labels_of(scenario: Scenario, names: Iterable[str]) -> dict[str, str]:
    return {name: parameter_wording(scenario, name)["long_name"] for name in names}


def axis_label(scenario: Scenario, name: str) -> str:
    return _with_unit(parameter_wording(scenario, name))


def quantity_label(scenario: Scenario, name: str) -> str:
    variable = scenario.model.variables[name]
    return _with_unit(
        _wording(f"{display(name)} ({variable.label})" if variable.label else display(name), variable.unit)
    )


def _with_unit(wording: dict[str, Any]) -> str:
    return str(wording["long_name"] + (f" [{wording['units']}]" if wording["units"] != "1" else ""))


def _wording(long_name: str, unit: str = "") -> dict[str, Any]:
    # xarray would decode "days" as a duration, and "days since …" as a date.
    unit = re.sub(r"^(day|hour|minute|(?:milli|micro|nano)?second)s$", r"\1", unit).replace("since", "after")
    return {"long_name": long_name, "units": unit or "1"}


def _require_distinct(scenario: Scenario, names: list[str]) -> None:
    problems, seen = Problems(scenario.source), set()
    for name in names:
        if name in seen:
            problems.add(name, "the result has a variable of its own with this name. Rename it in the model.")
        seen.add(name)
    problems.raise_any()
