"""Sweep compartment models of epidemics over millions of scenarios.

Names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sweep.version import __version__ as __version__

if TYPE_CHECKING:
    from scenarios.errors import SweepError, SweepWarning
    from scenarios.model import Model
    from scenarios.scenario import Scenario
    from sweep.engine.run import run
    from sweep.plots.choose import plot
    from sweep.sharing.export import export
    from sweep.sharing.report import report
    from sweep.store.reading import open_store as open
    from sweep.store.verify import status
    from sweep.studies.analyze import analyze
    from sweep.studies.bench import bench
    from sweep.studies.bifurcate import bifurcate
    from sweep.studies.catalogue import catalogue, diagram, new, show
    from sweep.studies.chance import chance
    from sweep.studies.compare import compare
    from sweep.studies.convert import convert
    from sweep.studies.fit import fit
    from sweep.studies.optimize import optimize
    from sweep.studies.reproduce import reproduce
    from sweep.studies.sensitivity import sensitivity
    from sweep.studies.threshold import threshold

__all__ = [
    "Model",
    "Scenario",
    "SweepError",
    "SweepWarning",
    "analyze",
    "bench",
    "bifurcate",
    "catalogue",
    "chance",
    "compare",
    "convert",
    "diagram",
    "export",
    "fit",
    "new",
    "open",
    "optimize",
    "plot",
    "report",
    "reproduce",
    "run",
    "sensitivity",
    "show",
    "status",
    "threshold",
]

_HOMES = {
    "Model": "scenarios.model",
    "Scenario": "scenarios.scenario",
    "SweepError": "scenarios.errors",
    "SweepWarning": "scenarios.errors",
    "run": "sweep.engine.run",
    "open": "sweep.store.reading",
    "status": "sweep.store.verify",
    "plot": "sweep.plots.choose",
    "export": "sweep.sharing.export",
    "report": "sweep.sharing.report",
    "diagram": "sweep.studies.catalogue",
    "new": "sweep.studies.catalogue",
    "show": "sweep.studies.catalogue",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'sweep' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, f"sweep.studies.{name}")), "open_store" if name == "open" else name)


def __dir__() -> list[str]:
    return __all__
