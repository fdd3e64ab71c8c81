"""A scenario's delays as a kernel takes them: numbered, each with its length and its values before t = 0."""

import dataclasses
from collections.abc import Mapping

from kernels.system import Delay
from scenarios.language.expr import TIME, Expr, apply, put_in, replace
from scenarios.model.changes import Change
from scenarios.model.delays import before_the_start, lags_in
from scenarios.model.event_times import with_event_times
from scenarios.scenario import Scenario

Parts = Mapping[str, Mapping[str, Expr]]


class NumberedDelays:
    """Writing in the interventions changes a quantity, so a number takes the place of its delay to know it by."""

    def __init__(self, scenario: Scenario, parts: Parts) -> None:
        events, exprs = scenario.events, [expr for part in parts.values() for expr in part.values()]
        self._lags = lags_in([*exprs, *(expr for change in events.changes for expr in change.exprs)])
        self._numbered: dict[Expr, Expr] = {}
        for place, lag in enumerate(self._lags):
            self._numbered[lag] = apply("lag", *replace(lag.args[:1], self._numbered), place, TIME)
        quantities = {str(place): lag.args[0] for place, lag in enumerate(self._numbered.values())}
        self.parts = {key: self._in(part) for key, part in parts.items()} | {"delays": quantities}
        changes = tuple(map(self._in_change, events.changes))
        self.events = dataclasses.replace(events, changes=changes) if self._lags else events
        pasts = (before_the_start(lag, scenario.history, scenario.model.definitions, events) for lag in self._lags)
        self.histories = with_event_times(dict(zip(quantities, pasts, strict=True)), ())

    def _in(self, exprs: Mapping[str, Expr]) -> Mapping[str, Expr]:
        return dict(zip(exprs, replace(exprs.values(), self._numbered), strict=True)) if self._lags else exprs

    def _in_change(self, change: Change) -> Change:
        when = change.when and replace([change.when], self._numbered)[0]
        return dataclasses.replace(change, when=when, values=self._in(change.values), doses=self._in(change.doses))

    def with_quantities(self, quantities: Mapping[str, Expr]) -> tuple[Delay, ...]:
        lengths = put_in((lag.args[1] for lag in self._lags), self.events.originals)
        return tuple(map(Delay, quantities.values(), lengths, self.histories.exprs.values()))
