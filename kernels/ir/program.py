"""A whole kernel: its statements, and the type and the home of every variable."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from kernels.ir.statements import LANE, SOURCE, TARGET, Array, Assign, Call, For, Statement, nested, read_by, written_by
from scenarios.language.arrays import Sizes
from scenarios.language.expr import Expr, as_expr, names_in, number, walk


class Type(Enum):
    """By NumPy's names. Integers count and index, and only the indices of arrays need them."""

    FLOAT64 = "float64"
    FLOAT32 = "float32"
    INTEGER = "int64"


class Home(Enum):
    POINT = "point"  # each point has its own
    TILE = "tile"  # the points of a tile share it
    ARGUMENT = "argument"  # the caller gives it
    WORKSPACE = "workspace"  # the caller gives it, with an array of that shape for each lane or thread


@dataclass(frozen=True)
class Variable:
    type: Type = Type.FLOAT64
    home: Home = Home.POINT
    shape: tuple[Expr, ...] = ()  # of an array, in C order
    length: int = 1  # of a looped model's variable that is a whole array

    @property
    def is_given(self) -> bool:
        return self.home in (Home.ARGUMENT, Home.WORKSPACE)

    @property
    def is_per_point(self) -> bool:
        return self.home in (Home.POINT, Home.WORKSPACE)

    @property
    def size(self) -> int:
        """Of a variable that is not an argument."""
        return int(self.shape[0].value) if self.shape else self.length


# Arguments of a looped model, with the numbers of its constant arrays and of its tables of indices.
CONSTANTS, INDICES = Array("constants"), Array("indices")

INDEX = Variable(Type.INTEGER, Home.TILE)
INTEGER_ARGUMENT = Variable(Type.INTEGER, Home.ARGUMENT)


def array_argument(*shape: Expr | int, type: Type = Type.FLOAT64) -> Variable:
    """Its first length plays no part in finding an element, so 0 stands for any."""
    return Variable(type, Home.ARGUMENT, tuple(map(as_expr, shape)))


def own_array(size: int, type: Type = Type.FLOAT64) -> Variable:
    return Variable(type, shape=(number(size),))


@dataclass(frozen=True, eq=False)
class Program:
    body: Sequence[Statement]
    variables: Mapping[str, Variable]  # the arguments first, in their order
    routines: Mapping[str, Sequence[Assign]]
    precision: Type = Type.FLOAT64  # the working precision
    system_math: bool = False  # exp and the like come from the system's library
    own_math: bool = False  # they come from our own code on a GPU too, and so have the same bits on every back end
    lanes: int = 1  # the points in a tile

    @classmethod
    def of(
        cls,
        body: Sequence[Statement],
        declared: Mapping[Expr | Array, Variable],
        routines: Mapping[str, Sequence[Assign]] | None = None,
        states: int = 0,
    ) -> Program:
        """What is not `declared` is a float64 that each point has for itself, or an array of one for each state."""
        statements = _statements(body, routines or {})
        exprs = [expr for each in statements for expr in (*read_by(each), *written_by(each))]
        exprs += [each.source.each for each in statements if isinstance(each, Call)]
        variables = {key.name: each for key, each in declared.items()}
        variables |= {each.index.name: INDEX for each in statements if isinstance(each, For)}
        variables[LANE.name] = Variable(Type.INTEGER)
        arrays = {node.args[0].name for node in walk(exprs) if node.op == "element"}
        for name in sorted(names_in(exprs) - variables.keys() - {SOURCE.name, TARGET.name}):
            variables[name] = own_array(states) if name in arrays else Variable()
        return cls(body, variables, routines or {})

    @property
    def arguments(self) -> dict[str, Variable]:
        return {name: each for name, each in self.variables.items() if each.is_given}

    @cached_property
    def sizes(self) -> Sizes:
        is_looped = CONSTANTS.name in self.variables
        return Sizes({name: each.length for name, each in self.variables.items() if is_looped})

    @cached_property
    def offsets(self) -> dict[Expr, int]:
        """Where each constant array starts in CONSTANTS, and each table of indices in INDICES."""
        exprs = (expr for each in _statements(self.body, self.routines) for expr in read_by(each))
        nodes, offsets = walk(exprs) if self.sizes else [], dict[Expr, int]()
        for op in ("array", "indices"):
            leaves = [node for node in nodes if node.op == op]
            offsets |= zip(leaves, itertools.accumulate((len(each.data) for each in leaves), initial=0), strict=False)
        return offsets

    def data(self) -> dict[Expr | Array, np.ndarray | int]:
        """The arguments that are the same in every call. A GPU takes no empty array."""
        ops = {CONSTANTS: ("array", 0.0), INDICES: ("indices", 0)} if self.sizes else {}
        return {
            key: np.concatenate([*(x.data for x in self.offsets if x.op == op), [end]])
            for key, (op, end) in ops.items()
        }

    def with_lengths(self, lengths: Mapping[str, int]) -> Program:
        variables = {name: dataclasses.replace(x, length=lengths.get(name, 1)) for name, x in self.variables.items()}
        return dataclasses.replace(self, variables=variables) if lengths else self

    def with_home(self, home: Home, names: Collection[str]) -> Program:
        moved = {name: dataclasses.replace(self.variables[name], home=home) for name in names}
        return dataclasses.replace(self, variables={**self.variables, **moved})

    def digest(self) -> str:
        """The same for two programs only if they compile to the same code."""
        places: dict[Expr, int] = {}
        nodes: list[object] = []

        def plain(value: object) -> object:
            if isinstance(value, Expr):
                for node in () if value in places else walk([value], places.__contains__):
                    if node not in places:
                        places[node] = len(places)
                        nodes.append((node.op, node.name, node.value, [places[arg] for arg in node.args], _form(node)))
                return places[value]
            if dataclasses.is_dataclass(value):
                fields = (getattr(value, each.name) for each in dataclasses.fields(value) if each.name != "labels")
                return type(value).__name__, *map(plain, fields)
            if isinstance(value, Mapping):
                return [(plain(key), plain(item)) for key, item in value.items()]
            return list(map(plain, value)) if isinstance(value, Iterable) and not isinstance(value, str) else value

        return hashlib.sha256(repr((plain(self), nodes)).encode()).hexdigest()


def _statements(body: Sequence[Statement], routines: Mapping[str, Sequence[Assign]]) -> list[Statement]:
    return list(nested([*body, *itertools.chain(*routines.values())]))


@functools.lru_cache(256)
def progression(table: Expr) -> tuple[int, int] | None:
    """The first of some indices and the step between them, if that is always the same. They then need no table."""
    steps = np.diff(table.data)
    return (int(table.data[0]), int(steps[0]) if len(steps) else 0) if (steps == steps[:1]).all() else None


def _form(node: Expr) -> object:
    """What the code depends on of a leaf's data."""
    if node.op == "indices" and len(node.data):
        return len(node.data), progression(node), node.data[-3:].tolist()
    return len(node.data)
