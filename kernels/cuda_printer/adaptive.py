"""An adaptive method's source for CUDA: one thread a parameter set, at its own time and step."""

from collections.abc import Iterable, Mapping

from kernels.cuda_printer import thread
from kernels.emit import Identifiers, Place, Writer, entry_label
from kernels.phases import (
    SAVED_TIME,
    SOURCE,
    STOP,
    STOP_TIME,
    TARGET,
    UNTIL,
    Call,
    Phase,
    Save,
    Statement,
    phases_in,
    vector_entry,
)
from kernels.stepping.adaptive import describe
from kernels.stepping.control import ACTIVE, SETTINGS
from kernels.system import System


def source(system: System) -> str:
    return _Printer(system).source()


class _Printer:
    """Vectors are local arrays, which the compiler keeps in registers once it has unrolled the loops over them."""

    def __init__(self, system: System) -> None:
        self.system, self.program = system, describe(system)
        self.size = len(self.program.states)
        self.out = Writer("float64", "if {}:", f"for i in range({self.size}):")
        self.out.locals = Identifiers(f"{thread.OWN_NAMES} i")
        self.out.tables, self.out.table_source = system.tables, "fixed"
        self.inputs = [*system.fixed, *(setting.name for setting in SETTINGS)]
        self.steady = {*self.inputs, *system.swept, *self.program.constants.slots}
        self.bound: Mapping[str, str] = {}  # the vectors of the routine being printed

    def place(self, slot: str) -> Place:
        if entry := vector_entry(slot):
            vector = self.bound.get(entry[0], entry[0])
            return Place(
                f"{self.out.locals.of(f'@{vector}')}[{entry[1]}]", label=entry_label(*entry, self.program.states)
            )
        if slot in self.program.summaries:
            return Place(f"summaries[{self.program.summaries.index(slot)}, thread]")
        steady = slot in self.steady
        return Place(self.out.locals.of(slot if steady else f"{slot} held"), steady=steady)

    def source(self) -> str:
        out, program = self.out, self.program
        slots = {*thread.lasting(program.step, program.finish, program.routines, self.size), ACTIVE.name}
        slots |= {STOP.name, STOP_TIME.name} if self.system.series else set()
        carried = list(map(self.place, sorted(slots)))
        with out.block(f"def integrate({thread.ARGUMENTS}):"):
            thread.load_parameters(out, self.inputs, self.system.swept, self.place)
            self._declare([*program.start, *program.step, *program.finish, *program.routines.values()])
            self._print([program.constants, *program.start])
            thread.resume(out, carried)
            is_active = f"{self.place(ACTIVE.name).text} > 0"
            with out.block(f"while {is_active} and budget > 0:"):
                out.line("budget -= 1")
                self._print(program.step)
            thread.pause_if(out, is_active, carried)
            self._print(program.finish)
        return thread.module(out, len(carried))

    def _declare(self, statements: list[Statement]) -> None:
        names = sorted({name for phase in phases_in(statements) for name in phase.names})
        vectors = dict.fromkeys(entry[0] for name in names if (entry := vector_entry(name)))
        for vector in (vector for vector in vectors if vector not in (SOURCE.name, TARGET.name)):
            self.out.line(f"{self.out.locals.of(f'@{vector}')} = local_array({self.size})")
        for name in names:
            if not vector_entry(name) and name not in self.steady and name not in self.program.summaries:
                self.out.line(f"{self.place(name).text} = float64(0.0)")

    def _print(self, statements: Iterable[Statement]) -> None:
        out = self.out
        for statement in statements:
            if isinstance(statement, Phase):
                out.phases([statement], self.place)
            elif isinstance(statement, Call):
                self.bound = {SOURCE.name: statement.source.name, TARGET.name: statement.target.name}
                out.phases([self.program.routines[statement.routine]], self.place)
            elif isinstance(statement, Save):
                self._print_save(statement.values)
            else:
                thread.print_when(out, statement, self.place, self._print)

    def _print_save(self, values: Phase) -> None:
        stop, time, saved_time, until = (self.place(slot.name).text for slot in (STOP, STOP_TIME, SAVED_TIME, UNTIL))
        with self.out.block(f"while {time} < {until}:"):
            self.out.line(f"{saved_time} = {time}")
            self.out.phases([values], self.place)
            for row, slot in enumerate(values.slots):
                self.out.line(f"series[{row}, int({stop}), thread] = {self.place(slot).text}")
            self.out.line(f"{stop} += 1", f"{time} = stops[int({stop})]")
