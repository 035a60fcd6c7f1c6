"""The `[flows]` table."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from kermack.errors import ModelError, quoted, suggestion, within
from kermack.model.entries import read_expression, read_table, read_text
from kermack.model.expression import Expression, product, symbol


@dataclass(frozen=True)
class Flow:
    """A total rate from `source` to `target`; an end that is `None` lies outside the model.

    `key` is its line in the file, if it has one.
    """

    source: str | None
    target: str | None
    rate: Expression
    key: str = field(default="", compare=False)


def connected(names: Sequence[str], links: Sequence[tuple[str, str]]) -> list[list[str]]:
    """The populations: groups of compartments that links join."""
    group = {name: index for index, name in enumerate(names)}
    for start, end in links:
        kept, merged = sorted((group[start], group[end]))
        group = {name: kept if index == merged else index for name, index in group.items()}
    return [[name for name in names if group[name] == index] for index in sorted(set(group.values()))]


def read_flows(entry: object, compartments: Sequence[str], names: Collection[str]) -> tuple[Flow, ...]:
    flows = []
    for key, rates in read_table(entry).items():
        with within(key):
            sources, target = _read_ends(key, compartments)
            for item in rates if isinstance(rates, list | tuple) else [rates]:
                rate, per_capita = _read_rate(item, names)
                for source in sources:
                    if per_capita and source is None:
                        raise ModelError("`per_capita` needs a source compartment; give the total rate")
                    total = product([rate, symbol(source)]) if per_capita and source else rate
                    flows.append(Flow(source, target, total, key))
    return tuple(flows)


def _read_ends(key: str, compartments: Sequence[str]) -> tuple[list[str | None], str | None]:
    ends = [end.strip() for end in re.split(r"[-−–]+>|→|⟶", key)]
    if len(ends) != 2 or not any(ends):
        raise ModelError(
            f'{quoted(key)} is not a flow; write "S -> I", "-> S" for an inflow or "I ->" for an outflow'
        )
    source, target = ends
    for end in ([] if source == "*" else [source]) + [target]:
        if end and end not in compartments:
            remedy = suggestion(end, compartments, "declare it in [compartments]")
            raise ModelError(f"unknown compartment {quoted(end)}; {remedy}")
    if source == target:
        raise ModelError(
            f'a flow from {quoted(source)} to itself changes nothing; for births write "-> {source}"'
        )
    if source == "*":
        return [name for name in compartments if name != target], target or None
    return [source or None], target or None


def _read_rate(entry: object, names: Collection[str]) -> tuple[Expression, bool]:
    if not isinstance(entry, Mapping):
        return read_expression(entry, names), False
    table = read_table(entry, ("rate", "per_capita", "description"))
    read_text(table, "description")
    if ("rate" in table) == ("per_capita" in table):
        raise ModelError("give exactly one of `rate` and `per_capita`")
    key = "rate" if "rate" in table else "per_capita"
    with within(key):
        return read_expression(table[key], names), key == "per_capita"
