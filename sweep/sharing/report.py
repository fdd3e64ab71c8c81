"""`sweep.report`: one HTML file that shows a sweep to someone without Python."""

import base64
import contextlib
import io
import json
import shlex
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from scenarios.errors import SweepError, SweepWarning
from scenarios.language.names import display as greek
from scenarios.model import display
from scenarios.scenario import Draft, Scenario
from sweep.engine.run import run
from sweep.files import replacing
from sweep.plots.choose import ALL_TRAJECTORIES, Drawing, plot, reference_place
from sweep.plots.style import Look, setting, spread_along, write
from sweep.sharing import decisions
from sweep.sharing.explorer import explorer, summaries
from sweep.sharing.outcomes import outcomes
from sweep.store.conditions import Condition
from sweep.store.location import PathLike, locate
from sweep.store.reading import as_dataset, explaining_damage, group_dims, r0_name, scenario_of, ungrouped
from sweep.store.verify import status
from sweep.studies.analyze import analyze
from sweep.studies.sensitivity import sensitivity
from sweep.studies.threshold import solving_for, threshold, why_none

# Of a table; parameters with a threshold; and points along a side of its map. Each takes time or room.
_MOST_ROWS, _MOST_LEVERS, _THRESHOLD_SIDE = 300, 6, 41
# Characters of a line and of the scenario, which keep the page small enough to mail.
_LONGEST_TEXT, _LONGEST_SCENARIO = 600, 100_000


def report(
    store: PathLike | xr.Dataset,
    out: PathLike | None = None,
    *,
    where: str | None = None,
    overwrite: bool = False,
    baseline: str | None = None,
    effect: str | Sequence[str] = (),
    cost: str | None = None,
    worth: float | None = None,
) -> Path:
    """Write the report of a store or dataset, by default beside the store, and return its path.

    With `where`, it also shows which scenarios meet that condition. `baseline`, `effect`, `cost` and `worth` are
    those of `compare`.
    """
    origin = store.encoding.get("source") if isinstance(store, xr.Dataset) else store
    path = Path(out) if out else locate(origin).beside(".html") if origin else Path("report.html")
    compared = {"baseline": baseline, "effect": effect, "cost": cost, "worth": worth}
    with replacing(path, overwrite, ".html") as partial, explaining_damage():
        partial.write_text(_page(store, where, compared), encoding="utf-8")
    return path


def _page(store: PathLike | xr.Dataset, where: str | None, compared: Mapping[str, Any]) -> str:
    dataset = as_dataset(store)
    scenario = scenario_of(dataset)
    document = scenario.to_dict()
    flat = ungrouped(dataset, Condition(dataset, where).needs if where else ())
    swept = [axis.name for axis in scenario.grid.axes if axis.name in axis.values and axis.name in dataset.coords]
    # A copy may have been cut down to one value of a dimension.
    reference = {name: float(dataset[name]) for name in swept if name not in dataset.dims}
    reference |= {name: float(dataset[name][reference_place(dataset, name)]) for name in swept if name in dataset.dims}
    interactive, region = explorer(flat), Drawing(dataset, None, None, where) if where else None
    is_mapped = interactive is not None and interactive["mapped"]
    scripts = ["filter.js", "report.js", *(["map.js"] if is_mapped else [])]
    text = json.dumps(document, ensure_ascii=False, indent=1)
    folder = Path(__file__).parent
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template("report.html").render(
        title=scenario.title,
        description=document.get("description", ""),
        facts=repr(scenario).rpartition("\n\n")[2].splitlines()[:_MOST_ROWS],
        summary=[(key, line) for key, line in status(store).rows if key not in ("Store", "Next")],
        explorer=interactive,
        figures=[_image(figure) for figure in _overview(dataset, is_mapped)],
        outcomes=outcomes(flat, Condition(flat, where) if where else None),
        parts=[
            (part.heading, part.sections, part.figure and _image(part.figure))
            for part in (*decisions.comparison(dataset, compared), *decisions.forecasts(dataset, scenario))
        ],
        where=where or "",
        share=region and region.share,
        region=region and _image(region.figure(None, None, Look())),
        reference=", ".join(setting(name, value) for name, value in reference.items()),
        **_analysis(flat, scenario, reference),
        model_title=scenario.model.title,
        model_description=scenario.model.description,
        equations=[line[:_LONGEST_TEXT] for line in scenario.model.equation_lines()[:_MOST_ROWS]],
        parameter_columns=display.PARAMETER_COLUMNS,
        parameters=_parameter_rows(scenario)[:_MOST_ROWS],
        command=(origin := dataset.encoding.get("source"))
        and f"sweep run {shlex.quote(Path(origin).name)} -o again.zarr",
        scenario_json=text if len(text) < _LONGEST_SCENARIO else None,
        attrs=dataset.attrs,
        versions=json.loads(dataset.attrs["versions"]),
        script="\n".join((folder / name).read_text(encoding="utf-8") for name in scripts),
    )


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    write(figure, buffer, "png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _overview(dataset: xr.Dataset, mapped: bool) -> Iterator[Figure]:
    grouped = [name for name in summaries(dataset) if group_dims(dataset, name)]
    shown = summaries(dataset) if not mapped and dataset["status"].size > 1 else grouped
    yield from (plot(dataset, name) for name in shown[:4])
    if "time" in dataset.dims:
        yield plot(dataset, ALL_TRAJECTORIES)


def _parameter_rows(scenario: Scenario) -> list[tuple[str, ...]]:
    rows = display.parameter_rows({name: parameter.to_dict() for name, parameter in scenario.parameters.items()})
    varying = scenario.grid.values
    return [
        (row[0], "swept", *row[2:]) if name in varying else row
        for name, row in zip(scenario.parameters, rows, strict=True)
    ]


def _away_from_zero(dataset: xr.Dataset, scenario: Scenario, reference: dict[str, float]) -> dict[str, float]:
    """An index is the effect of a 1% change, which at 0 is nothing. What varies is then taken amid its values."""
    varying = [name for name in scenario.grid.values if name in dataset.coords]
    zeros = [name for name in varying if not reference.get(name, scenario.parameters[name].value)]
    return {name: float(np.median(dataset[name]) or np.mean(dataset[name].values)) for name in zeros}


def _analysis(dataset: xr.Dataset, scenario: Scenario, reference: dict[str, float]) -> dict[str, Any]:
    """Thresholds and sensitivity, worked out from the stored model. What cannot be is named, with the reason."""
    found: dict[str, Any] = {"thresholds": [], "threshold_figure": None, "sensitivity_figures": [], "formula": None}
    found |= {"index_point": "", "left_out": []}

    @contextlib.contextmanager
    def attempt(part: str) -> Iterator[None]:
        try:
            yield
        except SweepError as error:
            found["left_out"].append(f"{part}: {str(error)[:_LONGEST_TEXT]}")

    draft = Draft.of(scenario).replacing(sample=None, cases=None).amended("set", reference)
    with warnings.catch_warnings(action="ignore", category=SweepWarning):
        for name in summaries(dataset)[:3] if scenario.sample else ():
            with attempt(f"The sensitivity of {name}"):
                found["sensitivity_figures"].append(_image(sensitivity(dataset, name).plot()))
        if r0_name(dataset) is None:
            return found
        with attempt("The sensitivity of R₀"):
            inner = _away_from_zero(dataset, scenario, reference)
            found["index_point"] = ", ".join(setting(name, value) for name, value in (reference | inner).items())
            analysis = analyze(draft.amended("set", inner).timeless().replacing(outputs=None).checked())
            found["sensitivity_figures"].append(_image(analysis.plot()))
            found["formula"] = analysis.formula and display.printed(analysis.formula["text"])
        levers = [name for name in reference if name in dataset.dims][:_MOST_LEVERS]
        for name in levers:
            with attempt(f"The threshold of {name}"):
                solved = threshold(draft.checked(), name, progress=False)
                value, reason = float(solved), why_none(solved).item()
                never = f"never: {reason}" if reason else "never"
                found["thresholds"].append(
                    (
                        dataset[name].attrs.get("long_name", name),
                        never if np.isnan(value) else f"{greek(name)} = {value:.6g}",
                    )
                )
        with attempt("The map of thresholds"):
            if len(levers) > 1:
                axes = {
                    name: dataset[name].values[spread_along(dataset[name].values, _THRESHOLD_SIDE)]
                    for name in levers[1:3]
                }
                result = run(solving_for(draft.amended("sweep", axes), levers[0]).checked(), progress=False)
                if result[f"threshold_{levers[0]}"].notnull().any():
                    found["threshold_figure"] = _image(plot(result.assign_attrs(title=""), f"threshold_{levers[0]}"))
    return found
