"""The title, description, citation and time unit of an SBML model."""

import html
import math
import re
from typing import Any

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "month": 2.6298e6, "year": 3.15576e7}
_LONGEST_DESCRIPTION = 1200  # characters. Some files' notes hold a whole paper.
UNSTATED = "unit of time"


def heading(model: Any) -> dict[str, str]:
    notes = re.sub(r"(?s)<(style|script|head)\b.*?</\1>|<[^>]*>", " ", model.getNotesString())
    text = " ".join(html.unescape(notes).split())
    text = text if len(text) <= _LONGEST_DESCRIPTION else text[:_LONGEST_DESCRIPTION].rpartition(" ")[0] + " …"
    description = "\n".join(filter(None, [text, *(f"Source: {address}" for address in _sources(model))]))
    found = {"title": model.getName() or model.getId(), "description": description, "time_unit": _time_unit(model)}
    return {key: value for key, value in found.items() if value}


def _sources(model: Any) -> list[str]:
    """The addresses that say which model it is and where it is described. They are only ever text."""
    import libsbml

    found: list[str] = []
    for term in map(model.getCVTerm, range(model.getNumCVTerms())):
        is_cited = term.getModelQualifierType() in (libsbml.BQM_IS, libsbml.BQM_IS_DESCRIBED_BY)
        if is_cited or term.getBiologicalQualifierType() == libsbml.BQB_IS_DESCRIBED_BY:
            found += map(term.getResourceURI, range(term.getNumResources()))
    return list(dict.fromkeys(found))


def _time_unit(model: Any) -> str:
    import libsbml

    name = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(name)
    if definition is None or definition.getNumUnits() != 1:
        return "second" if name == "second" else UNSTATED
    unit = definition.getUnit(0)
    if unit.getKind() != libsbml.UNIT_KIND_SECOND or unit.getExponentAsDouble() != 1 or abs(unit.getScale()) > 30:
        return UNSTATED
    seconds = unit.getMultiplier() * 10.0 ** unit.getScale()
    named = (word for word, length in _SECONDS.items() if math.isclose(seconds, length, rel_tol=0.02))
    return next(named, f"{seconds:g} seconds")


def seconds_in(time_unit: str) -> float | None:
    return _SECONDS.get(time_unit.casefold().removesuffix("s"))
