"""The parameters that a study is free to move, with their ranges and priors."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.errors import SweepError, nearest, quote
from scenarios.language.fields import Checker
from scenarios.language.names import base_of, before_an_index, canonical, parts
from scenarios.model.parameters import Parameter
from scenarios.scenario import Draft, Scenario
from scenarios.scenario.axes import require_pair
from scenarios.scenario.distributions import Distribution, read_distribution
from scenarios.scenario.entries import single_parameters
from scenarios.scenario.knots import KNOT, Knots
from scenarios.scenario.starts import START
from sweep.inference.box import Box

FreeLike = str | Sequence[str] | Mapping[str, Any]
MANY = 7  # free parameters, from which gradients beat a population
_USUAL_SCORE = 6  # standard deviations of a prior within which a search begins
_FEWEST_SMOOTHED = 3  # values, whose two increments can say something of the step
_SMOOTHED_DEPTH = 1e-6  # of a range from 0, as a share of its upper end
_REACH = 100  # a parameter without bounds is searched within this factor of its value


@dataclass(frozen=True)
class Walk:
    """A prior under which the logarithms of some parameters are a random walk. Its step is for the mean spacing."""

    name: str
    rows: tuple[int, ...]
    times: tuple[float, ...]

    def increments(self, logarithms: Sequence[Any]) -> list[Any]:
        """Each with the spread of the step. `logarithms` has an entry for every row of a point."""
        weights = np.sqrt(np.diff(self.times).mean() / np.diff(self.times)).tolist()
        pairs = zip(itertools.pairwise(self.rows), weights, strict=True)
        return [(logarithms[later] - logarithms[earlier]) * weight for (earlier, later), weight in pairs]


@dataclass(frozen=True)
class Free:
    """By the names that the user gave. A compartment's stands for its starting value, and an input's for its knots."""

    priors: dict[str, Distribution]
    starts: frozenset[str]
    notes: list[str]
    knots: Mapping[str, tuple[str, float]] = field(default_factory=dict)  # the input of each, and its time
    values: tuple[float, ...] = ()  # the scenario's own
    walks: tuple[Walk, ...] = ()

    @property
    def names(self) -> list[str]:
        return list(self.priors)

    @property
    def parameters(self) -> list[str]:
        """Their names in a scenario's grid."""
        own = {name: START + name.removeprefix(START) for name in self.starts} | {x: KNOT + x for x in self.knots}
        return [own.get(name, name) for name in self.names]

    @property
    def families(self) -> list[list[int]]:
        """The rows of the entries of each name that has several."""
        rows = itertools.groupby(enumerate(self.names), lambda item: base_of(item[1]))
        return [family for _, items in rows if len(family := [row for row, _ in items]) > 1]

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {name: prior.reach for name, prior in self.priors.items()}

    @property
    def box(self) -> Box:
        return Box(*np.reshape(list(self.bounds.values()), (-1, 2)).T)

    @property
    def box_of_scores(self) -> Box:
        """For a fit, in which a distribution is a prior and not just a range."""
        priors = {row: prior for row, prior in enumerate(self.priors.values()) if not prior.is_range}
        ends = [(-_USUAL_SCORE, _USUAL_SCORE) if row in priors else x for row, x in enumerate(self.bounds.values())]
        low, high = np.array(ends, float).T
        return Box(low, high, priors=priors)

    def only(self, names: Collection[str]) -> "Free":
        values = tuple(x for name, x in zip(self.names, self.values, strict=True) if name in names)
        return dataclasses.replace(self, priors={k: x for k, x in self.priors.items() if k in names}, values=values)

    def over(self, draft: Draft, points: np.ndarray) -> Draft:
        """The scenario with those points as its sample."""
        return draft.amended("sample", dict(zip(self.parameters, points, strict=True)))


NOTHING = Free({}, frozenset(), [])


def listed(free: FreeLike) -> dict[str, Any]:
    if isinstance(free, Mapping):
        return {canonical(str(name)): entry for name, entry in free.items()}
    entries = (parts(entry, "=") for text in ([free] if isinstance(free, str) else free) for entry in parts(text))
    return {canonical(name): "=".join(rest).strip() or None for name, *rest in entries if name.strip()}


def read_free(
    scenario: Scenario, free: FreeLike, sample: Mapping[str, Any], takes_ranges: bool, flag: str = "free"
) -> Free:
    """`sample` is the scenario's table. Its distributions are priors, and with `takes_ranges` its plain ranges too."""
    wanted, offer = dict[str, Any](), Knots(scenario.shapes, scenario.events.inputs, scenario.model.parameters)
    for name, ends in listed(free).items():
        wanted |= dict.fromkeys(_knots_of(scenario, offer, name, flag) or scenario.scope.entries(name), ends)
    if not wanted:
        raise SweepError("name the parameters to move, as in --free eta,zeta.")
    if len(wanted) > limits.GRADIENTS:
        raise SweepError(f"{flag}: {len(wanted):,} parameters pass the limit of {limits.GRADIENTS}. Name fewer.")
    used = offer.among([KNOT + name for name in wanted], {**scenario.model.parameters, **scenario.parameters})
    parameters, starts = _parameters(scenario, [name for name in wanted if KNOT + name not in used], flag)
    parameters |= {knot.removeprefix(KNOT): each for knot, each in used.items()}
    stated = {canonical(str(name)): entry for name, entry in sample.items() if isinstance(entry, Mapping | str)}
    check, priors = Checker(scenario.source), {}
    notes = [
        f"{name} is the compartment's value at t = 0. The other starting values do not follow it." for name in starts
    ]
    for name, ends in wanted.items():
        parameter, entry = parameters[name], stated.get(name, stated.get(START + name))
        sampled = read_distribution(check, f"sample.{name}", entry, parameter) if entry else None
        prior = (
            None if ends is None else read_distribution(check, f"{flag}.{name}", require_pair(name, ends), parameter)
        )
        check.raise_any()
        if sampled and not sampled.is_range and (prior is None or prior.is_range):
            prior = sampled.within(prior.low, prior.high) if prior else sampled
        elif prior is None:
            is_knot = KNOT + name in used
            prior = (
                sampled if sampled and takes_ranges else _by_its_bounds(check, name, parameter, notes, flag, is_knot)
            )
        if not prior.low < prior.high:
            raise SweepError(f"{flag}: {name} needs a range whose ends differ, as in --{flag} {name}=FROM:TO.")
        priors[name] = prior
    places = {knot.removeprefix(KNOT): offer.places[knot] for knot in used}
    knots = {name: (own, offer.inputs[own].times[time]) for name, (own, _, time) in places.items()}
    return Free(
        priors, frozenset(starts), list(dict.fromkeys(notes)), knots, tuple(parameters[x].value for x in priors)
    )


def _knots_of(scenario: Scenario, offer: Knots, name: str, flag: str) -> list[str]:
    knots = [knot.removeprefix(KNOT) for knot in offer.of(name.removeprefix(KNOT) if name in offer.offered else name)]
    if not knots and base_of(name) in map(base_of, scenario.events.inputs):
        if KNOT + base_of(name) in offer.shapes:
            raise SweepError(f"{flag}: the input {base_of(name)} has no knot {quote(name)}. They are numbered from 1.")
        raise SweepError(
            f"{flag}: the knots of {base_of(name)} cannot be moved. An input may have at most {limits.GRADIENTS} "
            "values for that, and the same times for all its labels."
        )
    return knots


def line_of(entry: str) -> str:
    """Without its last index."""
    return f"{entry.rpartition(',')[0]}]" if "," in entry else base_of(entry)


def smoothed(free: Free, smooth: FreeLike) -> Free:
    """With a random walk along the last index of each name: an input's knots, or the labels of a group."""
    walks, priors = [], dict(free.priors)
    for name in listed(smooth):
        entries = [(row, entry) for row, entry in enumerate(free.names) if entry.startswith(before_an_index(name))]
        lines: dict[str, dict[int, float]] = {}
        for row, entry in entries:
            line = line_of(entry)
            lines.setdefault(line, {})[row] = free.knots[entry][1] if entry in free.knots else len(lines[line])
            if priors[entry].low < 0:
                raise SweepError(f"smooth: it is for logarithms, and {entry} may be below 0. Give it a range above 0.")
            if priors[entry].is_range:
                ends = {"from": priors[entry].low or _SMOOTHED_DEPTH * priors[entry].high, "to": priors[entry].high}
                priors[entry] = _range(Checker("smooth"), entry, ends | {"scale": "log"}, Parameter(math.nan))
        if not lines or min(map(len, lines.values())) < _FEWEST_SMOOTHED:
            raise SweepError(
                f"smooth: {quote(name)} needs at least {_FEWEST_SMOOTHED} free knots or entries. Name it in --free too."
            )
        for line, times in lines.items():
            rows = sorted(times, key=times.__getitem__)
            walks.append(Walk(line, tuple(rows), tuple(times[row] for row in rows)))
    return dataclasses.replace(free, priors=priors, walks=tuple({each.name: each for each in walks}.values()))


def _parameters(scenario: Scenario, names: list[str], flag: str) -> tuple[dict[str, Parameter], list[str]]:
    parameters, compartments = (
        single_parameters(scenario.scope, scenario.parameters, names),
        scenario.model.compartments,
    )
    starts = [
        name for name in names if name not in parameters and scenario.model.has_compartment(name.removeprefix(START))
    ]
    for name in (name for name in starts if START + base_of(name) in scenario.shapes):
        raise SweepError(
            f"{flag}: {name} is a compartment, and {START}{name} is a name in the model. Free that instead."
        )
    if starts:
        varied = Draft.of(scenario).replacing(observations=None, time=scenario.start and {"start": scenario.start})
        found = varied.replacing(outputs=None).amended("sample", {name: [1.0] for name in starts}).checked().parameters
        parameters |= {name: found[START + name.removeprefix(START)] for name in starts}
    for name in (name for name in names if name not in parameters):
        raise SweepError(f"{flag}: unknown parameter {quote(name)}. {nearest(name, [*parameters, *compartments])}")
    return parameters, starts


def _by_its_bounds(
    check: Checker, name: str, parameter: Parameter, notes: list[str], flag: str, is_knot: bool
) -> Distribution:
    """An unbounded knot is flat in its logarithm. The last ones are barely known, and would else run to the top."""
    low, high, scale = parameter.min, parameter.max, "linear"
    if math.isinf(high - low) and parameter.value:
        near, far = sorted((parameter.value / _REACH, parameter.value * _REACH))
        low, high, scale = max(low, near), min(high, far), "log" if is_knot and near > 0 else scale
        notes.append(
            f"{base_of(name)} is unbounded, so each knot was searched within a factor of {_REACH} of its value."
            if is_knot
            else f"{name} is unbounded, so it was searched within a factor of {_REACH} of {parameter.value:g}."
        )
    if not 0 < high - low < math.inf:
        own = base_of(name) if is_knot else name
        raise SweepError(
            f"{flag}: {own} needs a finite range to search. Give it a min and max, or --{flag} {own}=FROM:TO."
        )
    return _range(check, f"{flag}.{name}", {"from": low, "to": high, "scale": scale}, parameter)


def _range(check: Checker, key: str, entry: Mapping[str, Any], parameter: Parameter) -> Distribution:
    flat = read_distribution(check, key, entry, parameter)
    assert flat
    return flat
