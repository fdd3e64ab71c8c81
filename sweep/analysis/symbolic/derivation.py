"""Every formula of one model. Each is derived when it is first asked for, and checked before it is given."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from scenarios.errors import SweepError, first_few
from scenarios.language.algebra import jacobian, magnitudes
from scenarios.language.expr import ZERO, Expr, evaluator, names_in, number, put_in, replace, symbol, walk
from scenarios.model.chains import is_hidden, visible
from sweep.analysis.equilibria.disease_free import DiseaseFree
from sweep.analysis.equilibria.endemic import Endemic
from sweep.analysis.equilibria.splitting import Matrix, split
from sweep.analysis.reproduction.r0 import RegimeR0
from sweep.analysis.structure.dynamics import Dynamics, flat
from sweep.analysis.structure.rational import Deadline, NoFormulaError, TooLongError
from sweep.analysis.structure.undelayed import mean_delays, with_fixed_stays
from sweep.analysis.symbolic import endemic, r0
from sweep.analysis.symbolic.checks import Neighbourhood, require_agreement
from sweep.analysis.symbolic.elimination import Elimination
from sweep.analysis.symbolic.sums import Sums, size_of

TIME_LIMIT = 10.0  # seconds, for each part
MOST_COMPARTMENTS, _MOST_PARAMETERS = 64, 200
_LARGEST = 20_000  # names and numbers in one equation, with its definitions written out
_CHECKED, _REACH = 8, 1.5  # points, and the factor by which a parameter may differ from its value there
_SEARCHED = (64, 3), (256, 100)  # the same in the search for endemic states
_Part = TypeVar("_Part")


class Derivation:
    """Each public method gives a part, or raises `NoFormulaError` with the reason.

    `radius` is R0 at the model's own values, if it has one.
    """

    def __init__(self, dynamics: Dynamics, radius: float | None, seconds: float = TIME_LIMIT) -> None:
        self.dynamics, self.radius, self.deadline = dynamics, radius, Deadline(seconds)
        self._found: dict[str, Any] = {}
        self.remarks: list[str] = []

    def _once(self, key: str, derive: Callable[[], _Part]) -> _Part:
        if key not in self._found:
            try:
                self.deadline.restart()
                self._found[key] = derive()
            except NoFormulaError as error:
                self._found[key] = error
        if isinstance(found := self._found[key], NoFormulaError):
            raise found
        return found  # type: ignore[no-any-return]

    @contextlib.contextmanager
    def within(self, seconds: float) -> Iterator[None]:
        """A shorter time limit. What runs out of it may be tried again afterwards."""
        usual, self.deadline.seconds = self.deadline.seconds, min(seconds, self.deadline.seconds)
        try:
            yield
        finally:
            if self.deadline.seconds < usual:
                self._found = {key: x for key, x in self._found.items() if not isinstance(x, NoFormulaError)}
            self.deadline.seconds = usual

    @cached_property
    def _setting(self) -> tuple[Neighbourhood, Sums]:
        """A parameter that is 0 stays in the formulas, unless that changes the kind of the model, as births do."""
        dynamics = self.dynamics
        if dynamics.forcing.period is not None:
            raise NoFormulaError("the rates or doses are periodic")
        used = names_in(dynamics.all_rates.values()).intersection(dynamics.fixed)
        if len(dynamics.rates) > MOST_COMPARTMENTS or len(used) > _MOST_PARAMETERS:
            raise NoFormulaError(f"the limits are {MOST_COMPARTMENTS} compartments and {_MOST_PARAMETERS} parameters")
        around = Neighbourhood(dynamics, keeps_zeros=False)
        if (around.own == 0).any() and not self._holds_at_own_values(around):
            around = Neighbourhood(dynamics, keeps_zeros=True)
            self.remarks.append(f"The formulas are for {first_few([f'{x} = 0' for x in around.zeros], 8)}.")
        reference = dict(zip(around.names, around.centre[:, 0].tolist(), strict=True))
        return around, Sums(reference, list(dynamics.all_rates), self.deadline)

    def _holds_at_own_values(self, around: Neighbourhood) -> bool:
        if self.radius is None or around.regime.problem:
            return self.radius is None and around.regime.problem is not None
        try:
            there, here = around.regime.part(RegimeR0)(np.hstack([around.centre, around.own]))
        except SweepError:
            return False
        return bool(np.isfinite(there) and np.isclose(here, self.radius, rtol=1e-8, atol=0))

    @property
    def sums(self) -> Sums:
        return self._setting[1]

    @property
    def _around(self) -> Neighbourhood:
        return self._setting[0]

    @property
    def _general(self) -> Dynamics:
        return self._around.regime.dynamics

    def _plain(self, exprs: Iterable[Expr]) -> list[Expr]:
        """Without what the analyses have added for their own ends."""
        delays = {x: x.args[0] for x in self._general.delays.values() if x.op == "max"}
        found = put_in(
            replace(replace(exprs, delays), self._changes_at_start),
            {name: number(x) for name, x in self._around.constants.items()},
        )
        if any(node.op == "lookup" for node in walk(found)):
            raise NoFormulaError("the equations look values up in a table")
        if any(size_of(x) > _LARGEST for x in found):
            raise TooLongError
        return found

    @cached_property
    def _changes_at_start(self) -> dict[Expr, Expr]:
        """Each parameter that a change may set at t = 0, as it is at the model's own values."""
        own, found = self._around.named(self._around.own) | self._around.constants, dict[Expr, Expr]()
        for start in self._general.at_start({name: symbol(name) for name in self.dynamics.fixed}).values():
            taken = start
            while taken.op == "where" and taken.args[0].names <= own.keys():
                taken = taken.args[1 if evaluator([taken.args[0]])(own).all() else 2]
            found |= {} if taken is start else {start: taken}
        if found:
            self.remarks.append("The formulas hold while the same changes apply at t = 0 as at these values.")
        return found

    @property
    def _free(self) -> DiseaseFree:
        regime = self._around.regime
        if regime.problem or regime.disease_free is None:
            raise NoFormulaError("there is no disease-free equilibrium")
        return regime.disease_free

    @cached_property
    def _held(self) -> frozenset[str]:
        """The parameters that cannot move without losing the disease-free state."""
        try:
            return names_in(self.sums.opened(self.conditions()))
        except NoFormulaError:
            return frozenset()

    @cached_property
    def _points(self) -> np.ndarray:
        return self._around.points(_CHECKED, _REACH, self._held)

    def _at_the_points(self, exprs: Iterable[Expr]) -> np.ndarray:
        return self.sums.values(exprs, self._around.named(self._points))

    def _solved_state(self) -> dict[str, Expr]:
        free, sums, solved = self._free, self.sums, dict[str, Expr]()
        if free.numeric:
            point = self._around.points(1, 1.05, names_in(free.stated.values()))
            witness = {key: float(x[0]) for key, x in self._around.named(point).items()}
            witness |= zip(free.numeric, free.solve(point)[:, 0].tolist(), strict=True)
            solving = Elimination(sums, self._plain(free.equations), free.numeric, witness)
            while solving.substitute_linear() or solving.substitute_quadratic():
                pass
            if solving.unknowns:
                raise NoFormulaError(f"the disease-free value of {solving.unknowns[0]} has no closed form")
            solved = solving.solution({})
        return dict(zip(free.state, map(sums.tidy, put_in(self._plain(free.state.values()), solved)), strict=True))

    def conditions(self) -> list[Expr]:
        """What must be 0 for the stated state to be an equilibrium, as births less deaths may have to be."""

        def derive() -> list[Expr]:
            state, sums = self._once("state", self._solved_state), self.sums
            rates = put_in(self._plain(self._general.rates.values()), state)
            at = self._around.named(self._around.points(_CHECKED, _REACH, ()))
            values, sizes = np.split(sums.values([*rates, *magnitudes(sums.opened(rates))], at), 2)
            found = []
            for rate in (x for x, is_off in zip(rates, np.abs(values) > 1e-9 * sizes, strict=True) if is_off.any()):
                ring = sums.ring(opened := sums.opened([rate])[0])
                found += [ring.written(x) for x, power in ring.factored(opened)[1] if power > 0 and len(x) > 1]
            return list(dict.fromkeys(found))

        return self._once("conditions", derive)

    def disease_free(self) -> dict[str, Expr]:
        def derive() -> dict[str, Expr]:
            state, expected = self._once("state", self._solved_state), self._free(self._points)
            require_agreement(self._at_the_points(state.values()), expected, 1e-6 * np.abs(expected).max(axis=0))
            return state

        return self._once("disease_free", derive)

    def _without_disease(self, matrix: Matrix) -> Matrix:
        """The sums in each entry are named while the compartments still part them."""
        state, free, sums = self.disease_free(), self._free, self.sums
        empty = {name: x for name, x in state.items() if x is ZERO}
        entries = [sums.tidy(x) for x in put_in(self._plain(flat(matrix)), empty)]
        entries = [sums.tidy(x) for x in put_in(entries, state)]
        numerical = self._general.formulas([*flat(matrix), *magnitudes(flat(matrix))], list(free.state), 0)
        expected, sizes = np.split(numerical(self._points, free(self._points)), 2)
        require_agreement(self._at_the_points(entries), expected, 1e-6 * sizes)
        return _shaped(entries, matrix)

    def _matrices(self) -> tuple[Matrix, Matrix]:
        if self.radius is None:
            raise NoFormulaError("there is no R0")
        dynamics = self._general
        F, V = split(dynamics.infected, dynamics.rates, dynamics.new_infections)
        means = dynamics.at_start(mean_delays(dynamics.scenario.model))
        V = with_fixed_stays(V, dynamics.infected, means, self._free.at_probes)
        return self._without_disease(F), self._without_disease(V)

    def matrices(self) -> tuple[list[str], Matrix, Matrix]:
        """The infected compartments, F and V."""
        F, V = self._once("matrices", self._matrices)
        _require_visible(self._general.infected)
        return self._general.infected, F, V

    def next_generation(self) -> tuple[list[str], Matrix]:
        def derive() -> tuple[list[str], Matrix]:
            places, matrix = r0.next_generation(self.sums, *self._once("matrices", self._matrices))
            values = self._at_the_points(flat(matrix)).T.reshape(_CHECKED, len(places), len(places))
            found = np.abs(np.linalg.eigvals(np.nan_to_num(values))).max(axis=1, initial=0)
            require_agreement(found[None], self._radii[None])
            return [self._general.infected[place] for place in places], matrix

        return self._once("next_generation", derive)

    @cached_property
    def _radii(self) -> np.ndarray:
        return self._around.regime.part(RegimeR0)(self._points)

    def root(self) -> r0.Root:
        def derive() -> r0.Root:
            names, matrix = self.next_generation()
            found = r0.largest_root(self.sums, matrix, names, self._around.named(self._points))
            require_agreement(self._at_the_points([found.name, found.whole]), np.tile(self._radii, (2, 1)))
            own = self.sums.values([found.whole], self._around.named(self._around.own))
            require_agreement(own, np.array([[self.radius]]))
            return found

        return self._once("root", derive)

    def indices(self) -> dict[str, Expr]:
        def derive() -> dict[str, Expr]:
            matrix, sums = self.next_generation()[1], self.sums
            root = _unless_left_out(self.root)
            used, known = names_in(sums.opened(flat(matrix))), set(sums.definitions)
            found = {
                name: r0.index_of(sums, root, symbol(name), known)
                if root and root.direct is not None
                else r0.shared_index(sums, matrix, symbol(name), known)
                for name in self._around.names
                if name in used
            }
            indices = {name: x for name, x in found.items() if x is not None}
            if not indices:
                raise NoFormulaError("R0 is not one formula")
            expected = self._around.regime.part(RegimeR0).sensitivity(self._points, self._radii, list(indices))
            require_agreement(self._at_the_points(indices.values()), expected, 1e-3)
            if missing := [name for name in found if name not in indices]:
                self.remarks.append(
                    f"R0 is not one formula, so there is none for the index of {first_few(missing, 4)}."
                )
            return indices

        return self._once("indices", derive)

    @cached_property
    def totals(self) -> dict[str, Expr]:
        """The model's own names for sums of compartments, such as N."""
        definitions = self.dynamics.at_start(self.dynamics.scenario.model.definitions)
        return {name: x for name, x in definitions.items() if x.op == "add" and x.names <= self.dynamics.rates.keys()}

    def jacobian(self) -> tuple[list[str], Matrix]:
        """At any state."""

        def derive() -> tuple[list[str], Matrix]:
            dynamics, sums = self._general, self.sums
            _require_visible(dynamics.rates)
            matrix, known = jacobian(list(dynamics.rates.values()), list(dynamics.rates)), set(sums.definitions)
            totals = {x: sums.define(x, name) for name, x in self.totals.items()}
            entries = replace(self._plain(flat(matrix)), totals)
            entries = [r0.together(sums, _term_by_term(sums, x), {*known, *names_in(totals.values())}) for x in entries]
            states = dynamics.population(self._points) * np.random.default_rng(0).uniform(0.05, 0.3, (len(matrix), 1))
            at = self._around.named(self._points) | dict(zip(dynamics.rates, states, strict=True))
            exprs = [*flat(matrix), *magnitudes(flat(matrix))]
            expected, sizes = np.split(dynamics.formulas(exprs, list(dynamics.rates), 0)(self._points, states), 2)
            require_agreement(sums.values(entries, at), expected, 1e-6 * sizes)
            return list(dynamics.rates), _shaped(entries, matrix)

        return self._once("jacobian", derive)

    def jacobian_without_disease(self) -> Matrix:
        names, rates = self.jacobian()[0], self._general.rates
        return self._once("linearised", lambda: self._without_disease(jacobian(list(rates.values()), names)))

    def _endemic_states(self, numerical: Endemic) -> tuple[np.ndarray, np.ndarray]:
        """Some points with their states, all of the kind that has most compartments present."""
        for count, reach in _SEARCHED if not numerical.burns_out else ():
            points = self._around.points(count, reach, self._held)
            radii = np.full(count, np.nan) if self.radius is None else self._around.regime.part(RegimeR0)(points)
            chosen = np.argsort(np.abs(np.log(radii / 3 + 1e-300)))[: 2 * _CHECKED]
            states = numerical(points[:, chosen], radii[chosen]).state
            is_present = (states != 0) & np.isfinite(states).all(axis=0)
            kind = is_present[:, [is_present.sum(axis=0).argmax()]]
            if (is_alike := (is_present == kind).all(axis=0)).sum() >= _CHECKED // 2 and kind.any():
                return points[:, chosen[is_alike]], states[:, is_alike]
        raise NoFormulaError("no endemic equilibrium was found, at these values or others")

    def endemic(self) -> endemic.EndemicFormulas:
        def derive() -> endemic.EndemicFormulas:
            dynamics, root = self._general, _unless_left_out(self.root)
            if not dynamics.infected:
                raise NoFormulaError("no compartment is named as infected")
            numerical, infectious = self._around.regime.part(Endemic), _unless_left_out(self.next_generation)
            points, states = self._endemic_states(numerical)
            at = self._around.named(points) | dict(zip(numerical.states, states, strict=True))
            witness = {name: float(x[0]) for name, x in at.items()}
            absent = {name: ZERO for name in numerical.states if not witness[name]}
            candidates = dict.fromkeys([*(infectious[0] if infectious else ()), *dynamics.infected])
            equations = self._plain([*numerical.balance.equations, *endemic.linear_combinations(numerical)])
            self.deadline.restart()
            found = endemic.derive(
                self.sums,
                put_in(equations, absent),
                [name for name in numerical.states if name not in absent],
                [name for name in visible(candidates) if name not in absent],
                witness,
                root,
            )
            state = visible({name: (found.state | absent)[name] for name in dynamics.rates})
            require_agreement(self.sums.values(state.values(), at), np.array([at[name] for name in state]))
            whole = endemic.polynomial_in(found.variable, found.polynomial)
            residual, size = self.sums.values([whole, *magnitudes([whole])], at)
            require_agreement(residual[None], 0 * size[None], size)
            if gone := [name for name in visible(absent) if name in dynamics.infected]:
                self.remarks.append(f"The endemic formulas are of the state without {first_few(gone, 6)}.")
            return endemic.EndemicFormulas(found.variable, found.polynomial, state)

        return self._once("endemic", derive)


def _unless_left_out(part: Callable[[], _Part]) -> _Part | None:
    try:
        return part()
    except NoFormulaError:
        return None


def _require_visible(names: Iterable[str]) -> None:
    if any(map(is_hidden, names)):
        raise NoFormulaError("with a delay it is no matrix of the model's own compartments")


def _shaped(entries: Sequence[Expr], like: Matrix) -> Matrix:
    return [list(entries[first : first + len(like)]) for first in range(0, len(entries), len(like))]


def _term_by_term(sums: Sums, expr: Expr) -> Expr:
    """What is constant in it, and the rest, each as one fraction."""
    terms: Mapping[bool, list[Expr]] = {True: [], False: []}
    waiting = [(expr, 1)]
    while waiting:
        node, sign = waiting.pop()
        if node.op in ("add", "sub", "neg"):
            waiting += [(node.args[-1], sign if node.op == "add" else -sign), *((x, sign) for x in node.args[:-1])]
        else:
            terms[node.names <= sums.reference.keys()].append(sign * node)
    moving, constant = (sums.tidy(sum(terms[key], ZERO)) for key in (False, True))
    return moving - constant.args[0] if constant.op == "neg" else moving + constant
