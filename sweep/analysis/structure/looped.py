"""Which scenarios are analysed with sparse matrices, and how their rates depend on time."""

from scenarios import limits
from scenarios.language.expr import TIME, Expr, dependents, names_in, substitute, symbol, walk
from scenarios.language.names import NOW
from scenarios.language.operations import Trait, having
from scenarios.model.event_times import SINCE, with_event_times
from scenarios.scenario import Scenario
from sweep.analysis.structure.undelayed import undelayed

_MOST_DENSE = 400  # compartments. The analysis of an unrolled model writes out matrices of this size squared.
_MOST_OPERATIONS = 30_000  # in the equations of a larger one. With more, its dense analysis would take many minutes.
FOR_SMALLER_MODELS = (
    f"They are for models of at most {_MOST_DENSE} compartments, or {limits.UNROLLED['equations']:,} with no sparse "
    f"table and at most {_MOST_OPERATIONS:,} operations in their equations."
)


def sparse_form(scenario: Scenario, most_dense: int = _MOST_DENSE) -> Scenario | None:
    """The looped scenario to analyse, unless the unrolled one is small, or needs what only that has."""
    outputs = scenario.outputs
    if scenario.model.is_looped:
        return undelayed(scenario)
    if scenario.model.size <= most_dense or scenario.strains or outputs.equilibria or outputs.long_run:
        return None
    looped = scenario.looped and undelayed(scenario.looped)
    return looped if looped and not is_periodic(looped) else None


def is_too_coupled(scenario: Scenario) -> bool:
    """For the dense analysis, although it could be unrolled."""
    model = scenario.model
    return bool(model.groups) and model.size > _MOST_DENSE and len(walk(model.equations.values())) > _MOST_OPERATIONS


def is_periodic(scenario: Scenario) -> bool:
    """Whether anything in the rates could repeat for ever."""
    rates = substitute(scenario.model.equations, scenario.events.starting_values)
    waves = any(node.op in {"floor", *having(Trait.WAVE)} for node in dependents(rates.values(), [TIME.name]))
    return waves or bool(scenario.events.endless)


def time_note(scenario: Scenario) -> str:
    """Empty if nothing varies in time."""
    doses = " Doses are left out." if any(change.doses for change in scenario.changes) else ""
    return f"The rates change with time; R0 is that at t = 0.{doses}" if scenario.changes_with_time else ""


def drifts(scenario: Scenario) -> bool:
    """Whether the rates vary in time other than by switches."""
    return TIME.name in names_in(with_event_times(scenario.model.equations, scenario.initial).exprs.values())


def at_each_time(scenario: Scenario) -> tuple[dict[str, Expr], dict[str, Expr], list[str]]:
    """The rates and the new infections in terms of t, and the names in them of values that only the run knows."""
    model, events = scenario.model, scenario.events
    recorded = {name: symbol(NOW + name) for name in events.changed if events.needs_memory}
    changed = recorded or substitute(events.changed, {SINCE.name: TIME})
    now = events.with_derived(changed | events.inputs_at(TIME, TIME))
    return substitute(model.equations, now), substitute(model.new_infections, now), [x.name for x in recorded.values()]
