"""From an SBML file to the document of a model file."""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scenarios.errors import SweepError, nearest, quote, warned
from scenarios.language.expr import Expr
from scenarios.language.printing import text_of
from scenarios.language.terms import expression, multiplied_out
from scenarios.language.unroll import expr_of
from scenarios.model.reactions import sides_of, terms_of
from scenarios.model.sbml.events import changes_of
from scenarios.model.sbml.importing import Importer, written
from scenarios.model.sbml.loading import inspected, loaded, text_of_file
from scenarios.model.sbml.mathml import Text, signed_sum

ENDINGS = (".xml", ".sbml")


@dataclass(frozen=True)
class Imported:
    document: dict[str, Any]
    notes: list[str]


def is_sbml(path: Path) -> bool:
    return path.suffix.lower() in ENDINGS


def read_sbml(path: Path, infected: Sequence[str] = ()) -> Imported:
    text = text_of_file(path)
    try:
        inspection = inspected(text)
        if inspection.annotation and inspection.stated_digest == inspection.digest.hexdigest() and not infected:
            return Imported(_annotated(inspection.annotation), [])
        if inspection.annotation and not infected:
            warned([f"{path} was edited after episweep wrote it, so its groups and its tables for R0 are left out."])
        document = loaded(text, inspection)  # which owns the model's memory
        return imported(Importer(document.getModel()), infected)
    except SweepError as error:
        raise SweepError(f"{path}: {error}") from None


def _annotated(text: str) -> dict[str, Any]:
    try:
        document = dict(json.loads(text))
    except (ValueError, TypeError, RecursionError) as error:
        raise SweepError(f"episweep's annotation cannot be read ({error}). Remove it.") from None
    if any(_names_a_file(table, depth=0) for table in document.values()):
        raise SweepError("episweep's annotation names another file, which we never write and never open. Remove it.")
    return document


def _names_a_file(value: Any, depth: int) -> bool:
    """Directly within a table, `file` would be a name of the model."""
    if isinstance(value, dict):
        return (depth > 0 and "file" in value) or any(_names_a_file(item, depth + 1) for item in value.values())
    return isinstance(value, list) and any(_names_a_file(item, depth) for item in value)


def imported(importer: Importer, infected: Sequence[str]) -> Imported:
    heading, tables, flows = importer.heading(), importer.tables(), importer.flows()
    changes, states, history = changes_of(importer), list(tables["initial"]), importer.history()
    moved = {name for key in flows for side in sides_of(key) for name, _ in terms_of(side)}
    equations = tables["equations"] | {
        name: 0 for name in states if name not in moved and name not in tables["equations"]
    }
    if not states:  # a model needs an equation
        equations = {importer.names.fresh("elapsed"): 1}
    listed = _listed(importer, infected, states)
    # SBML lets anything go below 0. For R0 and equilibria, species must not.
    signed = [
        each.held
        for each in importer.quantities.values()
        if each.is_state and not each.is_species and each.held not in listed
    ]
    parts = {
        "infected": listed,
        "allow_negative": signed if listed else True,
        "parameters": importer.parameters,
        "definitions": {name: written(text) for name, text in importer.definitions.items()},
        "flows": {key: written(text) for key, text in flows.items()},
        "equations": equations,
        "initial": tables["initial"],
        "history": history,
        "new_infections": _new_infections(importer, listed, states, tables["equations"]) if listed else {},
        "change": changes,
        "variables": tables["variables"],
    }
    heading |= {} if importer.flows_are_events else {"flows_are_events": False}
    return Imported(heading | {key: part for key, part in parts.items() if part}, list(dict.fromkeys(importer.notes)))


def _listed(importer: Importer, infected: Sequence[str], states: Collection[str]) -> list[str]:
    """By id or by name."""
    known = {
        key: each.held
        for each in importer.quantities.values()
        if each.held in states
        for key in (each.label, each.id, each.held)
        if key
    }
    for name in infected:
        if name not in known:
            raise SweepError(f"infected: {quote(name)} is not a species that changes. {nearest(name, states)}")
    return list(dict.fromkeys(known[name] for name in infected))


def _new_infections(
    importer: Importer, infected: list[str], states: list[str], equations: dict[str, Any]
) -> dict[str, Any]:
    """A reaction infects if it uses up the uninfected, or uses up nobody at a rate that depends on them."""
    uninfected, found = set(states) - set(infected), dict[str, list[tuple[int, Text]]]()
    for id in importer.reactions:
        law, shares = importer.law(id, importer.now), importer.shares(id, importer.now)
        used = {importer.quantities[species].held for species, (sign, _) in shares.items() if sign < 0}
        is_contact = importer.reads(law.text, uninfected) and importer.reads(law.text, infected)
        for species, (sign, size) in shares.items():
            each = importer.quantities[species]
            if sign > 0 and each.held in infected and (used & uninfected or (not used and is_contact)):
                found.setdefault(each.held, []).append((1, importer.effect(each, size, law, importer.now)))
    texts = {name: signed_sum(terms).text for name, terms in found.items()}
    for name in (name for name in infected if name in equations):
        terms = multiplied_out(expr_of(str(equations[name])), states).items()
        gains: list[Expr] = [expression({term: amount}) for term, amount in terms if amount > 0]
        contacts = [
            text for text in map(text_of, gains) if importer.reads(text, uninfected) and importer.reads(text, infected)
        ]
        texts |= {name: " + ".join(contacts)} if contacts else {}
    if not texts:
        raise SweepError(
            f"infected: no reaction makes new cases of {', '.join(infected)} from the other species. Check the list."
        )
    return texts
