"""An adaptive method's source for the CPU. Each lane holds a set at its own time, and takes a new one when it ends."""

from kernels.cpu_printer.tile import TileSource, register_bytes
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

SIGNATURE = "void(float64[::1], float64[:, ::1], float64[::1], float64[:, :, ::1], float64[:, ::1])"

_DONE, _FRESH, _ORIGIN, _PLANE = map(symbol, ("@done", "@fresh", "@origin", "@plane"))
_INLINED_OPERATIONS = 40  # a longer routine is called, since a dozen copies would take long to compile
_CACHE_BYTES = 28_000  # of the fastest cache, for the vectors of a step

_LOOP = """
def integrate(fixed, swept, stops, series, summaries):
    raw = np.zeros(SIZE + 8)
    work = raw[-np.intp(raw.ctypes.data) % 64 // 8 :]  # starts on a cache line
    whole = work.view(np.int64)
    mode = flush_denormals()
    {loading}
    count, length = summaries.shape[1], series.shape[2]
    whole[STOPS_AT], whole[SERIES_AT], whole[PLANE] = stops.ctypes.data, series.ctypes.data, count * length
    set_constants(work, 1)
    width = min(LANES, count)
    owners = np.full(LANES, -1)  # the set in each lane
    taken = 0
    while True:
        for lane in range(width):
            work[DONE + lane] = owners[lane] >= 0 and whole[ACTIVE + lane] == 0
        finish(work, width)
        busy = 0
        for lane in range(width):
            is_free = whole[ACTIVE + lane] == 0
            if is_free and owners[lane] >= 0:
                for row in range(len(summaries)):
                    summaries[row, owners[lane]] = work[SUMMARY + row * ROW + lane]
                owners[lane] = -1
            work[FRESH + lane] = is_free and taken < count
            if is_free and taken < count:
                for row in range(len(swept)):
                    work[SWEPT + row * ROW + lane] = swept[row, taken]
                owners[lane], whole[ORIGIN + lane] = taken, taken * length
                taken += 1
            busy += owners[lane] >= 0
        if not busy:
            break
        start(work, width)
        # Refilling costs about as much as a step of the tile, so it waits until idle lanes have wasted that much.
        wasted = 0
        while busy and (wasted < LANES or taken == count):
            step(work, width)
            busy = 0
            for lane in range(LANES):
                busy += whole[np.uintp(ACTIVE + lane)] != 0
            wasted += width - busy
    restore_denormals(mode)
"""


def source(system: System) -> str:
    program = describe(system)
    inputs = [*system.fixed, *(setting.name for setting in SETTINGS)]
    tile = TileSource(
        shared=["@stops_at", "@series_at", _PLANE.name, *inputs, *program.constants.slots],
        rows=[
            *system.swept,
            *program.summaries,
            *(s.name for s in (ACTIVE, _DONE, _FRESH, _ORIGIN, STOP, STOP_TIME, UNTIL)),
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
    offsets: dict[str, str | None] = {"STOPS_AT": "@stops_at", "SERIES_AT": "@series_at", "FIXED": inputs[0]}
    offsets |= {slot.name[1:].upper(): slot.name for slot in (_PLANE, ACTIVE, _DONE, _FRESH, _ORIGIN)}
    offsets |= {"SWEPT": next(iter(system.swept), None), "SUMMARY": program.summaries[0]}
    return tile.module(_LOOP.format(loading=tile.loading(len(inputs))), offsets, _lanes(program))


def _lanes(program: AdaptiveProgram) -> int:
    """As many as keep a step's vectors in the fastest cache, but enough vectors in flight to hide their latency."""
    outermost = [statement for statement in program.step if isinstance(statement, Phase)]
    vectors = {entry[0] for phase in phases_in(outermost) for name in phase.names if (entry := vector_entry(name))}
    width = register_bytes() // 8
    fitting = _CACHE_BYTES // (8 * (len(vectors) * len(program.states) + 16))
    return min(32, max(2 * width, fitting // width * width))
