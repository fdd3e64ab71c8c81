"""Cases in which a parameter follows its own course in time, such as a policy that `sweep optimize` has saved.

They become one input, with the times of all the courses, whose values depend on a parameter that numbers them.
"""

from collections.abc import Callable, Mapping
from typing import Any

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.language.fields import Checker, to_number
from scenarios.language.names import canonical
from scenarios.model import Model, calendar
from scenarios.model.inputs import Input, read_inputs, values_at
from scenarios.model.vocabulary import Vocabulary

COURSE = "course_"
_MOST_COURSES = 100  # of one parameter


def with_courses_as_inputs(
    check: Checker, document: Mapping[str, Any], model: Model, vocabulary: Callable[[dict[str, Any]], Vocabulary]
) -> dict[str, Any]:
    """The tables that change. `vocabulary` gives the model's names beside some inputs."""
    cases = document.get("cases") or {}
    if not any(_is_course(x) for row in cases.values() if isinstance(row, Mapping) for x in row.values()):
        return {}
    tables = {key: _by_name(document.get(key)) for key in ("parameters", "inputs", "set")}
    rows = {case: _by_name(row) if isinstance(row, Mapping) else row for case, row in cases.items()}
    own_rows = {case: row for case, row in rows.items() if isinstance(row, dict)}
    for name in dict.fromkeys(name for row in own_rows.values() for name, x in row.items() if _is_course(x)):
        given = {case: row.pop(name) for case, row in own_rows.items() if name in row}
        try:
            _require_free(name, model, document)
            otherwise = to_number(tables["set"].pop(name, model.parameters[name].value))
            courses = [_read(vocabulary, f"cases.{case}", name, x, model) for case, x in given.items()]
            tables["inputs"][name] = _joined(COURSE + name, [otherwise, *courses])
        except SweepError as error:
            check.add(f"cases.{name}", str(error))
        tables["parameters"][COURSE + name] = 0
        for place, case in enumerate(given, 1):
            own_rows[case][COURSE + name] = place
    check.raise_any()
    return tables | {"cases": rows}


def _is_course(value: Any) -> bool:
    return isinstance(value, Mapping) and not value.keys().isdisjoint(("file", "times"))


def _by_name(table: Mapping[Any, Any] | None) -> dict[str, Any]:
    return {canonical(str(key)): value for key, value in (table or {}).items()}


def _require_free(name: str, model: Model, document: Mapping[str, Any]) -> None:
    if name not in model.parameters or model.shapes.get(name, True) or model.parameters[name].formula:
        raise SweepError("only a parameter of the model, with no groups and no formula, can follow a course in a case.")
    for key in (key for key in ("inputs", "sweep", "sample") if name in _by_name(document.get(key))):
        raise SweepError(f"follows a course in a case, so it cannot be in [{key}] too. Remove one of the two.")
    if COURSE + name in (*model.shapes, *_by_name(document.get("parameters"))):
        raise SweepError(f"its courses are numbered by {COURSE}{name}, which is taken. Rename that.")


def _read(
    vocabulary: Callable[[dict[str, Any]], Vocabulary], key: str, name: str, entry: Any, model: Model
) -> Input | float:
    if _is_course(entry):
        words = vocabulary(raw := {name: entry})
        words.check = Checker(key)
        names = words.expanded_names("inputs", words.declare("inputs", words.keys("inputs", raw)))
        found = read_inputs(words, raw, names, model.time_unit)[0]
        if words.check.found:
            raise SweepError(f"in {key}: {words.check.found[0].removeprefix(f'inputs.{name}: ')}")
        if found[name].formulas:
            raise SweepError(f"in {key}: the values of a course must be numbers.")
    course = found[name] if _is_course(entry) else to_number(entry)
    for value in (min(course.values), max(course.values)) if isinstance(course, Input) else [course]:
        if objection := model.parameters[name].objection(value):
            raise SweepError(f"in {key}: {objection}")
    return course


def _joined(selector: str, courses: list[Input | float]) -> dict[str, Any]:
    """As the table of an input."""
    series = [each for each in courses if isinstance(each, Input)]
    times = sorted({time for each in series for time in each.times})
    if len({(each.between, each.is_dated) for each in series}) > 1:
        raise SweepError("its courses need the same `between`, and all dates or none.")
    if len(times) > limits.FORMULA_KNOTS or len(courses) > _MOST_COURSES + 1:
        raise SweepError(
            f"the limits are {_MOST_COURSES} courses, with {limits.FORMULA_KNOTS} times among them. Thin them out."
        )
    columns = [
        values_at(dict(zip(each.times, each.values, strict=True)), times, each.between)
        if isinstance(each, Input)
        else [each] * len(times)
        for each in courses
    ]
    values = [
        " + ".join(f"({selector} == {place})*{float(value)!r}" for place, value in enumerate(row))
        for row in zip(*columns, strict=True)
    ]
    stamps = [calendar.written(calendar.of_day_number(time)) for time in times] if series[0].is_dated else times
    return {"times": stamps, "values": values, "between": series[0].between}
