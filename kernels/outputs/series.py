"""Values at every stop."""

import math

from kernels.controllers.adaptive import WANTS_INTERPOLANT
from kernels.controllers.contract import Controller
from kernels.ir.statements import Place, Save, SaveUntil, Statement, assign
from kernels.ir.variables import NOW, SAVED_TIME, STEP, STOP, STOP_TIME
from kernels.methods.contract import ARRIVAL
from kernels.outputs.contract import Output
from scenarios.language.expr import number, symbol

_PER_STEP = symbol("@per step")


def series(controller: Controller) -> Output:
    return _Interpolated(controller) if controller.system.method.is_adaptive else _AtStops(controller)


def _rows(controller: Controller) -> list[Place]:
    return list(controller.system.series_places.values())


class _AtStops(Output):
    def __init__(self, controller: Controller) -> None:
        self.controller = controller

    def at_stop(self) -> list[Statement]:
        return [
            Save(
                self.controller.reported(self.controller.frozen(self.controller.system.series)), _rows(self.controller)
            )
        ]


class _Interpolated(Output):
    def __init__(self, controller: Controller) -> None:
        self.controller, self.exprs = controller, controller.frozen(controller.system.series)

    def start(self) -> list[Statement]:
        return [assign("", {STOP: 0, STOP_TIME: 0})]

    def examine(self) -> list[Statement]:
        return [assign("", {WANTS_INTERPOLANT: WANTS_INTERPOLANT + (STOP_TIME < ARRIVAL)})]

    def refine(self) -> list[Statement]:
        share = (SAVED_TIME - NOW) * _PER_STEP
        held = {name: self.controller.stepper.interpolated(name, share) for name in self.controller.system.places}
        values = self.controller.true_values(self.exprs, held, SAVED_TIME)
        return [
            assign("Save", {_PER_STEP: 1 / STEP}),
            SaveUntil(values, _rows(self.controller), ARRIVAL, self.controller.system.saves_often),
        ]

    def finish(self) -> list[Statement]:
        return [SaveUntil(self.controller.reported(self.exprs), _rows(self.controller), number(math.inf))]
