"""Generated modules for the CPU: functions that run in every lane of a tile, and the numba loop that calls them."""

import textwrap
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

from kernels.emit import IMPORTED, Identifiers, Place, Writer, entry_label
from kernels.phases import SAVED_TIME, SOURCE, TARGET, Call, Phase, Save, Statement, When, vector_entry
from scenarios.language.expr import Expr

TABLES_AT = "@tables_at"
LANES = 64
_ELEMENTARY = ["cos", "exp", "log", "log10", "log2", "power", "sin", "tanh"]
_HELPERS = [
    "Tile",
    "again",
    "each_state",
    "loop",
    "next_loop",
    "only",
    "save",
    "unless_idle",
    "each_stop",
]
_FOUND_BY_NAME = ("@stops_at", "@series_at", "@plane", "@origin", "@stop", "@stop time", "@until")  # by `each_stop`
_OWN_NAMES = "i lane tile layout rates solve stage stage_1 stage_2 stage_3 stage_4"
_FIRST_TYPES = "uint64[::1], uint32[::1], float64[::1], int64[::1], float64[::1]"
_LOOP = """import numpy as np

from kernels.cpu_printer.loops import address, call, flush_denormals, least, restore_denormals


def run(functions, places, work, whole, fixed, {arguments}):
{unpacking}
    for index in range(FIXED_COUNT):
        work[FIXED + index] = fixed[index]
    whole[TABLES_AT] = address(fixed) + 8 * FIXED_COUNT  # the tables follow, and stay where they are{body}"""


@dataclass(frozen=True)
class Loop:
    """What drives a tile. Nothing in it depends on the model, so numba compiles it once for all of them.

    The body has the scratch array as `work`, and as integers as `whole`. Allocating in it would be slow to compile.
    """

    arguments: Mapping[str, str]  # with their types
    body: str
    functions: Sequence[str]  # that the body calls


@dataclass(frozen=True)
class Printed:
    """The two modules of a kernel."""

    functions: str
    loop: str
    signature: str

    def __str__(self) -> str:
        return f"{self.functions}\n\n# The loop, a module of its own, which is given FUNCTIONS and PLACES.\n{self.loop}"


@cache
def register_bytes() -> int:
    import llvmlite.binding as llvm

    features = llvm.get_host_cpu_features()
    return 64 if features.get("avx512f") else 32 if features.get("avx") else 16


class TileSource:
    """Gives each slot its place: a cell that the tile shares, a row with a value for each lane, or a local variable."""

    def __init__(
        self,
        shared: Sequence[str],
        rows: Sequence[str],
        precision: str = "float64",
        narrow: Collection[str] = (),
        system_math: bool = False,
        states: Sequence[str] = (),
        tables: Mapping[Expr, int] | None = None,
    ) -> None:
        self.out = Writer(precision, "with only({}):", "for i in each_state():")
        self.names = Identifiers()
        for slot in _FOUND_BY_NAME:  # first, so that a parameter called stop is the one to be renamed
            self.names.of(slot)
        # The loop finds its inputs and outputs by counting from the first, so those given here stay in order.
        self.shared = {slot: self.names.of(slot) for slot in shared}
        self.rows = {slot: self.names.of(slot) for slot in rows}
        self.vectors: dict[str, str] = {}
        self.narrow, self.system_math, self.states = narrow, system_math, states
        self.locals: Collection[str] = ()
        if tables:
            self.shared[TABLES_AT] = self.names.of(TABLES_AT)
            self.out.tables, self.out.table_source = tables, self.place(TABLES_AT).text

    def vector(self, name: str) -> str:
        if name in (SOURCE.name, TARGET.name):
            return name
        return f"lane.{self.vectors.setdefault(name, self.names.of(f'@{name}'))}"

    def dtype(self, slot: str) -> str:
        return self.out.precision if slot in self.narrow else "float64"

    def place(self, slot: str) -> Place:
        if entry := vector_entry(slot):
            return Place(f"{self.vector(entry[0])}[{entry[1]}]", label=entry_label(*entry, self.states))
        if slot in self.locals:
            return Place(self.out.locals.of(slot), self.dtype(slot), steady=True)
        if slot in self.shared:
            return Place(f"tile.{self.shared[slot]}", self.dtype(slot), steady=True)
        return Place(f"lane.{self.rows.setdefault(slot, self.names.of(slot))}", self.dtype(slot))

    @contextmanager
    def function(
        self, name: str, arguments: Sequence[str] = (), local: Collection[str] = (), decorator: str = ""
    ) -> Iterator[None]:
        """A function of the lane and the tile. With further `arguments` it is a helper that the others call."""
        self.out.locals, self.locals = Identifiers(" ".join([*_HELPERS, _OWN_NAMES])), {*arguments, *local}
        decorator = decorator or ("" if arguments else "@layout.each_lane")
        self.out.line("", "", *filter(None, [decorator]))
        with self.out.block(f"def {name}({', '.join(['lane', 'tile', *map(self.out.locals.of, arguments)])}):"):
            yield

    def phases(self, name: str, statements: Sequence[Statement]) -> None:
        with self.function(name):
            self.statements(statements)

    def statements(self, statements: Iterable[Statement], is_outermost: bool = False) -> None:
        """At the outermost level, each stage has its own lane loop, in which the processor overlaps lanes' chains."""
        out = self.out
        for statement in statements:
            if isinstance(statement, Phase):
                out.phases([statement], self.place)
            elif isinstance(statement, Call):
                vectors = (self.vector(vector.name) for vector in (statement.source, statement.target))
                out.line(f"{statement.routine}(lane, tile, {', '.join(vectors)})", *["next_loop()"] * is_outermost)
            elif isinstance(statement, Save):
                with out.block(f"for {self.place(SAVED_TIME.name).text} in each_stop():"):
                    out.phases([statement.values], self.place)
                    out.line(f"save({', '.join(self.place(slot).text for slot in statement.values.slots)})")
            else:
                out.line(*["next_loop()"] * is_outermost)
                self._when(statement)
                out.line(*["next_loop()"] * is_outermost)

    def _when(self, when: When) -> None:
        out = self.out
        out.comment(when.name)
        if when.over:
            with out.block(f"for i in each_state({when.over.start}, {when.over.stop}):"):
                self.statements(when.body)
        elif when.repeats:
            with out.block("with loop():"), out.guarded(when.condition, self.place):
                self.statements(when.body)
                out.line("again()")
        else:
            with out.guarded(when.condition, self.place):
                self.statements(when.body)

    def printed(self, loop: Loop, fixed: Sequence[str], slots: Mapping[str, str | None], lanes: int = LANES) -> Printed:
        """The loop takes in the `fixed` values, and knows `slots` by their keys. None is one that this model lacks."""
        names = self.shared | self.rows
        slots = {"FIXED": next(iter(fixed), None), "TABLES_AT": TABLES_AT if self.out.tables else None, **slots}
        places = {"LANES": "layout.lanes", "ROW": "layout.row", "FIXED_COUNT": str(len(fixed))}
        places |= {key: f'layout.at["{names[slot]}"]' if slot else "layout.spare" for key, slot in slots.items()}
        ending = ["", "", f"FUNCTIONS = [{', '.join(loop.functions)}]", "PLACES = ["]
        ending += [*(f"    {place},  # {key}" for key, place in places.items()), "]", ""]
        unpacking = [f"    {name} = functions[{index}]" for index, name in enumerate(loop.functions)]
        unpacking += [f"    {key} = np.int64(places[{index}])" for index, key in enumerate(places)]
        return Printed(
            "\n".join([*self._heading(lanes), *self.out.lines, *ending]),
            _LOOP.format(arguments=", ".join(loop.arguments), unpacking="\n".join(unpacking), body=loop.body),
            f"void({_FIRST_TYPES}, {', '.join(loop.arguments.values())})",
        )

    def _heading(self, lanes: int) -> list[str]:
        places = self.shared | self.rows
        single = [name for slot, name in places.items() if self.dtype(slot) == "float32"]
        width = register_bytes() // (4 if single else 8)
        own_math = [] if self.system_math else _ELEMENTARY
        lines = [f"from kernels.cpu_printer.elementary import {', '.join(own_math)}"] if own_math else []
        lines += ["from kernels.cpu_printer.lanes import (", _wrapped(", ".join(_HELPERS), "    "), ")"]
        functions = _wrapped(", ".join(name for name in IMPORTED if name not in own_math), "    ")
        lines += ["from kernels.cpu_printer.simd import (", functions, ")", ""]
        lines += ["layout = Tile(", f"    lanes={lanes},", f"    width={width},", f"    states={len(self.states)},"]
        tables = {"shared": self.shared.values(), "rows": self.rows.values(), "vectors": self.vectors.values()}
        for key, names in (tables | {"single": single}).items():
            lines += [f'    {key}="""', _wrapped(" ".join(names), " " * 8), '    """,'] if names else []
        return [*lines, ")"]


def _wrapped(text: str, indent: str) -> str:
    return textwrap.fill(text, 116, initial_indent=indent, subsequent_indent=indent, break_long_words=False)
