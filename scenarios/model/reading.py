"""The checks that turn a file into a model."""

import contextlib
import graphlib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from scenarios import limits
from scenarios.errors import SweepError
from scenarios.language.expr import ZERO, Expr, names_in, put_in, substitute, symbol, walk
from scenarios.language.fields import Checker, Entries, Schema, Texts, plain
from scenarios.language.names import base_of, canonical, shortened
from scenarios.language.scope import Group
from scenarios.model.chains import Chain, Chains, is_hidden
from scenarios.model.changes import read_changes
from scenarios.model.delays import read_history
from scenarios.model.flows import Flow, infections_in, sum_flows, unroll_reactions, warn_of_guessed_infections
from scenarios.model.groups import read_groups
from scenarios.model.inputs import read_inputs
from scenarios.model.keys import is_sparse
from scenarios.model.looped import LoopedVocabulary
from scenarios.model.looped_flows import looped_flows
from scenarios.model.parameters import read_parameters
from scenarios.model.reactions import Reaction, read_reactions, require_known_sources, with_rates
from scenarios.model.strains import read_strains
from scenarios.model.vocabulary import Declaration, Vocabulary

_DERIVATIVE = re.compile(r"d\s*(.+?)\s*/\s*dt|(.+?)\s*['′]")


class Variable(Schema):
    """How a compartment or definition is worded in results."""

    label: str = ""
    unit: str = ""


class _ModelFile(Schema):
    title: str = ""
    description: str = ""
    time_unit: str = "day"
    unit: str = ""
    infected: Texts = []
    period: Any = None
    allow_negative: bool | Texts = False
    flows_are_events: bool = True
    groups: Entries = {}
    parameters: Entries = {}
    inputs: Entries = {}
    definitions: Entries = {}
    equations: Entries = {}
    flows: Entries = {}
    initial: Entries = {}
    history: Entries = {}
    new_infections: Entries = {}
    disease_free: Entries = {}
    strains: Entries = {}
    change: Any = ()
    variables: Entries = {}


def read_model(source: str, document: dict[str, Any], folder: Path, may_unroll: bool = True) -> dict[str, Any]:
    """The fields of a `Model`, which is unrolled unless it is too large for that."""
    check = Checker(source)
    file = check.table("", _ModelFile, document)
    _check_length(check, file)
    before, groups = check.count, read_groups(check, file.groups, folder)
    if check.count > before:  # every key that uses the group would be a problem too
        check.raise_any()
    if may_unroll and not (groups and _has_too_many_compartments(file, groups)):
        try:
            return _read(Vocabulary(check, groups, folder), file, document)
        except SweepError:
            if not (groups and check.is_too_large):
                raise
            check = Checker(source)
            check.table("", _ModelFile, document)
    return _read(LoopedVocabulary(check, groups, folder), file, document)


def looped_flows_by_event(source: str, document: dict[str, Any], known: Sequence[Chain]) -> list[Flow]:
    """Of a model that has been read before."""
    check = Checker(source)
    file = check.table("", _ModelFile, document)
    words = LoopedVocabulary(check, read_groups(check, file.groups, Path()), Path())
    flows = looped_flows(words, with_rates(words, _Reader(words, file).reactions), by_event=True)
    (chains := Chains(words)).found += known
    flows = list(map(chains.in_flow, flows))
    if len(chains.found) > len(known):
        check.add("flows", "for random runs of this model, give each delayed() a name in [definitions].")
    check.raise_any()
    return flows


def _has_too_many_compartments(file: _ModelFile, groups: Mapping[str, Group]) -> bool:
    """To unroll. This spares reading large tables twice, and leaves any problem to be found later."""
    words = Vocabulary(Checker(""), groups, Path())
    with contextlib.suppress(SweepError):
        _declare_states(
            words, read_reactions(words, file.flows), _without_derivative_signs(words.check, file.equations)
        )
    has_sparse_table = any(map(is_sparse, file.parameters.values()))
    most = limits.UNROLLED_IF_SPARSE if has_sparse_table else limits.UNROLLED["equations"]
    return sum(map(words.scope.size, words.shapes)) > most


def _without_derivative_signs(check: Checker, written: Entries) -> dict[str, Any]:
    equations = {}
    for text, value in written.items():
        match = _DERIVATIVE.fullmatch(str(text).strip())
        if (name := match[1] or match[2] if match else str(text)) in equations:
            check.add(f"equations.{text}", f"{name!r} is given twice. Remove one.")
        equations[name] = value
    return equations


def _declare_states(words: Vocabulary, reactions: Sequence[Reaction], equations: Entries) -> list[str]:
    keys = list(words.keys("equations", equations))
    keys += [(reaction.place, key) for reaction in reactions for key in reaction.compartments]
    return words.declare("equations", keys)


def _read(words: Vocabulary, file: _ModelFile, document: dict[str, Any]) -> dict[str, Any]:
    check, groups, reader = words.check, words.groups, _Reader(words, file)
    fields = reader.fields()
    if len(walk([*fields["equations"].values(), *fields["definitions"].values()])) > limits.OPERATIONS:
        check.refuse_size("equations", f"the model has more than {limits.OPERATIONS:,} operations. Make it smaller.")
    check.raise_any()
    if not file.new_infections:
        warn_of_guessed_infections(check.source, fields["flows"], set(fields["infected"]))
    normal = {key: fields[key] for key in ("title", "time_unit")}
    normal |= {
        key: shortened([x for x in fields[key] if not is_hidden(x)], reader.states)
        for key in ("infected", "allow_negative")
    }
    normal |= {"groups": {name: group.labels for name, group in groups.items()}} if groups else {}
    return fields | {"_document": plain(document | reader.written | normal)}


def _check_length(check: Checker, file: _ModelFile) -> None:
    tables = (file.equations, file.definitions, file.new_infections, file.flows)
    if (
        sum(len(entry) for table in tables for entry in table.values() if isinstance(entry, str))
        > 10 * limits.OPERATIONS
    ):
        check.add("equations", f"more than the limit of {10 * limits.OPERATIONS:,} characters. Make the model smaller.")
        check.raise_any()


class _Reader:
    """Declares every name first, since any table may use any of them. `written` gathers the document's tables."""

    def __init__(self, words: Vocabulary, file: _ModelFile) -> None:
        self.words, self.check, self.file = words, words.check, file
        self.written: dict[str, Any] = {}
        self.declarations: dict[str, tuple[Declaration, ...]] = {}
        self.has_bad_lines: dict[str, bool] = {}
        self.parameters, self.written["parameters"] = read_parameters(words, file.parameters)
        self.input_names = words.expanded_names("inputs", words.declare("inputs", words.keys("inputs", file.inputs)))
        defined = words.declare("definitions", words.keys("definitions", file.definitions))
        self.reactions = read_reactions(words, file.flows)
        self.equations = _without_derivative_signs(self.check, file.equations)
        states = words.expanded_names("equations", _declare_states(words, self.reactions, self.equations))
        self.states = dict.fromkeys(states, ZERO)
        words.find_sparse(self._declarations("definitions", file.definitions, defined))
        self.defined = words.expanded_names("definitions", defined)
        if not file.equations and not file.flows:
            self.check.add(
                "equations", 'a model needs at least one. Add [equations] with lines such as S = "-beta*S*I/N".'
            )

    def _declarations(self, table: str, raw: Entries, among: Collection[str], kind: str = "") -> list[Declaration]:
        before = self.check.count
        declarations, self.written[table] = self.words.declarations(table, raw, among, kind)
        self.declarations[table], self.has_bad_lines[table] = tuple(declarations), self.check.count > before
        return declarations

    def _complete(self, table: str, among: Collection[str], optional: Collection[str] = ()) -> dict[str, Expr]:
        """Still naming the definitions."""
        before, entries = self.check.count, self.words.by_name(self.declarations[table])
        found = {name: self.words.as_written(entry) for name, entry in entries.items()}
        if self.check.count == before and not self.has_bad_lines[table]:
            self.words.require_all(table, entries, (name for name in among if base_of(name) not in optional))
        return {name: found.get(name, ZERO) for name in among}

    def fields(self) -> dict[str, Any]:
        words, file, states = self.words, self.file, self.states
        chains = Chains(words)
        definitions = _write_out(self.check, chains.in_table(self._complete("definitions", self.defined)))
        words.definitions = definitions
        infected = words.compartments("infected", file.infected, states, "compartment")
        flowing = {key.name for reaction in self.reactions for key in reaction.compartments}
        self._declarations("equations", self.equations, states)
        equations = chains.in_table(self._complete("equations", states, flowing))
        reactions = with_rates(words, self.reactions)
        flows = (
            looped_flows(words, reactions)
            if isinstance(words, LoopedVocabulary)
            else unroll_reactions(words, reactions)
        )
        flows = list(map(chains.in_flow, flows))
        history, written_history = read_history(words, file.history, states, {})
        written_flows = {each.id: each.rate for each in reactions}
        initial, self.written["initial"] = words.constants("initial", file.initial, states)
        inputs, written_inputs = read_inputs(words, file.inputs, self.input_names, file.time_unit)
        changes, written_changes = read_changes(words, file.change, self.parameters, states, file.time_unit)
        optional = {
            "flows": written_flows,
            "inputs": written_inputs,
            "change": written_changes,
            "history": written_history,
        }
        self.written |= {key: table for key, table in optional.items() if table}
        if not self.check.count:
            filled = [*map(canonical, self.equations), *initial, *(name for change in changes for name in change.doses)]
            require_known_sources(words, reactions, self._in_use(flows, filled))
        new_infections = self._new_infections(infected) if file.new_infections else infections_in(flows, set(infected))
        new_infections = chains.in_table(new_infections)
        hidden = {name: rate for chain in chains.found for name, rate in chain.equations.items()}
        self.written.setdefault("new_infections", {})
        signed = list(states) if file.allow_negative is True else file.allow_negative or []
        return {
            "source": self.check.source,
            "title": file.title or Path(self.check.source).stem,
            "description": file.description,
            "time_unit": file.time_unit,
            "period": None if file.period is None else words.constant(words.single("period", file.period)),
            "infected": infected,
            "allow_negative": (*words.compartments("allow_negative", signed, states, "compartment"), *hidden),
            "groups": words.groups,
            "shapes": words.shapes,
            "listed": words.listed_places,
            "is_looped": words.is_looped,
            "parameters": self.parameters,
            "inputs": inputs,
            "changes": changes,
            "definitions": definitions,
            "declarations": self.declarations,
            "reactions": tuple(reactions),
            "flows": tuple(flows),
            "flows_are_events": file.flows_are_events,
            "own_equations": equations | hidden,
            "equations": substitute(sum_flows(flows, equations | hidden), definitions),
            "chains": tuple(chains.found),
            "history": history,
            "inflows": {},
            "lengths": {},
            "new_infections": substitute(new_infections, definitions),
            "initial": dict.fromkeys([*states, *hidden], ZERO) | initial,
            "disease_free": self._disease_free(infected),
            "strains": read_strains(words, file.strains, infected),
            "variables": self._variables(),
        }

    def _in_use(self, flows: Sequence[Flow], filled: Iterable[str]) -> set[str]:
        """The names that something fills, or that a flow's rate reads."""
        read = names_in(put_in((rate for flow in flows for *_, rate in flow.terms), self.words.definitions))
        return set(map(base_of, [*filled, *read, *(name for flow in flows for name in flow.targets)]))

    def _new_infections(self, infected: Collection[str]) -> dict[str, Expr]:
        lines = self._declarations("new_infections", self.file.new_infections, self.states, "compartment")
        found = {name: self.words.as_written(entry) for name, entry in self.words.by_name(lines).items()}
        for name in dict.fromkeys(base_of(name) for name in found if name not in infected):
            self.check.add(f"new_infections.{name}", f"{name} is not infected. Add it to infected = [...] at the top.")
        return found

    def _disease_free(self, infected: Collection[str]) -> dict[str, Expr]:
        """In a looped model, an entry that has no line is left as its own name."""
        unstated = {name: symbol(name) for name in self.states}
        stated, self.written["disease_free"] = self.words.constants("disease_free", self.file.disease_free, unstated)
        for name in infected:
            if put_in([stated.pop(name, ZERO)], {name: ZERO})[0] is not ZERO:
                self.check.add(f"disease_free.{name}", "an infected compartment is 0 without disease. Remove the line.")
        return stated

    def _variables(self) -> dict[str, Variable]:
        """An entry is worded as its whole name is."""
        known = [*self.states, *self.defined]
        whole = {base_of(str(text)): entry for text, entry in self.file.variables.items()}
        given = self.check.named("variables", whole, dict.fromkeys(map(base_of, known)), "compartment or definition")
        wordings = {
            name: self.check.table(f"variables.{name}", Variable, {"label": entry} if isinstance(entry, str) else entry)
            for name, entry in given.items()
        }
        variables = {}
        for name in known:
            wording = wordings.get(base_of(name), Variable())
            usual_unit = self.file.unit if name in self.states else ""
            variables[name] = Variable(label=wording.label, unit=wording.unit or usual_unit)
        return variables


def _write_out(check: Checker, definitions: dict[str, Expr]) -> dict[str, Expr]:
    """Each definition in terms of parameters, inputs, compartments and time alone."""
    needs = {name: sorted(each for each in expr.names if each in definitions) for name, expr in definitions.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        check.add(f"definitions.{cycle[0]}", f"defined in a circle: {' → '.join(reversed(cycle))}. Break the circle.")
        return dict.fromkeys(definitions, ZERO)
    done: dict[str, Expr] = {}
    for name in order:
        done |= substitute({name: definitions[name]}, {need: done[need] for need in needs[name]})
    return {name: done[name] for name in definitions}
