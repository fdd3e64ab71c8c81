"""How a result is cut into blocks, and the attributes from which it can be run again."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scenarios.errors import recorded_warnings
from scenarios.scenario import Scenario
from scenarios.scenario.grid import Box
from sweep.store.contents import Contents, Variable

FORMAT_KEY, FORMAT_VERSION = "episweep_format", 2


@dataclass(frozen=True, eq=False)
class Layout:
    """A block is a box of the grid, and exactly one chunk of every variable."""

    scenario: Scenario
    block_shape: tuple[int, ...]
    r0_name: str | None
    endemic_states: tuple[str, ...]
    solver_plan: Mapping[str, Any]  # its record, so that a resumed run takes the same
    time_note: str = ""  # what R0 and equilibria mean where the rates vary in time
    version: int = FORMAT_VERSION
    is_forced: bool = False  # the rates or doses have a period
    warnings: tuple[str, ...] = ()  # that were given as the scenario was read and the run was planned

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any], source: str) -> Layout:
        plan = json.loads(attrs["plan"])
        shape, states = tuple(plan["block_shape"]), tuple(plan["endemic_states"])
        scenario, note = stored_scenario(attrs, source), plan.get("time_note", "")
        return cls(
            scenario,
            shape,
            plan["r0_name"],
            states,
            plan["stepping"],
            note,
            int(attrs[FORMAT_KEY]),
            plan.get("is_forced", False),
            stored_warnings(attrs),
        )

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

    def _inner_shape(self, name: str) -> tuple[int, ...]:
        """That of one scenario's values: its groups, then time."""
        return tuple(len(self.coordinates[dim][0]) for dim in self.variables[name].dims[len(self.scenario.grid.dims) :])

    def shape(self, name: str) -> tuple[int, ...]:
        return (*self.scenario.grid.shape, *self._inner_shape(name))

    def chunk_shape(self, name: str) -> tuple[int, ...]:
        return (*self.block_shape, *self._inner_shape(name))

    def chunk_key(self, name: str, block: int) -> str:
        return "/".join([name, "c", *map(str, self.position(block)), *["0"] * len(self._inner_shape(name))])

    @property
    def bytes_each(self) -> int:
        """The uncompressed size of one scenario's results."""
        return sum(np.dtype(v.dtype).itemsize * math.prod(self._inner_shape(n)) for n, v in self.variables.items())

    @cached_property
    def _contents(self) -> Contents:
        return Contents(self.scenario, self.r0_name, self.endemic_states, self.time_note, self.is_forced)

    @property
    def coordinates(self) -> dict[str, tuple[np.ndarray | range, Variable]]:
        return self._contents.coordinates

    @property
    def variables(self) -> dict[str, Variable]:
        """In the order they are written: `status` last, as the record that a block is complete."""
        return self._contents.variables

    def gathered(self, block: int, results: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A block's variables, from the flat model's results with a row for each scenario."""
        sides, arrays = tuple(part.stop - part.start for part in self.box(block)), {}
        for name, variable in self.variables.items():
            if variable.entries and name not in results:
                nothing = np.full(math.prod(sides), np.nan)
                values = np.stack([results.get(entry, nothing) for entry in variable.entries], axis=1)
            else:
                values = results[name]
            arrays[name] = values.reshape((*sides, *self._inner_shape(name)))
        return arrays

    @cached_property
    def record(self) -> dict[str, Any]:
        """The attributes from which the sweep can be run again. They are JSON text, so any format can carry them."""
        document = self.scenario.to_dict()
        # The store's identity is a hash of these keys, in this order.
        plan: dict[str, Any] = {
            "block_shape": self.block_shape,
            "r0_name": self.r0_name,
            "endemic_states": self.endemic_states,
            "stepping": self.solver_plan,
        }
        plan |= {"time_note": self.time_note} if self.time_note else {}
        plan |= {"is_forced": True} if self.is_forced else {}
        plan["variables"] = list(self.variables)  # zarr keeps no order
        texts = {"model": document.pop("model"), "scenario": document, "plan": plan}
        record = {key: json.dumps(value, ensure_ascii=False) for key, value in texts.items()}
        identity = hashlib.sha256(repr(record).encode()).hexdigest()[:32]
        steps = {
            key: self.solver_plan[key]
            for key in ("method", "step", "estimated_error", "float32_error")
            if self.solver_plan.get(key) is not None
        }
        return {
            FORMAT_KEY: FORMAT_VERSION,
            "title": self.scenario.title,
            **({"comment": self.time_note} if self.time_note else {}),
            **({"warnings": json.dumps(self.warnings, ensure_ascii=False)} if self.warnings else {}),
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


def stored_warnings(attrs: Mapping[str, Any]) -> tuple[str, ...]:
    with contextlib.suppress(KeyError, TypeError, ValueError):  # an older store's owner may have used the name
        return tuple(map(str, json.loads(attrs["warnings"])))
    return ()


def stored_scenario(attrs: Mapping[str, Any], source: str) -> Scenario:
    with recorded_warnings(silent=True):  # the run has given them, and kept them
        return Scenario(source, **json.loads(attrs["scenario"]), model=json.loads(attrs["model"]))
