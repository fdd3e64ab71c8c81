"""Commands for getting a sweep going."""

import shlex
import sys
from typing import Annotated, Any

import typer

import sweep
from sweep.cli import flags


def run(
    scenario: flags.Source,
    out: Annotated[
        str | None, typer.Option("-o", "--out", metavar="OUT.zarr", help="A path or URL. Default: NAME.zarr.")
    ] = None,
    values: flags.Set = None,
    axes: flags.Sweep = None,
    end: flags.End = None,
    method: flags.Method = None,
    runs: Annotated[int | None, typer.Option(metavar="N", help="Make this many random runs of each scenario.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Of the random runs. Default: 0.")] = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    backend: flags.Backend = "cpu",
    block_size: Annotated[int | None, typer.Option(metavar="N", help="The most scenarios in one block.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan and stop.")] = False,
    overwrite: flags.Overwrite = False,
    no_plot: flags.NoPlot = False,
) -> None:
    """Run a sweep into a zarr store, or go on with an unfinished one."""
    try:
        from sweep.engine.progress import READING, working_on
        from sweep.engine.run import Options, execute, is_store, prepare
        from sweep.store.location import locate
        from sweep.store.statistics import aligned

        location = locate(out or (scenario if is_store(scenario) else f"{flags.stem(scenario)}.zarr"))
        options = Options(workers, scheduler, backend, overwrite, block_size, progress=True, dry_run=dry_run)
        with working_on(READING, shown=True):
            given = flags.pairs("--set", values), flags.axes(axes), end
            checked = prepare(scenario, *given, method=method, runs=runs, seed=seed).checked()
        outcome = execute(checked, location, options)
    except KeyboardInterrupt:
        again = shlex.join(["sweep", *(word for word in sys.argv[1:] if word != "--overwrite")])
        flags.tell(f"\nStopped. Finished blocks are kept. To go on:\n  {again}")
        raise typer.Exit(130) from None
    if dry_run:
        flags.emit(aligned([*outcome.plan.rows(), ("Store", location.name)]))
        return
    flags.emit(aligned([*outcome.statistics.rows(outcome.plan.layout), ("Store", location.name)]))
    if not no_plot:
        flags.emit(aligned(_draw_beside(location)))


def _draw_beside(location: Any) -> list[tuple[str, str]]:
    from sweep.files import unclaimed
    from sweep.plots.choose import Drawing
    from sweep.plots.style import Look, save

    path, drawing = unclaimed(location.beside(".png")), Drawing(location.name, None, None, None)
    save(drawing.figure(None, None, Look()), path)
    return [*(("Found", line) for line in drawing.findings), ("Figure", str(path))]


def catalogue(as_json: flags.Json = False) -> None:
    """List the built-in models and scenarios."""
    flags.present(sweep.catalogue(), as_json)


def show(
    source: flags.Source,
    kernel: Annotated[bool, typer.Option("--kernel", help="Print the generated kernel.")] = False,
    backend: flags.Backend = "cpu",
    method: flags.Method = None,
    toml: Annotated[bool, typer.Option("--toml", help="Print the file itself, to copy and edit.")] = False,
    diagram: Annotated[bool, typer.Option("--diagram", help="Also draw the compartments and flows.")] = False,
    out: flags.Figure = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Check a model or scenario, and print its equations and parameters."""
    flags.emit(sweep.show(source, kernel=kernel, backend=backend, toml=toml, method=method))
    flags.draw(lambda: sweep.diagram(source), out, f"{flags.stem(source)}-diagram" if diagram else None, overwrite)


def new(
    name: Annotated[str, typer.Argument(help="Writes NAME.toml and NAME-model.toml.")] = "my-sweep",
    template: Annotated[str, typer.Option(metavar="NAME", help="basic, age, regions or a built-in.")] = "basic",
) -> None:
    """Write a commented model and scenario to edit."""
    scenario, model = sweep.new(name, template)
    flags.emit(f"Wrote {model} and {scenario}. Edit them, then:\n  sweep run {shlex.quote(str(scenario))}")


def convert(
    model: Annotated[str, typer.Argument(metavar="FILE", help="An SBML file, a model file or a built-in model.")],
    out: Annotated[str | None, typer.Option("-o", "--out", metavar="FILE", help="Ends in .toml or .xml.")] = None,
    infected: Annotated[str, typer.Option(metavar="A,B", help="The infected species, to get an R0.")] = "",
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
) -> None:
    """Turn SBML into a model file, or a model into SBML."""
    flags.present(sweep.convert(model, out, infected=infected, overwrite=overwrite), as_json)
