"""Expand a short model over its groups, into the tables of an ordinary one."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import count
from typing import Any

import numpy as np

from kermack.errors import ModelError, quoted, within
from kermack.model.allowance import Allowance
from kermack.model.entries import read_list, read_number, read_table
from kermack.model.events import MAX_EVENTS
from kermack.model.expression import Expression, apply, number, product, symbol, total, weighted_total
from kermack.model.flows import ARROW, MAX_FLOWS, MAX_SYMBOLS
from kermack.model.parsed import declared_names
from kermack.model.parser import normalized, parse
from kermack.model.quantities import changed
from kermack.model.strata import Strata, not_one_value, read_strata, suffix_of
from kermack.model.timespan import as_moment

MAX_NAMES, MAX_TERMS = 20_000, 600_000
NEXT = "next"
_DECLARING = ("compartments", "parameters", "definitions")
_FORMULA_KEYS = ("value", "mean", "values", "breaks", "rate", "per_capita", "model")


def expanded(tables: Mapping[str, Any]) -> tuple[dict[str, Any], Strata]:
    """Their formulas are trees, not text."""
    declared_names(tables)
    with within("strata"):
        strata = read_strata(tables["strata"], tables["compartments"])
    return _Expansion(tables, strata).flat, strata


def _singled_out(tables: Mapping[str, Any], possible: Mapping[str, str]) -> list[str]:
    """Parameters of which one group has its own value, under a name that no formula uses."""
    parameters = tables.get("parameters", {})
    own = [name for name in parameters if possible.get(name) in parameters]
    used = set(_words(tables)) if own else set()
    return [possible[name] for name in own if name not in used]


def _words(entry: object) -> Iterator[str]:
    if isinstance(entry, str):
        yield from re.findall(r"\w+", normalized(entry))
    elif isinstance(entry, Mapping):
        yield from _words([item for key, item in entry.items() if key not in ("description", "claims")])
    elif isinstance(entry, list):
        for item in entry:
            yield from _words(item)


class _Expansion:
    """A `group` is its number, or `None` for a formula that stands for the whole population."""

    def __init__(self, tables: Mapping[str, Any], strata: Strata) -> None:
        self.strata, self.groups = strata, range(len(strata.groups))
        self.symbols = Allowance(
            MAX_SYMBOLS,
            "written out for each group, the model has over {} symbols; shorten it, or merge groups",
        )
        self.helper_names = Allowance(
            MAX_NAMES, "the uses of `sum` and `mix` would make over {} names; combine them, or merge groups"
        )
        self.flows = Allowance(MAX_FLOWS, "the groups would make over {} flows; merge some of them")
        self.routes: dict[str, list[tuple[int, int, float]]] = {}
        self.suffixes = list(map(suffix_of, strata.groups))
        self.trees: dict[str, Expression] = {}
        self.mixtures: set[Expression] = set()
        self.helpers: dict[Expression, str] = {}
        self.added: dict[str, Expression] = {}
        given = {table: tables.get(table, {}) for table in _DECLARING}
        if len(self.groups) * sum(map(len, given.values())) > MAX_NAMES:
            raise ModelError(
                f"the groups would make over {MAX_NAMES:,} names; merge some of them", ("strata",)
            )
        possible = {
            f"{name}_{suffix}": name
            for entries in given.values()
            for name in entries
            for suffix in self.suffixes
        }
        self.names = {*possible, *(name for entries in given.values() for name in entries)}
        self.compartments = dict.fromkeys(name for name in given["compartments"] if name not in possible)
        self._find_members(given, possible, _singled_out(tables, possible))
        self.bases = strata.bases()
        taken = {found[1] for name in self.names if (found := re.match(r"(?:sum|mix|term)(\d+)", name))}
        self.serials = (serial for serial in map(str, count(1)) if serial not in taken)
        self.flat = flat = dict(tables) | {
            table: self._declared(table, entries) for table, entries in given.items()
        }
        for table in ("equations", "new_infections", "history", "denominators"):
            with within(table):
                flat[table] = self._by_name(tables.get(table, {}), self._entry)
        for table, expand in (
            ("noise", self._noise),
            ("flows", self._flows),
            ("events", self._events),
            ("data", self._data),
        ):
            if table in tables:
                with within(table):
                    flat[table] = expand(tables[table])
        if isinstance(infected := tables["model"].get("infected"), list):
            flat["model"] = tables["model"] | {"infected": strata.spread(map(str, infected))}
        if isinstance(derivative := tables.get("derivative"), dict) and isinstance(
            derivative.get("order"), dict
        ):
            flat["derivative"] = derivative | {
                "order": self._by_name(derivative["order"], lambda order, _: order)
            }
        totals = {
            name: total(map(symbol, strata.members[name]))
            for name in self.compartments
            if name in strata.members
        }
        flat["definitions"] = totals | flat["definitions"] | self.added

    def _tree(self, text: str) -> Expression:
        if text not in self.trees:
            tree = self.trees[text] = parse(text, self.names, matrices=self.strata.matrices)
            self.mixtures.update(node for node in tree.walk() if node.op == "mix")
            if len(self.mixtures) * len(self.groups) ** 2 > MAX_TERMS:
                raise ModelError(
                    f"the uses of `mix` have over {MAX_TERMS:,} terms in all; add up the matrices, or merge "
                    "groups"
                )
        return self.trees[text]

    def _sources(self, entry: Any, is_value: bool = False) -> Iterator[str | None]:
        """The names through which an entry may differ between groups; `None` if it does so by itself.

        A list does, where it stands for one value.
        """
        if isinstance(entry, str) and not as_moment(entry):
            entry = self._tree(entry)
        if isinstance(entry, Mapping):
            for key in filter(entry.__contains__, _FORMULA_KEYS):
                yield from self._sources(entry[key], key not in ("values", "breaks"))
        elif isinstance(entry, list) and not is_value:
            for item in entry:
                yield from self._sources(item, is_value=True)
        elif isinstance(entry, list) or (isinstance(entry, Expression) and entry.op == "mix"):
            yield None
        elif isinstance(entry, Expression) and entry.op != "sum":
            yield entry.name
            for argument in entry.args:
                yield from self._sources(argument)

    def _add_members(self, name: str) -> None:
        self.strata.members[name] = tuple(f"{name}_{suffix}" for suffix in self.suffixes)

    def _find_members(
        self, given: Mapping[str, Mapping[str, Any]], possible: Mapping[str, str], singled: list[str]
    ) -> None:
        members, users = self.strata.members, defaultdict(list)
        for table in _DECLARING[1:]:
            for name, entry in given[table].items():
                with within(table, name):
                    for source in set(self._sources(entry, is_value=True)):
                        users[source].append(name)
        varying = (
            [name for name in self.compartments if name not in self.strata.shared] + users[None] + singled
        )
        for name in varying:
            if name not in members:
                self._add_members(name)
                varying += users[name]
        for member, uses in Counter(self.strata.spread(members)).most_common(1):
            if uses > 1:
                raise ModelError(
                    f"{quoted(member)} would stand for two things; rename a group", ("strata", "groups")
                )
        for table, entries in given.items():
            for name in entries:
                if possible.get(name) in members and (
                    possible[name] not in entries or table == "definitions" or name in members
                ):
                    raise ModelError(
                        f"{quoted(name)} is the name of {quoted(possible[name])} in one group; rename it",
                        (table, name),
                    )
        self.compartments |= dict.fromkeys(
            name for name in given["compartments"] if name in possible and possible[name] not in members
        )

    def _declared(self, table: str, entries: Mapping[str, Any]) -> dict[str, Any]:
        """An entry under a member's own name changes that member."""
        with within(table):
            flat = self._by_name(
                {name: entry for name, entry in entries.items() if name not in self.bases}, self._entry
            )
            for name in filter(self.bases.__contains__, entries):
                with within(name):
                    flat[name] = changed(flat[name], self._entry(entries[name], None))
        return flat

    def _by_name(self, entries: object, convert: Callable[[Any, int | None], Any]) -> dict[str, Any]:
        flat: dict[str, Any] = {}
        for name, entry in read_table(entries).items():
            with within(name):
                members = self.strata.members.get(name)
                flat |= (
                    {one: convert(entry, group) for group, one in enumerate(members)}
                    if members
                    else {name: convert(entry, None)}
                )
        return flat

    def _entry(self, entry: Any, group: int | None) -> Any:
        """One value, as it is in a group."""
        self.symbols.spend(len(entry) if isinstance(entry, Mapping) else 1)
        if isinstance(entry, Mapping):
            if "file" in entry and "model" not in entry:
                raise ModelError("only a model file can take values from a file; in Python, give a list")
            return {
                key: [self._entry(one, group) for one in read_list(item)]
                if key in ("values", "breaks")
                else self._entry(item, group)
                if key in _FORMULA_KEYS
                else item
                for key, item in entry.items()
            }
        if isinstance(entry, list):
            if group is None or len(entry) != len(self.groups):
                wanted = (
                    "one value, since it belongs to no group"
                    if group is None
                    else f"one for each of the {len(self.groups)} groups"
                )
                raise ModelError(f"the list has {len(entry)} values; give {wanted}")
            if isinstance(entry[group], list):
                raise ModelError("the list holds another list; give one value for each group")
            return self._entry(entry[group], group)
        if isinstance(entry, str) and not as_moment(entry):
            entry = self._tree(entry)
        if not isinstance(entry, Expression):
            return entry
        if group == 0:
            self.symbols.foresee(entry.size() * len(self.groups))
        return self._formula(entry, group)

    def _formula(self, node: Expression, group: int | None) -> Expression:
        self.symbols.spend()
        members = self.strata.members
        if node.op == "name" and node.name in members and group is not None:
            return symbol(members[node.name][group])
        if group is None and (
            node.op == "mix" or (node.name in members and node.name not in self.compartments)
        ):
            raise not_one_value(node)
        if node.op in ("sum", "mix"):
            return self._formula(symbol(self._helper(node)), group)
        return (
            Expression(node.op, tuple(self._formula(arg, group) for arg in node.args)) if node.args else node
        )

    def _helper(self, node: Expression) -> str:
        """The name of a definition that holds a sum, a mixture, or a term of these."""
        if node.op == "name" and node.name in self.strata.members:
            return node.name
        if (
            node.op == "sum"
            and node.args[0].name in self.compartments
            and node.args[0].name in self.strata.members
        ):
            return node.args[0].name
        if node not in self.helpers:
            if node.op in ("sum", "mix"):
                terms = [symbol(one) for one in self._terms(node.args[-1])]
                self.symbols.spend(len(terms))
                formulas = [total(terms)] if node.op == "sum" else list(self._rows(node.args[0].name, terms))
            else:
                formulas = [self._formula(node, group) for group in self.groups]
            stem = node.op if node.op in ("sum", "mix") else "term"
            name = self.helpers[node] = f"{stem}{next(self.serials)}"
            self.names.add(name)
            if node.op != "sum":
                self._add_members(name)
            members = self.strata.spread([name])
            self.helper_names.spend(len(members))
            self.added |= zip(members, formulas, strict=True)
            self.strata.helpers.update(dict.fromkeys(members, node))
        return self.helpers[node]

    def _terms(self, node: Expression) -> list[str]:
        name = self._helper(apply("mul", number(1), node) if node.op == "sum" else node)
        return list(self.strata.members[name])

    def _rows(self, name: str, terms: list[Expression]) -> Iterator[Expression]:
        self.strata.mixing.add(name)
        for row in self.strata.matrices[name].tolist():
            yield weighted_total(zip(row, terms, strict=True))

    def _noise(self, entries: object) -> dict[str, Any]:
        """A named process is shared within a group, not between groups."""

        def term(entry: Any, group: int | None) -> Any:
            if not isinstance(entry, Mapping):
                return self._entry(entry, group)
            return {
                key if group is None else f"{key}_{self.suffixes[group]}": self._entry(size, group)
                for key, size in entry.items()
            }

        table = read_table(entries)
        rule = {key: table.pop(key) for key in ("at_zero",) if key in table and key not in self.names}
        return self._by_name(table, term) | rule

    def _events(self, entries: object) -> Any:
        def expand(event: dict[str, Any]) -> dict[str, Any]:
            with within("set"):
                for name, formula in read_table(event.get("set", {})).items():
                    if name not in self.strata.members and name in self.names and isinstance(formula, list):
                        raise ModelError(
                            f"{quoted(name)} has one value; give it a list in [parameters] too", (name,)
                        )
                event = event | {"set": self._by_name(event.get("set", {}), self._entry)}
            with within("when"):
                return event | ({"when": self._entry(event["when"], None)} if "when" in event else {})

        if not isinstance(entries, list) or len(entries) > MAX_EVENTS:
            return entries  # Left for `read_events` to refuse.
        flat = []
        for position, event in enumerate(entries, 1):
            with within(str(position)):
                flat.append(expand(read_table(event)))
        return flat

    def _data(self, entries: object) -> dict[str, Any]:
        table, series = read_table(entries), {}
        with within("series"):
            for column, entry in read_table(table.get("series", {})).items():
                with within(column):
                    series[column] = self._entry(entry, None)
        return table | {"series": series}

    def _flows(self, entries: object) -> dict[str, list[Any]]:
        flat: dict[str, list[Any]] = {}
        for key, rates in read_table(entries).items():
            with within(key):
                for rate in rates if isinstance(rates, list) else [rates]:
                    for ends, entry in self._copies(key, rate):
                        flat.setdefault(ends, []).append(entry)
                        self.flows.spend()
        return flat

    def _copies(self, key: str, rate: Any) -> Iterator[tuple[str, Any]]:
        """One in each group if an end is split; else one, in the group of its source if that has one."""
        members, ends = self.strata.members, [end.strip() for end in ARROW.split(key)]
        self.symbols.spend(len(key))
        if len(ends) != 2:
            yield key, rate
        elif ends[1] not in self.names and (ends[1] == NEXT or ends[1] in self.strata.matrices):
            yield from self._moves(ends[0], ends[1], rate)
        elif ends[0] == "*":
            for name in self.compartments:
                yield from self._copies(f"{name} -> {ends[1]}", rate) if name != ends[1] else ()
        elif members.keys().isdisjoint(words := re.findall(r"\w+", key)):
            base = self.bases.get(ends[0])
            yield key, self._entry(rate, members[base].index(ends[0]) if base else None)
        else:
            base = self.bases.get(ends[0])
            groups = [members[base].index(ends[0])] if base else self.groups
            for group in groups:
                self.symbols.spend(len(words))
                named = {name: members[name][group] for name in words if name in members}
                yield (
                    "".join(str(named.get(part, part)) for part in re.split(r"(\w+)", key)),
                    self._entry(rate, group),
                )

    def _moves(self, source: str, route: str, rate: Any) -> Iterator[tuple[str, Any]]:
        """Within one compartment: to the next group, or from each row of a matrix to its columns."""
        split = [name for name in self.compartments if name in self.strata.members]
        if source not in (*split, "*"):
            raise ModelError(
                f'people move to other groups from a compartment that is split, or from all: "* -> {route}"'
            )
        if route not in self.routes:
            weights = self.strata.matrices.get(route, np.eye(len(self.groups), k=1))
            pairs = np.argwhere(weights).tolist()
            self.routes[route] = [(i, j, float(weights[i, j])) for i, j in pairs if i != j]
        self.flows.foresee(len(self.routes[route]))
        self.symbols.spend(len(split))
        table = rate if isinstance(rate, Mapping) else {"rate": rate}
        for name in split if source == "*" else [source]:
            members = self.strata.members[name]
            for start, end, weight in self.routes[route]:
                scaled = {
                    key: product(
                        [
                            number(weight),
                            value if isinstance(value, Expression) else number(read_number(value)),
                        ]
                    )
                    if key in ("rate", "per_capita")
                    else value
                    for key, value in self._entry(table, start).items()
                }
                yield f"{members[start]} -> {members[end]}", scaled
