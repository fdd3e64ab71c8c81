"""The checks of a scenario's delays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scenarios import limits
from scenarios.errors import Problems, first_few
from scenarios.language.arrays import evaluated
from scenarios.language.expr import Expr, names_in, put_in, walk
from scenarios.language.names import NOW
from scenarios.model import Model
from scenarios.model.events import Events
from scenarios.scenario.outputs import Outputs

WITH_STAGES = "Write the delay as delayed(X, mean, stages), with many stages for a sharp one."


def check_delays(problems: Problems, model: Model, events: Events, lags: list[Expr], values: Mapping[str, Any]) -> None:
    """`values` has every parameter at some probed points."""
    if any(node.op == "delayed" for node in walk(x for change in events.changes for x in change.exprs)):
        problems.add("change", "delayed() belongs in the model. Give it a name in [definitions], and use that here.")
    if len({lag.args[1] for lag in lags}) > limits.DELAYS or len(lags) > limits.DELAYED_VALUES:
        problems.add(
            "delays", f"the limits are {limits.DELAYS} lengths and {limits.DELAYED_VALUES} delayed values. Use fewer."
        )
    for delay in dict.fromkeys(lag.args[1] for lag in lags):
        key, [full] = _named(delay, "a delay"), put_in([delay], events.with_derived({}))
        own = names_in([delay, full])
        if moving := sorted(x for x in own if x in events.changed or x not in (*values, *events.derived)):
            names = first_few([name.removeprefix(NOW) for name in moving], 4)
            problems.add(key, f"a delay must be constant, and this one depends on {names}. {WITH_STAGES}")
        elif len(lengths := evaluated(full, values)) > 1:
            problems.add(key, f"in a model this large, a delay must be the same for all labels. {WITH_STAGES}")
        elif not (lengths >= 0).all():
            problems.add(key, f"a delay comes to {lengths.min():g}, and must be 0 or more. Write it as X(t - delay).")
    for chain in model.chains:
        [mean] = put_in(put_in([chain.mean], model.definitions), events.starting_values)
        if mean.names <= values.keys() and not (np.min(means := evaluated(mean, values)) > 0):
            problems.add(
                _named(chain.mean, "delayed"), f"the mean of delayed() comes to {means.min():g}, and must be above 0."
            )


def _named(expr: Expr, otherwise: str) -> str:
    return ", ".join(sorted(expr.names)[:4]) or otherwise


def check_outputs(problems: Problems, outputs: Outputs, is_random: bool) -> None:
    """Of a scenario that has a delay."""
    refused = {"outputs.gradients": outputs.gradients, "outputs.long_run": outputs.long_run, "random": is_random}
    for key in filter(refused.get, refused):
        problems.add(key, f"cannot be had with a constant delay, as in X(t - delay). {WITH_STAGES}")
