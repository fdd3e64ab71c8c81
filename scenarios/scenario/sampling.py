"""Reading `[sample]`: designs that spread points over several parameters at once, and draws that are given."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote
from scenarios.language.fields import Checker, Entries, Whole
from scenarios.model.keys import is_many
from scenarios.model.parameters import Parameter
from scenarios.scenario.axes import number_list
from scenarios.scenario.columns import ColumnsFile, parameter_columns
from scenarios.scenario.distributions import Distribution, read_distribution
from scenarios.scenario.fit_record import FROM_FIT, CarriedFit, Reporting, read_record
from scenarios.scenario.grid import Axis
from scenarios.scenario.offers import Offers
from scenarios.tables.reading import read_table
from scenarios.tables.sources import is_frame, source_of
from scenarios.tables.table import loose

MORRIS_LEVELS = 4  # Morris's own choice, and SALib's default
_BOOKKEEPING = ("", "index", "sample", "draw", "chain", "iteration", "r0")  # columns that samplers add


class _Settings(ColumnsFile):
    method: Literal["sobol", "lhs", "saltelli", "morris"] = "sobol"
    count: Whole = 1024
    seed: Whole = 0


SETTINGS = frozenset(_Settings.model_fields)


@dataclass(frozen=True, eq=False)
class Sample:
    """A design. `count` is the number of points, or for saltelli and morris the number of groups of points."""

    method: str
    count: int
    seed: int
    ranges: Mapping[str, Distribution]
    given: Mapping[str, np.ndarray]  # values that belong together row by row, as draws from a posterior do
    reporting: Reporting | None = None  # if they are from a fit of ours

    @property
    def names(self) -> list[str]:
        return [*self.given, *self.ranges]

    @property
    def size(self) -> int:
        return self.count * {"saltelli": len(self.ranges) + 2, "morris": len(self.ranges) + 1}.get(self.method, 1)

    @property
    def unit_problem(self) -> dict[str, Any]:
        """SALib's description of the unit cube that the design is drawn in."""
        names = np.array(list(self.ranges))  # SALib hands them to pandas, which warns of a list
        return {"num_vars": len(names), "names": names, "bounds": [[0.0, 1.0]] * len(names)}

    def unit_points(self) -> np.ndarray:
        from scipy.stats import qmc

        if self.method == "lhs":
            return qmc.LatinHypercube(len(self.ranges), rng=self.seed).random(self.count)
        if self.method == "sobol":
            return qmc.Sobol(len(self.ranges), rng=self.seed).random_base2((self.count - 1).bit_length())[: self.count]
        from SALib.sample import morris, sobol

        if self.method == "saltelli":
            return sobol.sample(self.unit_problem, self.count, calc_second_order=False, seed=self.seed)
        return morris.sample(self.unit_problem, self.count, num_levels=MORRIS_LEVELS, seed=self.seed)

    def axis(self) -> Axis:
        values = dict(self.given)
        for (name, distribution), unit in zip(
            self.ranges.items(), self.unit_points().T if self.ranges else (), strict=True
        ):
            if (
                self.method == "morris" and not distribution.is_range
            ):  # its levels include 0 and 1, far out in the tails
                unit = (unit * (MORRIS_LEVELS - 1) + 0.5) / MORRIS_LEVELS
            values[name] = distribution.quantile(unit)
        return Axis("sample", values)

    def to_dict(self) -> dict[str, Any]:
        entries = {name: values.tolist() for name, values in self.given.items()}
        ranges = {name: distribution.to_dict() for name, distribution in self.ranges.items()}
        fit = {FROM_FIT: self.reporting.model_dump()} if self.reporting else {}
        return {"method": self.method, "count": self.count, "seed": self.seed, **entries, **ranges, **fit}


def carried_fit(raw: Entries, folder: Path) -> CarriedFit | None:
    """That which the draws in a sample's file are from, if it is one of ours."""
    try:
        source = source_of(raw.get("file"), folder)
    except SweepError:  # there is none, or reading the sample will say what is wrong with it
        return None
    record = read_record(source)
    return CarriedFit(record, str(source)) if record else None


def read_sample(
    offers: Offers, raw: Entries, own: Mapping[str, Parameter], notes: list[str], fit: CarriedFit | None
) -> Sample | None:
    check, parameters = offers.words.check, {**own, **offers.offered}
    before, raw = check.count, offers.renamed(raw)
    reporting = _stored_reporting(check, raw.pop(FROM_FIT, None))
    varied = {key: entry for key, entry in raw.items() if _is_about_a_parameter(key, entry, parameters)}
    settings = check.table("sample", _Settings, {key: entry for key, entry in raw.items() if key not in varied})
    ranges, given = {}, {}
    for name, entry in check.named("sample", varied, parameters, "parameter").items():
        if is_many(entry) and not isinstance(entry, Mapping):
            given[name] = entry
        elif distribution := read_distribution(check, f"sample.{name}", entry, parameters[name]):
            ranges[name] = distribution
    if settings.file is not None:
        try:
            given = _from_file(offers, settings, own, [*ranges, *given], notes) | given
        except SweepError as error:
            check.add("sample.file", str(error))
    elif not varied:
        check.add("sample", "names no parameter. Add a line such as beta = { from = 0.1, to = 0.5 }.")
    for name, entry in list(given.items()):
        try:
            given[name] = number_list(entry)
            if objection := parameters[name].objection(given[name]):
                raise SweepError(objection)
        except SweepError as error:
            check.add(f"sample.{name}", str(error))
    if check.count > before:
        return None
    try:
        given = _thinned(given, settings)
    except SweepError as error:
        check.add("sample", str(error))
    count = len(next(iter(given.values()))) if given else settings.count
    reporting = fit.reporting_for(given) if fit else reporting
    if reporting and any(len(noise.sizes) not in (0, count) for noise in reporting.noise.values()):
        reporting = reporting.model_copy(update={"noise": {}})  # the rows of a stored sample have been thinned
    sample = Sample(settings.method, count, settings.seed, ranges, given, reporting)
    if not 1 <= sample.size <= limits.AXIS_VALUES or sample.size * len(ranges) > 10 * limits.AXIS_VALUES:
        check.add("sample.count", f"a sample needs from 1 to {limits.AXIS_VALUES:,} points. Change the count.")
    elif sample.method == "saltelli" and sample.count & (sample.count - 1) and not given:
        check.add("sample.count", f"must be a power of 2 for Sobol indices. Use {2 ** sample.count.bit_length()}.")
    if not 0 <= sample.seed < 2**32:
        check.add("sample.seed", "must be from 0 to 4294967295.")
    return sample if check.count == before else None


def _stored_reporting(check: Checker, raw: Any) -> Reporting | None:
    try:
        return None if raw is None else Reporting.model_validate(raw)
    except ValueError:
        check.add(f"sample.{FROM_FIT}", "is damaged. Remove it.")
        return None


def _is_about_a_parameter(key: str, entry: Any, parameters: Mapping[str, Parameter]) -> bool:
    if key in SETTINGS:
        is_range = isinstance(entry, Mapping) and not is_frame(entry) and (key != "where" or key in parameters)
        return is_range or (key in parameters and is_many(entry) and not is_frame(entry))
    return key in parameters or is_many(entry) or ":" in str(entry)


def _from_file(
    offers: Offers, settings: _Settings, parameters: Mapping[str, Parameter], replaced: list[str], notes: list[str]
) -> dict[str, Any]:
    titles = offers.titles(parameters)
    table = read_table(settings.source(offers.words.folder), settings, list(titles))
    notes += table.notes

    def skip(place: int) -> None:
        title = table.header[place]
        if loose(title).strip(".") not in _BOOKKEEPING and not title.endswith("__"):
            raise SweepError(
                f"{table.path}: the column {quote(title)} is not a parameter. {nearest(title, titles)} "
                f"To leave it out, add ignore = [{quote(title)}]."
            )
        notes.append(f"{table.path}: the column {quote(title)} is no parameter, so it was not used.")

    columns = parameter_columns(table, titles, settings.ignore, skip)
    for name in (name for name in replaced if name in columns):
        raise SweepError(f"{table.path}: {name} has a line of its own too. Remove that, or add ignore = [{name!r}].")
    for name, values in columns.items():
        if np.isnan(values).any():
            line = table.rows[int(np.isnan(values).argmax())][0]
            raise SweepError(f"{table.path}, line {line}: {name} has no value. Fill it in, or remove the row.")
    if not columns:
        raise SweepError(f"{table.path}: no column gives a parameter. Call each after its own.")
    return columns


def _thinned(given: dict[str, np.ndarray], settings: _Settings) -> dict[str, np.ndarray]:
    """With a count, rows from all through the table: its first ones may all be of one chain."""
    if not given:
        return given
    rows, *others = {len(values) for values in given.values()}
    if others:
        raise SweepError("its lists have different lengths. Give each a value for every row.")
    if settings.method in ("saltelli", "morris"):
        raise SweepError(f"rows that are given cannot be made into a {settings.method} design. Use prcc on them.")
    if "count" not in settings.model_fields_set:
        return given
    if not 1 <= settings.count <= rows:
        raise SweepError(f"count = {settings.count:,} must be from 1 to the {rows:,} rows that are given.")
    kept = np.linspace(0, rows - 1, settings.count).round().astype(int)
    return {name: values[kept] for name, values in given.items()}
