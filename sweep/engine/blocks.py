"""How large a block should be, in work and in memory."""

import dataclasses

import psutil

from kernels.backends.cpu.tile import LANES, lanes_if_looped
from kernels.backends.cuda import devices
from scenarios.errors import SweepError
from sweep.engine.block import Engine
from sweep.store.layout import Layout

_BLOCK_WORK = 2e9  # operations: a fraction of a second, so that Ctrl-C is prompt and a crash loses little
_BLOCK_BYTES = 48 * 2**20  # so that a thread's memory is small beside the libraries'
_BLOCK_SCENARIOS = 2**18  # more gain nothing, and a slice of the store would read too much
_GPU_BLOCK_BYTES = 2**30  # with trajectories, it takes about this to give a large card enough threads
_GPU_BLOCK_SCENARIOS = 2**20  # as many as one launch takes
_ENOUGH_BLOCKS = 16  # to keep a laptop's threads busy to the end
_WIDEST_VECTOR = 16
_MOST_BLOCKS = 10**7  # each is a file of every variable
_STATE_BYTES, _MATRIX_BYTES = 300, 25  # of a looped model: for a compartment in a kernel, and an entry of R0's matrices

# Operations for one scenario, as measured on the built-in models.
_BASE_WORK, _STRAIN_WORK, _ENDEMIC_WORK, _THRESHOLD_WORK, _PERIODIC_WORK = 100, 1e5, 3e4, 2e4, 1e6
_SPARSE_WORK, _SPARSE_INDEX = 2e3, 50  # for each compartment of a large model's R0, and how many of those indices take


def with_blocks(engine: Engine, layout: Layout, solver_work: float, block_size: int | None) -> Layout:
    """`solver_work` is the operations that integrating one scenario takes."""
    scenario = engine.scenario
    if block_size is None and engine.backend == "cuda":
        block_size = int(min(_GPU_BLOCK_SCENARIOS, _gpu_block_bytes() / working_bytes(engine, layout)))
    elif block_size is None:
        work, share = _analysis_work(engine, layout) + solver_work, scenario.grid.size / _ENOUGH_BLOCKS
        balanced = max(share, _BLOCK_WORK / 16 / work)
        # Vector lanes run idle at the end of a block, so a block of long runs may take some seconds.
        lanes = _lanes(engine)
        fewest = max(lanes, min(16 * lanes, 8 * _BLOCK_WORK / work, share))
        wanted = max(fewest, min(_BLOCK_WORK / work, balanced))
        block_size = int(min(wanted, _BLOCK_BYTES / working_bytes(engine, layout), _BLOCK_SCENARIOS))
    layout = dataclasses.replace(layout, block_shape=block_shape(scenario.grid.shape, max(block_size, 1)))
    if layout.blocks > _MOST_BLOCKS:
        raise SweepError(
            f"{scenario.source}: {layout.blocks:,} blocks pass the limit of {_MOST_BLOCKS:,}. Sweep fewer values."
        )
    return layout


def _lanes(engine: Engine) -> int:
    """Of a looped model, the most that any processor has, so that the blocks do not depend on it."""
    if not (engine.scenario.time and engine.solver.system.sizes):
        return 1 if engine.sparse and not engine.scenario.time else LANES
    return 1 if lanes_if_looped(engine.solver.system) == 1 else _WIDEST_VECTOR


def _analysis_work(engine: Engine, layout: Layout) -> float:
    scenario, thresholds = engine.scenario, len(engine.thresholds)
    work = _BASE_WORK + _STRAIN_WORK * len(scenario.strains) + _ENDEMIC_WORK * len(layout.endemic_states)
    work += _THRESHOLD_WORK * thresholds
    is_analysed = layout.r0_name or layout.endemic_states or thresholds
    if is_analysed and engine.sparse:
        evaluations = 1 + _SPARSE_INDEX * bool(scenario.outputs.sensitivity) + 40 * thresholds
        return work + _SPARSE_WORK * scenario.model.size * evaluations
    if is_analysed and engine.space.dynamics.forcing.period is not None:  # each index takes 4 of them, a threshold 40
        work += _PERIODIC_WORK * (1 + 4 * len(scenario.outputs.sensitivity) + 40 * thresholds)
    return work


def _gpu_block_bytes() -> float:
    try:
        return min(
            _GPU_BLOCK_BYTES, devices.free_memory() / 8, psutil.virtual_memory().total / 8 / devices.device_count()
        )
    except SweepError:  # the GPUs are on the workers, which cut a block to fit
        return _GPU_BLOCK_BYTES


def block_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """A near-cubic box of at most `most` points, so that a slice in any direction reads few chunks."""
    sides, room = list(shape), most
    for left, axis in zip(range(len(shape), 0, -1), sorted(range(len(shape)), key=shape.__getitem__), strict=True):
        pieces = -(-shape[axis] // max(1, int(room ** (1 / left) + 1e-9)))
        sides[axis] = -(-shape[axis] // pieces)
        room //= sides[axis]
    return tuple(sides)


def thread_bytes(engine: Engine, layout: Layout) -> int:
    """What a thread needs for a large model, however few scenarios it has."""
    system = engine.solver.system if engine.scenario.time else None
    integrating = _STATE_BYTES * system.state_count * lanes_if_looped(system) if system and system.sizes else 0
    entries = engine.sparse_reproduction.matrix_entries if layout.r0_name and engine.sparse else 0
    return integrating + _MATRIX_BYTES * entries


def working_bytes(engine: Engine, layout: Layout) -> int:
    """The memory one scenario takes while its block is being computed and written."""
    integrating = engine.solver.problem.bytes_each if engine.scenario.time else 0
    if integrating and engine.solver.system.sizes:  # mostly run twice, to be checked
        integrating *= 2
    if engine.scenario.outputs.gradients:  # likewise, and then put in order
        integrating += 4 * engine.gradient_solver.problem.bytes_each
    model = engine.scenario.model
    searching = 16 * len(layout.endemic_states) + 400 * len(engine.scenario.outputs.thresholds)
    return (
        max(integrating, layout.bytes_each)
        + (layout.bytes_each if model.groups and not model.is_looped else 0)  # entries are copied into their variables
        + layout.bytes_each // 3
        + searching
        + 8 * len(engine.scenario.grid.values)
        + 32
    )
