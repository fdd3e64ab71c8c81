"""Reading `[random]`, and the checks that a model can be run by chance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from scenarios import limits
from scenarios.errors import Problems, first_few
from scenarios.language.arrays import evaluated
from scenarios.language.expr import ZERO, Expr
from scenarios.language.fields import Checker, Number, Schema, Whole
from scenarios.language.names import base_of
from scenarios.language.scope import entry_at
from scenarios.model import Model
from scenarios.model.arrows import links_of
from scenarios.model.flows import NOT_EVENTS
from scenarios.scenario.outputs import Outputs
from scenarios.scenario.timing import AUTOMATIC, Time

RUN = "run"  # the dimension
RANDOM_METHODS = ("exact", "binomial")
_SHOWN = 12  # flows, as an example


class _RandomTable(Schema):
    runs: Whole = 100
    seed: Whole = 0
    method: Literal["auto", "exact", "binomial"] = "auto"
    step: Number | None = None


@dataclass(frozen=True)
class Random:
    runs: int
    seed: int
    method: str  # "binomial" whenever there is a step
    step: float | None

    @property
    def in_words(self) -> str:
        step = f", step {self.step:g}" if self.step else ""
        return f"Random: {self.runs:,} runs from seed {self.seed}, method {self.method}{step}"


def read_random(check: Checker, raw: Any, is_timed: bool) -> Random:
    is_automatic = isinstance(raw, Mapping) and raw.get("step") == "auto"
    table = check.table("random", _RandomTable, {**raw, "step": None} if is_automatic else raw)
    if not is_timed:
        check.add("random", "needs a time span. Add [time] with end = 365, or --end 365.")
    if not 1 <= table.runs <= limits.AXIS_VALUES:
        check.add("random.runs", f"must be from 1 to {limits.AXIS_VALUES:,}.")
    if not 0 <= table.seed < 2**32:
        check.add("random.seed", "must be from 0 to 4294967295.")
    if table.step is not None and not 1e-30 < table.step < 1e30:
        check.add("random.step", f"{table.step:g} must be above 0 (between 1e-30 and 1e30).")
        return Random(table.runs, table.seed, table.method, None)
    if table.step and table.method == "exact":
        check.add("random.step", '"exact" takes one event at a time, and has no step. Remove one of the two.')
    return Random(max(table.runs, 1), table.seed, "binomial" if table.step else table.method, table.step)


def with_steps_settled(problems: Problems, random: Random, time: Time, notes: list[str]) -> tuple[Random, Time]:
    """The method of `[time]` is for the equations. Its step serves binomial runs that have none."""
    if random.method == "binomial" and not random.step:
        random = replace(random, step=time.step)
    elif time.method != AUTOMATIC:
        notes.append("The method and step in [time] are for the equations, and random runs do not use them.")
    if random.step and time.end / random.step > limits.STEPS:
        problems.add("random.step", f"needs more than the limit of {limits.STEPS:,} steps. Use a longer one.")
    return random, replace(time, step=None, method=AUTOMATIC)


def counts_of(model: Model) -> list[str]:
    """The compartments that flows change. Any other follows its equation."""
    moved = {name for flow in model.flows for name, _ in flow.stoichiometry}
    return [name for name in model.compartments if name in moved]


def check_model(problems: Problems, model: Model, outputs: Outputs) -> None:
    mixed = [name for name in counts_of(model) if model.own_equations[name] is not ZERO]
    if not model.flows:
        problems.add(
            "random",
            "the model has only equations, which do not say what one event is. Write it with flows in their place, "
            f"as in\n{_as_flows(model)}",
        )
    elif not model.flows_are_events:
        problems.add("random", f"{NOT_EVENTS}. Write its species as amounts, and its reactions with whole multiples.")
    elif mixed:
        name = base_of(mixed[0])
        problems.add(
            "random",
            f"{first_few(mixed, 4)} has both flows and an equation, and so would not stay whole. Write each term of "
            f'that equation in [flows], as "-> {name}", "{name} ->" or an arrow between two compartments.',
        )
    if outputs.gradients:
        problems.add("outputs.gradients", "a random run has none, since its counts jump. Remove them, or [random].")
    if outputs.long_run:
        problems.add("outputs.long_run", "is for the equations. Remove it, or [random].")


def _as_flows(model: Model) -> str:
    """A guess, from the terms that one equation loses and another gains."""
    links = [] if model.groups else links_of(model)
    rates = {f"{link.source or ''} -> {link.target or ''}".strip(): link.label for link in links}
    lines = [f'    "{key}" = "{rate}"' for key, rate in (rates or {"S -> I": "beta*S*I/N"}).items()]
    return "\n".join(["    [flows]", *lines[:_SHOWN], *(["    …"] if lines[_SHOWN:] else [])])


def is_whole(values: np.ndarray) -> np.ndarray:
    """But for rounding, as in 0.07*100."""
    with np.errstate(invalid="ignore"):
        return np.asarray((np.abs(values - np.rint(values)) <= 1e-13 * np.abs(values) + 1e-9) & (values > -0.5))


def check_counts(problems: Problems, model: Model, start: Mapping[str, Expr], values: Mapping[str, Any]) -> None:
    """`values` has every parameter at some probed points."""
    reported = set()
    for name in counts_of(model):
        counts = evaluated(start[name], values)
        if base_of(name) not in reported and len(wrong := np.argwhere(~is_whole(counts))):
            reported.add(base_of(name))
            shape, value = model.scope.shape(name), counts[tuple(wrong[0])]
            problems.add(
                f"initial.{entry_at(name, shape, int(wrong[0, 0])) if shape else name}",
                f"is {value:.10g}, and a random run needs a whole number of people, 0 or more. Write the model in "
                "numbers rather than shares, and put round(…) about a start that is worked out.",
            )
