"""The ranges over which parameters vary: as they are given, or as a share of their values."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from scenarios.errors import SweepError, first_few, nearest, quote
from scenarios.language.names import base_of, canonical
from scenarios.scenario import Draft
from scenarios.scenario.axes import require_pair
from sweep.engine.laying_out import used_names

_ALL = "all"


def ranges_of(draft: Draft, vary: Mapping[str, Any], notes: list[str]) -> dict[str, dict[str, Any]]:
    shares = {canonical(name): x for name, x in vary.items() if isinstance(x, str) and x.strip().endswith("%")}
    ranges = {name: require_pair(name, ends) for name, ends in vary.items() if canonical(name) not in shares}
    if not shares:
        return ranges
    scenario, chosen = draft.checked(), dict[str, float]()
    single = {name: each for name, each in scenario.parameters.items() if each.entries is None}
    used = used_names(scenario)
    taken = {*map(canonical, ranges), *scenario.grid.values, *scenario.events.derived}
    for key, text in sorted(shares.items(), key=lambda item: item[0] != _ALL):
        if key == _ALL and key not in single:
            names = [name for name in single if name in scenario.fixed and taken.isdisjoint([name, base_of(name)])]
            names = [name for name in names if name in used]
            if arrays := [name for name in scenario.parameters if name not in single]:
                notes.append(f"Not varied, as arrays: {first_few(arrays, 8)}.")
        elif not (names := [name for name in single if key in (name, base_of(name))]):
            raise SweepError(f"vary: there is no parameter {quote(key)} to vary by a share. {nearest(key, single)}")
        chosen |= dict.fromkeys(names, _share(key, text))
    cut, zeros = list[str](), list[str]()
    for name, share in chosen.items():
        parameter = single[name]
        wanted = sorted(parameter.value * (1 + side * share) for side in (-1, 1))
        low, high = np.clip(wanted, parameter.min, parameter.max).tolist()
        ranges |= {name: {"from": low, "to": high}} if low < high else {}
        (zeros if low == high else cut if [low, high] != wanted else []).append(name)
    notes += [f"Not varied, as their values are 0: {first_few(zeros, 12)}."] if zeros else []
    notes += [f"Varied only as far as their bounds: {first_few(cut, 12)}."] if cut else []
    return ranges


def _share(key: str, text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < (share := float(text.strip()[:-1].lstrip("±")) / 100) <= 1:
            return share
    raise SweepError(f"vary: {key}={text} is no share. Give one above 0% and up to 100%, as in {key}=20%.")
