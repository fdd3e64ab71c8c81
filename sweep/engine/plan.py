"""Planning a sweep: its step, its blocks, and what it will need."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path

import psutil

from kernels import devices
from kernels.cpu_printer.tile import LANES
from scenarios.errors import SweepError, recorded_warnings, warn, warned
from scenarios.language.expr import names_in
from scenarios.language.names import NOW
from scenarios.model.sbml.document import is_sbml
from scenarios.scenario import Scenario
from sweep.analysis.caveats import omissions, time_note
from sweep.analysis.dynamics import NoR0Error
from sweep.analysis.guessing import how_to_get_r0
from sweep.analysis.strains import NOT_FOR_PERIODS
from sweep.engine.block import Engine
from sweep.integration.recipe import Stepping
from sweep.integration.solver import Solver
from sweep.integration.stepping import choose_stepping
from sweep.store.layout import Layout
from sweep.store.location import Location

_BLOCK_WORK = 2e9  # operations: a fraction of a second, so that Ctrl-C is prompt and a crash loses little
_PERIODIC_WORK = 1e6
_BLOCK_BYTES = 48 * 2**20
_BLOCK_SCENARIOS = 2**18
_GPU_BLOCK_BYTES = 2**30  # with trajectories, it takes about this to give a large card enough threads
_ENOUGH_BLOCKS = 16
_MOST_BLOCKS = 10**7
_LIBRARY_BYTES = 300 * 2**20
_WORRYING_ERROR = 1e-3


def size_text(count: float) -> str:
    unit = min(int(math.log10(max(count, 1))) // 3, 5)
    return f"{count / 1000**unit:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[unit]}".replace("1e+03", "1000")


def lay_out(engine: Engine, block_size: int | None) -> Layout:
    """Choose the step and the blocks. Neither depends on the number of workers."""
    with recorded_warnings() as given:
        layout = _laid_out(engine, block_size)
    return dataclasses.replace(layout, warnings=tuple(dict.fromkeys([*engine.scenario.warnings, *given])))


def _laid_out(engine: Engine, block_size: int | None) -> Layout:
    scenario = engine.scenario
    _warn_of_unused(scenario)
    warned(scenario.observations.doubts if scenario.observations else ())
    name = _r0_name(engine)
    states = _endemic_states(engine) if scenario.outputs.equilibria else []
    for threshold in engine.thresholds.values():
        warned(threshold.reproduction.check())  # any error must come before a store is made
    is_analysed = name or states or engine.thresholds
    layout = Layout(scenario, (), name, tuple(states), {}, _time_note(engine) if is_analysed else "")
    if scenario.strains or scenario.outputs.long_run:
        layout = dataclasses.replace(layout, is_forced=engine.space.dynamics.forcing.period is not None)
        _check_strains(engine, layout)
    bytes_each, work = (
        working_bytes(engine, layout),
        100 + 1e5 * len(scenario.strains) + 3e4 * len(states) + 2e4 * len(scenario.outputs.thresholds),
    )
    if is_analysed and engine.space.dynamics.forcing.period is not None:
        work += _PERIODIC_WORK * (1 + 4 * len(scenario.outputs.sensitivity) + 40 * len(engine.thresholds))
    if scenario.time:
        solver = engine.solver if engine.backend == "cpu" else Solver(scenario)  # the client may have no GPU
        if 8 * solver.problem.bytes_each > psutil.virtual_memory().available:
            raise SweepError(
                f"{scenario.source}: time.save_every: even a few scenarios would not fit in memory. Raise it."
            )
        stepping = choose_stepping(solver)
        layout = dataclasses.replace(layout, stepping=stepping.record)
        work += stepping.cost * solver.system.operations
        _warn_of_accuracy(solver, layout)
    if block_size is None and engine.backend == "cuda":
        block_size = int(min(2**20, _gpu_block_bytes() / bytes_each))
    elif block_size is None:
        balanced = max(scenario.grid.size / _ENOUGH_BLOCKS, _BLOCK_WORK / 16 / work)
        # Vector lanes run idle at the end of a block, so a block of long runs may take some seconds.
        fewest = max(LANES, min(16 * LANES, 8 * _BLOCK_WORK / work, scenario.grid.size / _ENOUGH_BLOCKS))
        block_size = int(
            min(max(fewest, min(_BLOCK_WORK / work, balanced)), _BLOCK_BYTES / bytes_each, _BLOCK_SCENARIOS)
        )
    layout = dataclasses.replace(layout, block_shape=block_shape(scenario.grid.shape, max(block_size, 1)))
    if layout.blocks > _MOST_BLOCKS:
        raise SweepError(
            f"{scenario.source}: {layout.blocks:,} blocks pass the limit of {_MOST_BLOCKS:,}. Sweep fewer values."
        )
    return layout


def _gpu_block_bytes() -> float:
    try:
        return min(
            _GPU_BLOCK_BYTES, devices.free_memory() / 8, psutil.virtual_memory().total / 8 / devices.device_count()
        )
    except SweepError:  # the GPUs are on the workers, which cut a block to fit
        return _GPU_BLOCK_BYTES


def block_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """A near-cubic box of at most `most` cells, so that a slice in any direction reads few chunks."""
    sides, room = list(shape), most
    for left, axis in zip(range(len(shape), 0, -1), sorted(range(len(shape)), key=shape.__getitem__), strict=True):
        pieces = -(-shape[axis] // max(1, int(room ** (1 / left) + 1e-9)))
        sides[axis] = -(-shape[axis] // pieces)
        room //= sides[axis]
    return tuple(sides)


def working_bytes(engine: Engine, layout: Layout) -> int:
    """The memory one scenario takes while its block is being computed and written."""
    integrating = engine.solver.problem.bytes_each if engine.scenario.time else 0
    searching = 16 * len(layout.endemic_states) + 400 * len(engine.scenario.outputs.thresholds)
    return (
        max(integrating, layout.bytes_each)
        + layout.bytes_each * bool(engine.scenario.model.groups)  # entries are copied into their variables
        + layout.bytes_each // 3
        + searching
        + 8 * len(engine.scenario.grid.values)
        + 32
    )


def _r0_name(engine: Engine) -> str | None:
    scenario, outputs = engine.scenario, engine.scenario.outputs
    try:
        warned(engine.reproduction.check())
    except NoR0Error as error:
        if outputs.sensitivity or not (scenario.time or outputs.equilibria or outputs.thresholds):
            raise NoR0Error(f"{error} For trajectories, give a time span (--end 365).") from None
        if scenario.model.new_infections:
            warn(str(error))
        return None
    # Papers often make R0 a parameter, as in beta = R0*gamma.
    return "R0_ngm" if "R0" in (*scenario.grid.values, *outputs.trajectories) else "R0"


def _check_strains(engine: Engine, layout: Layout) -> None:
    if engine.scenario.strains and layout.is_forced:
        warned([f"{engine.scenario.source}: {NOT_FOR_PERIODS}"])
    elif engine.scenario.strains and layout.r0_name:
        engine.strains  # noqa: B018  (any error must come before a store is made)


def _endemic_states(engine: Engine) -> list[str]:
    engine.space.usual.require_no_fault()
    return [name for name in engine.scenario.model.compartments if name in engine.endemic.states]


def _time_note(engine: Engine) -> str:
    """What R0 means here. It is a warning too where t = 0 stands for later times that no trajectory shows."""
    widest = next((each.reproduction.space for each in engine.thresholds.values()), None) or engine.space
    scenario, dynamics = engine.scenario, widest.dynamics
    note, forcing = time_note(dynamics), dynamics.forcing
    hides_doses = bool(forcing.doses) and scenario.outputs.equilibria
    if forcing.drifts or hides_doses or (forcing.switches_later and not scenario.time):
        warn(f"{scenario.source}: {note}")
    warned(omissions(dynamics))
    left_out = f" The repeats of {' and '.join(forcing.left_out)} are left out." if forcing.left_out else ""
    return note + left_out


def _warn_of_unused(scenario: Scenario) -> None:
    model = scenario.model
    tables = [model.equations, model.definitions, scenario.initial, model.disease_free, model.new_infections]
    tables += [{"": model.period}] if model.period else []
    tables += [{name: each.formula for name, each in scenario.agenda.derived.items()}]
    changes = (expr for change in scenario.agenda.changes for expr in change.exprs)
    used = {name.removeprefix(NOW) for name in names_in([*changes, *(x for table in tables for x in table.values())])}
    for name in scenario.grid.values:
        if name not in used:
            warn(unused_warning(scenario, name))


def unused_warning(scenario: Scenario, name: str) -> str:
    return f"{scenario.source}: {name} is varied, but nothing uses it."


def _warn_of_accuracy(solver: Solver, layout: Layout) -> None:
    source, doubts = solver.scenario.source, []
    if solver.hidden_switch and solver.time.method == "rk4":
        doubts.append(
            "an equation switches on t at times that RK4 cannot solve for, so steps may cross or miss them. "
            'Write each as a [[change]], or use method = "auto" and step = "auto".'
        )
    time, is_yearly = solver.time, solver.scenario.model.time_unit.casefold().removesuffix("s") == "year"
    if is_yearly and solver.scenario.outputs.trajectories and not time.is_spacing_stated and time.save_every >= 1:
        doubts.append(
            "trajectories are saved only once a year, which hides anything seasonal. "
            'Set save_every = "1/52" in [time], or save_every = 1 to keep this.'
        )
    for key, advice in (
        ("estimated_error", 'Use a shorter step, or step = "auto".'),
        ("float32_error", 'Use precision = "float64".'),
    ):
        if (layout.stepping[key] or 0) > max(_WORRYING_ERROR, solver.time.tolerance):
            doubts.append(f"the {key.replace('_', ' ')} is {layout.stepping[key]:.1e}. {advice}")
    for doubt in doubts:
        warn(f"{source}: {doubt}")


@dataclass(frozen=True)
class Plan:
    layout: Layout
    location: Location | None
    workers: str
    threads: int  # on this machine
    block_bytes: int
    done: int = 0

    @property
    def disk_bytes(self) -> int:
        """Before compression, and for what is still to do."""
        return self.layout.bytes_each * (self.layout.scenario.grid.size - self.done)

    @property
    def memory_bytes(self) -> int:
        held = 0 if self.location else self.disk_bytes
        return _LIBRARY_BYTES + min(self.threads, self.layout.blocks) * self.block_bytes + held

    def require_room(self, reclaimed: float = 0) -> None:
        source, memory = self.layout.scenario.source, psutil.virtual_memory().available + _LIBRARY_BYTES
        less = "store less (trajectories = [], a larger save_every) or sweep fewer values"
        if self.location and self.disk_bytes > (free := self.location.free_bytes() + reclaimed):
            raise SweepError(
                f"{self.location.name}: the results need {size_text(self.disk_bytes)} and the disk has "
                f"{size_text(free)} free. Use another disk, {less}."
            )
        if self.memory_bytes > memory:
            first = "Use fewer workers" if self.location else "Give `out` to write a store"
            raise SweepError(
                f"{source}: the run needs {size_text(self.memory_bytes)} of memory and {size_text(memory)} is "
                f"free. {first}, {less}."
            )

    def rows(self) -> list[tuple[str, str]]:
        layout, scenario = self.layout, self.layout.scenario
        sides = " × ".join(f"{axis.size:,} {axis.name}" for axis in scenario.grid.axes)
        rows = [("Sweep", scenario.title), ("Scenarios", f"{scenario.grid.size:,}" + (f" = {sides}" if sides else ""))]
        if self.done:
            rows.append(("Resuming", f"{self.done:,} are done already"))
        if scenario.time:
            rows += [("Method", self._method_text()), ("Step", self._step_text())]
        rows.append(
            ("Blocks", f"{layout.blocks:,} of up to {math.prod(layout.block_shape):,} scenarios, on {self.workers}")
        )
        if self.location:
            rows.append(("Disk", f"{size_text(self.disk_bytes)} before compression"))
        rows.append(("Memory", f"about {size_text(self.memory_bytes)}"))
        if layout.time_note:
            rows.append(("Note", layout.time_note))
        if layout.r0_name is None and not scenario.model.infected and is_sbml(Path(scenario.model.source)):
            rows.append(("Note", f"There is no R0. {how_to_get_r0(scenario)}"))
        if layout.r0_name == "R0_ngm":
            rows.append(("Note", "the model uses the name R0, so the computed one is stored as R0_ngm"))
        return rows + [("Note", note) for note in scenario.notes]

    def _method_text(self) -> str:
        stepping = Stepping.of(self.layout.stepping)
        title = "" if stepping.title == "RK4" else f" ({stepping.title})"
        return f"{stepping.method}{title}" + (f", since {stepping.reason}" if stepping.reason else "")

    def _step_text(self) -> str:
        time, stepping = self.layout.scenario.time, Stepping.of(self.layout.stepping)
        assert time
        size = f"{stepping.step:.4g}" if stepping.kernel == "rk4" else f"typically {stepping.step:.3g}"
        if stepping.grading:
            steps = [step for _, step in stepping.grading]
            size = f"{min(steps):.3g} to {max(steps):.3g}"
        parts = [f"{size} {self.layout.scenario.model.time_unit}"]
        if time.step is None:
            parts.append(f"chosen for a tolerance of {time.tolerance:g}")
        elif not math.isclose(time.step, stepping.step):
            parts.append(f"shortened from {time.step:g} to land on the saved times")
        if stepping.checks_all:
            parts.append("then refined in each scenario until two results agree")
        if stepping.estimated_error is not None:
            parts.append(f"estimated error {stepping.estimated_error:.1e}")
        if stepping.float32_error is not None:
            parts.append(f"float32 differs from float64 by {stepping.float32_error:.1e}")
        return ", ".join(parts)
