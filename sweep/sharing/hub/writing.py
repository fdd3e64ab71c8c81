"""From what a user asks for to a model-output file in its place."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow
import xarray as xr
from pyarrow import parquet

from scenarios.errors import SweepError, nearest, quote, recorded_warnings, warned
from scenarios.language.names import parts
from sweep.files import replacing
from sweep.sharing.hub.config import Hub, Round
from sweep.sharing.hub.submission import Request, Submission
from sweep.sharing.reported import reporting_of
from sweep.store.layout import stored_warnings

_FORMATS = "csv", "parquet"


def write_for_hub(
    dataset: xr.Dataset,
    folder: Path,
    out: Path | None,
    targets: Sequence[str] | Mapping[str, str],
    tasks: Mapping[str, Any],
    round_id: str | None,
    model_id: str,
    file_format: str | None,
    shift: int | None,
    overwrite: bool,
) -> tuple[Path, list[str]]:
    """The file, and notes on what is in it."""
    hub, stated = Hub(folder), {str(key): str(value) for key, value in tasks.items()}
    round, round_id = _round(hub, round_id, stated)
    path = _path(hub, round, round_id, model_id, file_format, out)
    submission, requests = Submission(dataset, round, round_id, shift), _requests(targets, stated)
    with recorded_warnings(silent=True) as given:  # so that each is said once, however many series it is true of
        try:
            for request in requests:
                submission.add(request)
            table = submission.table()
        except SweepError as error:
            raise SweepError(f"{hub.source}: {error}") from None
    reporting = reporting_of(dataset)
    given += (
        f"{name} keeps its last value in these runs, so intervals are narrower than `sweep fit --forecast` gives."
        for name in (reporting.smoothed if reporting else ())
    )
    warned([*given, *stored_warnings(dataset.attrs)])
    with replacing(path, overwrite) as partial:
        (_csv if path.suffix.lower() == ".csv" else _parquet)(hub, table, partial)
    name = f"{round_id}-{model_id}{path.suffix.lower()}"
    return path, list(
        dict.fromkeys([*submission.notes, *([f"The hub needs it under the name {name}."] if path.name != name else [])])
    )


def _requests(targets: Sequence[str] | Mapping[str, str], stated: Mapping[str, str]) -> list[Request]:
    texts = [f"{key}={x}" for key, x in targets.items()] if isinstance(targets, Mapping) else targets
    requests = []
    for text in ([texts] if isinstance(texts, str) else texts) or [""]:
        target, _, rest = text.partition("=")
        name, *others = map(str.strip, parts(rest))
        if not name or not all("=" in each for each in others):
            raise SweepError('target: say what stands for each, as in --target "wk inc flu hosp=weekly_admissions".')
        own = {key.strip(): value.strip() for key, value in (each.split("=", 1) for each in others)}
        requests.append(Request(target.strip(), name, {**stated, **own}))
    return requests


def _round(hub: Hub, wanted: Any, stated: Mapping[str, str]) -> tuple[Round, str]:
    rounds = {name: each for each in hub.tasks.rounds for name in each.ids}
    wanted = wanted or next((stated[x.round_id] for x in hub.tasks.rounds if x.round_id in stated), None)
    name = str(wanted) if wanted else next(iter(rounds)) if len(rounds) == 1 else ""
    if name not in rounds:
        fault = f"there is no round {quote(name)}" if name else "say which round, with --round"
        raise SweepError(f"{hub.source}: {fault}. {nearest(name, reversed(rounds))}")
    return rounds[name], name


def _path(hub: Hub, round: Round, round_id: str, model_id: str, file_format: str | None, out: Path | None) -> Path:
    """`out` is a file, or a folder in place of the model's own in the hub."""
    if not re.fullmatch(r"[A-Za-z0-9_+]+-[A-Za-z0-9_+]+", model_id):
        raise SweepError(f"model-id: {quote(model_id)} must be TEAM-MODEL, each of letters, digits and _.")
    folder = Path(hub.admin.model_output_dir)
    if not re.fullmatch(r"[\w-]+", round_id) or folder.is_absolute() or ".." in folder.parts:
        raise SweepError(f"{hub.source}: a round's id and model_output_dir must be plain names. Check the hub's files.")
    accepted = [each for each in _FORMATS if each in (round.file_format or hub.admin.file_format)]
    is_file = out is not None and bool(out.suffix) and not out.is_dir()
    chosen = out.suffix[1:].lower() if out and is_file else file_format or next(iter(accepted), "csv")
    if chosen not in accepted or file_format not in (None, chosen):
        raise SweepError(
            f"{hub.source}: of the formats csv and parquet, this round takes {accepted}. Ask for one of those."
        )
    return out if out and is_file else (out or hub.root / folder / model_id) / f"{round_id}-{model_id}.{chosen}"


def _text(value: Any) -> str | None:
    if pd.isna(value):
        return None
    return (
        str(value).upper()
        if isinstance(value, bool)
        else str(value).removesuffix(".0")
        if isinstance(value, float)
        else str(value)
    )


def _csv(hub: Hub, table: pd.DataFrame, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(table.columns)
        writer.writerows([_text(x) or "NA" for x in row] for row in table.itertuples(index=False, name=None))


def _parquet(hub: Hub, table: pd.DataFrame, path: Path) -> None:
    texts = {name: pyarrow.array(map(_text, table[name]), pyarrow.string()) for name in table.columns}
    typed = {name: x if name == "output_type" else x.cast(hub.column_type(name)) for name, x in texts.items()}
    parquet.write_table(pyarrow.table(typed), path)
