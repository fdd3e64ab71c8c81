"""Whether a store holds the sweep that is asked for."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from scenarios.errors import SweepError
from scenarios.scenario import Scenario
from sweep.store.layout import Layout, grid_id

_SHOWN = 8  # differences. The first few say what went wrong.


def _essence(scenario: Scenario) -> dict[str, Any]:
    """All that decides the numbers, under the keys a user knows. Wording and layout of the files play no part."""
    model, observations = scenario.model, scenario.observations
    tables: dict[str, Mapping[str, Any]] = {
        "equations": model.equations,
        "definitions": model.definitions,
        "new_infections": model.new_infections,
        "disease_free": model.disease_free,
        "model": {"infected": set(model.infected), "allow_negative": set(model.allow_negative), "period": model.period},
        "initial": scenario.initial,
        "history": scenario.history,
        "parameters": {name: x if isinstance(x, float) else x.tobytes() for name, x in scenario.fixed.items()},
        "links": {name: places.tobytes() for name, places in scenario.scope.listed.items()},
        "sweep": {name: values.tobytes() for name, values in scenario.grid.values.items()},
        "grid": {"dimensions": ", ".join(f"{axis.size} {axis.name}" for axis in scenario.grid.axes)},
        "cases": {"names": [axis.labels for axis in scenario.grid.axes if axis.labels]},
        "time": _time(scenario),
        "outputs": vars(scenario.outputs),
        "change": {str(count): change for count, change in enumerate(scenario.events.changes, 1)},
        "formulas": scenario.events.derived,
        "inputs": scenario.events.inputs,
        "groups": model.groups,
        "strains": scenario.strains,
    }
    if scenario.random:  # two routings with the same equations differ by chance, and each flow has its own luck
        tables["random"] = {key: str(value) for key, value in vars(scenario.random).items()}
        tables["flows"] = {"routes": [(flow.stoichiometry, flow.rate) for flow in model.flows]}
    if observations:
        columns = {"times": observations.times, **observations.values}
        columns |= {f"since.{name}": times for name, times in observations.since.items()}
        likelihood = {"loss": observations.loss, "dispersion": observations.dispersion}
        tables["observations"] = {name: x.tobytes() for name, x in columns.items()} | likelihood
    return {f"{table}.{key}": value for table, entries in tables.items() for key, value in entries.items()}


def _time(scenario: Scenario) -> dict[str, Any]:
    if scenario.time is None:
        return {}
    worded = {"step": scenario.time.step or "auto", "start": scenario.start and str(scenario.start)}
    return dataclasses.asdict(scenario.time) | worded | {"is_spacing_stated": None}


def _describe(key: str, stored: Any, asked: Any) -> str:
    if stored is None or asked is None:
        return f"{key}: {'not in the store' if stored is None else 'only in the store'}"
    if isinstance(stored, float | str):
        return f"{key}: {stored} in the store, {asked} now"
    return f"{key}: differs"


def stored_layout(attrs: Mapping[str, Any], asked: Scenario, store: str) -> Layout:
    """The layout to go on with, or an error that names what differs."""
    layout = Layout.from_attrs(attrs, asked.source)
    old, new = _essence(layout.scenario), _essence(asked)
    differences = [_describe(key, old.get(key), new.get(key)) for key in old | new if old.get(key) != new.get(key)]
    if not differences and attrs["grid_id"] != grid_id(layout.scenario):
        differences = ["sample: this scipy or SALib draws other points from the same seed"]
    if differences:
        more = [f"and {len(differences) - _SHOWN} more"] if len(differences) > _SHOWN else []
        lines = "".join(f"\n  {line}" for line in differences[:_SHOWN] + more)
        raise SweepError(
            f"{store} holds a different sweep:{lines}\nWrite elsewhere with -o, or replace it with --overwrite."
        )
    return layout
