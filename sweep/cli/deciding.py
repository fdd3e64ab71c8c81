"""Commands that go from data to a decision."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import sweep
from sweep.cli import flags


def fit(
    scenario: Annotated[
        str, typer.Argument(metavar="SCENARIO|MODEL", help="A built-in's name, a file, a store, or a PEtab .yaml file.")
    ],
    data: Annotated[
        Path | None, typer.Argument(help="CSV, TSV or xlsx, zipped or not. Default: the scenario's [observations].")
    ] = None,
    free: flags.Free = None,
    smooth: Annotated[list[str] | None, flags.text("Give these free knots a random-walk prior.", "INPUT")] = None,
    evaluate: Annotated[bool, typer.Option("--evaluate", help="Only give the likelihood, with no search.")] = False,
    observe: flags.Observe = None,
    loss: Annotated[str | None, flags.text("Default: scaled.", "squares|scaled|poisson|negbin")] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Take the intervals from the profile likelihood.")] = False,
    draws: Annotated[int | None, flags.text("Also draw this many times from the posterior.", "N")] = None,
    save: Annotated[Path | None, flags.text("Keep the draws (.csv), or the chains (.nc, .zarr).", "FILE")] = None,
    steps: Annotated[int, typer.Option(metavar="N", help="The longest that the sampler's chains may be.")] = 4096,
    forecast: Annotated[
        float | None, flags.text("Forecast what will be reported for this long after the data.", "T")
    ] = None,
    hold_out: Annotated[
        float | None, flags.text("Fit without this span at the data's end, and score its forecast.", "T")
    ] = None,
    save_forecast: Annotated[Path | None, flags.text("Keep the forecast's quantiles (.csv).", "FILE")] = None,
    values: flags.Set = None,
    end: flags.End = None,
    start: Annotated[str | None, flags.text("The date of t = 0. Default: the earliest.", "DATE")] = None,
    where: flags.Where = None,
    time: Annotated[str | None, flags.text("The column of times.", "COLUMN")] = None,
    dated: Annotated[str | None, flags.text("Which day of its week or month a date is.", "start|end")] = None,
    period: Annotated[str | None, flags.text("What a row covers.", "day|week|month|year")] = None,
    weeks: Annotated[str | None, flags.text("How the table numbers its weeks.", "iso|mmwr")] = None,
    decimal: Annotated[str | None, flags.text("The table's decimal mark.", ".|,")] = None,
    date_order: Annotated[str | None, flags.text("Whether 01/02/2021 has the day or month first.", "dmy|mdy")] = None,
    encoding: Annotated[str | None, flags.text("The table's code page, if it is not Unicode.")] = None,
    sheet: Annotated[str | None, flags.text("The workbook's sheet, or the archive's file.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Of the global search and the sampler.")] = 0,
    workers: flags.Workers = None,
    as_json: flags.Json = False,
    overwrite: flags.Overwrite = False,
    out: flags.Figure = None,
) -> None:
    """Fit parameters to data, with intervals or draws from the posterior, and forecast."""
    options: dict[str, Any] = {"draws": draws, "save": save, "steps": steps, "overwrite": overwrite, "workers": workers}
    options |= {"forecast": forecast, "hold_out": hold_out, "save_forecast": save_forecast}
    options |= {"start": start, "time": time, "dated": dated, "period": period, "weeks": weeks}
    options |= {"decimal": decimal, "date_order": date_order, "encoding": encoding, "sheet": sheet}
    found = sweep.fit(
        scenario,
        data,
        free or (),
        flags.pairs("--observe", observe),
        loss,
        set=flags.pairs("--set", values),
        end=end,
        seed=seed,
        where=flags.conditions(where),
        smooth=smooth or (),
        evaluate=evaluate,
        profile=profile,
        progress=True,
        **options,
    )
    flags.present(found, as_json, out, f"{flags.stem(scenario)}-fit", overwrite)
    if found.posterior:
        default = None if as_json else f"{flags.stem(scenario)}-pairs"
        flags.draw(found.plot_pairs, out and out.with_stem(f"{out.stem}-pairs"), default, overwrite)
    if save and found.posterior:
        flags.tell(f"Draws: {save}")
    if save_forecast and found.forecast:
        flags.tell(f"Forecast: {save_forecast}")
    if found.interrupted:
        sys.stdout.flush()
        raise typer.Exit(130)


def chance(
    store: flags.Store,
    condition: Annotated[str, typer.Argument(help='Of parameters, R0 and summaries, such as "peak_C > beds".')],
    at: flags.At = None,
    as_json: flags.Json = False,
    out: flags.Figure = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """The share of a sample's draws or random runs that meet a condition, for each case or point of the grid."""
    found = sweep.chance(store, condition, flags.pairs("--at", at))
    flags.present(found, as_json, out, f"{flags.stem(store)}-chance" if found.share.size > 1 else None, overwrite)


def compare(
    store: flags.Store,
    effect: flags.Effect = None,
    baseline: flags.Baseline = None,
    cost: flags.Cost = None,
    worth: flags.Worth = None,
    at: flags.At = None,
    kind: Annotated[str | None, flags.text("Only this figure.", "averted|plane|acceptability")] = None,
    as_json: flags.Json = False,
    out: flags.Figure = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """What each case averts and costs beside a baseline, draw by draw, and which is the best."""
    found = sweep.compare(store, baseline, effect or (), cost, worth, flags.pairs("--at", at))
    flags.present(found, as_json, out, f"{flags.stem(store)}-compare", overwrite, kind=kind)


def optimize(
    scenario: flags.Source,
    minimize: Annotated[list[str], typer.Option(metavar="EXPR", help="The cost. Given twice, their trade-off.")],
    free: flags.Free = None,
    control: Annotated[
        list[str] | None, flags.text("A parameter to vary in time. May be repeated.", "P=FROM:TO")
    ] = None,
    require: Annotated[list[str] | None, flags.text('Such as "peak_C < beds". May be repeated.', "CONDITION")] = None,
    probability: Annotated[
        float | None, flags.text("The share of [sample] or [random] that must meet them.", "SHARE")
    ] = None,
    save: Annotated[Path | None, flags.text("Keep the controls as a table that [inputs] reads.", "FILE")] = None,
    values: flags.Set = None,
    end: flags.End = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Of the global search.")] = 0,
    workers: flags.Workers = None,
    as_json: flags.Json = False,
    out: flags.Figure = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """The cheapest policy that meets the requirements. Exits with 1 if there is none."""
    options: dict[str, Any] = {"set": flags.pairs("--set", values), "end": end, "seed": seed, "workers": workers}
    options |= {"control": control or (), "save": save, "overwrite": overwrite}
    found = sweep.optimize(scenario, free or (), minimize, require or (), probability, **options)
    flags.present(found, as_json, out, f"{flags.stem(scenario)}-optimum", overwrite)
    if save:
        flags.tell(f"Controls: {save}")
    if not found.feasible:
        raise typer.Exit(1)
