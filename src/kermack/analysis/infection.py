"""Tell from a model's structure, never from its names, what is infected and what is a new infection.

A contact is a flow that needs two compartments at once: the one it drains, and a partner. If
emptying the partner, and all that refills it, also empties the flow's target, then that set of
compartments is a strain: once gone it cannot come back.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kermack.model.evaluation import operate
from kermack.model.expression import Definitions, Expression, dependents, needed, total
from kermack.model.flows import Flow
from kermack.model.model import Model
from kermack.model.recovery import all_flows

NO_INFECTION = 'no infection was recognised, so there is no R0; add `infected = ["I"]` or the like to [model]'


@dataclass(frozen=True)
class Infection:
    """`new_infections` has one rate per infected compartment. `infected` is empty if none was found.

    `waiting` holds people between their infection and a delayed flow. `optional` lists the flows that
    one may count as new infections or not, and get the same threshold. `hosts` are the infected but for
    those that are only shed into, such as a reservoir of bacteria.
    """

    flows: tuple[Flow, ...]
    infected: tuple[str, ...]
    strains: tuple[frozenset[str], ...]
    susceptible: frozenset[str]
    new_infections: tuple[Expression, ...]
    waiting: frozenset[str]
    optional: tuple[Flow, ...]
    hosts: tuple[str, ...]


class _Contact(NamedTuple):
    drained: str
    partners: list[str]


def find_infection(model: Model) -> Infection:
    parsed, flows = model._parsed, all_flows(model)
    probe = (
        _GroupProbe(model, flows)
        if parsed.strata
        else _Probe(model.compartments, parsed.values.definitions, _zeros(model), flows)
    )
    strains = probe.strains()
    if parsed.infected:
        infected = parsed.infected
        strains = [strain for strain in strains if strain < set(infected)] + [frozenset(infected)]
    else:
        if parsed.new_infections:
            strains.append(probe.refilling(parsed.new_infections, barred=probe.drained_by_contacts()))
        infected = tuple(name for name in parsed.compartments if any(name in strain for strain in strains))

    inside = set(infected)
    entering = [flow for flow in flows if flow.target in inside and flow.source not in inside]
    new = [flow for flow in entering if flow.source or probe.contacts.get(flow)] or entering
    drained = (contact.drained if (contact := probe.contacts.get(flow)) else flow.source for flow in new)
    susceptible = frozenset(name for name in drained if name and name not in infected)
    waiting = frozenset(
        flow.source
        for flow in new
        if flow.source and flow in probe.contacts and flow.source not in susceptible
    )
    susceptible |= {flow.source for flow in probe.contacts if flow.source and flow.target in waiting}
    # An infected birth shares its birth rate with the inflow of the susceptible.
    births = {
        n for flow in flows if not flow.source and flow.target in susceptible for n in flow.rate.names()
    }
    births -= {*parsed.compartments, *dependents(parsed.compartments, parsed.values.definitions)}
    new += [flow for flow in entering if flow not in new and not births.isdisjoint(flow.rate.names())]
    if parsed.new_infections:
        rates = tuple(parsed.new_infections.get(name, total([])) for name in infected)
    else:
        rates = tuple(total(flow.rate for flow in new if flow.target == name) for name in infected)
    reached = {flow.target for flow in flows if flow.source in inside or flow in new}
    hosts = tuple(name for name in infected if name in reached) or infected
    return Infection(
        flows, infected, tuple(dict.fromkeys(strains)), susceptible, rates, waiting, tuple(entering), hosts
    )


class _Probe:
    """Asks which flows stop when some compartments are empty, whatever the others hold."""

    def __init__(
        self,
        initial: Mapping[str, float],
        definitions: Definitions,
        zero_constants: Sequence[str],
        flows: Iterable[Flow],
    ) -> None:
        self.initial, self.definitions, self.zero_constants = initial, definitions, zero_constants
        self.gains = [flow for flow in flows if flow.target]
        self.used = {flow: needed([flow.rate], self.definitions) for flow in self.gains}
        self.contacts = {flow: contact for flow in self.gains if (contact := self.contact(flow))}

    def mentioned(self, flow: Flow) -> list[str]:
        names = {name for part in (flow.rate, *dict(self.used[flow]).values()) for name in part.names()}
        return [name for name in self.initial if name in names]

    def stops(self, flow: Flow, empty: Iterable[str]) -> bool:
        known: dict[str, float | None] = dict.fromkeys(empty, 0.0)
        for name, expression in self.used[flow]:
            known[name] = _known_value(expression, known)
        return _known_value(flow.rate, known) == 0

    def runs_on(self, flow: Flow, *present: str) -> bool:
        return not self.stops(flow, (name for name in self.initial if name not in present))

    def contact(self, flow: Flow) -> _Contact | None:
        mentioned = self.mentioned(flow)
        # Where no compartment is seen to lose the flow, the fullest of a pair is taken as drained.
        others = sorted(
            (name for name in mentioned if name != flow.target), key=lambda name: -self.initial[name]
        )
        # A delayed flow, such as those who were infected a lag ago, is a contact between others too.
        for drained in [flow.source] if flow.source in mentioned else others:
            if not self.runs_on(flow, drained):
                partners = [
                    n for n in mentioned if self.runs_on(flow, drained, n) and not self.runs_on(flow, n)
                ]
                if partners:
                    return _Contact(drained, partners)
        return None

    def drained_by_contacts(self) -> set[str]:
        return {contact.drained for contact in self.contacts.values()}

    def refilling(self, seeds: Iterable[str], barred: Collection[str]) -> frozenset[str]:
        """The seeds and every compartment that can refill them."""
        found, size = set(seeds), 0
        while size < len(found):
            size = len(found)
            for flow in self.gains:
                if flow.target not in found or self.stops(flow, [*found, *self.zero_constants]):
                    continue
                if flow in self.contacts:
                    found.update(name for name in self.contacts[flow].partners if name not in barred)
                elif not self.runs_on(flow):
                    found.update(n for n in self.mentioned(flow) if n not in barred and self.runs_on(flow, n))
        return frozenset(found)

    def strains(self) -> list[frozenset[str]]:
        # Contacts that only gain, such as predation, count only in a model that has no other kind.
        for transfers in (True, False):
            seeds: dict[tuple[str, str], set[str | None]] = {}
            for flow, (drained, partners) in self.contacts.items():
                for partner in partners if bool(flow.source) == transfers else []:
                    seeds.setdefault((partner, drained), set()).add(flow.target)
            feeding = [
                (strain, drained)
                for (partner, drained), targets in seeds.items()
                if targets & (strain := self.refilling([partner], [drained]))
            ]
            if feeding:
                return self._without_responses(feeding, transfers)
        # With the susceptibles eliminated, as in `I' = beta*(1 - I)*I - gamma*I`, a strain feeds itself.
        return [
            strain
            for flow in self.gains
            if not flow.source and flow.target and not self.runs_on(flow)
            if self.stops(flow, strain := self.refilling([flow.target], ()))
            if all(self.stops(gain, strain) for gain in self.gains if gain.target in strain)
            if any(flow.target in self.mentioned(gain) for gain in self.gains if gain.target in strain)
        ]

    def _without_responses(
        self, feeding: Sequence[tuple[frozenset[str], str]], transfers: bool
    ) -> list[frozenset[str]]:
        """Each strain comes with what it feeds on. Immune cells feed on the infected, and are no strain.

        Unlike a superinfection, they take no one over, or also arise without a contact.
        """
        inside = {name for strain, _ in feeding for name in strain}
        first = {name for strain, food in feeding if food not in inside for name in strain}

        def is_supplied(strain: frozenset[str]) -> bool:
            return any(flow.target in strain and self.runs_on(flow) for flow in self.gains)

        return [
            strain
            for strain, food in feeding
            if food not in first or strain & first or (transfers and not is_supplied(strain))
        ]


class _GroupProbe:
    """Asks the same of a model with strata, with its groups merged, and answers for all groups."""

    def __init__(self, model: Model, flows: Iterable[Flow]) -> None:
        assert model._parsed.strata
        self.strata, zeros, initial = model._parsed.strata, set(_zeros(model)), dict[str, float]()
        self.bases = self.strata.bases()
        for name, value in model.compartments.items():
            initial[self.bases.get(name, name)] = initial.get(self.bases.get(name, name), 0) + value
        merged = {flow: one for flow in flows if (one := self.strata.merged_flow(flow)).source != one.target}
        zeros |= {name for name, members in self.strata.members.items() if zeros.issuperset(members)}
        definitions = self.strata.merged_definitions(model._parsed.values.definitions, initial)
        self.probe = _Probe(initial, definitions, list(zeros), dict.fromkeys(merged.values()))
        self.contacts = {
            flow: _Contact(self._beside(flow, contact.drained), self.strata.spread(contact.partners))
            for flow, one in merged.items()
            if (contact := self.probe.contacts.get(one))
        }

    def _beside(self, flow: Flow, name: str) -> str:
        """The compartment of this name in the flow's own group."""
        end = next((end for end in (flow.source, flow.target) if end in self.bases), None)
        members = self.strata.members
        return members[name][members[self.bases[end]].index(end)] if end and name in members else name

    def drained_by_contacts(self) -> set[str]:
        return self.probe.drained_by_contacts()

    def refilling(self, seeds: Iterable[str], barred: Collection[str]) -> frozenset[str]:
        return frozenset(
            self.strata.spread(self.probe.refilling({self.bases.get(name, name) for name in seeds}, barred))
        )

    def strains(self) -> list[frozenset[str]]:
        return [frozenset(self.strata.spread(strain)) for strain in self.probe.strains()]


def _zeros(model: Model) -> list[str]:
    return [name for name, value in model._parsed.values.nominal().items() if value == 0]


def _known_value(expression: Expression, known: dict[str, float | None]) -> float | None:
    """The value if the known names settle it, else `None`."""
    op = expression.op
    if op in ("number", "name"):
        return expression.value if op == "number" else known.get(expression.name)
    values = [_known_value(argument, known) for argument in expression.args]
    if op in ("mul", "min") and 0 in values:
        return 0.0
    if op in ("div", "pow", "delay") and values[0] == 0:
        return 0.0
    if op == "piecewise" and all(value == 0 for value in values[::2]):
        return 0.0
    return None if None in values else float(operate(op, values))
