"""RK4's source for CUDA: one thread a parameter set, with every slot in a register."""

from collections.abc import Callable, Iterable
from itertools import chain

from kernels.cuda_printer import thread
from kernels.emit import Identifiers, Place, Writer
from kernels.phases import NOW, STEP, Phase, Statement, When, phases_in
from kernels.stepping.checks import ROUGHNESS
from kernels.stepping.events import NEXT_EVENT
from kernels.stepping.fixed import AUDIT_DUE, AUDIT_EVERY, WATCH_DUE, WATCH_EVERY, FixedProgram, describe
from kernels.stepping.switches import CROSSED
from kernels.system import System
from scenarios.language.expr import TIME

_OWN_NAMES = "stop step taken begin whole t h now t_next origin last parted audit watch due final part"
_POSITION = [Place("now"), Place("begin"), Place("stop", "int"), Place("step", "int"), Place("taken", "int")]


def source(system: System) -> str:
    step, out = describe(system), Writer(system.precision, "if {}:")
    out.locals = Identifiers(f"{thread.OWN_NAMES} {_OWN_NAMES}")
    out.tables, out.table_source = system.tables, "fixed"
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

    body: list[Statement] = [*chain(*step.stages), When("", NEXT_EVENT <= NOW, step.event if system.has_events else [])]
    carried = [*_POSITION, *map(place, thread.lasting(body, [step.record, *step.finish], {}, 0))]
    with out.block(f"def integrate({thread.ARGUMENTS}):"):
        thread.load_parameters(out, system.fixed, system.swept, place)
        out.line("now = begin = float64(0.0)", "stop = step = taken = 0")
        for slot in sorted(
            {slot for phase in phases_in([*step.start, *body]) for slot in phase.slots} if system.rules else ()
        ):
            out.line(f"{place(slot).text} = {place(slot).dtype}(0.0)")  # a loop may read what only a branch sets
        _print(out, [step.constants, *step.start], place)
        thread.resume(out, carried)
        with out.block("while stop < len(stops) and budget > 0:"):
            out.line("final = steps[stop]" if system.has_events else "final = steps[stop] * parts")
            out.line("whole = (stops[stop] - begin) / max(final, 1)")
            with out.block(f"while step < final and budget > 0 and {place(ROUGHNESS.name).text} >= 0:  # still finite"):
                _one_step(out, system, step, place)
            with out.block("if budget > 0:"):
                out.line("now = begin = stops[stop]")
                out.phases([step.record], place)
                out.line("stop, step = stop + 1, 0")
        thread.pause_if(out, "stop < len(stops)", carried)
        out.phases(step.finish, place)
    return thread.module(out, len(carried))


def _one_step(out: Writer, system: System, step: FixedProgram, place: Callable[[str], Place]) -> None:
    out.line("t = begin + step * whole", f"due = (taken < 4) | (taken % {AUDIT_EVERY} == 0)")
    out.line(f"watch = float64(taken % {WATCH_EVERY} == 0)")
    if system.has_events:
        _step_through_events(out, step, place)
    else:
        out.line("h, audit = whole, float64(due)", "budget -= 1")
        _print(out, chain(*step.stages), place)
    out.line("step, taken = step + 1, taken + 1")


def _step_through_events(out: Writer, step: FixedProgram, place: Callable[[str], Place]) -> None:
    upcoming = place(NEXT_EVENT.name).text
    out.line("t_next = stops[stop] if step + 1 == final else begin + (step + 1) * whole")
    out.line("now, last, parted = t, False, False")
    with out.block("while not last:"):
        out.line(f"last = {upcoming} >= t_next", "parted |= not last", f"origin, now = now, min({upcoming}, t_next)")
        out.line("h, audit = (now - origin if parted else whole) / parts, float64(due or not last)")
        with out.block("for part in range(parts):"):
            out.line("t = origin + part * h", "budget -= 1")
            _print(out, chain(*step.stages), place)
            if step.cuts_steps:
                out.line(f"if {place(CROSSED.name).text} > 0:", "    last, parted = now >= t_next, True", "    break")
        with out.guarded(NEXT_EVENT <= NOW, place):
            _print(out, step.event, place)


def _print(out: Writer, statements: Iterable[Statement], place: Callable[[str], Place]) -> None:
    for statement in statements:
        if isinstance(statement, When):
            thread.print_when(out, statement, place, lambda body: _print(out, body, place))
        elif isinstance(statement, Phase):
            out.phases([statement], place)
