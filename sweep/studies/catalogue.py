"""Looking at models and scenarios, and starting new ones."""

from __future__ import annotations

import contextlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from scenarios import library
from scenarios.errors import SweepError, nearest, quote
from scenarios.model.model import read_document
from scenarios.model.sbml.document import is_sbml
from scenarios.scenario import ScenarioLike
from scenarios.tables.text import read_toml
from sweep.files import replacing
from sweep.store.location import PathLike
from sweep.studies.results import Result, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Catalogue(Result):
    models: dict[str, str]  # name -> title
    scenarios: dict[str, str]
    title = "Built-in models and scenarios"

    def sections(self) -> list[Section]:
        return [
            Section("", list(titles.items()), (kind, ""))
            for kind, titles in (("Model", self.models), ("Scenario", self.scenarios))
        ]


def catalogue() -> Catalogue:
    """The built-in models and scenarios."""
    kinds = ("models", "scenarios")
    return Catalogue(
        *({name: read_toml(path)["title"] for name, path in library.builtin(kind).items()} for kind in kinds)
    )


def show(
    source: ScenarioLike, *, kernel: bool = False, backend: str = "cpu", toml: bool = False, method: str | None = None
) -> str:
    """A model or scenario as text: checked and laid out, as its generated `kernel`, or as the `toml` file itself.

    The kernel is RK4's, unless the scenario or `method` asks for another.
    """
    from kernels.backends.cpu import integrator as cpu
    from kernels.backends.cuda import integrator as cuda
    from scenarios.model.to_toml import to_toml
    from sweep.engine.run import Options, prepare, with_method
    from sweep.integration.random_solver import solver_of

    if toml:
        path = library.locate(str(source), ("models", "scenarios"))
        text = to_toml(read_document(path), []) if is_sbml(path) else path.read_text("utf-8-sig", errors="replace")
        return text.rstrip()
    draft = prepare(source)
    if kernel:
        timed = with_method(draft.replacing(time={"end": 1} | draft.table("time")), method)
        system = solver_of(timed.checked()).shown_system()
        return (cuda if Options(backend=backend).backend == "cuda" else cpu).source(system).rstrip()
    scenario = draft.checked()
    return repr(scenario.model) if draft.document.keys() == {"model"} else f"{scenario!r}\n\n{scenario.model!r}"


def diagram(source: ScenarioLike, out: PathLike | None = None, *, overwrite: bool = False) -> Figure:
    """A model's compartments as boxes and its flows as arrows. The figure is saved if `out` is given."""
    from sweep.engine.run import prepare
    from sweep.plots import boxes, style

    return style.save(boxes.draw(prepare(source).checked().model), out, overwrite)


def new(name: PathLike = "my-sweep", template: str = "basic") -> tuple[Path, Path]:
    """Write a commented scenario, NAME.toml, and its model, NAME-model.toml. Returns their paths.

    The `template` is "basic", "age" for groups, flows and a trigger, "regions" for many places with their tables
    beside them, or a built-in scenario to copy.
    """
    templates = library.templates()
    if template not in templates:
        raise SweepError(f"unknown template {quote(template)}. {nearest(str(template), templates)}")
    scenario = Path(f"{name}".removesuffix(".toml") + ".toml")
    model = scenario.with_stem(f"{scenario.stem}-model")
    first, second = (file.read_text(encoding="utf-8") for file in templates[template])
    line = f"model = {_quoted(model.name)}"
    texts = {scenario: re.sub(r"(?m)^model = .*$", lambda _: line, first), model: second}
    for table in sorted(templates[template][1].parent.glob("*.csv")):
        copy = scenario.with_name(f"{scenario.stem}-{table.name}")
        texts[copy] = table.read_text(encoding="utf-8")
        texts[model] = texts[model].replace(_quoted(table.name), _quoted(copy.name))
    if taken := [str(path) for path in texts if path.exists()]:
        raise SweepError(f"{' and '.join(taken)} would be overwritten. Choose another name.")
    with contextlib.ExitStack() as stack:
        for path, text in texts.items():
            stack.enter_context(replacing(path, overwrite=False)).write_text(text, encoding="utf-8")
    return scenario, model


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
