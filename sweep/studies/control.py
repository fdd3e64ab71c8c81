"""`sweep.optimize` with controls: stating the problem, and checking its answer with the ordinary solver."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from kernels.sensitivities.timetable import timing_names
from kernels.system import System
from scenarios import limits
from scenarios.errors import SweepError, quote, recorded_warnings, warned
from scenarios.language.expr import Expr, names_in
from scenarios.language.names import NOW, base_of, canonical
from scenarios.model.chains import visible
from scenarios.scenario import Draft, Scenario
from scenarios.scenario.grid import Points
from scenarios.scenario.summaries import SUMMARIES, summary_named
from sweep.engine.progress import is_watched, working_on
from sweep.inference.control import OptimalControl, optimal_control
from sweep.inference.event_times import best_times
from sweep.inference.free import NOTHING, Free, read_free
from sweep.inference.policies import comparisons, conjuncts
from sweep.inference.transcription import ControlProblem, UnsuitedError
from sweep.integration.equations import system_of
from sweep.integration.planning import choose_plan
from sweep.integration.solver import RISING, Solver
from sweep.store.conditions import condition_of, evaluated, formula
from sweep.store.contents import axis_label, quantity_label
from sweep.store.flags import Status
from sweep.studies.policy import Comparison, ControlledPolicy, Course, Requirement, still_rising
from sweep.studies.results import at_one_point, left_out

_CHECKING_TOLERANCE = 1e-8  # far below what is left to spare on a limit
_FAR = 0.02  # from the optimality conditions
_DRAWN_TIMES, _DRAWN_QUANTITIES = 500, 4


def controlled(
    given: Draft, free: Mapping[str, Any], control: Mapping[str, Any], text: str, conditions: list[str], seed: int
) -> ControlledPolicy:
    base = at_one_point(given).checked()
    base.require_unrolled("--control")
    base.require_no_delay("--control")
    if "end" not in given.table("time"):
        raise SweepError(f"{given.source}: a control needs a time span. Add [time] with end = 365, or --end 365.")
    controls = _read_controls(base, control)
    moved = read_free(base, free, {}, takes_ranges=False) if free else NOTHING
    for name in (name for name in moved.names if name in controls.names):
        raise SweepError(f"control: {name} is in --free too. It can be constant or vary in time, so remove one.")
    varying = [*moved.parameters, *controls.names]
    objective = formula(base, "minimize", text, varying)
    requirements = [condition_of(base, "require", each, varying) for each in conditions]
    draft, swept = _scenarios(given, moved, controls, [objective, *requirements])
    system = system_of(swept, [])[0]
    _require_variable(swept, system, controls.names)
    deciding = timing_names(system)
    days = moved.only([name for name, own in zip(moved.names, moved.parameters, strict=True) if own in deciding])
    others = moved.only(set(moved.names) - set(days.names))

    def on(values: np.ndarray) -> OptimalControl:
        held = Draft.of(swept).amended("set", dict(zip(days.parameters, values, strict=True)))
        with recorded_warnings(silent=True):
            return _solved(held.checked() if days.names else swept, others, controls, objective, requirements, seed)

    with working_on("Refining the policy", is_watched()):
        best_days, found = best_times(on, days.box)
    best = dict(zip([*days.names, *others.names], [*best_days.tolist(), *found.parameters.tolist()], strict=True))
    parameters = {name: best[name] for name in moved.names}
    draft, courses = draft.amended("set", parameters), _courses(controls.names, found.times, found.controls)
    followed = _with_inputs(draft, base, courses)
    results = _run(followed)[1] | {
        own: np.array([best[x]]) for x, own in zip(moved.names, moved.parameters, strict=True)
    }
    if (status := Status(results["status"][0])) != Status.OK:
        raise SweepError(
            f"{base.source}: control: the best policy that was found is flagged as {status.name.lower()}. Narrow the "
            "ranges, or write the flows so that they stop when a compartment is empty."
        )
    checks = [_checked(*each, results, moved.parameters) for each in zip(conditions, requirements, strict=True)]
    peaks = [quantity for kind, quantity in swept.outputs.summaries.values() if kind == "peak"]
    notes = [*base.warnings, *left_out(given, [*moved.names, *controls.names]), *moved.notes]
    notes += [still_rising(name) for name in peaks if results[RISING + name][0]]
    labels = {name: axis_label(swept, own) for name, own in zip([*moved.names, *controls.names], varying, strict=True)}
    return ControlledPolicy(
        title=base.title,
        feasible=all(each.met for each in checks),
        parameters=parameters,
        objective=_value(objective, results),
        requirements=checks,
        probability=None,
        minimize=[text],
        trade_off=None,
        bounds=moved.bounds | controls.bounds,
        notes=[*notes, *warned(_diagnostics(found))],
        converged=found.converged and found.gap <= _FAR,
        _labels=labels,
        _tried=(np.empty(0),) * 3,
        controls=courses,
        adjoints=visible(_courses(swept.model.compartments, found.times, found.adjoints)),
        optimality=found.gap,
        _compare=partial(_comparison, draft, followed, swept),
        _time_unit=base.model.time_unit,
    )


def _courses(names: Sequence[str], times: np.ndarray, rows: np.ndarray) -> dict[str, Course]:
    return {name: {"times": times.tolist(), "values": row.tolist()} for name, row in zip(names, rows, strict=True)}


def by_the_adjoint(given: Draft, free: Free, objective: Expr, requirements: list[Expr], seed: int) -> np.ndarray | None:
    """The best values of constant parameters alone, or None if the problem does not suit that method."""
    if "end" not in given.table("time") or names_in([objective, *requirements]) <= set(free.parameters):
        return None
    try:
        swept = _scenarios(given, free, NOTHING, [objective, *requirements])[1]
        found = _solved(swept, free, NOTHING, objective, requirements, seed)
    except UnsuitedError:
        return None
    return found.parameters if found.converged and found.gap <= _FAR else None


def _scenarios(given: Draft, free: Free, controls: Free, exprs: list[Expr]) -> tuple[Draft, Scenario]:
    """That which gives the summaries that the expressions use, and the same with the unknowns as its sample."""
    used = sorted(names_in(exprs) - set(free.parameters))
    _require_smooth(given.source, used, controls)
    time = given.table("time") | {
        "tolerance": _CHECKING_TOLERANCE,
        "precision": "float64",
        "step": "auto",
        "method": "auto",
    }
    draft = at_one_point(given).replacing(time=time, outputs={"trajectories": [], "summaries": used})
    typical = zip([*free.parameters, *controls.names], np.append(free.box.low, controls.box.low)[:, None], strict=True)
    with recorded_warnings(silent=True):  # those of reading it have been given
        return draft, draft.amended("sample", dict(typical)).checked()


def _solved(
    swept: Scenario, free: Free, controls: Free, objective: Expr, requirements: list[Expr], seed: int
) -> OptimalControl:
    parts = [part for each in requirements for part in conjuncts(each)]
    if any(comparisons(part) != [part] for part in parts):
        raise UnsuitedError("control: each requirement must be a comparison with < or >, or several joined by `and`.")
    margins = [part.args[1] - part.args[0] for part in parts]
    sizes = [next((abs(x.value) for x in part.args if not x.names and x.value), np.nan) for part in parts]
    return optimal_control(ControlProblem(swept, objective, margins, free.box, controls.box), np.array(sizes), seed)


def _read_controls(base: Scenario, control: Mapping[str, Any]) -> Free:
    for name in control:
        if base_of(name) in map(base_of, [*base.events.inputs, *base.model.variables]):
            raise SweepError(f"control: {name} varies in time already. Name a parameter, as in --control u=0:0.8.")
    controls = read_free(base, control, {}, takes_ranges=False, flag="control")
    for name, prior in controls.priors.items():
        own = base.parameters.get(name)
        is_stated = control.get(name, control.get(base_of(name))) is not None
        if own is None or not prior.is_range or not (is_stated or np.isfinite(own.max - own.min)):
            raise SweepError(f"control: {name} must be a parameter with a range, as in --control {name}=0:0.8.")
    if len(controls.names) > limits.CONTROLS:
        raise SweepError(f"control: {len(controls.names)} pass the limit of {limits.CONTROLS}. Let groups share one.")
    return controls


def _require_smooth(source: str, used: Sequence[str], controls: Free) -> None:
    for name in used:
        if name in controls.names:
            fix = f'Add a definition such as cost = "I + {name}^2" to the model, and use total_cost.'
            raise SweepError(f"{source}: control: {name} varies in time, and so does all that follows it. {fix}")
        if (summary := summary_named(name)) is None or summary.is_time:
            kinds = ", ".join(f"{kind}_X" for kind, each in SUMMARIES.items() if not each.is_time)
            raise UnsuitedError(f"{source}: control: {name} cannot be used with it. Use {kinds} or free parameters.")


def _require_variable(scenario: Scenario, system: System, controls: Sequence[str]) -> None:
    """A control cannot stand where one value is needed for the whole run."""
    events = scenario.events
    frozen = [events.originals[name] for name, each in events.derived.items() if each.frozen]
    uses = {
        "a starting value or a frozen parameter": names_in([*scenario.initial.values(), *frozen]),
        "the values of an input": names_in(x for each in events.inputs.values() for x in each.formulas),
        "a change": {x for c in events.changes for x in (*c.values, *names_in(c.values.values()))},
    }
    parts = (system.rates, system.integrals, system.peaks, system.finals, *(rule.values for rule in system.rules))
    used = names_in(x for part in parts for x in part.values())
    for name in controls:
        for where in (where for where, names in uses.items() if {name, NOW + name} & names):
            raise SweepError(f"{scenario.source}: control: {name} is in {where}. Give that a parameter of its own.")
        if name not in used:
            raise SweepError(f"{scenario.source}: control: neither the equations nor the cost use {quote(name)}.")


def _with_inputs(draft: Draft, base: Scenario, courses: Mapping[str, Any]) -> Draft:
    """An input replaces a whole name, so its other entries keep their values."""
    entries = (entry for name in map(base_of, courses) for entry in base.scope.entries(name))
    inputs = {x: courses.get(x) or {"times": [0], "values": [base.parameters[x].value]} for x in entries}
    replaced = set(map(base_of, courses))
    kept = {
        key: {name: x for name, x in draft.table(key).items() if base_of(canonical(name)) not in replaced}
        for key in ("set", "parameters")
    }
    return draft.replacing(**kept).amended("inputs", inputs)


def _run(draft: Draft) -> tuple[Solver, dict[str, np.ndarray]]:
    with recorded_warnings(silent=True):
        solver = Solver(draft.checked(), is_looped=False)
        return solver, solver.solve(Points.of(np.empty((0, 1))), choose_plan(solver))[0]


def _value(expr: Expr, results: Mapping[str, np.ndarray]) -> float:
    return float(evaluated([expr], {name: results[name] for name in expr.names}, results["status"])[0, 0])


def _checked(text: str, condition: Expr, results: Mapping[str, np.ndarray], free: Sequence[str]) -> Requirement:
    is_met = _value(condition, results) == 1
    if comparisons(condition) != [condition]:
        return Requirement(text, is_met, None, None, None)
    value, limit = sorted(condition.args, key=lambda side: side.names <= set(free))
    return Requirement(text, is_met, None, _value(value, results), _value(limit, results))


def _diagnostics(found: OptimalControl) -> Iterator[str]:
    if found.gap > _FAR:
        yield (
            f"the policy is {found.gap:.2g} from the optimality conditions, which is far, so a better one may exist. "
            "Try another --seed, or a cost that rises with the square of each control."
        )
    elif not found.converged:
        yield (
            f"the cost had not settled on {len(found.times) - 1} intervals of time, so a slightly better policy may "
            "exist. Try a shorter time span, or fewer controls."
        )


def _comparison(without: Draft, with_them: Draft, swept: Scenario) -> Comparison:
    """Of the quantities that are held to a limit, and of the infected."""
    assert swept.time
    model = swept.model
    held = [name for kind, name in swept.outputs.summaries.values() if kind in ("peak", "lowest")]
    names = list(dict.fromkeys([*held, *(model.infected or model.visible)]))[:_DRAWN_QUANTITIES]
    outputs, time = {"trajectories": names, "summaries": []}, {"save_every": swept.time.end / _DRAWN_TIMES}
    runs = [_run(each.replacing(outputs=outputs).amended("time", time)) for each in (with_them, without)]
    (solver, first), (_, second) = runs
    return solver.saved, {quantity_label(swept, name): (first[name][0], second[name][0]) for name in names}
