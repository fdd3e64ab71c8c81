"""What a fit's draws bring with them: the values that it held fixed, its noise, and whether it converged.

The record is a JSON file beside the draws, so that their table has nothing but a column for each free parameter.
"""

import json
import zlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ValidationError

from scenarios import limits
from scenarios.errors import SweepError, first_few, warn
from scenarios.language.expr import Expr
from scenarios.language.names import base_of, base_of_key, canonical
from scenarios.model import Model, calendar
from scenarios.model.inputs import Input
from scenarios.model.parameters import Parameter
from scenarios.scenario.knots import KNOT
from scenarios.scenario.starts import START
from scenarios.tables.sources import Frame, Source

MARK = "episweep_fit"  # the key of a record's version, and of the record among a DataFrame's attributes
FROM_FIT = "from fit"  # the key of `[sample]` under which a scenario keeps its part. No parameter can have this name.
CARRIED = "parameters", "inputs", "set", "initial"  # the tables that come with the draws
_SHOWN = 6  # names in a message


class Noise(BaseModel):
    """How a reported value scatters about the model's. `sizes` has a dispersion or standard deviation for each draw."""

    kind: Literal["poisson", "negbin", "normal"]
    sizes: list[float] = []

    def of_rows(self, rows: np.ndarray) -> "Noise":
        return Noise(kind=self.kind, sizes=np.take(self.sizes, rows).tolist() if self.sizes else [])


class Reporting(BaseModel):
    """The part that stays with a scenario and its store."""

    end: float = 0  # the time of the last row that was fitted
    noise: dict[str, Noise] = {}  # by observed name
    smoothed: list[str] = []  # the inputs that followed a random walk


class Held(BaseModel):
    """All that decided the fitted course, in a form that can be compared."""

    parameters: dict[str, float | str] = {}
    initial: dict[str, Any] = {}
    inputs: dict[str, str] = {}
    changes: list[dict[str, Any]] = []
    start: str | None = None


class FitRecord(BaseModel):
    episweep_fit: Literal[1] = 1
    converged: bool
    tables: dict[str, dict[str, Any]] = {}  # of the fit's scenario. Of its inputs, only those that were fitted.
    held: Held = Held()
    reporting: Reporting = Reporting()
    key: tuple[str, list[float]]  # one free parameter and its draws, by which rows are known after sorting or thinning


def beside(draws: Path) -> Path:
    return draws.with_name(f"{draws.name.removesuffix('.gz').rpartition('.')[0] or draws.name}.fit.json")


def read_record(source: Source) -> FitRecord | None:
    if isinstance(source, Frame):
        name, text = str(source), source.attrs.get(MARK)
    elif (path := beside(source)).is_file():
        if path.stat().st_size > limits.SCANNED_BYTES:
            raise SweepError(f"{path}: too large to be the record of a fit. Remove it.")
        name, text = str(path), path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    else:
        return None
    try:
        record = None if text is None else FitRecord.model_validate_json(text)
        if record and any(
            len(x.sizes) != len(record.key[1]) * (x.kind != "poisson") for x in record.reporting.noise.values()
        ):
            raise ValueError
    except (ValidationError, ValueError):
        raise SweepError(
            f"{name}: the record of the fit is damaged, or from a later episweep. Save the draws again, or remove it."
        ) from None
    return record


def _text(value: Any) -> str:
    return f"{zlib.crc32(repr(value).encode()):08x}"


def _compared(parameter: Parameter) -> float | str:
    if parameter.formula is not None:
        return "a formula"
    return parameter.value if parameter.entries is None else f"a table ({_text(parameter.entries.tolist())})"


def _until(series: Input, end: float) -> str:
    """What an input is up to a time. Later knots may be added without changing that."""
    count = int(np.searchsorted(series.times, end)) + (series.between == "linear")
    rows = series.values if isinstance(series.values[0], tuple) else [series.values]
    values = [[sorted(x.names) if isinstance(x, Expr) else float(x) for x in row[: max(count, 1)]] for row in rows]
    return _text([[round(float(time), 9) for time in series.times[:count]], series.between, values])


def held_in(fields: Mapping[str, Any], end: float, start: datetime | None) -> Held:
    """`fields` are those of a scenario whose sample has the fitted parameters."""
    model, own = fields["model"].to_dict(), fields["_document"]
    changes = [*model.get("change", ()), *own.get("change", ())]
    return Held(
        parameters={
            name: _compared(x) for name, x in fields["parameters"].items() if name not in fields["grid"].values
        },
        initial={canonical(key): x for key, x in {**model["initial"], **own["initial"]}.items()},
        inputs={name: _until(series, end) for name, series in fields["events"].inputs.items()},
        changes=json.loads(json.dumps(changes, default=str)),
        start=calendar.written(start) if start else None,
    )


@dataclass(frozen=True)
class CarriedFit:
    record: FitRecord
    source: str

    def added_to(self, document: Mapping[str, Any], model: Model) -> dict[str, Any]:
        """The scenario's tables with what they do not mention. Nothing comes that the model has no place for."""
        own = {key: dict(document.get(key) or {}) for key in (*CARRIED, "sweep", "sample")}
        named = {key: set(map(base_of_key, table)) for key, table in own.items()}
        tables = {key: self.record.tables.get(key, {}) for key in CARRIED}
        # A knot or a starting value can be set under two names.
        stated = {*named["set"], *(KNOT + x for x in named["set"]), *(x.removeprefix(START) for x in named["set"])}
        stated |= named["inputs"] | named["initial"]
        varied = {prefix + canonical(str(name)) for name in (*own["sweep"], *own["sample"]) for prefix in ("", KNOT)}
        declared = {*model.shapes, *named["parameters"], *named["inputs"]}
        parameters = {name: x for name, x in tables["parameters"].items() if base_of_key(name) not in declared}
        inputs = {name: x for name, x in tables["inputs"].items() if base_of_key(name) not in stated}
        settable = set(map(base_of_key, [*model.parameters, *own["parameters"], *parameters])) - set(
            map(base_of_key, inputs)
        )
        settable |= {KNOT + base_of_key(name) for name in (*model.inputs, *own["inputs"], *inputs)}
        compartments = set(map(base_of, model.compartments))
        added = {
            "parameters": parameters,
            "inputs": inputs,
            "set": {k: x for k, x in tables["set"].items() if base_of_key(k) in settable - stated and k not in varied},
            "initial": {k: x for k, x in tables["initial"].items() if base_of_key(k) in compartments - stated},
        }
        return {key: table | own[key] for key, table in added.items() if table}

    def reporting_for(self, given: Mapping[str, np.ndarray]) -> Reporting:
        """With the noise of each row of a sample."""
        reporting, (name, draws) = self.record.reporting, self.record.key
        if name in given and draws:
            order = np.argsort(draws)
            ranked = np.take(draws, order)
            rows = order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, given[name])]
            if np.allclose(np.take(draws, rows), given[name], rtol=1e-8, atol=0):  # a spreadsheet keeps fewer digits
                return reporting.model_copy(update={"noise": {k: x.of_rows(rows) for k, x in reporting.noise.items()}})
        warn(
            f"{self.source}: these are not the draws that their fit saved. Its fixed values are used, but not its "
            "noise. If they are from elsewhere, remove the .fit.json file beside them."
        )
        return reporting.model_copy(update={"noise": {}})

    def compare(self, fields: Mapping[str, Any], start: datetime | None) -> list[str]:
        """Warn of each way in which a scenario is not the one that was fitted, and return the notes."""
        then, now = self.record.held, held_in(fields, self.record.reporting.end, start)
        was_set, varying = self.record.tables.get("set", {}), fields["grid"].values
        varied = [name for name in then.parameters if name in varying]
        differences = list(_differences(then, now, varied))
        differences += [f"{name} varies, and was set to {was_set[name]:.10g}" for name in varied if name in was_set]
        if differences:
            warn(
                f"{self.source}: the scenario differs from the fit of these draws, so its runs may not follow the "
                f"data: {'; '.join(differences[:_SHOWN])}{'; …' if differences[_SHOWN:] else ''}. To change "
                "something only from a later day on, use [[change]]."
            )
        if not self.record.converged:
            warn(f"{self.source}: the chains of these draws did not converge. Fit again, with more --steps.")
        same = [f"{name} = {x:.10g}" for name, x in was_set.items() if now.parameters.get(name) == x]
        others = [name for name in varied if name not in was_set]
        notes = [f"As in the fit of the draws, {first_few(same, _SHOWN)}."] if same else []
        return notes + (
            [f"Fixed in the fit, but varied here from t = 0 on: {first_few(others, _SHOWN)}."] if others else []
        )


def _differences(then: Held, now: Held, varied: Collection[str]) -> Iterator[str]:
    def written(value: float | str) -> str:
        return value if isinstance(value, str) else f"{value:.10g}"

    for name, value in then.parameters.items():
        if name in now.inputs:
            yield f"{name} is an input, and was {written(value)}"
        elif now.parameters.get(name, value) != value and name not in varied:
            yield f"{name} is {written(now.parameters[name])}, and was {written(value)}"
    for key in (key for key, x in then.initial.items() if str(now.initial.get(key)) != str(x)):
        yield f"{key} starts at {now.initial.get(key, 0)}, and did at {then.initial[key]}"
    for name in (name for name, x in then.inputs.items() if now.inputs.get(name) != x):
        yield f"the input {name} {'has other values within the data' if name in now.inputs else 'is missing'}"
    for change in (change for change in then.changes if change not in now.changes):
        yield f"the fit's change of {first_few(list(change.get('set', ())), 3)} is missing"
    if then.start and now.start and then.start != now.start:
        yield f"t = 0 is {now.start}, and was {then.start}"
