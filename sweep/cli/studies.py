"""Commands that answer a question about a model."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer

import sweep
from scenarios.language.names import parts
from sweep.cli import flags

Parameter = Annotated[str, typer.Argument(metavar="P", help="The parameter.")]
KeptStore = Annotated[str | None, typer.Option("--store", metavar="OUT.zarr", help="Keep the sweep in this store.")]


def _text(description: str, metavar: str = "TEXT") -> Any:
    return typer.Option(metavar=metavar, help=description, show_default=False)


def analyze(
    model: flags.Source,
    values: flags.Set = None,
    as_json: flags.Json = False,
    out: flags.Figure = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """R0, its formula and sensitivity, and the equilibria with their stability. -o draws the indices."""
    flags.present(sweep.analyze(model, flags.pairs("--set", values)), as_json, out, overwrite=overwrite)


def bifurcate(
    model: flags.Source,
    parameter: Parameter,
    start: Annotated[float, typer.Argument(metavar="FROM")],
    stop: Annotated[float, typer.Argument(metavar="TO")],
    values: flags.Set = None,
    var: Annotated[str | None, _text("The compartment to draw. Default: all the infected.", "NAME")] = None,
    as_json: flags.Json = False,
    out: flags.Figure = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Follow the equilibria over one parameter, and locate their bifurcations."""
    found = sweep.bifurcate(model, parameter, start, stop, flags.pairs("--set", values))
    flags.present(found, as_json, out, f"{flags.stem(model)}-bifurcation", overwrite, var=var)


def threshold(
    scenario: flags.Source,
    parameter: Parameter,
    between: Annotated[str | None, _text("Where to search. Default: the parameter's bounds.", "FROM:TO")] = None,
    values: flags.Set = None,
    axes: flags.Sweep = None,
    store: KeptStore = None,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
    out: flags.Figure = None,
) -> None:
    """The value of a parameter at which R0 = 1: a number, or a map over the other axes."""
    ends: Any = between and flags.spread("--between", between, ("from", "to"))
    found = sweep.threshold(
        scenario,
        parameter,
        ends,
        set=flags.pairs("--set", values),
        sweep=flags.axes(axes),
        out=store,
        overwrite=overwrite,
    ).compute()
    name, numbers = str(found.name).removeprefix("threshold_"), found.values
    if as_json:
        coordinates = {str(dim): found[dim].values.tolist() for dim in found.dims}
        listed = found.astype(object).where(found.notnull(), None).values.tolist()
        flags.emit(json.dumps({"parameter": name, "threshold": listed, "coordinates": coordinates}))
    elif found.isnull().all():
        flags.emit(f"R0 does not reach 1 for any {name} in the range.")
    elif numbers.size == 1:
        flags.emit(f"R0 = 1 at {name} = {numbers.item():z.12g}")
    else:
        missing = sum(map(math.isnan, numbers.flat))
        flags.emit(
            f"R0 = 1 at {name} from {float(found.min()):.6g} to {float(found.max()):.6g}; at {missing:,} of "
            f"{numbers.size:,} points there is no such value."
        )
    if "periodic" in found.attrs.get("comment", ""):
        flags.tell(found.attrs["comment"])
    default = f"{flags.stem(scenario)}-threshold" if numbers.size > 1 and not as_json else None
    flags.draw(lambda: sweep.plot(found), out, default, overwrite)


def sensitivity(
    scenario: flags.Source,
    var: Annotated[str, typer.Option(metavar="NAME", help="R0 or a summary such as peak_H.")] = "R0",
    method: Annotated[
        str | None, _text("Default: sobol, or what suits the scenario's sample.", "sobol|morris|prcc")
    ] = None,
    vary: flags.Vary = None,
    count: Annotated[int | None, _text("The sample's count.", "N")] = None,
    seed: Annotated[int | None, _text("The sample's seed.", "N")] = None,
    values: flags.Set = None,
    end: flags.End = None,
    at: flags.At = None,
    store: KeptStore = None,
    overwrite: flags.Overwrite = False,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.Json = False,
    out: flags.Figure = None,
) -> None:
    """Global sensitivity: Sobol indices, Morris screening or partial rank correlation."""
    ranges = {name: flags.spread("--vary", text, ("from", "to")) for name, text in flags.pairs("--vary", vary).items()}
    where: dict[str, Any] = {
        "out": store,
        "overwrite": overwrite,
        "workers": workers,
        "scheduler": scheduler,
        "at": flags.pairs("--at", at),
    }
    found = sweep.sensitivity(
        scenario, var, method, vary=ranges, count=count, seed=seed, set=flags.pairs("--set", values), end=end, **where
    )
    flags.present(found, as_json, out, f"{flags.stem(scenario)}-sensitivity", overwrite)


def fit(
    scenario: flags.Source,
    free: Annotated[list[str], typer.Option(metavar="P,Q", help="The parameters to fit. P=FROM:TO gives a range.")],
    data: Annotated[
        Path | None, typer.Argument(help="CSV, TSV or xlsx. Default: the scenario's [observations].")
    ] = None,
    observe: flags.Observe = None,
    loss: Annotated[str | None, _text("Default: scaled.", "squares|scaled|poisson")] = None,
    values: flags.Set = None,
    end: flags.End = None,
    start: Annotated[str | None, _text("The date of t = 0. Default: the earliest.", "DATE")] = None,
    decimal: Annotated[str | None, _text("The table's decimal mark.", ".|,")] = None,
    date_order: Annotated[str | None, _text("Whether 01/02/2021 has the day or month first.", "dmy|mdy")] = None,
    encoding: Annotated[str | None, _text("The table's code page, if it is not Unicode.")] = None,
    sheet: Annotated[str | None, _text("The workbook's sheet.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Of the global search.")] = 0,
    as_json: flags.Json = False,
    overwrite: flags.Overwrite = False,
    out: flags.Figure = None,
) -> None:
    """Fit parameters to data, with intervals."""
    entries = (parts(entry, "=") for text in free for entry in parts(text))
    ranges = {name: flags.spread("--free", ends[0], ("from", "to")) if any(ends) else None for name, *ends in entries}
    table = {"start": start, "decimal": decimal, "date_order": date_order, "encoding": encoding, "sheet": sheet}
    found = sweep.fit(
        scenario,
        data,
        ranges,
        flags.pairs("--observe", observe),
        loss,
        set=flags.pairs("--set", values),
        end=end,
        seed=seed,
        **table,
    )
    flags.present(found, as_json, out, f"{flags.stem(scenario)}-fit", overwrite)


def reproduce(
    out: Annotated[Path, typer.Option("-o", "--out", metavar="FOLDER", help="Where the figures go.")] = Path(
        "reproduced"
    ),
    no_plot: flags.NoPlot = False,
    as_json: flags.Json = False,
) -> None:
    """Compute the built-in models' published values again, and draw the studies' figures."""
    found = sweep.reproduce(None if no_plot else out)
    flags.present(found, as_json)
    if found.unexplained:
        raise typer.Exit(1)


def bench(
    model: flags.Source = "seihcrd",
    workers: Annotated[list[int] | None, _text("A worker count to try. May be repeated.", "N")] = None,
    precision: Annotated[list[str] | None, _text("Default: both.", "float64|float32")] = None,
    backend: Annotated[list[str] | None, _text("Default: all that work here.", "cpu|cuda")] = None,
    seconds: Annotated[float, typer.Option(help="Roughly, for each measurement.")] = 1.0,
    method: flags.Method = None,
    as_json: flags.Json = False,
    out: flags.Figure = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Measure throughput on this machine, by workers, precision and back end."""
    found = sweep.bench(
        model,
        workers=workers,
        precisions=precision or ("float64", "float32"),
        backends=backend,
        seconds=seconds,
        method=method,
    )
    flags.present(found, as_json, out, f"{flags.stem(model)}-bench", overwrite)
