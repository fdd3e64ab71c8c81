"""Where a change reads a parameter's original value, and the modeller may have meant its current one."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

from scenarios.errors import warn
from scenarios.language.expr import Expr, names_in, symbol
from scenarios.language.names import base_of
from scenarios.model.changes import Change
from scenarios.model.events import Derived


def note_original_values(
    changes: Sequence[Change], definitions: Mapping[str, Expr], derived: Mapping[str, Derived], inputs: Collection[str]
) -> list[str]:
    """Warn where a definition or a formula hides the choice. A parameter that is named outright only gets a note."""
    sources: dict[str, frozenset[str]] = {}  # what each formula follows
    for name, each in derived.items():
        own = frozenset() if each.frozen else each.formula.names
        sources[name] = own.union(*(sources.get(part, ()) for part in own))
    notes = []
    for change in changes:
        moved = {name for other in changes if other is not change for name in other.values}
        for message in _warnings(change, definitions, sources, moved, inputs):
            warn(f"{change.key}.set: {message}")
        doses_read = {name for name in names_in(change.doses.values()) if name in moved}
        values_read = {name for name in names_in(change.values.values()) if not moved.isdisjoint(sources.get(name, ()))}
        notes += [
            f"{change.key} reads the original value of {name}. For its current one, write now({name})."
            for name in sorted(set(map(base_of, doses_read | values_read)))
        ]
    return notes


def _warnings(
    change: Change,
    definitions: Mapping[str, Expr],
    sources: Mapping[str, frozenset[str]],
    moved: Collection[str],
    inputs: Collection[str],
) -> Iterator[str]:
    """Entries of one name give one message, since `warn` drops repeats from a record and Python from the screen."""
    hidden = {name: definitions[name].names for name in sorted(change.definitions)}
    hidden |= {name: sources[name] for name in sorted(names_in(change.doses.values()) & sources.keys())}
    for name, parts in hidden.items():
        if causes := parts.union(*(sources.get(part, ()) for part in parts)).intersection(moved):
            whole, cause = base_of(name), base_of(min(causes))
            yield (
                f"{whole} has two readings. Here it takes the original value of {cause}, while in the equations and "
                f"the results it follows the changes of {cause}. For the second, write now({whole})."
            )
    for name, value in change.values.items():
        for read in sorted(value.names & sources.keys()):
            if followed := sources[read].intersection(inputs):
                yield (
                    f"{base_of(read)} is taken as it was at t = 0, and {base_of(name)} then stops following the input "
                    f"{base_of(min(followed))}. To go on following it, multiply by a parameter that the change sets."
                )
        if value is symbol(name) and change.lasts is None and (causes := sources.get(name, frozenset()) & {*moved}):
            yield (
                f"{base_of(name)} goes back to its original value, whatever has changed {base_of(min(causes))}. For it "
                "to follow its formula again, end the earlier change with `lasts`."
            )
