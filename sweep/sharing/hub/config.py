"""A hub's `tasks.json` and `admin.json`, in versions 2 to 6 of the hubverse's schema."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

import pyarrow
from pydantic import BaseModel, BeforeValidator, ValidationError

from scenarios import limits
from scenarios.errors import SweepError

Value = str | int | float | bool
_TYPES = {"character": pyarrow.string(), "double": pyarrow.float64(), "integer": pyarrow.int32()}
_TYPES |= {"logical": pyarrow.bool_(), "Date": pyarrow.date32()}


def _as_list(given: Any) -> Any:
    """Older versions write "NA" where there is no value."""
    return [x for x in (given if isinstance(given, list) else [given]) if x is not None and x != "NA"]


Values = Annotated[list[Value], BeforeValidator(_as_list)]


class Choices(BaseModel):
    required: Values = []
    optional: Values = []

    @property
    def allowed(self) -> list[Value]:
        return [*self.required, *self.optional]


class Bounds(BaseModel):
    type: Literal["double", "integer", "character"] = "double"
    minimum: float | None = None
    maximum: float | None = None


class Samples(BaseModel):
    type: Literal["character", "integer"] = "integer"
    max_length: int | None = None
    min_samples_per_task: int = 1
    max_samples_per_task: int = 100
    compound_taskid_set: list[str] | None = None
    is_required: bool = False


class OutputType(BaseModel):
    output_type_id: dict[str, Any] = {}
    output_type_id_params: Samples | None = None
    is_required: bool | None = None
    value: Bounds

    @property
    def ids(self) -> Choices:
        return Choices.model_validate(self.output_type_id)

    @property
    def is_needed(self) -> bool:
        if self.is_required is not None:
            return self.is_required
        samples = self.output_type_id_params
        return samples.is_required if samples else bool(self.output_type_id.get("required"))


class Target(BaseModel):
    target_id: str
    target_keys: dict[str, Values] | None = None
    is_step_ahead: bool = False
    time_unit: str | None = None

    @property
    def keys(self) -> dict[str, Value]:
        return {name: values[0] for name, values in (self.target_keys or {}).items() if values}

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([" ".join(map(str, self.keys.values())) or self.target_id, self.target_id]))


class ModelTask(BaseModel):
    task_ids: dict[str, Choices]
    output_type: dict[str, OutputType]
    target_metadata: list[Target]


class Round(BaseModel):
    round_id: str
    round_id_from_variable: bool
    model_tasks: list[ModelTask]
    file_format: Values = []

    @property
    def ids(self) -> list[str]:
        if not self.round_id_from_variable:
            return [self.round_id]
        choices = (task.task_ids.get(self.round_id, Choices()) for task in self.model_tasks)
        return list(dict.fromkeys(str(value) for each in choices for value in each.allowed))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for task in self.model_tasks for name in task.task_ids))


class Tasks(BaseModel):
    rounds: list[Round]
    output_type_id_datatype: Literal["auto", "character", "double", "integer", "logical", "Date"] = "auto"


class Admin(BaseModel):
    file_format: Values = ["csv", "parquet"]
    model_output_dir: str = "model-output"


class Hub:
    def __init__(self, folder: Path) -> None:
        """`folder` may also be its hub-config, or the tasks.json in that."""
        config = next((x for x in (folder / "hub-config", folder) if (x / "tasks.json").is_file()), folder.parent)
        self.source = config / "tasks.json"
        if not self.source.is_file() or (config == folder.parent and folder.name != self.source.name):
            raise SweepError(f"{folder}: there is no hub-config/tasks.json here. Give the folder of a copy of the hub.")
        self.root = config.resolve().parent if config.resolve().name == "hub-config" else config
        self.root = folder if config.parent == folder else self.root
        self.tasks: Tasks = _read(self.source, Tasks)
        self.admin: Admin = _read(config / "admin.json", Admin) if (config / "admin.json").is_file() else Admin()

    def column_type(self, name: str) -> pyarrow.DataType:
        """The simplest that holds the values of all the rounds, as the hubverse's readers expect."""
        tasks = [task for each in self.tasks.rounds for task in each.model_tasks]
        outputs = [output for task in tasks for output in task.output_type.values()]
        if name == "value":
            return _TYPES["integer" if all(output.value.type == "integer" for output in outputs) else "double"]
        if name != "output_type_id":
            return _simplest(x for task in tasks for x in task.task_ids.get(name, Choices()).allowed)
        if self.tasks.output_type_id_datatype != "auto":
            return _TYPES[self.tasks.output_type_id_datatype]
        samples = ("text" if x.type == "character" else 1 for output in outputs if (x := output.output_type_id_params))
        return _simplest([*samples, *(x for output in outputs for x in output.ids.allowed)])


def is_date(value: object) -> bool:
    return isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value) is not None


def _simplest(values: Iterable[Any]) -> pyarrow.DataType:
    kinds = {
        "Date" if is_date(x) else {int: "integer", float: "double", bool: "logical"}.get(type(x), "character")
        for x in values
    }
    return _TYPES[kinds.pop() if len(kinds) == 1 else "double" if kinds == {"integer", "double"} else "character"]


def _read(path: Path, schema: type[BaseModel]) -> Any:
    try:
        if path.stat().st_size > limits.FILE_BYTES:
            raise SweepError(f"{path}: larger than the limit of {limits.FILE_BYTES // 2**20} MB. Check the file.")
        return schema.model_validate(json.loads(path.read_bytes()))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise SweepError(f"{path}: {place}: {first['msg']}. It must follow the hubverse's schema.") from None
    except SweepError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise SweepError(f"{path}: cannot be read as JSON ({error}). Fetch it from the hub again.") from None
