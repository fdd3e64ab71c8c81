"""Checking the entries of a file one at a time, so that one bad entry does not hide the next."""

import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from datetime import date
from decimal import Decimal
from typing import Annotated, Any, NoReturn, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from scenarios import limits
from scenarios.errors import Problems, SweepError, quote
from scenarios.language import names
from scenarios.language.arrays import folded
from scenarios.language.domains import Domain
from scenarios.language.expr import Expr, number, replace, symbol
from scenarios.language.names import NOW
from scenarios.language.parser import parse, unknown_function
from scenarios.language.scope import Scope, TooLargeError
from scenarios.language.syntax import Node, called_names, free_names
from scenarios.language.unroll import unroll
from scenarios.language.vectorise import vectorise

PI = {symbol("pi"): number(math.pi)}


def to_number(value: Any) -> float:
    """A finite number, from a number or from arithmetic in text such as "1/5.2"."""
    if isinstance(value, str):
        tree = parse(value)
        if set(free_names(tree)) - {"pi"}:
            raise SweepError(
                "must be a finite number (a formula of other names belongs in [parameters] or [definitions])."
            )
        value = replace([unroll(tree, Scope())], PI)[0].value
    if isinstance(value, np.ndarray) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise SweepError("must be a number.")
    if (isinstance(value, int) and value.bit_length() > 1023) or not math.isfinite(value):
        raise SweepError("must be a finite number.")
    return float(value)


def _to_whole(value: Any) -> int:
    if not to_number(value).is_integer():
        raise SweepError("must be a whole number.")
    return int(to_number(value))


def _to_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else list(value) if isinstance(value, tuple) else value


Number = Annotated[float, BeforeValidator(to_number)]
Whole = Annotated[int, BeforeValidator(_to_whole)]
Texts = Annotated[list[str], BeforeValidator(_to_list)]
Entries = Mapping[str, Any]


class Schema(BaseModel):
    """The keys of one table. Each has a default, so the table can still be read with its bad entries left out."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


S = TypeVar("S", bound=Schema)


class Checker(Problems):
    """Reads values, recording a problem and going on where one is bad.

    `hints` says what to do about a name that exists, where one of another kind is wanted.
    """

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self.is_too_large = False
        self.hints: dict[tuple[str, str], str] = {}  # by that kind and the name
        self.parameters: set[str] = set()  # which have no past, so a bracket after one is a mistake
        self._called: dict[str, list[str]] = {}
        self._parsed: dict[str, tuple[Node, list[str]]] = {}  # each text's tree and names, for all its entries

    def report(self, key: str, error: SweepError) -> None:
        if isinstance(error, TooLargeError):
            self.refuse_size(key, str(error))
        self.add(key, str(error))

    def refuse_size(self, key: str, message: str) -> NoReturn:
        """Nothing more is tried."""
        self.is_too_large = True
        self.add(key, message)
        self.raise_any()
        raise AssertionError("there is a problem to raise")

    def unknown(self, key: str, kind: str, name: str, valid: Iterable[str]) -> None:
        if (kind, name) in self.hints:
            self.add(key, self.hints[kind, name])
        else:
            super().unknown(key, kind, name, valid)

    def table(self, key: str, schema: type[S], raw: Any) -> S:
        if not isinstance(raw, Mapping):
            self.add(key, f"must be a table of key = value, not {quote(raw)}.")
            return schema()
        entries = {str(name): value for name, value in raw.items() if value is not None}
        try:
            return schema.model_validate(entries)
        except ValidationError as error:
            faults = {str(fault["loc"][0]) if fault["loc"] else "": fault for fault in error.errors()}
        valid = [field.alias or name for name, field in schema.model_fields.items()]
        for name, fault in faults.items():
            place = f"{key}.{name}".strip(".")
            if fault["type"] == "extra_forbidden":
                self.unknown(place, "key", name, valid)
            else:
                reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "must").rstrip(".")
                reason = reason.replace("an instance of Mapping", "a table")
                self.add(place, f"{quote(entries.get(name))} {reason}.")
        return schema.model_validate({name: entries[name] for name in valid if name in entries and name not in faults})

    def number(self, key: str, raw: Any) -> float | None:
        try:
            return to_number(raw)
        except SweepError as error:
            self.add(key, f"{quote(raw)} {error}")
            return None

    def named(self, key: str, raw: Entries, among: Collection[str] | None = None, kind: str = "") -> dict[str, Any]:
        """The entries under their ASCII names: new names, or with `among`, names of that `kind`."""
        entries: dict[str, Any] = {}
        for written, value in raw.items():
            name = names.canonical(str(written))
            if name in entries:
                self.add(f"{key}.{written}", f"{name!r} is given twice, in two spellings. Remove one.")
            elif among is not None and name not in among:
                self.unknown(f"{key}.{written}", kind, name, among)
            elif among is None and (objection := names.objection(name)):
                self.add(f"{key}.{written}", objection)
            else:
                entries[name] = value
        return entries

    def listed(self, key: str, raw: list[str], among: Collection[str], kind: str) -> tuple[str, ...]:
        return tuple(self.named(key, dict.fromkeys(map(names.canonical, raw)), among, kind))

    def parse(self, text: str) -> tuple[Node, list[str]]:
        if text not in self._parsed:
            tree = parse(text)
            self._called[text] = list(called_names(tree))
            self._parsed[text] = tree, list(dict.fromkeys(free_names(tree)))
        return self._parsed[text]

    def expression(
        self,
        key: str,
        raw: Any,
        scope: Scope,
        is_change: bool = False,
        domain: Domain | None = None,
        rewritten: Node | None = None,
    ) -> Expr:
        """The expression, with any name that the scope lacks reported. After a problem, a placeholder.

        With a `domain`, it is an array with an entry for each of its combinations, and its tree may be `rewritten`.
        """
        if not isinstance(raw, str):
            value = self.number(key, raw)
            return number(1 if value is None else value)
        place, known = f"{key}: in {quote(raw)}", scope.shapes or {}
        try:
            tree, written = self.parse(raw)
            for name in (x for x in self._called[raw] if x not in known or x in self.parameters):
                raise unknown_function(name)
            indices = domain.groups if domain else scope.bound
            unknown = [name for name in written if name not in known and name not in (*indices, "pi", "t")]
            expr = (
                number(1) if unknown else vectorise(rewritten or tree, scope, domain) if domain else unroll(tree, scope)
            )
        except SweepError as error:
            self.report(place, error)
            return number(1)
        for name in unknown:
            cuts = range(1, min(len(name), limits.NAME_LENGTH))
            products = [f"{name[:cut]}*{name[cut:]}" for cut in cuts if name[:cut] in known and name[cut:] in known]
            if name in scope.groups:
                self.add(
                    place, f'{name} is a group, and has no single label here. Put it in the key, as in "x[{name}]".'
                )
            else:
                super().unknown(place, "name", name, products or known)
        if not is_change and any(name.startswith(NOW) for name in expr.names):
            self.add(place, "now() belongs in a [[change]]. Here a name has its current value already.")
            return number(1)
        if stray := [name for name in expr.names if "[" in name and names.base_of(name).removeprefix(NOW) not in known]:
            self.add(place, f"{names.base_of(stray[0])} takes no brackets. Remove them.")
            return number(1)
        return expr if "pi" in known else folded(replace([expr], PI)[0])


def plain(value: Any) -> Any:
    """A checked document as JSON values, copied so that the caller's later edits cannot reach it."""
    if type(value) is float:  # by far the commonest, in tables
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, str | bool | int | None):
        return value
    if isinstance(value, np.ndarray) and value.dtype == float:
        return value.tolist()
    if isinstance(value, list | tuple) or np.ndim(value) > 0:
        return [plain(item) for item in value]
    return int(value) if isinstance(value, np.integer) else float(value)
