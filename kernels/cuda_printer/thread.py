"""What every CUDA kernel does round its method: find its set, and stop and go on again between launches."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from kernels.emit import IMPORTED, Place, Writer
from kernels.phases import SOURCE, TARGET, Call, Phase, Save, Statement, When, vector_entry
from scenarios.language.expr import Expr, names_in

ARGUMENTS = (
    "thread, fixed, table, layout, stops, steps, parts, first, launch, budget, request, carried, series, summaries"
)
OWN_NAMES = f"{ARGUMENTS.replace(',', '')} CARRIED local_array integrate point int range len min max"


def module(out: Writer, carried: int) -> str:
    imports = f"from kernels.cuda_printer.functions import local_array, {', '.join(IMPORTED)}"
    return "\n".join(
        [
            imports,
            "",
            f"CARRIED = {carried + 1}  # rows: whether the set has ended, and its slots",
            "",
            "",
            *out.lines,
            "",
        ]
    )


def load_parameters(out: Writer, fixed: Sequence[str], swept: Sequence[str], place: Callable[[str], Place]) -> None:
    out.line("if thread >= summaries.shape[1] or (launch > 0 and carried[0, thread] > 0):", "    return")
    out.line("point = first + thread")
    for row, name in enumerate(fixed, sum(len(table.data) for table in out.tables)):  # the tables come first
        out.line(f"{place(name).text} = fixed[{row}]")
    for row, name in enumerate(swept):  # a layout row is the table's offset, repeat and length
        out.line(f"{place(name).text} = table[layout[{row}, 0] + point // layout[{row}, 1] % layout[{row}, 2]]")


def print_when(
    out: Writer, when: When, place: Callable[[str], Place], print_body: Callable[[Sequence[Statement]], None]
) -> None:
    out.comment(when.name)
    if when.over:
        with out.block(f"for i in range({when.over.start}, {when.over.stop}):"):
            print_body(when.body)
    elif when.repeats:
        with out.block("while True:"):
            out.line(f"if not {out.condition(when.condition, place)}:", "    break")
            print_body(when.body)
    else:
        with out.guarded(when.condition, place):
            print_body(when.body)


def resume(out: Writer, carried: Sequence[Place]) -> None:
    with out.block("if launch > 0:"):
        out.line(*(f"{place.text} = {place.dtype}(carried[{row}, thread])" for row, place in enumerate(carried, 1)))


def pause_if(out: Writer, condition: str, carried: Sequence[Place]) -> None:
    with out.block(f"if {condition}:  # the rest is for another launch"):
        out.line(*(f"carried[{row}, thread] = {place.text}" for row, place in enumerate(carried, 1)))
        out.line("carried[0, thread], request[0, 0] = 0, launch + 1", "return")
    out.line("carried[0, thread] = 1")


def lasting(
    body: Sequence[Statement], after: Sequence[Statement], routines: Mapping[str, Phase], states: int
) -> list[str]:
    """The slots that a loop's body writes, and that its next turn or what comes after may read before they are set."""
    early: set[str] = set()
    written: set[str] = set()

    def entries(slots: Iterable[str], vectors: Mapping[str, str]) -> set[str]:
        found = set()
        for slot in slots:
            if entry := vector_entry(slot):
                places = range(states) if entry[1] == "i" else [int(entry[1])]
                found |= {f"@{vectors.get(entry[0], entry[0])}[{place}]" for place in places}
            else:
                found.add(slot)
        return found

    def read(exprs: Iterable[Expr | None], known: set[str], vectors: Mapping[str, str]) -> None:
        early.update(entries(names_in(filter(None, exprs)), vectors) - known)

    def scan(statements: Iterable[Statement], known: set[str], is_body: bool) -> None:
        for statement in statements:
            vectors = {}
            if isinstance(statement, Call):
                vectors = {SOURCE.name: statement.source.name, TARGET.name: statement.target.name}
                statement = routines[statement.routine]
            phase = statement.values if isinstance(statement, Save) else statement
            if isinstance(phase, Phase):
                read([*phase.exprs, phase.only], known, vectors)
                written.update(entries(phase.slots, vectors) if is_body else ())
                known |= entries(phase.slots, vectors) if phase.only is None else set()
            else:
                read([phase.condition], known, vectors)
                scan(phase.body, set(known), is_body)

    scan(body, set(), is_body=True)
    scan(after, set(), is_body=False)
    return sorted(early & written)
