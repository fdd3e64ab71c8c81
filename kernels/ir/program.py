"""A whole kernel: its statements, and the type and the home of every variable."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum

from kernels.ir.statements import LANE, SOURCE, TARGET, Array, Assign, Call, For, Statement, nested, read_by, written_by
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


@dataclass(frozen=True)
class Variable:
    type: Type = Type.FLOAT64
    home: Home = Home.POINT
    shape: tuple[Expr, ...] = ()  # of an array, in C order

    @property
    def size(self) -> int:
        """Of a variable that is not an argument."""
        return int(self.shape[0].value) if self.shape else 1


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
    routines: Mapping[str, Assign]
    precision: Type = Type.FLOAT64  # the working precision
    system_math: bool = False  # exp and the like come from the system's library
    lanes: int = 1  # the points in a tile

    @classmethod
    def of(
        cls,
        body: Sequence[Statement],
        declared: Mapping[Expr | Array, Variable],
        routines: Mapping[str, Assign] | None = None,
        states: int = 0,
    ) -> Program:
        """What is not `declared` is a float64 that each point has for itself, or an array of one for each state."""
        statements = list(nested([*body, *(routines or {}).values()]))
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
        return {name: each for name, each in self.variables.items() if each.home is Home.ARGUMENT}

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
                        nodes.append((node.op, node.name, node.value, [places[arg] for arg in node.args]))
                return places[value]
            if dataclasses.is_dataclass(value):
                fields = (field for name, field in vars(value).items() if name != "labels")
                return type(value).__name__, *map(plain, fields)
            if isinstance(value, Mapping):
                return [(plain(key), plain(item)) for key, item in value.items()]
            return list(map(plain, value)) if isinstance(value, Iterable) and not isinstance(value, str) else value

        return hashlib.sha256(repr((plain(self), nodes)).encode()).hexdigest()
