"""Commands that read a store."""

from pathlib import Path
from typing import Annotated, Any

import typer

import sweep
from scenarios.language.names import parts
from sweep.cli import flags

Condition = Annotated[str | None, flags.text('Show what meets it, as in "R0 < 1 and peak_C < beds".', "CONDITION")]


def plot(
    store: flags.Store,
    var: Annotated[
        list[str] | None,
        flags.text("A stored variable, or trajectories, regime, strongest or winner. Several share one axes.", "NAME"),
    ] = None,
    x: Annotated[str | None, typer.Option("-x", metavar="P", help="The horizontal axis.")] = None,
    y: Annotated[str | None, typer.Option("-y", metavar="P", help="The vertical axis of a heatmap.")] = None,
    kind: Annotated[str | None, flags.text("Over two dimensions. Default: map.", "map|contour|surface")] = None,
    phase: Annotated[str | None, flags.text("Two trajectories, for a phase portrait.", "S,I")] = None,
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
    """Draw a map, contours, lines, distributions, trajectories or a phase portrait from a store."""
    from sweep.files import unclaimed
    from sweep.plots.choose import Drawing
    from sweep.plots.style import Look, save
    from sweep.store.location import locate

    words = [*(var or ()), phase and "phase", kind, where and "where"]
    look, ending = Look(title, size, scale, limits), "".join(f"-{word}" for word in words if word)
    out = out or unclaimed(locate(store).beside(f"{ending}.png"))
    drawing = Drawing(store, var, flags.pairs("--at", at), where, quantile, phase)
    save(drawing.figure(x, y, look, kind), out, overwrite)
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
    hub: Annotated[Path | None, flags.text("Write a model-output file for this hubverse hub.", "FOLDER")] = None,
    target: Annotated[
        list[str] | None, flags.text("A target of the hub, and its result. May be repeated.", "TARGET=NAME")
    ] = None,
    task: Annotated[
        list[str] | None, flags.text("A value or a dimension for a task id. May be repeated.", "ID=VALUE")
    ] = None,
    round: Annotated[str | None, flags.text("The hub's round, usually a date.", "ID")] = None,
    model_id: Annotated[str, typer.Option(metavar="TEAM-MODEL", help="Your name in the hub.")] = "episweep-model",
    format: Annotated[
        str | None, flags.text("Of the hub's file. Default: the first that it takes.", "csv|parquet")
    ] = None,
    shift: Annotated[int | None, flags.text("From the origin plus a horizon to the day that it ends.", "DAYS")] = None,
) -> None:
    """Write a store as CSV, Parquet or NetCDF, or as a file for a forecast hub."""
    from sweep.store.location import locate

    names = [name for text in variables or () for name in parts(text)]
    path = out or file or (None if hub else locate(store).beside(".csv"))
    options: dict[str, Any] = {"variables": names, "at": flags.pairs("--at", at), "overwrite": overwrite}
    options |= {"hub": hub, "target": target or (), "task": flags.pairs("--task", task), "round": round}
    flags.emit(sweep.export(store, path, model_id=model_id, format=format, shift=shift, progress=True, **options))


def report(
    store: flags.Store,
    out: Annotated[Path | None, typer.Option("-o", "--out", metavar="FILE", help="Default: beside the store.")] = None,
    where: Condition = None,
    effect: flags.Effect = None,
    baseline: flags.Baseline = None,
    cost: flags.Cost = None,
    worth: flags.Worth = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write one HTML file that shows a sweep to anyone, offline."""
    compared: dict[str, Any] = {"baseline": baseline, "effect": effect or (), "cost": cost, "worth": worth}
    flags.emit(sweep.report(store, out, where=where, overwrite=overwrite, **compared))
