"""The flags that commands share, and how their text is read and their results printed."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from scenarios.errors import SweepError, quote
from scenarios.language.names import canonical, parts
from sweep.files import unclaimed


def text(description: str, metavar: str = "TEXT") -> Any:
    return typer.Option(metavar=metavar, help=description, show_default=False)


def _repeated(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{text} May be repeated.", show_default=False)


Source = Annotated[str, typer.Argument(metavar="SCENARIO|MODEL", help="A built-in's name, a file or a store.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="The path or URL that `sweep run` printed.")]
Set = Annotated[
    list[str] | None, _repeated("--set", "P=V", "Give a parameter another value, or a compartment another start.")
]
Sweep = Annotated[
    list[str] | None, _repeated("--sweep", "P=FROM:TO:COUNT", "Sweep a range (add :log) or a list, P=A,B,C.")
]
At = Annotated[list[str] | None, _repeated("--at", "P=V", "Hold a dimension at one value.")]
Vary = Annotated[
    list[str] | None, _repeated("--vary", "P=FROM:TO", "A range to sample (add :log), or P=20%, or all=20%.")
]
Observe = Annotated[list[str] | None, _repeated("--observe", "NAME=COLUMN", "Match a model quantity with a column.")]
Where = Annotated[list[str] | None, _repeated("--where", "COLUMN=VALUE", "Read only those rows.")]
Free = Annotated[
    list[str] | None,
    typer.Option(
        metavar="P,Q",
        help="The parameters to move. A compartment stands for its start, and an input for its knots. "
        "P=FROM:TO gives a range.",
    ),
]
Variables = Annotated[list[str] | None, _repeated("--var", "NAME", "Only this variable.")]
Baseline = Annotated[str | None, text("The case that the others are set against. Default: the first.", "CASE")]
Effect = Annotated[
    list[str] | None, _repeated("--effect", "EXPR", "A harm to avert, such as final_D. The first decides.")
]
Cost = Annotated[str | None, text("An expression of parameters and summaries.", "EXPR")]
Worth = Annotated[float | None, text("The most that one unit averted may cost.", "AMOUNT")]
End = Annotated[float | None, typer.Option(metavar="T", help="Integrate until this time.")]
Method = Annotated[
    str | None,
    typer.Option(metavar="auto|taylor|adaptive|stiff|rk4", help="How to integrate. Random runs: exact or binomial."),
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Local threads. Default: all cores.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this dask scheduler.")]
Backend = Annotated[str, typer.Option(metavar="cpu|cuda", help="Where to integrate.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier file of the same kind.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Figure = Annotated[
    Path | None, typer.Option("-o", "--out", metavar="FILE", help="Save the figure as .png, .svg or .pdf.")
]
NoPlot = Annotated[bool, typer.Option("--no-plot", help="Draw no figure.")]


def pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or ():
        name, *rest = parts(text, "=")  # a label may have the sign in it
        if not (value := "=".join(rest)).strip() or not name.strip():
            raise SweepError(f"{flag} {quote(text)}: write it as NAME=VALUE.")
        if canonical(name) in found:
            raise SweepError(f"{flag}: {canonical(name)} is given twice. Keep one.")
        found[canonical(name)] = value.strip()
    return found


def conditions(texts: list[str] | None) -> dict[str, str]:
    """COLUMN=VALUE, where the value may be empty."""
    for text in (text for text in texts or () if "=" not in text):
        raise SweepError(f"--where {quote(text)}: write it as COLUMN=VALUE.")
    found = dict(text.split("=", 1) for text in texts or ())
    if len(found) < len(texts or ()):
        raise SweepError("--where: a column is given twice. A row can have only one value in it, so keep one.")
    return found


def axes(texts: list[str] | None) -> dict[str, Any]:
    return {name: text if ":" in text else text.split(",") for name, text in pairs("--sweep", texts).items()}


def emit(text: object, stream: Any = None) -> None:
    """Print without control characters, which a title from someone else's file could otherwise send to the terminal."""
    print("".join(c if c.isprintable() or c in "\n\t" else " " for c in str(text)), file=stream or sys.stdout)


def tell(text: str) -> None:
    emit(text, sys.stderr)


def present(
    result: Any,
    as_json: bool,
    out: Path | None = None,
    default: str | None = None,
    overwrite: bool = False,
    **drawing: Any,
) -> None:
    """Print a result, and save its figure to `out` or, for a person, under a `default` name."""
    emit(json.dumps(result.to_dict()) if as_json else result)
    draw(lambda: result.plot(**drawing), out, None if as_json else default, overwrite)


def draw(plot: Callable[[], Any], out: Path | None, default: str | None, overwrite: bool) -> None:
    """Save a figure to `out`, or else under a `default` name that no one else's file has, and say where."""
    if out := out or (unclaimed(Path(f"{default}.png")) if default else None):
        from sweep.plots.style import save

        save(plot(), out, overwrite)
        tell(f"\nFigure: {out}")


def stem(source: str) -> str:
    return Path(source.rstrip("/")).stem
