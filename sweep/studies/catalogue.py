"""Looking at models and scenarios, and starting new ones."""

import json
from dataclasses import dataclass
from pathlib import Path

from scenarios import library
from scenarios.errors import SweepError
from scenarios.scenario import ScenarioLike
from scenarios.tables.text import read_toml
from sweep.files import replacing
from sweep.store.location import PathLike
from sweep.studies.results import Result, Section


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
    from kernels import cpu, cuda
    from sweep.engine.run import Options, prepare, with_method
    from sweep.integration.solver import Solver

    if toml:
        return (
            library.locate(str(source), ("models", "scenarios"))
            .read_text(encoding="utf-8-sig", errors="replace")
            .rstrip()
        )
    draft = prepare(source)
    if kernel:
        timed = with_method(draft.replacing(time={"end": 1} | draft.table("time")), method)
        solver = Solver(timed.checked())
        system = solver.problem.system_for(solver.kernel_asked_for() or "rk4", solver.time.precision)
        return (cuda if Options(backend=backend).backend == "cuda" else cpu).source(system).rstrip()
    scenario = draft.checked()
    return repr(scenario.model) if draft.document.keys() == {"model"} else f"{scenario!r}\n\n{scenario.model!r}"


def new(name: PathLike = "my-sweep") -> tuple[Path, Path]:
    """Write a commented scenario, NAME.toml, and its model, NAME-model.toml. Returns their paths."""
    scenario = Path(f"{name}".removesuffix(".toml") + ".toml")
    model = scenario.with_stem(f"{scenario.stem}-model")
    templates = library.BUILTIN / "templates"
    texts = {
        path: (templates / f"{kind}.toml").read_text(encoding="utf-8")
        for kind, path in (("scenario", scenario), ("model", model))
    }
    if taken := [str(path) for path in texts if path.exists()]:
        raise SweepError(f"{' and '.join(taken)} would be overwritten. Choose another name.")
    with replacing(scenario, overwrite=False) as first, replacing(model, overwrite=False) as second:
        for partial, text in zip((first, second), texts.values(), strict=True):
            partial.write_text(text.replace("MODEL_FILE", json.dumps(model.name, ensure_ascii=False)), encoding="utf-8")
    return scenario, model
