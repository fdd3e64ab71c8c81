"""RK4's source for CUDA: one thread a parameter set, with every slot in a register."""

from collections.abc import Callable, Sequence
from itertools import chain

from kernels.emit import IMPORTED, Identifiers, Place, Writer
from kernels.phases import NOW, STEP
from kernels.stepping.checks import ROUGHNESS
from kernels.stepping.events import NEXT_EVENT
from kernels.stepping.fixed import AUDIT_DUE, AUDIT_EVERY, WATCH_DUE, WATCH_EVERY, FixedProgram, describe
from kernels.system import System
from scenarios.expr import TIME

IMPORTS = f"from kernels.cuda_printer.functions import cuda, {', '.join(IMPORTED)}"
ARGUMENTS = "fixed, table, layout, first, stops, steps, parts, series, summaries"
_OWN_NAMES = """
cuda integrate fixed table layout first stops steps series summaries thread point stop step taken begin whole
t h now t_next origin last parted audit watch due final part parts range len min
"""


def signature(system: System) -> str:
    arrays = "float64[::1], float64[::1], int64[:, ::1], int64, float64[::1], int64[::1], int64"
    return f"void({arrays}, {system.precision}[:, :, ::1], float64[:, ::1])"


def source(system: System) -> str:
    step, out = describe(system), Writer(system.precision, "if {}:")
    out.locals = Identifiers(_OWN_NAMES)
    places = {slot.name: Place(name, steady=True) for slot, name in ((TIME, "t"), (STEP, "h"), (NOW, "now"))}
    places |= {AUDIT_DUE.name: Place("audit", steady=True), WATCH_DUE.name: Place("watch", steady=True)}
    # The thread is the last index, so neighbouring threads write neighbouring addresses.
    for row, slot in enumerate(step.record.slots):
        places[slot] = Place(f"series[{row}, stop, thread]", system.precision)
    for row, slot in enumerate(step.finish[-1].slots):
        places[slot] = Place(f"summaries[{row}, thread]")

    def place(slot: str) -> Place:
        steady = slot in step.transient or slot in (*system.fixed, *system.swept, *step.constants.slots)
        name = out.locals.of(slot if steady else f"{slot} held")
        return places.get(slot) or Place(name, system.precision if slot in step.narrow else "float64", steady)

    out.line(IMPORTS, "", "")
    with out.block(f"def integrate({ARGUMENTS}):"):
        load_parameters(out, system.fixed, system.swept, place)
        out.line("now = float64(0.0)", "taken = 0")
        out.phases([step.constants, *step.start], place)
        with out.block("for stop in range(len(stops)):"):
            out.line("begin = now")
            out.line("final = steps[stop]" if system.events else "final = steps[stop] * parts")
            with out.block("for step in range(final):"):
                out.line("whole = (stops[stop] - begin) / final", "t = begin + step * whole")
                out.line(f"due = (taken < 4) | (taken % {AUDIT_EVERY} == 0)")
                out.line(f"watch = float64(taken % {WATCH_EVERY} == 0)", "taken += 1")
                if system.events:
                    _step_through_events(out, step, place)
                else:
                    out.line("h, audit = whole, float64(due)")
                    out.phases(chain(*step.stages), place)
                with out.block(f"if not {place(ROUGHNESS.name).text} >= 0:  # no longer finite"):
                    out.line("break")
            out.line("now = stops[stop]")
            out.phases([step.record], place)
        out.phases(step.finish, place)
    return "\n".join(out.lines) + "\n"


def load_parameters(out: Writer, fixed: Sequence[str], swept: Sequence[str], place: Callable[[str], Place]) -> None:
    out.line("thread = cuda.grid(1)", "if thread >= summaries.shape[1]:", "    return", "point = first + thread")
    for row, name in enumerate(fixed):
        out.line(f"{place(name).text} = fixed[{row}]")
    for row, name in enumerate(swept):  # a layout row is the table's offset, repeat and length
        out.line(f"{place(name).text} = table[layout[{row}, 0] + point // layout[{row}, 1] % layout[{row}, 2]]")


def _step_through_events(out: Writer, step: FixedProgram, place: Callable[[str], Place]) -> None:
    upcoming = place(NEXT_EVENT.name).text
    out.line("t_next = stops[stop] if step + 1 == final else begin + (step + 1) * whole")
    out.line("now, last, parted = t, False, False")
    with out.block("while not last:"):
        out.line(f"last = {upcoming} >= t_next", "parted |= not last", f"origin, now = now, min({upcoming}, t_next)")
        out.line("h, audit = (now - origin if parted else whole) / parts, float64(due or not last)")
        with out.block("for part in range(parts):"):
            out.line("t = origin + part * h")
            out.phases(chain(*step.stages), place)
        with out.guarded(NEXT_EVENT <= NOW, place):
            out.phases(step.event, place)
