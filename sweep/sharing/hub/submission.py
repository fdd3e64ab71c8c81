"""The rows of one round's file, and the checks that the hub would make of them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scenarios.errors import SweepError, first_few, nearest, quote, warn
from scenarios.language.names import base_of, canonical, entry_name
from scenarios.model import calendar
from scenarios.scenario.counting import PERIODS
from sweep.sharing.hub import outputs
from sweep.sharing.hub.config import Choices, ModelTask, OutputType, Round, Target, Value, is_date
from sweep.sharing.hub.dates import ENDS, ORIGINS, TIMED, Step, steps_of
from sweep.sharing.reported import Reported
from sweep.store.conditions import not_stored
from sweep.store.reading import draw_dims, group_dims, scenario_of, with_entry

OUTPUT_COLUMNS = "output_type", "output_type_id", "value"


@dataclass(frozen=True)
class Request:
    """A target, the result that stands for it, and values or dimensions for other task ids."""

    target: str
    name: str
    ids: Mapping[str, str]


class Submission:
    def __init__(self, dataset: xr.Dataset, round: Round, round_id: str, shift: int | None) -> None:
        self.dataset, self.round, self.round_id, self.shift = dataset, round, round_id, shift
        self.notes: list[str] = []
        self._tables: dict[int, list[pd.DataFrame]] = {}  # by the place of their task
        self._first_samples: dict[Any, int] = {}  # by compound task

    def add(self, request: Request) -> None:
        tasks, found = self.round.model_tasks, False
        for name in (name for name in request.ids if name not in self.round.columns or name in TIMED):
            raise SweepError(
                f"task: {quote(name)} is no task id to set. {nearest(name, set(self.round.columns) - {*TIMED})}"
            )
        for place, task in enumerate(tasks):
            for target in (
                each for each in task.target_metadata if request.target in each.names and self._is_open(task)
            ):
                self._tables.setdefault(place, []).extend(self._rows(place, target, request))
                found = True
        if not found:
            known = dict.fromkeys(
                each.names[0] for task in tasks if self._is_open(task) for each in task.target_metadata
            )
            raise SweepError(f"target: this round has no {quote(request.target)}. {nearest(request.target, known)}")

    def _is_open(self, task: ModelTask) -> bool:
        own = task.task_ids.get(self.round.round_id, Choices())
        return not self.round.round_id_from_variable or self.round_id in map(str, own.allowed)

    def _rows(self, place: int, target: Target, request: Request) -> Iterator[pd.DataFrame]:
        task, dataset, name = (
            self.round.model_tasks[place],
            with_entry(self.dataset, request.name),
            canonical(request.name),
        )
        if name not in dataset.data_vars:
            raise not_stored(dataset, name)
        dataset = dataset[[name, "status"]]
        groups, spanned = group_dims(dataset, name), (*draw_dims(dataset), "time")
        fixed, along = self._ids(
            task, target, request, dataset, [str(x) for x in dataset[name].dims if x not in spanned]
        )
        origin = next((fixed[x] for x in (self.round.round_id, *ORIGINS) if is_date(fixed.get(x))), self.round_id)
        dataset, steps = self._at_steps(
            dataset, name, target, steps_of(task, target, calendar.as_date(origin), self.shift)
        )
        for places in np.ndindex(*(dataset.sizes[dim] for dim in along)):
            part = dataset.isel(dict(zip(along, places, strict=True)))
            ids = fixed | {key: values[k] for (key, values), k in zip(along.values(), places, strict=True)}
            entry = entry_name(name, (part[dim].item() for dim in groups))
            series = Reported(part.rename({name: entry}), entry)
            self._check(series, entry, base_of(name), bool(steps[0]))
            for kind, output in self._output_types(task, target, len(series.values)):
                count = min(len(series.values), outputs.sample_range(output)[1])
                labels, values = outputs.values_of(kind, output, series, count)
                values = outputs.within(output.value, values, f"the {kind} of {entry} for {request.target!r}")
                for step, column in zip(steps, values.T, strict=True):
                    own = (
                        self._sample_ids(place, output, ids | step, labels) if output.output_type_id_params else labels
                    )
                    table = {
                        **ids,
                        **step,
                        "output_type": kind,
                        "output_type_id": np.array(own, object),
                        "value": column,
                    }
                    yield pd.DataFrame(table, dtype=object)

    def _ids(
        self, task: ModelTask, target: Target, request: Request, dataset: xr.Dataset, dims: list[str]
    ) -> tuple[dict[str, Value], dict[str, tuple[str, list[Value]]]]:
        """The task ids with one value, and by each dimension the task id and its values."""
        stated = {**request.ids, **target.keys} | (
            {self.round.round_id: self.round_id} if self.round.round_id_from_variable else {}
        )
        fixed, along = dict[str, Value](), dict[str, tuple[str, list[Value]]]()
        for key, choices in ((key, x) for key, x in task.task_ids.items() if x.allowed and key not in TIMED):
            allowed = {str(value): value for value in choices.allowed}
            labels = {dim: list(map(_label, dataset[dim].values.tolist())) for dim in dims if dim not in along}
            fitting = (dim for dim, own in labels.items() if dim == key or allowed.keys() >= {*own})
            dim = stated[key] if key in stated else next(fitting, "case" if key == "scenario_id" else None)
            if isinstance(dim, str) and dim in labels:
                along[dim] = key, [_allowed(key, label, allowed) for label in labels[dim]]
            elif key in stated:
                fixed[key] = _allowed(key, str(stated[key]), allowed)
            elif len(only := choices.required or choices.allowed) == 1:
                fixed[key] = only[0]
            else:
                raise SweepError(
                    f"task: {key} needs a value, as in --task {key}={only[0]}, or a dimension. {nearest('', allowed)}"
                )
        for dim in (dim for dim in dims if dim not in along):
            raise SweepError(
                f"{request.name} varies along {dim}. Give that a task id with --task ID={dim}, or hold it with --at."
            )
        return fixed, along

    def _at_steps(
        self, dataset: xr.Dataset, name: str, target: Target, steps: Sequence[Step]
    ) -> tuple[xr.Dataset, list[dict[str, Value]]]:
        """The result at the dates that it has, and the task ids of those."""
        if bool(steps) != ("time" in dataset.dims):
            wanted = "a trajectory, such as weekly_X" if steps else "a summary, such as peak_X"
            raise SweepError(f"target: {target.names[0]!r} needs {wanted}, which {name} is not.")
        if not steps:
            return dataset, [{}]
        if "date" not in dataset.coords:
            raise SweepError("the result has no dates. Add start = 2021-07-01 to [time], and run the sweep again.")
        increases = scenario_of(dataset).outputs.increases.items()
        for period in {PERIODS.get(kind) for own, (kind, _) in increases if base_of(own) == base_of(name)}:
            if period and target.time_unit not in (None, period):
                warn(
                    f"{name} counts over a {period}, and the steps of {target.names[0]!r} are of a {target.time_unit}."
                )
        dates = {day: place for place, day in enumerate(dataset["date"].values.astype("datetime64[s]").tolist())}
        had = [step for step in steps if step.date in dates]
        lacking = [step for step in steps if step.date not in dates]
        if not had or any(step.is_required for step in lacking):
            first = calendar.written(next((x for x in lacking if x.is_required), lacking[0]).date)
            raise SweepError(
                f"{target.names[0]!r} needs a value on {first}, which was not saved. "
                "Change start, end or save_every in [time]."
            )
        days = [calendar.written(step.date) for step in lacking]
        self.notes += (
            [f"{target.names[0]!r} is left out on {first_few(days, 4)}, which were not saved."] if days else []
        )
        self.notes.append(f"{target.names[0]!r} is {name} on {first_few([calendar.written(x.date) for x in had], 4)}.")
        return dataset.isel(time=[dates[step.date] for step in had]), [step.ids for step in had]

    def _check(self, series: Reported, entry: str, name: str, is_timed: bool) -> None:
        if not len(series.values) or np.isnan(series.values).any():
            raise SweepError(
                f"{entry} has no value on some of the hub's dates. It is flagged, or its period begins before t = 0."
            )
        if series.flagged:
            warn(f"{series.flagged:,} of the draws are flagged, and are left out of the hub's file.")
        if is_timed and series.noise is None:
            warn(
                f"{name} has no observation noise, so its intervals are narrower than those of what will be reported. "
                "For that, sample the draws of a fit that observed it."
            )

    def _output_types(self, task: ModelTask, target: Target, draws: int) -> list[tuple[str, OutputType]]:
        reasons = {kind: outputs.obstacle(kind, output, draws) for kind, output in task.output_type.items()}
        for kind in filter(reasons.get, reasons):
            if task.output_type[kind].is_needed or all(reasons.values()):
                raise SweepError(f"{target.names[0]!r} needs the output type {kind}, but {reasons[kind]}.")
            self.notes.append(f"The optional {kind} of {target.names[0]!r} is left out: {reasons[kind]}.")
        return [(kind, output) for kind, output in task.output_type.items() if not reasons[kind]]

    def _sample_ids(
        self, place: int, output: OutputType, ids: Mapping[str, Value], numbers: Sequence[Any]
    ) -> list[Any]:
        """No two compound tasks may share an id. Unless the hub says otherwise, a sample is one whole trajectory."""
        own = output.output_type_id_params
        assert own
        compound = own.compound_taskid_set or [key for key in ids if key not in TIMED]
        task = place, *(ids.get(key) for key in compound)
        most = max(
            outputs.sample_range(x)[1]
            for each in self.round.model_tasks
            for x in each.output_type.values()
            if x.output_type_id_params
        )
        first = self._first_samples.setdefault(task, len(self._first_samples) * most)
        if own.max_length and len(str(first + numbers[-1])) > own.max_length:
            raise SweepError(
                f"the ids of the samples pass the hub's max_length of {own.max_length}. Export fewer targets."
            )
        return [first + k if own.type == "integer" else str(first + k) for k in numbers]

    def table(self) -> pd.DataFrame:
        """Once it has all that the hub requires."""
        joined = {place: pd.concat(tables, ignore_index=True) for place, tables in self._tables.items()}
        for place, task in enumerate(self.round.model_tasks):
            asked = {
                key: x for key, x in task.task_ids.items() if x.allowed and key not in (self.round.round_id, *ENDS)
            }
            if place in joined:
                _require_values(joined[place], asked)
            elif (
                self._is_open(task)
                and all(x.required for x in asked.values())
                and any(x.is_needed for x in task.output_type.values())
            ):
                name = task.target_metadata[0].names[0]
                raise SweepError(f'the hub requires the target {name!r} too. Add --target "{name}=NAME".')
        whole = pd.concat(joined.values(), ignore_index=True).reindex(columns=[*self.round.columns, *OUTPUT_COLUMNS])
        if (twice := whole.duplicated(list(whole.columns[:-1]))).any():
            task_ids = whole[twice].iloc[0][self.round.columns].dropna().items()
            raise SweepError(f"two results stand for {', '.join(f'{k} = {x}' for k, x in task_ids)}. Keep one.")
        return whole


def _label(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _allowed(key: str, text: str, allowed: Mapping[str, Value]) -> Value:
    if text not in allowed:
        raise SweepError(f"task: the hub has no {key} {quote(text)}. {nearest(text, allowed)}")
    return allowed[text]


def _require_values(rows: pd.DataFrame, asked: Mapping[str, Choices]) -> None:
    """Each required value must come with every combination of the other task ids that the file has."""
    tasks = set(rows[list(asked)].drop_duplicates().itertuples(index=False, name=None))
    for (place, (key, choices)), task in itertools.product(enumerate(asked.items()), sorted(tasks, key=str)):
        if lacking := [str(x) for x in choices.required if (*task[:place], x, *task[place + 1 :]) not in tasks]:
            raise SweepError(
                f"the hub requires the {key} {first_few(lacking, 6)} too. Add it to the result or to --target."
            )
