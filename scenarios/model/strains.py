"""Reading `[strains]`: which infected compartments carry each."""

from collections.abc import Collection

from scenarios.language.fields import Entries
from scenarios.model.vocabulary import Vocabulary


def read_strains(words: Vocabulary, raw: Entries, infected: Collection[str]) -> dict[str, tuple[str, ...]]:
    """A compartment of those who have two strains at once is listed under both."""
    check, before, strains = words.check, words.check.count, {}
    for name, entry in check.named("strains", raw).items():
        listed = [entry] if isinstance(entry, str) else entry
        if not isinstance(listed, list | tuple) or not listed or not all(isinstance(item, str) for item in listed):
            check.add(f"strains.{name}", 'must list its infected compartments, as in ["E1", "I1"].')
            continue
        strains[name] = words.compartments(f"strains.{name}", listed, infected, "infected compartment")
    if strains and check.count == before:
        if len(strains) < 2:
            check.add("strains", "needs at least two, to compete. Add another, or remove the table.")
        elif left := [name for name in infected if not any(name in own for own in strains.values())]:
            check.add("strains", f"{', '.join(left[:8])} is infected, but of no strain. Add it to one.")
    return strains
