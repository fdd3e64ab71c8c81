"""The parameters that a study is free to move, with their ranges and priors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarios.errors import SweepError, nearest, quote
from scenarios.language.fields import Checker
from scenarios.language.names import base_of, canonical, parts
from scenarios.model.parameters import Parameter
from scenarios.scenario import Draft, Scenario
from scenarios.scenario.axes import require_pair
from scenarios.scenario.distributions import Distribution, read_distribution
from scenarios.scenario.entries import single_parameters
from scenarios.scenario.starts import START
from sweep.inference.box import Box

FreeLike = str | Sequence[str] | Mapping[str, Any]
_USUAL_SCORE = 6  # standard deviations of a prior within which a search begins
_REACH = 100  # a parameter without bounds is searched within this factor of its value


@dataclass(frozen=True)
class Free:
    """By the names that the user gave. A compartment's stands for its starting value."""

    priors: dict[str, Distribution]
    starts: frozenset[str]
    notes: list[str]

    @property
    def names(self) -> list[str]:
        return list(self.priors)

    @property
    def parameters(self) -> list[str]:
        """Their names in a scenario's grid."""
        return [START + name.removeprefix(START) if name in self.starts else name for name in self.names]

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

    def over(self, draft: Draft, points: np.ndarray) -> Draft:
        """The scenario with those points as its sample."""
        return draft.amended("sample", dict(zip(self.names, points, strict=True)))


def listed(free: FreeLike) -> dict[str, Any]:
    if isinstance(free, Mapping):
        return {canonical(str(name)): entry for name, entry in free.items()}
    entries = (parts(entry, "=") for text in ([free] if isinstance(free, str) else free) for entry in parts(text))
    return {canonical(name): "=".join(rest).strip() or None for name, *rest in entries if name.strip()}


def read_free(
    scenario: Scenario, free: FreeLike, sample: Mapping[str, Any], takes_ranges: bool, flag: str = "free"
) -> Free:
    """`sample` is the scenario's table. Its distributions are priors, and with `takes_ranges` its plain ranges too."""
    wanted = {entry: ends for name, ends in listed(free).items() for entry in scenario.scope.entries(name)}
    if not wanted:
        raise SweepError("name the parameters to move, as in --free eta,zeta.")
    parameters, starts = _parameters(scenario, list(wanted), flag)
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
            prior = sampled if sampled and takes_ranges else _by_its_bounds(check, name, parameter, notes, flag)
        if not prior.low < prior.high:
            raise SweepError(f"{flag}: {name} needs a range whose ends differ, as in --{flag} {name}=FROM:TO.")
        priors[name] = prior
    return Free(priors, frozenset(starts), notes)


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


def _by_its_bounds(check: Checker, name: str, parameter: Parameter, notes: list[str], flag: str) -> Distribution:
    low, high = parameter.min, parameter.max
    if math.isinf(high - low) and parameter.value:
        near, far = sorted((parameter.value / _REACH, parameter.value * _REACH))
        low, high = max(low, near), min(high, far)
        notes.append(f"{name} is unbounded, so it was searched within a factor of {_REACH} of {parameter.value:g}.")
    if not 0 < high - low < math.inf:
        raise SweepError(
            f"{flag}: {name} needs a finite range to search. Give it a min and max, or --{flag} {name}=FROM:TO."
        )
    flat = read_distribution(check, f"free.{name}", {"from": low, "to": high}, parameter)
    assert flat
    return flat
