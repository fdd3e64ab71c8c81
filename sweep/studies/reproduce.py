"""`sweep.reproduce`: the published values of the built-in models, computed again."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from scenarios import library
from scenarios.tables.text import read_toml
from sweep.engine.run import run
from sweep.store.location import PathLike
from sweep.studies.analyze import Analysis, analyze
from sweep.studies.bifurcate import bifurcate
from sweep.studies.results import Result, Section

AGREES, KNOWN, DIFFERS = "agrees", "known discrepancy", "DIFFERS"
_TEN_DIGIT_ROUNDING = 1e-9  # the sources calculated in ten digits, so their last one is not reliable


@dataclass(frozen=True)
class Comparison:
    model: str
    case: str
    quantity: str
    published: str
    computed: float | bool
    verdict: str


@dataclass(frozen=True, repr=False)
class Reproduction(Result):
    comparisons: list[Comparison]
    discrepancies: list[str]
    figures: list[str]
    title = "Published values, computed again from the model files"

    @property
    def unexplained(self) -> int:
        return sum(each.verdict == DIFFERS for each in self.comparisons)

    def sections(self) -> list[Section]:
        rows = [
            (
                c.model,
                c.case,
                c.quantity,
                c.published,
                str(c.computed).lower() if isinstance(c.computed, bool) else f"{c.computed:.10g}",
                c.verdict,
            )
            for c in self.comparisons
        ]
        counts = (
            f"{sum(c.verdict == verdict for c in self.comparisons)} {text}"
            for verdict, text in (
                (AGREES, "agree"),
                (KNOWN, "are known discrepancies"),
                (DIFFERS, "differ unexplained"),
            )
        )
        return [
            Section("", rows, ("Model", "Case", "Quantity", "Published", "Computed", "Verdict")),
            Section("Known discrepancies", self.discrepancies),
            Section("Figures", self.figures),
            Section("", [f"{', '.join(counts)}."]),
        ]


def reproduce(out: PathLike | None = None) -> Reproduction:
    """Compare every published value with ours and, given a folder `out`, draw the studies' figures in it."""
    published = read_toml(library.BUILTIN / "published.toml")
    comparisons, discrepancies = [], dict[str, None]()
    for entry in published["result"]:
        analysis = analyze(entry["model"], published["sets"].get(entry.get("base"), {}) | entry["set"])
        case = ", ".join(
            filter(None, [entry.get("base"), *(f"{name} {value:g}" for name, value in entry["set"].items())])
        )
        for quantity, printed in entry["values"].items():
            computed = _look_up(analysis, quantity)
            verdict = AGREES if _agrees(printed, computed) else KNOWN if "discrepancy" in entry else DIFFERS
            if verdict == KNOWN:
                discrepancies[f"{entry['model']}: {published['discrepancies'][entry['discrepancy']]}"] = None
            comparisons.append(Comparison(entry["model"], case, quantity, printed, computed, verdict))
    figures = [] if out is None else [_draw(entry, published["sets"], Path(out)) for entry in published["figure"]]
    return Reproduction(comparisons, list(discrepancies), figures)


def _look_up(analysis: Analysis, quantity: str) -> Any:
    """A quantity such as "R0", "index of eta", "endemic S", "disease-free stable" or "infected-block a1"."""
    kind, _, name = quantity.rpartition(" ")
    if kind in ("", "index of"):
        return analysis.sensitivity[name] if kind else analysis.R0
    if kind == "infected-block":
        return analysis.equilibria[0].infected_polynomial[int(name[1:]) - 1]
    equilibrium = next(each for each in analysis.equilibria if each.kind == kind)
    return equilibrium.stable if name == "stable" else equilibrium.state[name]


def _agrees(printed: str, computed: float | bool) -> bool:
    """To half a unit in the last printed place."""
    if isinstance(computed, bool):
        return printed == str(computed).lower()
    last_place = 10.0 ** int(Decimal(printed).as_tuple().exponent)
    rounding = _TEN_DIGIT_ROUNDING * max(abs(computed), 1 if last_place >= 1e-10 else 0.01)
    return abs(computed - float(printed)) <= max(last_place / 2, rounding)


def _draw(entry: dict[str, Any], sets: dict[str, Any], folder: Path) -> str:
    from sweep.files import unclaimed
    from sweep.plots.choose import plot

    path, scenario = unclaimed(folder / f"{entry['name']}.png"), dict(entry["scenario"])
    scenario["set"] = sets.get(entry.get("base", ""), {}) | scenario.get("set", {})
    if "bifurcate" in entry:
        bifurcate(scenario, *entry["bifurcate"]).plot(path, **entry["plot"])
    elif "time" in scenario or "sweep" in scenario:
        plot(run(scenario, progress=False), out=path, **entry.get("plot", {"var": "trajectories"}))
    else:
        analyze(scenario).plot(path)
    return str(path)
