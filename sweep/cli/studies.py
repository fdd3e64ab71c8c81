"""Commands that answer a question about a model."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer

import sweep
from scenarios.errors import SweepError
from sweep.cli import flags
from sweep.files import require_writable

Parameter = Annotated[str, typer.Argument(metavar="P", help="The parameter.")]
KeptStore = Annotated[str | None, typer.Option("--store", metavar="OUT.zarr", help="Keep the sweep in this store.")]


def analyze(
    model: flags.Source,
    values: flags.Set = None,
    formulas: Annotated[bool, typer.Option("--formulas", help="Print every formula too.")] = False,
    latex: Annotated[Path | None, flags.text("Write all of it as a LaTeX document.", "FILE.tex")] = None,
    along: Annotated[str | None, flags.text("The parameter of the centre-manifold coefficients.", "P")] = None,
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", help="For each formula.")] = 10,
    as_json: flags.Json = False,
    out: flags.Figure = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """R0, its formula and sensitivity, and the equilibria with their stability. -o draws the indices."""
    if latex:
        require_writable(latex, overwrite, ".tex")
    formulas |= latex is not None
    found = sweep.analyze(model, flags.pairs("--set", values), formulas=formulas, along=along, time_limit=time_limit)
    flags.present(found, as_json, out, overwrite=overwrite)
    if latex:
        found.to_latex(latex, overwrite)
        flags.tell(f"\nLaTeX: {latex}")


def bifurcate(
    model: flags.Source,
    parameter: Parameter,
    start: Annotated[float, typer.Argument(metavar="FROM")],
    stop: Annotated[float, typer.Argument(metavar="TO")],
    values: flags.Set = None,
    against: Annotated[str | None, flags.text("A second parameter, for a diagram of the plane.", "Q=FROM:TO")] = None,
    var: Annotated[str | None, flags.text("The compartment to draw. Default: all the infected.", "NAME")] = None,
    x: Annotated[str | None, typer.Option("-x", metavar="R0", help="Draw against R0 in place of P.")] = None,
    as_json: flags.Json = False,
    out: flags.Figure = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Follow equilibria and cycles over one parameter, or their bifurcations over two."""
    if x and against:
        raise SweepError("-x: a diagram over two parameters is drawn against those. Leave out -x or --against.")
    found = sweep.bifurcate(model, parameter, start, stop, flags.pairs("--set", values), against=against)
    flags.present(
        found, as_json, out, f"{flags.stem(model)}-bifurcation", overwrite, var=var, **({"x": x} if x else {})
    )


def threshold(
    scenario: flags.Source,
    parameter: Parameter,
    between: Annotated[str | None, flags.text("Where to search. Default: the parameter's bounds.", "FROM:TO")] = None,
    values: flags.Set = None,
    axes: flags.Sweep = None,
    store: KeptStore = None,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
    out: flags.Figure = None,
) -> None:
    """The value of a parameter at which R0 = 1: a number, or a map over the other axes."""
    found = sweep.threshold(
        scenario,
        parameter,
        between,
        set=flags.pairs("--set", values),
        sweep=flags.axes(axes),
        out=store,
        overwrite=overwrite,
    ).compute()
    from sweep.store.reading import as_dataset, caveats_of
    from sweep.studies.threshold import why_none

    name, numbers, reasons = str(found.name).removeprefix("threshold_"), found.values, why_none(found).values
    if as_json:
        coordinates = {str(dim): found[dim].values.tolist() for dim in found.dims}
        listed = found.astype(object).where(found.notnull(), None).values.tolist()
        printed = {"parameter": name, "threshold": listed, "why_none": reasons.tolist(), "coordinates": coordinates}
        flags.emit(json.dumps(printed | {"notes": caveats_of(as_dataset(found), [str(found.name)])}))
    else:
        flags.emit(_threshold_text(name, numbers, reasons))
    if "periodic" in found.attrs.get("comment", ""):
        flags.tell(found.attrs["comment"])
    default = f"{flags.stem(scenario)}-threshold" if numbers.size > 1 and not as_json else None
    flags.draw(lambda: sweep.plot(found), out, default, overwrite)


def _threshold_text(name: str, numbers: Any, reasons: Any) -> str:
    found = [value for value in numbers.flat if not math.isnan(value)]
    if not found:
        is_known = all(reasons.flat)  # else it may jump across 1, or have no value in part of the range
        lines = [
            f"R0 does not reach 1 for any {name} in the range." if is_known else f"No {name} with R0 = 1 was found."
        ]
    elif numbers.size == 1:
        lines = [f"R0 = 1 at {name} = {found[0]:z.12g}"]
    else:
        lines = [
            f"R0 = 1 at {name} from {min(found):.6g} to {max(found):.6g}, at {len(found):,} of {numbers.size:,} points."
        ]
    for reason, side in {"none needed": "below", "none is enough": "above"}.items():
        if count := int((reasons == reason).sum()):
            place = f" at {count:,} of the points" if numbers.size > 1 else ""
            lines.append(f"R0 stays {side} 1{place}: {reason}.")
    return "\n".join(lines)


def sensitivity(
    scenario: flags.Source,
    var: Annotated[str, typer.Option(metavar="NAME", help="R0, a summary such as peak_H, or a trajectory.")] = "R0",
    method: Annotated[
        str | None, flags.text("Default: sobol, or what suits the scenario's sample.", "sobol|morris|prcc")
    ] = None,
    vary: flags.Vary = None,
    count: Annotated[int | None, flags.text("The sample's count.", "N")] = None,
    seed: Annotated[int | None, flags.text("The sample's seed.", "N")] = None,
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
    ranges = flags.pairs("--vary", vary)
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
    workers: Annotated[list[int] | None, flags.text("A worker count to try. May be repeated.", "N")] = None,
    precision: Annotated[list[str] | None, flags.text("Default: both.", "float64|float32")] = None,
    backend: Annotated[list[str] | None, flags.text("Default: all that work here.", "cpu|cuda")] = None,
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
