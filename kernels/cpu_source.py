"""The CPU kernel's source: tiles outside, time steps next, and the lanes of a tile innermost, where LLVM vectorises."""

from collections.abc import Mapping

from kernels.emit import IMPORTED, Place, Writer
from kernels.step import AUDIT_EVERY, NEXT_EVENT, NOW, PEAK_PARTS, ROUGHNESS, STEP, TURNED, Phase, describe
from kernels.system import System
from scenarios.changes import SINCE
from scenarios.expr import TIME, Expr, apply, symbol, walk, where

LANES = 64
_ROW = LANES + 16  # a whole number of cache lines, but no power of two, so rows spread over the cache's sets
_LOST_CHECK_EVERY = 256

_OWN_NAMES = """
integrate fixed swept stops steps series summaries count raw_work raw_wide work wide mode first width lane point taken
stop step h t t_next now earliest last parted turns peak rows lost flush_denormals restore_denormals
"""


def signature(system: System) -> str:
    arrays = "float64[::1], float64[:, ::1], float64[::1], int64[::1]"
    return f"void({arrays}, {system.series_dtype}[:, :, ::1], float64[:, ::1])"


def source(system: System) -> str:
    return _Source(system).text()


class _Source:
    def __init__(self, system: System) -> None:
        self.system, self.step = system, describe(system)
        self.out = Writer(_OWN_NAMES, system.precision)
        self.tile_clock = {TIME.name: _steady("t"), STEP.name: _steady("h"), "@t_next": _steady("t_next")}
        # With events, each lane keeps its own time. Without, the tile shares one.
        self.scalars = {} if system.events else self.tile_clock | {NOW.name: _steady("now")}
        self.rows: dict[str, dict[str, int]] = {"work": {}, "wide": {}}

    def dtype(self, slot: str) -> str:
        return self.system.precision if slot in self.step.narrow else "float64"

    def row(self, slot: str) -> tuple[str, int]:
        """Scratch is flat with constant offsets, so the compiler can see that no two rows overlap."""
        array = "work" if self.dtype(slot) == self.system.precision else "wide"
        return array, self.rows[array].setdefault(slot, _ROW * len(self.rows[array]))

    def place(self, slot: str) -> Place:
        if slot in self.scalars:
            return self.scalars[slot]
        array, offset = self.row(slot)
        return Place(f"{array}[{offset} + lane]", self.dtype(slot))

    def text(self) -> str:
        out = self.out
        imported = ", ".join([*IMPORTED, "flush_denormals", "restore_denormals"])
        out.line("import numpy as np", "", f"from kernels.cpu_math import {imported}", "", "")
        with out.block("def integrate(fixed, swept, stops, steps, series, summaries):"):
            scratch_at = len(out.lines)
            out.line("count = summaries.shape[1]", "mode = flush_denormals()")
            for index, name in enumerate(self.system.fixed):
                self.scalars[name] = _steady(out.identifier(name))
                out.line(f"{self.scalars[name].text} = fixed[{index}]")
            self.scalar_phase(self.step.constants)
            with out.block(f"for first in range(0, count, {LANES}):"):
                self.tile()
            out.line("restore_denormals(mode)")
        out.lines[scratch_at:scratch_at] = self.scratch()
        return out.source()

    def scratch(self) -> list[str]:
        lines = []
        for array, dtype, size in (("work", self.system.precision, int(self.system.precision[-2:]) // 8), ("wide", "float64", 8)):
            if self.rows[array]:
                lines += [
                    f"    raw_{array} = np.zeros({_ROW * len(self.rows[array]) + 16}, np.{dtype})",
                    f"    {array} = raw_{array}[-np.intp(raw_{array}.ctypes.data) % 64 // {size} :]  # on a cache line",
                ]
        return lines

    def scalar_phase(self, phase: Phase) -> None:
        for slot, _ in phase.assignments:
            self.scalars[str(slot)] = Place(self.out.identifier(str(slot)), self.dtype(str(slot)), steady=True)
        self.out.phase(phase, self.place)

    def lane_loop(self, phase: Phase, places: Mapping[str, Place] | None = None, lanes: object = LANES) -> None:
        """The phase for every lane, with what is the same in all of them computed once beforehand."""
        given = self.scalars | dict(places or {})
        shared = {name for name, place in given.items() if place.steady}

        def place(slot: str) -> Place:
            return given.get(slot) or self.place(slot)

        def common(node: Expr) -> bool:
            return phase.wide and bool(node.args) and node.names <= shared

        if phase.assignments:
            known = self.out.computed(phase.name, filter(common, walk(phase.exprs, common)), place)
            with self.out.block(f"for lane in range({lanes}):"):
                self.out.phase(phase, place, known)

    def store(self, name: str, exprs: list[Expr], target: str, dtype: str) -> None:
        places = {f"@out{row}": Place(target.format(row), dtype) for row in range(len(exprs))}
        self.lane_loop(Phase(name, list(zip(places, exprs, strict=True))), places, "width")

    def tile(self) -> None:
        out, step, system = self.out, self.step, self.system
        out.line(f"width = min({LANES}, count - first)", "now = 0.0", "taken = 0", "lost = False")
        with out.block(f"for lane in range({LANES}):"):
            out.line("point = first + min(lane, width - 1)  # the last tile is padded with its last set")
            out.line(*(f"{self.place(name).text} = swept[{row}, point]" for row, name in enumerate(system.swept)))
        for phase in (step.start, step.coefficients, step.touch):
            self.lane_loop(phase)
        if system.events:
            out.line("earliest = 0.0")
        with out.block("for stop in range(len(stops)):"):
            out.line("h = (stops[stop] - now) / steps[stop]")
            with out.block("for step in range(0 if lost else steps[stop]):"):
                out.line("t = now + step * h")
                if system.events:
                    self.step_through_events()
                else:
                    self.plain_step()
                out.line("taken += 1")
                self.drop_if_lost()
            out.line("now = stops[stop]")
            self.store("saved", step.series, "series[{}, first + lane, stop]", system.series_dtype)
        self.lane_loop(step.touch)
        self.store("final", step.summaries, "summaries[{}, first + lane]", "float64")

    def plain_step(self) -> None:
        clock = self.step.clock.assignments
        shared = [(slot, expr) for slot, expr in clock if expr.names <= self.scalars.keys()]
        self.scalar_phase(Phase("clock", shared))
        self.lane_loop(Phase("clock", [pair for pair in clock if pair not in shared]))
        self.advance("")

    def advance(self, audit_if: str) -> None:
        self.out.line("# One RK4 step.")
        self.lane_loop(self.step.advance)
        self.refine_peaks()
        if self.system.audited:
            with self.out.block(f"if {audit_if}(taken < 4 or taken % {AUDIT_EVERY} == 0):"):
                self.lane_loop(self.step.audit)

    def refine_peaks(self) -> None:
        out, slots = self.out, self.step.peak_slots
        if not slots:
            return
        places = {
            f"@{part}": Place(f"{self.row(slot)[0]}[rows[{column}] + lane]", self.dtype(slot))
            for column, (part, slot) in enumerate(zip(PEAK_PARTS, slots[0], strict=True))
        }
        table = [tuple(self.row(slot)[1] for slot in peak) for peak in slots]
        flag = self.place(TURNED.name).text
        out.line(f"turns = {self.system.precision}(0.0)")
        with out.block(f"for lane in range({LANES}):"):
            out.line(f"turns = turn(turns, 0.0, {flag})")
        with (
            out.block(f"for lane in range({LANES} if has_turned(turns) else 0):"),
            out.block(f"if has_turned({flag}):"),
            out.block(f"for rows in {tuple(table)}:"),
        ):
            out.phase(self.step.refine, lambda slot: places.get(slot) or self.place(slot))

    def step_through_events(self) -> None:
        """Lanes with an event inside the step go to it while the others wait; then all go on to the step's end."""
        out, step = self.out, self.step
        t, h, t_next, last = map(symbol, ("@tile_t", "@tile_h", "@t_next", "@last"))
        tile = {f"@tile_{name}": _steady(name) for name in "th"} | {t_next.name: _steady("t_next")}
        tile[last.name] = _steady("float64(last)")
        target = where(last, t_next, where(NEXT_EVENT < t_next, NEXT_EVENT, NOW))
        whole = apply("eq", NOW, t) * apply("eq", target, t_next)
        out.line("t_next = stops[stop] if step + 1 == steps[stop] else now + (step + 1) * h")
        out.line("last = parted = False")
        with out.block("while not last:"):
            out.line("last = earliest >= t_next")
            with out.block("if last and not parted:"):
                self.lane_loop(Phase("time", [(TIME.name, t), (STEP.name, h), (NOW.name, t_next)]), tile)
                self.lane_loop(step.clock, self.tile_clock)
            with out.block("else:"):
                out.line("parted = True")
                times = [(STEP.name, where(whole, h, target - NOW)), (TIME.name, NOW), (NOW.name, target)]
                self.lane_loop(Phase("time", list(times)), tile)
                self.lane_loop(step.clock)
            self.advance("last and ")
            with out.block("if earliest <= t_next:"):
                out.line("earliest = inf")
                with out.block(f"for lane in range({LANES}):"):
                    upcoming = self.place(NEXT_EVENT.name).text
                    with out.block(f"if {upcoming} <= {self.place(NOW.name).text}:"):
                        for phase in (step.touch, Phase("event", [(SINCE.name, NOW)]), step.coefficients, step.touch):
                            out.phase(phase, self.place)
                    out.line(f"earliest = min(earliest, {upcoming})")

    def drop_if_lost(self) -> None:
        out = self.out
        if not self.system.audited:
            return
        with out.block(f"if taken % {_LOST_CHECK_EVERY} == 0:"):
            out.line("lost = True  # no lane is finite any more")
            with out.block(f"for lane in range({LANES}):"):
                out.line(f"lost &= np.isnan({self.place(ROUGHNESS.name).text})")
            with out.block("if lost:"):
                out.line("break")


def _steady(name: str) -> Place:
    return Place(name, steady=True)
