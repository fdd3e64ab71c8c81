"""RK4's source for the CPU: tiles outside, time steps next, and the lanes of a tile innermost."""

import contextlib
import dataclasses

import numpy as np

from kernels.cpu_printer.tile import LANES, Loop, Printed, TileSource
from kernels.phases import NOW, STEP, Phase, assign, rewritten
from kernels.stepping.checks import ROUGHNESS
from kernels.stepping.events import NEXT_EVENT
from kernels.stepping.fixed import AUDIT_DUE, AUDIT_EVERY, WATCH_DUE, WATCH_EVERY, FixedProgram, describe
from kernels.stepping.switches import CROSSED
from kernels.system import System
from scenarios.language.expr import TIME, Expr, apply, smaller, symbol, where
from scenarios.model.clock import SINCE

_T, _H, _T_NEXT, _LAST = map(symbol, ("@tile t", "@tile h", "@tile t_next", "@last"))
_PART, _PARTS, _OWN_T, _OWN_H = map(symbol, ("@part", "@parts", "@own t", "@own h"))

_BODY = """
    hold = held.shape[1]
    mode = flush_denormals()
    call(set_constants, work, 1)
    count = summaries.shape[1]
    for first in range(0, count, LANES):
        width = min(LANES, count - first)
        for row in range(len(swept)):
            for lane in range(LANES):  # the last tile is padded with its last set
                work[SWEPT + row * ROW + lane] = swept[row, first + min(lane, width - 1)]
        work[NOW] = now = 0.0{start}
        taken, alive = 0, True
        for stop in range(len(stops)):
            step, final = 0, {steps}
            h = (stops[stop] - now) / final
            while alive and step < final:
                work[T], work[H] = now + step * h, h
                work[AUDIT] = due = taken < 4 or taken % {audit_every} == 0
                work[WATCH] = taken % {watch_every} == 0
                step += 1
                taken += 1{step}
                if taken % 256 == 0:  # give up on a tile in which nothing is finite any more
                    call(check, work, width)
                    alive = False
                    for lane in range(width):
                        alive |= work[HEALTH + lane] >= 0
            work[NOW] = now = stops[stop]
            if not len(series):
                continue
            call(record, work, width)
            # Stops are held back and written together, so that each set's output goes out in long runs.
            slot = stop % hold
            for row in range(len(series)):
                for lane in range(LANES):  # unsigned indices need no wrapping round, so the copy vectorises
                    held[row, slot, np.uintp(lane)] = work[np.uintp(SAVED + row * ROW + lane)]
            if slot == hold - 1 or stop == len(stops) - 1:
                for row in range(len(series)):
                    for lane in range(width):
                        for index in range(slot + 1):
                            series[row, first + lane, np.uintp(stop - slot + index)] = held[row, np.uintp(index), lane]
        call(finish, work, width)
        for row in range(len(summaries)):
            for lane in range(width):
                summaries[row, first + lane] = work[SUMMARY + row * ROW + lane]
    restore_denormals(mode)
"""
_PLAIN_START = """
        call(start, work, width)"""
_EVENT_START = """
        work[SINCE] = 0.0
        call(start, work, width)
        earliest = least(work, NEXT_EVENT, width)"""
_PLAIN_STEP = """
                call(step_together, work, width)"""
_EVENT_STEP = """
                # Lanes with an event inside the step go to it while the others wait; then all go on to its end.
                work[T_NEXT] = t_next = stops[stop] if step == final else now + step * h
                last = parted = False
                while not last:
                    last = earliest >= t_next
                    parted |= not last
                    work[LAST], work[AUDIT] = last, due or not last
                    if parted or parts > 1:
                        work[PARTS] = parts
                        call(aim, work, width)
                        for part in range(parts):
                            work[PART] = part
                            call(step_apart, work, width)
                    else:
                        call(step_together, work, width)
                    if earliest <= t_next:
                        work[SINCE] = earliest
                        call(pass_events, work, width)
                        earliest = least(work, NEXT_EVENT, width)"""
_TRIGGER_STEP = """
                # Each lane goes as far as its next event or trigger, until all have reached the end of the step.
                work[T_NEXT] = t_next = stops[stop] if step == final else now + step * h
                work[PARTS], behind = parts, True
                while behind:
                    call(aim, work, width)
                    for part in range(parts):
                        work[PART] = part
                        call(step_apart, work, width)
                    call(pass_events, work, width)
                    work[AUDIT] = behind = least(work, OWN_NOW, width) < t_next"""


def held_for(series: np.ndarray) -> np.ndarray:
    """Room for about 2 MB of a tile's stops. Its rows are an odd number of cache lines apart, as the tile's are."""
    rows, _, stops = series.shape
    return np.empty((rows, min(stops, 8 + 3000 // (rows + 1)), LANES + 8), series.dtype)


def printed(system: System) -> Printed:
    step = describe(system)
    now = symbol("@tile now") if system.has_events else NOW  # with events, each lane keeps its own time
    saved, summaries = step.record.slots, step.finish[-1].slots
    clock = {"T": _T, "H": _H, "AUDIT": AUDIT_DUE, "WATCH": WATCH_DUE, "NOW": now}
    clock |= {"T_NEXT": _T_NEXT, "LAST": _LAST, "PART": _PART, "PARTS": _PARTS} if system.has_events else {}
    if system.shares_events:  # the loop then keeps SINCE, and what follows from it is worked out once for the tile
        step, clock = _without_own_since(step), clock | {"SINCE": SINCE}
    epoch = step.epoch.slots if system.shares_events else []
    tile = TileSource(
        shared=[*system.fixed, *(slot.name for slot in clock.values()), *step.constants.slots, *epoch],
        rows=[*system.swept, *system.rates, *saved, *summaries],
        precision=system.precision,
        narrow=step.narrow,
        system_math=system.system_math,
        tables=system.tables,
    )
    tile.phases("set_constants", [step.constants])
    tile.phases("start", step.start)
    for count, stage in enumerate(step.stages, 1):
        with tile.function(f"stage_{count}", [TIME.name, STEP.name], step.transient):
            tile.statements(stage)
    if not step.cuts_steps:
        _step_function(tile, "step_together", _T, _H, [Phase("", [(NOW.name, _T_NEXT)])] if system.has_events else [])
    if system.has_events:
        _event_functions(tile, step, system.shares_events)
    tile.phases("check", [Phase("", [("@health", ROUGHNESS)])])
    tile.phases("record", [step.record])
    tile.phases("finish", step.finish)
    offsets: dict[str, str | None] = {"HEALTH": "@health", **{key: slot.name for key, slot in clock.items()}}
    firsts = {"SWEPT": system.swept, "SAVED": saved, "SUMMARY": summaries}
    offsets |= {key: next(iter(slots), None) for key, slots in firsts.items()}
    offsets |= {"NEXT_EVENT": NEXT_EVENT.name, "OWN_NOW": NOW.name} if system.has_events else {}
    if system.has_events:
        offsets.setdefault("SINCE", None)
    return tile.printed(_loop(system, step.cuts_steps), system.fixed, offsets)


def _loop(system: System, cuts_steps: bool) -> Loop:
    arguments = {"swept": "float64[:, ::1]", "stops": "float64[::1]", "steps": "int64[::1]", "parts": "int64"}
    arguments |= dict.fromkeys(["held", "series"], f"{system.precision}[:, :, ::1]") | {"summaries": "float64[:, ::1]"}
    functions = ["set_constants", "start", "check", "record", "finish"]
    functions += ["step_together"] * (not cuts_steps) + ["aim", "step_apart", "pass_events"] * system.has_events
    body = _BODY.format(
        start=_EVENT_START if system.has_events else _PLAIN_START,
        steps="steps[stop]" if system.has_events else "steps[stop] * parts",
        step=_TRIGGER_STEP if cuts_steps else _EVENT_STEP if system.has_events else _PLAIN_STEP,
        audit_every=AUDIT_EVERY,
        watch_every=WATCH_EVERY,
    )
    return Loop(arguments, body, functions)


def _step_function(tile: TileSource, name: str, t: Expr, h: Expr, after: list[Phase]) -> None:
    """Each stage has a lane loop of its own. A whole step is one long chain of dependent operations that spills from
    the registers; a stage is short enough for the processor to overlap several lanes' chains.
    """
    with tile.function(name, local=[TIME.name, STEP.name]):
        with tile.out.block("for stage in (stage_1, stage_2, stage_3, stage_4):"):
            tile.out.line("next_loop()")
            tile.out.phases([Phase("", [(TIME.name, t), (STEP.name, h)])], tile.place)
            time, length = (tile.place(slot.name).text for slot in (TIME, STEP))
            with tile.out.block(f"with unless_idle({length}):") if h is _OWN_H else contextlib.nullcontext():
                tile.out.line(f"stage(lane, tile, {time}, {length})")
        tile.out.phases(after, tile.place)


def _without_own_since(step: FixedProgram) -> FixedProgram:
    def without(phase: Phase) -> Phase:
        return dataclasses.replace(phase, assignments=[pair for pair in phase.assignments if pair[0] != SINCE.name])

    return dataclasses.replace(step, start=rewritten(step.start, without), event=rewritten(step.event, without))


def _event_functions(tile: TileSource, step: FixedProgram, are_shared: bool) -> None:
    target = where(_LAST, _T_NEXT, where(NEXT_EVENT < _T_NEXT, NEXT_EVENT, NOW))
    target = smaller(NEXT_EVENT, _T_NEXT) if step.cuts_steps else target
    whole = apply("eq", NOW, _T) * apply("eq", target, _T_NEXT)
    length = where(whole, _H, target - NOW) / _PARTS
    tile.phases("aim", [Phase("", [(_OWN_T.name, NOW), (_OWN_H.name, length), (NOW.name, target)])])
    rest = [assign("", {_OWN_H: where(CROSSED, 0, _OWN_H)})] if step.cuts_steps else []  # of the parts
    _step_function(tile, "step_apart", _OWN_T + _PART * _OWN_H, _OWN_H, rest)
    with tile.function("pass_events"), tile.out.guarded(None if are_shared else NEXT_EVENT <= NOW, tile.place):
        tile.statements(step.event)
