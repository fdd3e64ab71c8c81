"""Reading `[outputs]`: which results to keep."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.language.fields import Checker, Entries, Schema, Texts
from scenarios.language.names import base_of, canonical, shortened
from scenarios.model import Model, calendar
from scenarios.model.parameters import Parameter
from scenarios.model.vocabulary import Vocabulary
from scenarios.scenario.axes import Interval, ranged
from scenarios.scenario.counting import KINDS, PERIODS
from scenarios.scenario.entries import single_parameters
from scenarios.scenario.offers import Offers
from scenarios.scenario.summaries import SUMMARIES

EFFECTIVE = "Rt"
GRADIENT, WRT = "gradient_", "wrt"  # before the name of a result, and the dimension that this adds


class OutputsTable(Schema):
    trajectories: Texts | None = None
    summaries: Texts | None = None
    equilibria: bool = False
    long_run: bool = False
    sensitivity: Texts = []
    gradients: Texts = []
    thresholds: Entries = {}
    dtype: Literal["float64", "float32"] | None = None


@dataclass(frozen=True)
class Outputs:
    trajectories: tuple[str, ...]
    effective: bool  # the trajectories include the computed Rt, rather than a variable of that name
    summaries: Mapping[str, tuple[str, str]]  # name -> kind, and the quantity it summarises
    equilibria: bool
    sensitivity: tuple[str, ...]
    thresholds: Mapping[str, tuple[float, float]]
    dtype: str | None
    long_run: bool
    summary_names: tuple[str, ...] = field(default=(), compare=False)  # with a name in place of all its entries
    gradients: Mapping[str, str] = field(default_factory=dict)  # by its label, each parameter to differentiate by
    # Those of the trajectories that are counted over a period, as `weekly_X` is: their kind, and X.
    increases: Mapping[str, tuple[str, str]] = field(default_factory=dict)

    @property
    def levers(self) -> set[str]:
        """The parameters whose sensitivity is wanted. In a looped model, an entry's comes with its whole array's."""
        return {*self.sensitivity, *map(base_of, self.sensitivity), *self.gradients.values()}


def read_outputs(
    words: Vocabulary, table: OutputsTable, model: Model, parameters: Mapping[str, Parameter], timed: bool
) -> Outputs:
    check, trajectories, summaries = words.check, table.trajectories, table.summaries
    for key in ("trajectories", "summaries", "long_run", "gradients"):
        if getattr(table, key) and not timed:
            check.add(f"outputs.{key}", "needs a time span. Add [time] with end = 365.")
    for key in ("sensitivity", "thresholds"):
        if getattr(table, key) and not model.new_infections:
            check.add(f"outputs.{key}", "needs R0. Add [new_infections] to the model.")
    if table.long_run and not model.infected:
        check.add("outputs.long_run", 'is about the infected. Add a line such as infected = ["I"] to the model.')
    if trajectories is None:
        trajectories = list(model.visible) if timed and not table.long_run else []
    if summaries is None:
        defaults = [*(f"peak_{name}" for name in model.infected), *(f"final_{name}" for name in model.visible)]
        summaries = defaults if timed and not table.long_run else []
    singles = single_parameters(words.scope, parameters, table.thresholds) if table.thresholds else {}
    thresholds = check.named("outputs.thresholds", table.thresholds, singles, "parameter")
    own = dict.fromkeys(entry for name in words.shapes for entry in words.entries_of(name))
    storable = own | ({} if words.shapes.get(EFFECTIVE) else {EFFECTIVE: None})
    trajectories, increases = _trajectories(words, trajectories, storable, model)
    effective = EFFECTIVE in trajectories and EFFECTIVE not in model.variables
    if effective and not model.new_infections:
        check.add("outputs.trajectories", f"{EFFECTIVE} needs to know the new infections. Add [new_infections].")
    summarised = _summaries(words, summaries, own, model.variables)
    for name in sorted(increases.keys() & summarised.keys()):
        check.add("outputs", f"{name} is both a trajectory and a summary. Keep one.")
    for text in (*(table.trajectories or ()), *table.sensitivity, *(name for _, name in summarised.values())):
        if canonical(text) in words.listed_places:
            check.add("outputs", f"{text} is a sparse table, and too large to store. Name single entries, or a total.")
    return Outputs(
        tuple(trajectories),
        effective,
        summarised,
        table.equilibria,
        words.listed("outputs.sensitivity", table.sensitivity, parameters, "parameter"),
        {name: _search_range(check, name, entry, singles[name]) for name, entry in thresholds.items()},
        table.dtype,
        table.long_run,
        tuple(shortened(summarised, (f"{kind}_{name}" for kind in SUMMARIES for name in storable))),
        increases=increases,
    )


def _trajectories(
    words: Vocabulary, wanted: list[str], storable: Collection[str], model: Model
) -> tuple[list[str], dict[str, tuple[str, str]]]:
    """All their names, and the increases among them. A name of the model's own stays that."""
    names, increases, key = list[str](), dict[str, tuple[str, str]](), "outputs.trajectories"
    variables = set(map(base_of, model.variables))
    for text in wanted:
        kind, _, quantity = canonical(text).partition("_")
        if kind not in KINDS or base_of(quantity) not in variables or base_of(canonical(text)) in words.shapes:
            names += words.listed(key, [text], storable, "compartment or definition")
            continue
        if kind in PERIODS and not calendar.days_in(model.time_unit, otherwise=0):
            words.check.add(f"{key}.{text}", f"needs a time_unit such as day or week. Use total_{quantity}.")
        entries = words.listed(key, [quantity], model.variables, "compartment or definition")
        increases |= (own := {f"{kind}_{name}": (kind, name) for name in entries})
        names += own
    return list(dict.fromkeys(names)), increases


def read_gradients(offers: Offers, wanted: list[str], parameters: Mapping[str, Parameter]) -> dict[str, str]:
    """A whole name stands for all its entries, a compartment for its starting value, and an input for its knots."""
    words, found = offers.words, dict[str, str]()
    known = dict.fromkeys(map(base_of, [*parameters, *offers.offered]))
    for text in wanted:
        name, key = canonical(offers.parameter_of(text)), f"outputs.gradients.{text}"
        knots = offers.knots.of(name)
        if not knots and base_of(name) in words.shapes and base_of(name) not in known:
            words.check.add(key, "is not a parameter, or an input with few knots. Name one that it is made of.")
        elif not knots and base_of(name) not in known:
            words.check.unknown(key, "parameter", name, known)
        elif not knots and "[" in name and words.scope.place_of(name) is None:
            words.check.add(key, f"{base_of(canonical(text))} has no such entry. Check its labels.")
        elif len(found) + (len(knots) or words.scope.size(name)) > limits.GRADIENTS:
            words.check.add(key, f"passes the limit of {limits.GRADIENTS} parameters. Name single entries, or fewer.")
        else:
            found |= {offers.written_as(each): each for each in knots or words.scope.entries(name)}
    return found


def _summaries(
    words: Vocabulary, wanted: list[str], storable: Collection[str], variables: Collection[str]
) -> dict[str, tuple[str, str]]:
    possible: dict[str, tuple[str, str]] = {}
    for names in (storable, variables):  # peak_time_X could be of a parameter time_X, and the variable X wins
        quantities = dict.fromkeys(map(base_of, names))
        possible |= {f"{kind}_{name}": (kind, name) for kind in SUMMARIES for name in quantities}
    found: dict[str, tuple[str, str]] = {}
    for text in wanted:
        base, bracket, labels = canonical(text).partition("[")
        if base not in possible:
            words.check.unknown(f"outputs.summaries.{text}", "summary", base, possible)
            continue
        kind, quantity = possible[base]
        entries = words.listed("outputs.summaries", [quantity + bracket + labels], storable, "summary")
        found |= {f"{kind}_{name}": (kind, name) for name in entries}
    return found


def _search_range(check: Checker, name: str, entry: Any, parameter: Parameter) -> tuple[float, float]:
    """The range to search. An end that is left out is the parameter's bound, or far beyond its value."""
    key = f"outputs.thresholds.{name}"
    try:
        entry = ranged(entry)
    except SweepError as error:
        check.add(key, str(error))
        entry = {}
    interval = check.table(key, Interval, entry)
    reach = 1e6 * (abs(parameter.value) or 1)
    low = max(parameter.min, 0 if parameter.value >= 0 else -reach) if interval.start is None else interval.start
    high = min(parameter.max, reach) if interval.to is None else interval.to
    try:
        Interval.model_validate({"from": low, "to": high}).ends()
        if objection := parameter.objection(low) or parameter.objection(high):
            raise SweepError(objection)
    except ValueError as error:
        check.add(key, str(error))
    return min(low, high), max(low, high)
