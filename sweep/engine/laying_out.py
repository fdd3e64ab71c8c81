"""What a sweep will compute and how, with all its errors and warnings before a store is made."""

import dataclasses

import psutil

from scenarios.errors import SweepError, recorded_warnings, warn, warned
from scenarios.language.expr import names_in
from scenarios.language.names import NOW, base_of
from scenarios.scenario import Scenario
from sweep.analysis.reproduction.r0 import Reproduction
from sweep.analysis.reproduction.strains import NOT_FOR_PERIODS
from sweep.analysis.structure import looped
from sweep.analysis.structure.caveats import omissions, time_note
from sweep.analysis.structure.dynamics import NoR0Error
from sweep.engine.block import Engine
from sweep.engine.blocks import with_blocks
from sweep.engine.progress import working_on
from sweep.integration.gradients import GradientSolver
from sweep.integration.planning import choose_plan
from sweep.integration.random_solver import solver_of
from sweep.integration.solver import Solver
from sweep.solve.plan import SolverPlan
from sweep.store.flags import UNUSED
from sweep.store.layout import Layout

_WORRYING_ERROR = 1e-3  # about the width of a line in a figure
_WORRYING_BIAS = 0.1  # of binomial steps. The usual ones, of a quarter of a day, have a few per cent.


def lay_out(engine: Engine, block_size: int | None, is_shown: bool = False) -> Layout:
    """Choose the step and the blocks. Neither depends on the number of workers."""
    with recorded_warnings() as given:
        layout = _laid_out(engine, block_size, is_shown)
    return dataclasses.replace(layout, warnings=tuple(dict.fromkeys([*engine.scenario.warnings, *given])))


def _gradient_plan(engine: Engine) -> tuple[SolverPlan, int]:
    """With the operations of the system that it runs."""
    if engine.backend == "cpu" and (plan := engine.adjoint_solver.plan()):
        return plan, engine.solver.system.operations
    larger = engine.gradient_solver if engine.backend == "cpu" else GradientSolver(engine.scenario)
    return choose_plan(larger), larger.system.operations


def _laid_out(engine: Engine, block_size: int | None, is_shown: bool) -> Layout:
    scenario = engine.scenario
    for key in ("equilibria", "long_run"):
        if getattr(scenario.outputs, key):
            scenario.require_unrolled(f"`{key}` in [outputs]")
    if scenario.strains:
        scenario.require_unrolled("[strains]")
    _warn_of_unused(scenario)
    warned(scenario.observations.diagnostics if scenario.observations else ())
    with working_on("Analysing the model", is_shown):
        name = _r0_name(engine)
        states = _endemic_states(engine) if scenario.outputs.equilibria else []
        for threshold in engine.thresholds.values():
            warned(threshold.reproduction.check())  # any error must come before a store is made
    is_analysed = name or states or engine.thresholds
    layout = Layout(scenario, (), name, tuple(states), {}, _time_note(engine) if is_analysed else "")
    if scenario.strains or scenario.outputs.long_run:
        layout = dataclasses.replace(layout, is_forced=engine.space.dynamics.forcing.period is not None)
        _check_strains(engine, layout)
    if not scenario.time:
        return with_blocks(engine, layout, 0, block_size)
    solver = engine.solver if engine.backend == "cpu" else solver_of(scenario)  # the client may have no GPU
    if 8 * solver.problem.bytes_each > psutil.virtual_memory().available:
        raise SweepError(f"{scenario.source}: time.save_every: even a few scenarios would not fit in memory. Raise it.")
    with working_on("Compiling, and choosing the method", is_shown):
        solver_plan = choose_plan(solver)
        work = solver_plan.cost * solver.system.operations
        if scenario.outputs.gradients:
            plan, operations = _gradient_plan(engine)
            solver_plan = dataclasses.replace(solver_plan, gradients=plan)
            work += plan.cost * operations
    if scenario.outputs.gradients and scenario.outputs.effective:
        warn(f"{scenario.source}: outputs.gradients: Rt has none. For R0's, use `sensitivity`.")
    layout = dataclasses.replace(layout, solver_plan=solver_plan.record)
    _warn_of_accuracy(solver, layout)
    return with_blocks(engine, layout, work, block_size)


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
    return [name for name in engine.scenario.model.visible if name in engine.endemic.states]


def _time_note(engine: Engine) -> str:
    """What R0 means here. It is a warning too where t = 0 stands for later times that no trajectory shows."""
    if engine.sparse:
        note = looped.time_note(engine.sparse)
        if note and (looped.drifts(engine.sparse) or not engine.scenario.time):
            warn(f"{engine.scenario.source}: {note}")
        return note
    searches = (each.reproduction for each in engine.thresholds.values())
    widest = next((each.space for each in searches if isinstance(each, Reproduction)), engine.space)
    scenario, dynamics = engine.scenario, widest.dynamics
    note, forcing = time_note(dynamics), dynamics.forcing
    hides_doses = bool(forcing.doses) and scenario.outputs.equilibria
    if forcing.drifts or hides_doses or (forcing.switches_later and not scenario.time):
        warn(f"{scenario.source}: {note}")
    warned(omissions(dynamics))
    left_out = f" The repeats of {' and '.join(forcing.left_out)} are left out." if forcing.left_out else ""
    return note + left_out


def used_names(scenario: Scenario) -> set[str]:
    """Those that anything in the model or its changes reads."""
    model = scenario.model
    tables = [
        model.equations,
        model.definitions,
        scenario.initial,
        scenario.history,
        model.disease_free,
        model.new_infections,
    ]
    tables += [{"": model.period}] if model.period else []
    tables += [{name: each.formula for name, each in scenario.events.derived.items()}]
    changes = [expr for change in scenario.events.changes for expr in change.exprs]
    changes += (formula for series in scenario.events.inputs.values() for formula in series.formulas)
    return {name.removeprefix(NOW) for name in names_in([*changes, *(x for table in tables for x in table.values())])}


def _warn_of_unused(scenario: Scenario) -> None:
    used, summarised = used_names(scenario), {name for _, name in scenario.outputs.summaries.values()}
    for name in scenario.grid.values:
        if name not in used and summarised.isdisjoint([name, base_of(name)]):
            warn(unused_warning(scenario, name))


def unused_warning(scenario: Scenario, name: str) -> str:
    return f"{scenario.source}: {name} {UNUSED}"


def _warn_of_accuracy(solver: Solver, layout: Layout) -> None:
    source, diagnostics = solver.scenario.source, []
    if solver.hidden_switch and solver.time.is_on_schedule:
        diagnostics.append(
            "an equation switches on t at times that RK4 cannot solve for, so steps may cross or miss them. "
            'Write each as a [[change]], or use method = "auto" and step = "auto".'
        )
    time, is_yearly = solver.time, solver.scenario.model.time_unit.casefold().removesuffix("s") == "year"
    if is_yearly and solver.scenario.outputs.trajectories and not time.is_spacing_stated and time.save_every >= 1:
        diagnostics.append(
            "trajectories are saved only once a year, which hides anything seasonal. "
            'Set save_every = "1/52" in [time], or save_every = 1 to keep this.'
        )
    if solver.is_random and (bias := layout.solver_plan["estimated_error"] or 0) > _WORRYING_BIAS:
        diagnostics.append(
            f"binomial steps of {layout.solver_plan['step']:.4g} move the course of a count by up to {bias:.0%} of its "
            "peak. Set a shorter step in [random]."
        )
    for key, advice in (
        ("estimated_error", 'Use a shorter step, or step = "auto".'),
        ("float32_error", 'Use precision = "float64".'),
    ):
        if not solver.is_random and (layout.solver_plan[key] or 0) > max(_WORRYING_ERROR, solver.time.tolerance):
            diagnostics.append(f"the {key.replace('_', ' ')} is {layout.solver_plan[key]:.1e}. {advice}")
    for diagnostic in diagnostics:
        warn(f"{source}: {diagnostic}")
