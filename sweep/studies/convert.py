"""`sweep.convert`: from SBML to a model file, and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scenarios import library
from scenarios.errors import SweepError
from scenarios.language.names import parts
from scenarios.model import Model, ModelLike
from scenarios.model.sbml.document import is_sbml, read_sbml
from scenarios.model.to_sbml import to_sbml
from scenarios.model.to_toml import to_toml
from scenarios.scenario import Scenario
from sweep.files import replacing
from sweep.store.location import PathLike
from sweep.studies.results import Result, Section


@dataclass(frozen=True, repr=False)
class Conversion(Result):
    title: str
    path: str
    R0: float | None
    notes: list[str]

    def sections(self) -> list[Section]:
        found = [] if self.R0 is None else [f"R0 = {self.R0:.7g}"]
        return [Section("", [f"Wrote {self.path}", *found]), Section("Notes", self.notes)]


def convert(
    model: ModelLike, out: PathLike | None = None, *, infected: str | Sequence[str] = (), overwrite: bool = False
) -> Conversion:
    """Write a model as a .toml file or as SBML (.xml or .sbml), by the ending of `out`: by default, as the other kind.

    For an SBML source, `infected` names the infected species, and the new infections are inferred from the reactions.
    """
    source = library.locate(model, ("models",)) if isinstance(model, str | Path) else None
    names = [name.strip() for name in (parts(infected) if isinstance(infected, str) else infected) if name.strip()]
    is_import = source is not None and is_sbml(source)
    if names and not is_import:
        raise SweepError('infected: is for an SBML file. In a model file, write infected = ["I"] at the top.')
    path = Path(out) if out else Path(f"{source.stem if source else 'model'}.{'toml' if is_import else 'xml'}")
    if not is_sbml(path) and path.suffix.lower() != ".toml":
        raise SweepError(f"{path}: cannot tell the format. End the name in .toml or .xml.")
    radius, notes = None, list[str]()
    if source and is_import:
        imported = read_sbml(source, names)
        document, notes = imported.document, imported.notes
        checked = Model(str(source), **document)
        if names:
            checked, radius = _with_r0(checked, document, notes)
        elif not checked.new_infections:
            notes.append(f"There is no R0 yet. {_how_to_get_r0(checked)}")
    else:
        checked = Model.load(model)
        document = checked.to_dict()
    if is_sbml(path):
        scenario = Scenario(checked.source, model=checked)
        scenario.require_unrolled("SBML, which has no groups,")
        text = to_sbml(checked, scenario.events)
    else:
        text = to_toml(document, notes)
    with replacing(path, overwrite) as partial:
        partial.write_text(text, encoding="utf-8")
    return Conversion(checked.title, str(path), radius, notes)


def _how_to_get_r0(model: Model) -> str:
    from sweep.analysis.structure.guessing import how_to_get_r0

    return how_to_get_r0(Scenario(model=model))


def _with_r0(model: Model, document: dict[str, Any], notes: list[str]) -> tuple[Model, float | None]:
    """Where the disease-free state is left open, the document gains the lines that are known to work."""
    import numpy as np

    from sweep.engine.block import Engine

    for _ in range(2):
        engine = Engine(Scenario(model=model))
        try:
            notes += engine.reproduction.check()
            notes += filter(None, [engine.time_note])
            return model, float(engine.reproduction(np.empty((0, 1)))[0])
        except SweepError as error:
            if not (lines := engine.space.usual.suggested):
                notes.append(f"There is no R0: {str(error).removeprefix(f'{model.source}: ')}")
                break
            document["disease_free"] = lines
            notes.append("The equations leave the disease-free state open. It is taken as the start without cases.")
            model = Model(model.source, **document)
    return model, None
