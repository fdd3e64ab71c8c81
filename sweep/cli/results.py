"""Commands that read a store."""

from pathlib import Path
from typing import Annotated

import typer

import sweep
from scenarios.language.names import parts
from sweep.cli import flags

Condition = Annotated[str | None, flags.text('Show what meets it, as in "R0 < 1 and peak_C < beds".', "CONDITION")]


def plot(
    store: flags.Store,
    var: Annotated[
        str | None, typer.Option(help="A stored variable, or trajectories, regime, strongest or winner. Default: R0.")
    ] = None,
    x: Annotated[str | None, typer.Option("-x", metavar="P", help="The horizontal axis.")] = None,
    y: Annotated[str | None, typer.Option("-y", metavar="P", help="The vertical axis of a heatmap.")] = None,
    at: flags.At = None,
    where: Condition = None,
    quantile: Annotated[float, typer.Option(metavar="SHARE", help="Of a sample beside other dimensions.")] = 0.5,
    scale: Annotated[str | None, flags.text("Of the values.", "log|linear")] = None,
    limits: Annotated[str | None, flags.text("Of the values. Either may be left out.", "LOW:HIGH")] = None,
    title: Annotated[str | None, flags.text("In place of the usual one, and of its notes.")] = None,
    size: Annotated[str | None, flags.text("In inches.", "WIDTHxHEIGHT")] = None,
    out: flags.Figure = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Draw a map, lines, distributions or trajectories from a store."""
    from sweep.files import unclaimed
    from sweep.plots.choose import Drawing
    from sweep.plots.style import Look, save
    from sweep.store.location import locate

    look, ending = Look(title, size, scale, limits), (f"-{var}" if var else "") + ("-where" if where else "")
    out = out or unclaimed(locate(store).beside(f"{ending}.png"))
    drawing = Drawing(store, var, flags.pairs("--at", at), where, quantile)
    save(drawing.figure(x, y, look), out, overwrite)
    for line in drawing.findings:
        (flags.emit if where else flags.tell)(line)
    for line in dict.fromkeys(drawing.notes):
        flags.tell(line)
    flags.emit(out)


def status(
    store: flags.Store,
    verify: Annotated[bool, typer.Option("--verify", help="Check every chunk, and exit with 1 if any is bad.")] = False,
    as_json: flags.Json = False,
) -> None:
    """Show a store's progress and flagged scenarios."""
    found = sweep.status(store, verify)
    flags.present(found, as_json)
    if found.faults:
        raise typer.Exit(1)


def export(
    store: flags.Store,
    file: Annotated[
        Path | None, typer.Argument(help="Ends in .csv, .parquet or .nc. Default: CSV beside the store.")
    ] = None,
    out: Annotated[Path | None, typer.Option("-o", "--out", metavar="FILE", help="The same as the argument.")] = None,
    variables: flags.Variables = None,
    at: flags.At = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write a store as CSV, Parquet or NetCDF."""
    from sweep.store.location import locate

    names = [name for text in variables or () for name in parts(text)]
    target = out or file or locate(store).beside(".csv")
    chosen = flags.pairs("--at", at)
    flags.emit(sweep.export(store, target, variables=names, at=chosen, overwrite=overwrite, progress=True))


def report(
    store: flags.Store,
    out: Annotated[Path | None, typer.Option("-o", "--out", metavar="FILE", help="Default: beside the store.")] = None,
    where: Condition = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write one HTML file that shows a sweep to anyone, offline."""
    flags.emit(sweep.report(store, out, where=where, overwrite=overwrite))
