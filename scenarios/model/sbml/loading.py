"""An SBML file as libsbml's model, once it is known to be safe to read and to have lost nothing on the way."""

import hashlib
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.parsers import expat

from scenarios import limits
from scenarios.errors import SweepError, quote
from scenarios.tables.text import decode, read_bytes

OURS = "urn:episweep:model"  # the namespace of our annotation

_CORE = re.compile(r"http://www\.sbml\.org/sbml/level\d(/version\d(/core)?)?")
_COUNTED = {
    "compartment": "getNumCompartments",
    "species": "getNumSpecies",
    "reaction": "getNumReactions",
    "initialAssignment": "getNumInitialAssignments",
    "event": "getNumEvents",
    "functionDefinition": "getNumFunctionDefinitions",
}
_RULES = ("assignmentRule", "rateRule", "algebraicRule")
_UNKNOWN_ELEMENT = 10102  # libsbml's code for that error


@dataclass
class Inspection:
    """What one pass over the XML shows, before libsbml sees it."""

    counts: Counter[str] = field(default_factory=Counter)
    packages: dict[str, bool] = field(default_factory=dict)  # whether each is required
    annotation: str = ""  # ours
    stated_digest: str = ""
    digest: Any = field(default_factory=hashlib.sha256)  # of all but the annotations and notes
    _open: list[str] = field(default_factory=list)

    def read(self, text: str) -> None:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler, parser.EndElementHandler = self._start, lambda _: self._open.pop()
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self._text, self._doctype
        parser.buffer_text = True
        parser.Parse(text, True)

    @property
    def _is_aside(self) -> bool:
        return any(name.endswith((" annotation", " notes")) for name in self._open[:8])

    def _doctype(self, name: str, *_: object) -> None:
        if name.casefold() == "html":
            raise SweepError("this is a web page, not SBML. Download the model's own file.")
        raise SweepError("it has a DOCTYPE, which SBML never needs and which could name other files. Remove that line.")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        if not self._open:
            if tag != "sbml":
                kind = "a web page" if tag.casefold() == "html" else f"XML that begins with <{tag[:40]}>"
                raise SweepError(f"this is {kind}, not SBML. Download the model's own file.")
            required = {key.rpartition(" ")[0]: value for key, value in attributes.items() if key.endswith(" required")}
            self.packages = {
                uri.split("/")[-2]: value in ("true", "1") for uri, value in required.items() if "/" in uri
            }
        self._open.append(name)
        if len(self._open) > limits.XML_DEPTH:
            raise SweepError(f"its elements are nested more than the limit of {limits.XML_DEPTH} deep.")
        if namespace == OURS:
            self.stated_digest = attributes.get("digest", "")
        if not self._is_aside:
            self.counts[tag] += bool(_CORE.fullmatch(namespace))
            self.digest.update(repr((len(self._open), tag, sorted(attributes.items()))).encode())

    def _text(self, text: str) -> None:
        if self._open and self._open[-1].startswith(OURS):
            self.annotation += text
        elif not self._is_aside:
            self.digest.update("".join(text.split()).encode())


def text_of_file(path: Path) -> str:
    data = read_bytes(path, limits.FILE_BYTES)
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([-\w]+)""", data)
    text, _ = decode(data, str(path), declared[1].decode() if declared and b"utf" not in declared[1].lower() else None)
    return re.sub(r"^\s*<\?xml[^>]*\?>", "", text, count=1)


def inspected(text: str) -> Inspection:
    inspection = Inspection()
    try:
        inspection.read(text)
    except (expat.ExpatError, UnicodeError) as error:
        raise SweepError(f"not well-formed XML ({error}). Download it again, or export it anew.") from None
    if "fbc" in inspection.packages:
        raise SweepError("this is a flux-balance model, which has no rates to integrate. Use a tool such as COBRApy.")
    if required := [
        name for name, is_required in inspection.packages.items() if is_required and name != "l3v2extendedmath"
    ]:
        fix = " Flatten it first, as libsbml and COPASI can." if "comp" in required else ""
        raise SweepError(f"it requires the SBML package {quote(required[0])}, which is not supported.{fix}")
    return inspection


def loaded(text: str, inspection: Inspection) -> Any:
    """The document. Slips of form that every simulator forgives are forgiven, but not what could drop part of it."""
    import libsbml

    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for error in map(document.getError, range(document.getNumErrors())):
        is_math = error.getCategory() == libsbml.LIBSBML_CAT_MATHML_CONSISTENCY
        if error.isFatal() or (error.isError() and (is_math or error.getErrorId() == _UNKNOWN_ELEMENT)):
            raise SweepError(f"line {error.getLine()}: not valid SBML: {error.getShortMessage()}. Export it anew.")
    if (model := document.getModel()) is None:
        raise SweepError("there is no model in it.")
    if document.getLevel() == 1:
        raise SweepError("SBML Level 1 is not supported. Convert it to Level 2 or 3, as libsbml and COPASI can.")
    found = {tag: getattr(model, count)() for tag, count in _COUNTED.items()} | {"rule": model.getNumRules()}
    written = inspection.counts + Counter(rule=sum(inspection.counts[tag] for tag in _RULES))
    if lost := [tag for tag, count in found.items() if count != written[tag]]:
        raise SweepError(f"not valid SBML: a <{lost[0]}> stands where it would not be read. Export it anew.")
    return document
