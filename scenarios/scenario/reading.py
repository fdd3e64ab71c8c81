"""The checks that turn a file into a scenario."""

import dataclasses
from collections import Counter
from collections.abc import Collection, Mapping
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.language.arrays import folded
from scenarios.language.expr import ONE, ZERO, Expr, names_in, number, put_in, substitute, symbol
from scenarios.language.fields import Checker, Entries, Schema, plain
from scenarios.language.names import base_of, base_of_key, canonical
from scenarios.language.scope import Scope
from scenarios.model import Model, calendar
from scenarios.model.changes import Change, read_changes
from scenarios.model.delays import read_history
from scenarios.model.events import SCALE, Derived, Events
from scenarios.model.inputs import Input, read_inputs
from scenarios.model.looped import LoopedVocabulary
from scenarios.model.parameters import Parameter, evaluated, formulas_of, read_parameters, read_values
from scenarios.model.strains import read_strains
from scenarios.model.vocabulary import Vocabulary
from scenarios.scenario.axes import read_sweep
from scenarios.scenario.cases import read_cases
from scenarios.scenario.courses import with_courses_as_inputs
from scenarios.scenario.entries import (
    require_few_varied,
    require_listed,
    single_parameters,
    with_values,
    with_varied_entries,
)
from scenarios.scenario.fit_record import CarriedFit
from scenarios.scenario.grid import Axis, Grid
from scenarios.scenario.observations import read_observations
from scenarios.scenario.offers import Offers
from scenarios.scenario.originals import note_original_values
from scenarios.scenario.outputs import Outputs, OutputsTable, read_gradients, read_outputs
from scenarios.scenario.randomness import RUN, check_model, read_random, with_steps_settled
from scenarios.scenario.sampling import Sample, carried_fit, read_sample
from scenarios.scenario.timing import has_span, read_start, read_time
from scenarios.tables.sources import as_file_table


class _ScenarioFile(Schema):
    title: str = ""
    description: str = ""
    model: Any = None
    parameters: Entries = {}
    inputs: Entries = {}
    set: Entries = {}
    initial: Entries = {}
    history: Entries = {}
    sweep: Entries = {}
    sample: Entries = {}
    cases: Entries = {}
    change: Any = ()
    time: Any = None
    random: Any = None
    outputs: Any = {}
    observations: Entries = {}
    strains: Entries = {}


def with_frames_as_files(document: Mapping[str, Any]) -> dict[str, Any]:
    return {key: as_file_table(entry) if key in ("cases", "sample") else entry for key, entry in document.items()}


def read_scenario(check: Checker, document: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The fields of a `Scenario`."""
    document = with_frames_as_files(document)
    file = check.table("", _ScenarioFile, document)
    wanted, timed = check.table("outputs", OutputsTable, file.outputs), has_span(file.time)
    model, start = _read_model(check, file.model, folder), read_start(check, file.time)
    if fit := carried_fit(file.sample, folder):
        added = fit.added_to(document, model)
        document, file = document | added, file.model_copy(update=added)
    if changed := with_courses_as_inputs(check, dict(file), model, partial(_vocabulary, check, model, folder)):
        document, file = document | changed, file.model_copy(update=changed)
    random = None if file.random is None else read_random(check, file.random, timed)
    time = (
        read_time(
            check,
            file.time,
            wanted.trajectories != [] and bool(wanted.trajectories or not wanted.long_run),
            start,
            model.time_unit,
            random.step if random else None,
        )
        if timed
        else None
    )
    words = _vocabulary(check, model, folder, file.inputs)
    written: dict[str, Any] = {"model": None}
    parameters, written["parameters"] = _parameters(words, model, file.parameters)
    names = words.expanded_names("inputs", words.declare("inputs", words.keys("inputs", file.inputs)))
    inputs, written_inputs = read_inputs(words, file.inputs, names, model.time_unit)
    changes, written_changes = read_changes(words, file.change, parameters, model.equations, model.time_unit)
    written |= {"inputs": written_inputs or None} | ({"change": written_changes} if written_changes else {})

    offers = Offers(words, model, {**model.inputs, **inputs})
    settings = {offers.starts.compartment_of(text): value for text, value in file.set.items()}
    knots = {
        text: settings.pop(text)
        for text in list(settings)
        if offers.parameter_of(canonical(text)) in offers.knots.offered
    }
    set_knots = read_values(offers.words, "set", offers.renamed(knots), offers.knots.offered) if knots else {}
    starts = {text: value for text, value in settings.items() if words.tables.get(base_of_key(text)) == "equations"}
    values = read_values(words, "set", {k: x for k, x in settings.items() if k not in starts}, parameters, True)
    parameters = with_values(parameters, values, words.scope)
    if not check.count:
        known = evaluated(check, {**model.parameters, **parameters})
        parameters = {name: known[name] for name in parameters}
    overruled = set(map(canonical, starts))
    starts = {text: value for text, value in file.initial.items() if canonical(text) not in overruled} | starts
    initial, written["initial"] = words.constants("initial", starts, model.initial)

    initial, notes = {**model.initial, **initial}, list[str]()
    history, written_history = read_history(words, file.history, model.visible, model.history)
    written |= {"history": written_history} if written_history else {}
    outputs = read_outputs(words, wanted, model, parameters, timed)
    outputs = dataclasses.replace(outputs, gradients=read_gradients(offers, wanted.gradients, parameters))
    require_listed(words, "sweep", file.sweep)
    require_listed(words, "sample", file.sample)
    singles = single_parameters(
        words.scope, parameters, [*file.sweep, *file.sample, *outputs.thresholds, *outputs.gradients]
    )
    axes, sample = _read_axes(offers, file, singles, written, notes, fit)
    named = [
        *(name for axis in axes for name in axis.values),
        *(name for row in written["cases"].values() for name in row),
        *outputs.gradients.values(),
    ]
    used_starts = offers.starts.among(named, initial, {**model.parameters, **parameters})
    initial = offers.starts.taking_in(used_starts, initial)
    used_knots = offers.knots.among([*named, *set_knots], {**model.parameters, **parameters})
    parameters |= with_values(used_knots, set_knots, words.scope)
    values |= set_knots
    varied = dict.fromkeys([*named, *outputs.thresholds])
    require_few_varied(words, varied)
    parameters = with_varied_entries(words.scope, parameters | used_starts, singles, varied)
    axes += [_case_axis(written["cases"], parameters)] if written["cases"] else []
    if random and time:
        check_model(check, model, outputs)
        random, time = with_steps_settled(check, random, time, notes)
        axes.append(Axis(RUN, {}, runs=random.runs))
    grid = Grid(tuple(axes))
    _check_grid(check, grid, values.keys() & {*map(canonical, file.set), *set_knots}, outputs)
    written["set"] = {name: value for name, value in values.items() if name not in _swept(grid)}
    strains = read_strains(words, file.strains, model.infected) or model.strains
    if file.observations and not timed:
        check.add("observations", "needs a time span. Add [time] with end = 365.")
    observations, written["observations"] = (
        read_observations(check, file.observations, model, time.end, folder, start or _first_date(model, inputs))
        if time and file.observations
        else (None, {})
    )
    check.raise_any()
    derived = _derived(check, parameters, grid, written["cases"], outputs)
    events, event_notes = _events(
        check, model, changes, offers.knots.taking_in(used_knots), inputs, initial, start, derived
    )
    check.raise_any()
    fields: dict[str, Any] = {
        "strains": strains,
        "grid": grid,
        "sample": sample,
        "source": check.source,
        "title": file.title or model.title,
        "model": model,
        "parameters": parameters,
        "shapes": words.shapes,
        "scope": Scope(model.groups, words.shapes, words.listed_places),
        "initial": events.initial,
        "history": history,
        "events": events,
        "start": start,
        "time": time,
        "random": random,
        "outputs": outputs,
        "observations": observations,
        "notes": (*notes, *event_notes, *((*observations.account, *observations.notes) if observations else ())),
        "_document": plain(document | written),
    }
    if fit:
        fields["notes"] += tuple(fit.compare(fields, start or _first_date(model, inputs)))
    return fields


def _read_model(check: Checker, reference: Any, folder: Path) -> Model:
    try:
        if reference is None:
            raise SweepError('is missing. Add model = "sir", or the path of a model file.')
        return Model.load(reference, folder)
    except SweepError as error:
        check.add("model", str(error).replace("\n", "\n  "))
        check.raise_any()
        raise


def _vocabulary(check: Checker, model: Model, folder: Path, inputs: Entries) -> Vocabulary:
    """The model's names, but for the parameters and inputs that the scenario's `inputs` replace."""
    words = (LoopedVocabulary if model.is_looped else Vocabulary)(check, model.groups, folder)
    words.definitions = model.definitions
    replaced = {key.name: key for _, key in words.keys("inputs", inputs)}
    for table in ("parameters", "inputs", "definitions", "equations"):
        shapes = {name: model.shapes[name] for name in map(base_of, getattr(model, table))}
        for name in replaced.keys() & shapes.keys() if table in ("parameters", "inputs") else ():
            if len(replaced[name].subscripts) != len(shape := shapes.pop(name)):
                groups = ", ".join(group.name for group in shape)
                check.add(
                    f"inputs.{name}",
                    f"must have the groups of what it replaces. Write {f'{name}[{groups}]' if shape else name}.",
                )
        words.listed_places |= {name: model.listed[name] for name in shapes if name in model.listed}
        words.know(table, shapes)
    return words


def _parameters(words: Vocabulary, model: Model, raw: Entries) -> tuple[dict[str, Parameter], dict[str, Any]]:
    """The model's and the scenario's own, and the document of the latter."""
    taken = [text for text in raw if base_of_key(text) in model.shapes]
    for text in taken:
        words.check.add(f"parameters.{text}", "the model already has this name. Use [set] or [initial], or rename it.")
    kept = {name: parameter for name, parameter in model.parameters.items() if base_of(name) in words.tables}
    own, document = read_parameters(
        words, {text: entry for text, entry in raw.items() if text not in taken}, model.parameters
    )
    return kept | own, document


def _read_axes(
    offers: Offers,
    file: _ScenarioFile,
    parameters: Mapping[str, Parameter],
    written: dict[str, Any],
    notes: list[str],
    fit: CarriedFit | None,
) -> tuple[list[Axis], Sample | None]:
    """Those of `[sweep]` and `[sample]`. The cases are left in `written`."""
    check = offers.words.check
    axes, written["sweep"] = read_sweep(check, offers.renamed(file.sweep), {**parameters, **offers.offered})
    sample = read_sample(offers, file.sample, parameters, notes, fit) if file.sample else None
    written["sample"] = sample and sample.to_dict()
    written["cases"] = read_cases(offers, file.cases, parameters, notes)
    return [*axes, *([sample.axis()] if sample else [])], sample


def _first_date(model: Model, own_inputs: Mapping[str, Input]) -> datetime | None:
    """Without a start, dated inputs say when t = 0 is."""
    firsts = [series.times[0] for series in {**model.inputs, **own_inputs}.values() if series.is_dated]
    return calendar.of_day_number(min(firsts)) if firsts else None


def _swept(grid: Grid) -> set[str]:
    return {name for axis in grid.axes if not axis.labels for name in axis.values}


def _case_axis(cases: Mapping[str, Mapping[str, float]], parameters: Mapping[str, Parameter]) -> Axis:
    names = dict.fromkeys(name for row in cases.values() for name in row)
    values = {name: np.array([row.get(name, parameters[name].value) for row in cases.values()]) for name in names}
    return Axis("case", values, tuple(cases))


def _check_grid(check: Checker, grid: Grid, given: Collection[str], outputs: Outputs) -> None:
    varied = Counter(name for axis in grid.axes for name in axis.values)
    for axis in grid.axes:
        table = {"case": "cases"}.get(axis.name, axis.name) if axis.name not in axis.values else "sweep"
        for name in axis.values:
            if varied[name] > 1 or (name in given and table != "cases"):
                check.add(f"{table}.{name}", "is given in two of [set], [sweep], [sample] and [cases]. Keep one.")
            if name in outputs.thresholds:
                check.add(f"outputs.thresholds.{name}", f"is solved for, so it cannot be in [{table}]. Remove one.")
    if grid.size > limits.SCENARIOS or len(grid.axes) > limits.DIMENSIONS:
        check.add(
            "sweep",
            f"{grid.size:,} scenarios in {len(grid.axes)} dimensions pass the limit of {limits.SCENARIOS:,} in "
            f"{limits.DIMENSIONS}. Use fewer values, or [sample].",
        )


def _derived(
    check: Checker, parameters: Mapping[str, Parameter], grid: Grid, cases: Mapping[str, Any], outputs: Outputs
) -> dict[str, Derived]:
    """The parameters that are left to their formulas. One whose index is wanted gets a factor of 1 to take it by."""
    derived, varying = {}, grid.values
    for name, formula in formulas_of(parameters).items():
        if name not in varying:
            factor = symbol(SCALE + name) if name in outputs.levers else ONE
            derived[name] = Derived(formula * factor, parameters[name].frozen)
        elif len({name in row for row in cases.values()}) > 1:
            check.add(f"cases.{name}", "has a formula, so it needs a value in every case or in none.")
    return derived


def _events(
    check: Checker,
    model: Model,
    own_changes: tuple[Change, ...],
    inputs: dict[str, Input],
    own_inputs: Collection[str],
    initial: Mapping[str, Expr],
    start: datetime | None,
    derived: Mapping[str, Derived],
) -> tuple[Events, list[str]]:
    """With dates turned into times. Where original values are meant, formulas and inputs are written in."""
    changes = [*(dataclasses.replace(change, key=f"model: {change.key}") for change in model.changes), *own_changes]
    notes = []
    dated = {name: series for name, series in inputs.items() if series.is_dated}
    origin = calendar.day_number(start) if start else min((series.times[0] for series in dated.values()), default=0)
    if dated and start is None:
        first = calendar.written(calendar.of_day_number(origin))
        notes.append(f"t = 0 is {first}, the first date of the inputs. Set start in [time] for another.")
    try:
        inputs |= {name: series.from_day(origin, calendar.days_in(model.time_unit)) for name, series in dated.items()}
    except SweepError as error:
        check.add("inputs", str(error))
    in_full = _written_out(derived, {})
    moving = {*inputs, *(name for change in changes for name in change.values)}
    for name, series in inputs.items():
        inputs[name] = series.substituted(in_full)
        for other in sorted(moving & names_in([*series.formulas, *inputs[name].formulas]))[:1]:
            check.add(f"inputs.{name}", f"its values use {other}, which changes in time. Multiply by that elsewhere.")
    replaced = {name: inputs[name].value(ZERO, ZERO) for name in model.parameters if name in inputs}
    missing = [
        name
        for name in (*model.parameters, *model.inputs)
        if name not in inputs and base_of(name) in map(base_of, own_inputs)
    ]
    if missing or (model.period and not model.period.names.isdisjoint(replaced)):
        check.add(
            f"inputs.{base_of((missing or list(replaced))[0])}",
            "must replace every entry of a name, and not the period.",
        )
    for change in changes:
        if calendar.START.name in names_in(change.exprs) and start is None and not dated:
            check.add(change.key, "a date needs the date of t = 0. Add start = 2021-07-01 to [time].")
        for name in sorted(replaced.keys() & {*change.values, *names_in(change.values.values())}):
            check.add(change.key, f"sets or uses the parameter {name}, which an input replaces. Remove one of the two.")
    notes += note_original_values(changes, model.definitions, derived, inputs)
    originals, origins = _written_out(derived, replaced), {calendar.START.name: number(origin)}
    in_doses = in_full | {name: originals[name] for name, each in derived.items() if each.frozen}
    changes = [
        dataclasses.replace(c.substituted(origins | originals), when=c.when, doses=substitute(c.doses, in_doses))
        for c in changes
    ]
    return Events(tuple(changes), inputs, substitute(initial, originals), derived, originals), notes


def _written_out(derived: Mapping[str, Derived], given: Mapping[str, Expr]) -> dict[str, Expr]:
    """The given values, and each derived parameter in terms of them and of those that have no formula."""
    values = dict(given)
    for name, each in derived.items():
        values[name] = folded(put_in([each.formula], values)[0])
    return values
