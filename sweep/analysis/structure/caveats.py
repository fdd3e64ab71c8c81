"""What R0 and equilibria mean where the rates vary in time, and what of the model they leave out."""

from scenarios.language.expr import walk
from scenarios.language.operations import JUMPS
from sweep.analysis.structure.dynamics import Dynamics
from sweep.analysis.structure.forcing import SAMPLES


def time_note(dynamics: Dynamics) -> str:
    """Empty if nothing varies in time."""
    forcing, events = dynamics.forcing, dynamics.scenario.events
    is_dosed = any(c not in events.endless and not c.doses.keys().isdisjoint(dynamics.rates) for c in events.changes)
    doses = " Doses that do not repeat for ever are left out." if is_dosed else ""
    if forcing.period is None:
        fixed_in_time = not (forcing.drifts or forcing.switches_later)
        return "" if fixed_in_time else f"The rates change with time; R0 and equilibria are those at t = 0.{doses}"
    periods = dynamics.at_probes([forcing.period])[0]
    if (periods == periods[0]).all():
        length = f"a period of {periods[0]:.10g}"
    else:
        length = "a period" if len(forcing.waves) == 1 else "periods"
    later = f" Both are for the parameters at t = 0.{doses}" if forcing.switches_later else ""
    jumps = " R0 can jump where the periods are in a simple ratio." if length == "periods" else ""
    if not forcing.doses:
        subject, equilibria = "rates", f"of the average rates{_sampling(dynamics)}"
    elif forcing.times.isdisjoint(name for rate in forcing.rates.values() for name in rate.names):
        subject, equilibria = "doses", "without doses"
    else:
        subject, equilibria = "rates and doses", f"of the average rates{_sampling(dynamics)} without doses"
    return f"The {subject} have {length}: R0 is the periodic one, and equilibria are those {equilibria}.{later}{jumps}"


def _sampling(dynamics: Dynamics) -> str:
    nodes, times = walk(dynamics.forcing.rates.values()), dynamics.forcing.times
    has_jumps = any(node.op in JUMPS and not times.isdisjoint(node.names) for node in nodes)
    return f" (as sampled at {SAMPLES} times)" if has_jumps else ""


def omissions(dynamics: Dynamics) -> list[str]:
    """A warning for each change that repeats for ever, and that no analysis can take into account."""
    return [
        f"{dynamics.scenario.source}: {key} repeats for ever, but R0 and equilibria are those without its repeats, "
        f"since {reason}. A run with long_run = true does include them."
        for key, reason in dynamics.forcing.left_out.items()
    ]
