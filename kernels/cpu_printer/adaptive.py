"""An adaptive method's source for the CPU. Each lane holds a set at its own time, and takes a new one when it ends."""

from kernels.cpu_printer.tile import Loop, Printed, TileSource, register_bytes
from kernels.phases import (
    SAVED_TIME,
    SOURCE,
    STOP,
    STOP_TIME,
    TARGET,
    UNTIL,
    Phase,
    Statement,
    When,
    phases_in,
    vector_entry,
)
from kernels.stepping.adaptive import AdaptiveProgram, describe
from kernels.stepping.control import ACTIVE, SETTINGS
from kernels.system import System
from scenarios.language.expr import symbol, walk

_DONE, _FRESH, _ORIGIN, _OWNER, _PLANE = map(symbol, ("@done", "@fresh", "@origin", "@owner", "@plane"))
_INLINED_OPERATIONS = 40  # a longer routine is called, since a dozen copies would take long to compile
_CACHE_BYTES = 28_000  # of the fastest cache, for the vectors of a step

_BODY = """
    mode = flush_denormals()
    count, length = summaries.shape[1], series.shape[2]
    whole[STOPS_AT], whole[SERIES_AT], whole[PLANE] = address(stops), address(series), count * length
    call(set_constants, work, 1)
    width = min(LANES, count)
    for lane in range(LANES):
        whole[OWNER + lane] = -1  # the set in the lane
    taken = 0
    while True:
        for lane in range(width):
            work[DONE + lane] = whole[OWNER + lane] >= 0 and whole[ACTIVE + lane] == 0
        call(finish, work, width)
        busy = 0
        for lane in range(width):
            is_free = whole[ACTIVE + lane] == 0
            if is_free and whole[OWNER + lane] >= 0:
                for row in range(len(summaries)):
                    summaries[row, whole[OWNER + lane]] = work[SUMMARY + row * ROW + lane]
                whole[OWNER + lane] = -1
            work[FRESH + lane] = is_free and taken < count
            if is_free and taken < count:
                for row in range(len(swept)):
                    work[SWEPT + row * ROW + lane] = swept[row, taken]
                whole[OWNER + lane], whole[ORIGIN + lane] = taken, taken * length
                taken += 1
            busy += whole[OWNER + lane] >= 0
        if not busy:
            break
        call(start, work, width)
        # Refilling costs about as much as a step of the tile, so it waits until idle lanes have wasted that much.
        wasted = 0
        while busy and (wasted < LANES or taken == count):
            call(step, work, width)
            busy = 0
            for lane in range(LANES):
                busy += whole[np.uintp(ACTIVE + lane)] != 0
            wasted += width - busy
    restore_denormals(mode)
"""
_ARRAYS = {"swept": "float64[:, ::1]", "stops": "float64[::1]"}
_ARRAYS |= {"series": "float64[:, :, ::1]", "summaries": "float64[:, ::1]"}
_LOOP = Loop(_ARRAYS, _BODY, ["set_constants", "start", "step", "finish"])


def printed(system: System) -> Printed:
    program = describe(system)
    inputs = [*system.fixed, *(setting.name for setting in SETTINGS)]
    tile = TileSource(
        shared=["@stops_at", "@series_at", _PLANE.name, *inputs, *program.constants.slots],
        rows=[
            *system.swept,
            *program.summaries,
            *(s.name for s in (ACTIVE, _DONE, _FRESH, _ORIGIN, _OWNER, STOP, STOP_TIME, UNTIL)),
        ],
        states=program.states,
        tables=system.tables,
    )
    tile.phases("set_constants", [program.constants])
    for name, routine in program.routines.items():
        is_long = len(walk(routine.exprs)) > _INLINED_OPERATIONS
        with tile.function(name, [SOURCE.name, TARGET.name], decorator="@layout.routine" * is_long):
            tile.out.phases([routine], tile.place)
    saved = [f"@saved{row}" for row in range(len(system.series))]
    functions: dict[str, list[Statement]] = {
        "start": [When("", _FRESH > 0, program.start)],
        "step": program.step,
        "finish": [When("", _DONE > 0, program.finish)],
    }
    for name, statements in functions.items():
        with tile.function(name, local=[SAVED_TIME.name, *saved]):
            tile.statements(statements, is_outermost=True)
    offsets: dict[str, str | None] = {"STOPS_AT": "@stops_at", "SERIES_AT": "@series_at"}
    offsets |= {slot.name[1:].upper(): slot.name for slot in (_PLANE, ACTIVE, _DONE, _FRESH, _ORIGIN, _OWNER)}
    offsets |= {"SWEPT": next(iter(system.swept), None), "SUMMARY": program.summaries[0]}
    return tile.printed(_LOOP, inputs, offsets, _lanes(program))


def _lanes(program: AdaptiveProgram) -> int:
    """As many as keep a step's vectors in the fastest cache, but enough vectors in flight to hide their latency."""
    outermost = [statement for statement in program.step if isinstance(statement, Phase)]
    vectors = {entry[0] for phase in phases_in(outermost) for name in phase.names if (entry := vector_entry(name))}
    width = register_bytes() // 8
    fitting = _CACHE_BYTES // (8 * (len(vectors) * len(program.states) + 16))
    return min(32, max(2 * width, fitting // width * width))
