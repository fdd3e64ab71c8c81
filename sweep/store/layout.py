"""What a result holds: its variables, coordinates and attributes, and how it is cut into blocks."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scenarios.errors import Problems
from scenarios.language.names import display
from scenarios.scenario import Scenario
from scenarios.scenario.grid import Box
from sweep.store.flags import Status

FORMAT_KEY, FORMAT_VERSION = "episweep_format", 2


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]
    dtype: str
    attrs: Mapping[str, Any]

    @property
    def fill(self) -> float:
        return int(Status.PENDING) if self.dtype == "int8" else math.nan


@dataclass(frozen=True, eq=False)
class Layout:
    """A block is a box of the grid, and exactly one chunk of every variable."""

    scenario: Scenario
    block_shape: tuple[int, ...]
    r0_name: str | None
    endemic_states: tuple[str, ...]
    stepping: Mapping[str, Any]  # how the method and step were chosen, so that a resumed run takes the same
    time_note: str = ""  # what R0 and equilibria mean where the rates vary in time
    version: int = FORMAT_VERSION

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any], source: str) -> Layout:
        plan = json.loads(attrs["plan"])
        shape, states = tuple(plan["block_shape"]), tuple(plan["endemic_states"])
        scenario, note = stored_scenario(attrs, source), plan.get("time_note", "")
        return cls(scenario, shape, plan["r0_name"], states, plan["stepping"], note, int(attrs[FORMAT_KEY]))

    @property
    def block_counts(self) -> tuple[int, ...]:
        return tuple(-(-size // side) for size, side in zip(self.scenario.grid.shape, self.block_shape, strict=True))

    @property
    def blocks(self) -> int:
        return math.prod(self.block_counts)

    def position(self, block: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(block, self.block_counts)))

    def box(self, block: int) -> Box:
        sides = zip(self.position(block), self.block_shape, self.scenario.grid.shape, strict=True)
        return tuple(slice(place * side, min((place + 1) * side, size)) for place, side, size in sides)

    def _time_shape(self, name: str) -> tuple[int, ...]:
        return (len(self.coordinates["time"][0]),) if name in self.scenario.outputs.trajectories else ()

    def shape(self, name: str) -> tuple[int, ...]:
        return (*self.scenario.grid.shape, *self._time_shape(name))

    def chunk_shape(self, name: str) -> tuple[int, ...]:
        return (*self.block_shape, *self._time_shape(name))

    def chunk_key(self, name: str, block: int) -> str:
        return "/".join([name, "c", *map(str, self.position(block)), *["0"] * len(self._time_shape(name))])

    @property
    def bytes_each(self) -> int:
        """The uncompressed size of one scenario's results."""
        return sum(np.dtype(v.dtype).itemsize * math.prod(self._time_shape(n)) for n, v in self.variables.items())

    @cached_property
    def coordinates(self) -> dict[str, tuple[np.ndarray, Variable]]:
        scenario, found = self.scenario, []
        for axis in scenario.grid.axes:
            for name, values in axis.values.items():
                attrs = parameter_wording(scenario, name) | ({"scale": "log"} if axis.log else {})
                found.append((name, (values, Variable((axis.name,), "float64", attrs))))
            if axis.name not in axis.values:
                variable = Variable((axis.name,), "str" if axis.labels else "int64", _wording(axis.name))
                found.append((axis.name, (axis.coordinate, variable)))
        _require_distinct(scenario, ["time", *(name for name, _ in found)])
        if scenario.time and scenario.outputs.trajectories:
            variable = Variable(("time",), "float64", _wording("time", scenario.model.time_unit))
            found.append(("time", (scenario.time.saved(), variable)))
        return dict(found)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """In the order they are written: `status` last, as the record that a block is complete."""
        scenario, outputs, model = self.scenario, self.scenario.outputs, self.scenario.model
        found: list[tuple[str, Variable]] = []
        others = " ".join(name for name in self.coordinates if name not in (*scenario.grid.dims, "time"))
        remark = {"comment": self.time_note} if self.time_note else {}

        def add(name: str, attrs: dict[str, Any], dtype: str = "float64", dims: tuple[str, ...] = ()) -> None:
            attrs |= {"coordinates": others} if others else {}
            found.append((name, Variable((*scenario.grid.dims, *dims), dtype, attrs)))

        def described(name: str) -> str:
            return f"{display(name)} ({label})" if (label := model.variables[name].label) else display(name)

        if self.r0_name:
            add(self.r0_name, _wording("basic reproduction number") | remark)
        for name in outputs.trajectories:
            dtype = outputs.dtype or (scenario.time and scenario.time.precision) or "float64"
            if name in model.variables:
                add(name, _wording(described(name), model.variables[name].unit), dtype, ("time",))
            else:
                add(name, _wording("effective reproduction number"), dtype, ("time",))
        for name, (kind, quantity) in outputs.summaries.items():
            lead = {"peak": "peak of", "peak_time": "time of the peak of", "final": "final", "total": "total"}[kind]
            add(
                name,
                _wording(f"{lead} {described(quantity)}", _unit(kind, model.variables[quantity].unit, model.time_unit)),
            )
        if scenario.observations:
            add("misfit", _wording(f"misfit to the data ({scenario.observations.loss} loss)"))
        for name in self.endemic_states:
            add(f"endemic_{name}", _wording(f"endemic {described(name)}", model.variables[name].unit) | remark)
        if self.endemic_states:
            add("endemic_stable", _wording("1 where there is a stable endemic equilibrium"))
        for name in outputs.sensitivity:
            add(f"sensitivity_{name}", _wording(f"sensitivity of R₀ to {display(name)}"))
        for name in outputs.thresholds:
            add(
                f"threshold_{name}",
                _wording(f"{display(name)} at which R₀ = 1", scenario.parameters[name].unit) | remark,
            )
        flags = {"flag_values": list(map(int, Status)), "flag_meanings": " ".join(code.meaning for code in Status)}
        add("status", _wording("verdict on the scenario") | flags, "int8")
        _require_distinct(scenario, [*self.coordinates, *(name for name, _ in found)])
        return dict(found)

    @cached_property
    def record(self) -> dict[str, Any]:
        """The attributes from which the sweep can be run again. They are JSON text, so any format can carry them."""
        document = self.scenario.to_dict()
        plan = {key: getattr(self, key) for key in ("block_shape", "r0_name", "endemic_states", "stepping")}
        plan |= {"time_note": self.time_note} if self.time_note else {}
        plan["variables"] = list(self.variables)  # zarr keeps no order
        texts = {"model": document.pop("model"), "scenario": document, "plan": plan}
        record = {key: json.dumps(value, ensure_ascii=False) for key, value in texts.items()}
        identity = hashlib.sha256(repr(record).encode()).hexdigest()[:32]
        steps = {
            key: self.stepping[key]
            for key in ("method", "step", "estimated_error", "float32_error")
            if self.stepping.get(key) is not None
        }
        return {
            FORMAT_KEY: FORMAT_VERSION,
            "title": self.scenario.title,
            **({"comment": self.time_note} if self.time_note else {}),
            **steps,
            **record,
            "run_id": identity,
            "grid_id": grid_id(self.scenario),
        }


def grid_id(scenario: Scenario) -> str:
    """A digest of the grid's values: another scipy could draw another sample from the same seed."""
    digest = hashlib.sha256()
    for values in scenario.grid.values.values():
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()[:32]


def stored_scenario(attrs: Mapping[str, Any], source: str) -> Scenario:
    return Scenario(source, **json.loads(attrs["scenario"]), model=json.loads(attrs["model"]))


def parameter_wording(scenario: Scenario, name: str) -> dict[str, Any]:
    parameter = scenario.parameters[name]
    return _wording(f"{display(name)} ({parameter.label})" if parameter.label else display(name), parameter.unit)


def _wording(long_name: str, unit: str = "") -> dict[str, Any]:
    # xarray would decode "days" as a duration, and "days since …" as a date.
    unit = re.sub(r"^(day|hour|minute|(?:milli|micro|nano)?second)s$", r"\1", unit).replace("since", "after")
    return {"long_name": long_name, "units": unit or "1"}


def _unit(kind: str, unit: str, time_unit: str) -> str:
    if kind == "total" and unit:
        return unit.removesuffix(f"/{time_unit}") if unit.endswith(f"/{time_unit}") else f"{unit} × {time_unit}"
    return time_unit if kind == "peak_time" else unit


def _require_distinct(scenario: Scenario, names: list[str]) -> None:
    problems, seen = Problems(scenario.source), set()
    for name in names:
        if name in seen:
            problems.add(name, "the result has a variable of its own with this name. Rename it in the model.")
        seen.add(name)
    problems.raise_any()
