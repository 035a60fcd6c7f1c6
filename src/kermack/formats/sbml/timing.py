"""Where SBML and a model file see time differently: at the start, before it, and in delays."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter

from kermack.errors import ModelError, quoted
from kermack.formats.sbml.formulas import MAX_NODES, size_of, too_large
from kermack.formats.sbml.names import Names
from kermack.model.delays import delays_in
from kermack.model.expression import (
    FUNCTIONS,
    TIME,
    ZERO,
    Expression,
    apply,
    dependents,
    needed,
    negative,
    symbol,
    total,
)
from kermack.model.notation import as_text


class Timing:
    """Rewrites the `initial` formulas of states and parameters, and adds to them and to the `definitions`.

    `assigned` are the parameters that events set.
    """

    def __init__(
        self,
        initial: dict[str, Expression],
        definitions: dict[str, Expression],
        states: Collection[str],
        assigned: Collection[str],
        names: Names,
    ) -> None:
        self.initial, self.definitions, self.states, self.names = initial, definitions, states, names
        self.formulas = _in_order(initial | definitions)
        ordered = tuple(self.formulas.items())
        rules = tuple((name, formula) for name, formula in ordered if name in definitions)
        self.varying = dependents([TIME, *states, *assigned], rules)
        # Before time 0, initial assignments hold as rules do.
        self.moved_before = dependents([TIME], ordered)
        self.delayed: dict[str, None] = {}
        self._pasts: dict[str, Expression] = {TIME: symbol(TIME)}
        delaying = dependents((name for name, formula in rules if delays_in([formula])), rules)
        for name in [name for name in self.formulas if name in initial]:
            # The initial value of a compartment may name others, and means theirs.
            if name not in states or delays_in([initial[name]]) or delaying & {*initial[name].names()}:
                initial[name] = self.at_start(initial[name])

    def at_start(self, node: Expression) -> Expression:
        """In constants alone. A parameter would follow what it names, and an initial assignment does not."""
        if node.op == "delay":
            return self.at_start(self.before(node))
        if node.args:
            return apply(node.op, *map(self.at_start, node.args))
        if node.name not in self.varying:
            return node
        if node.name == TIME:
            return ZERO
        if (first := self.names.of_part(node.name, "0")) not in self.initial:
            self.initial[first] = self.at_start(self.formulas[node.name])
            if node.name in self.initial:
                self.initial[node.name] = symbol(first)
        return symbol(first)

    def before(self, node: Expression) -> Expression:
        """The value up to time 0, in time and constants."""
        if node.op == "delay":
            value, lag = map(self.before, node.args)
            return _bounded(value.substitute({TIME: _earlier(lag)}))
        if node.args:
            return apply(node.op, *map(self.before, node.args))
        if node.name not in self.moved_before:
            return self.at_start(node)
        if node.name not in self._pasts:
            self._pasts[node.name] = _bounded(self.before(self.formulas[node.name]))
        return self._pasts[node.name]

    def history(self) -> dict[str, Expression]:
        """Of the states, once every formula has been `lowered`."""
        reached = needed(map(symbol, self.delayed), tuple(self.formulas.items()))
        return {n: self.before(symbol(n)) for n, _ in reached if n in self.states and n in self.moved_before}

    def lowered(self, node: Expression, lag: Expression = ZERO) -> Expression:
        """With nothing delayed but names."""
        if node.op == "delay":
            if self.varying.intersection(node.args[1].names()):
                raise ModelError(
                    f"the delay {quoted(as_text(node.args[1]))} varies, and varying lags are not supported; "
                    "make it constant"
                )
            return self.lowered(node.args[0], total([lag, self.lowered(node.args[1])]))
        if node.args:
            return apply(node.op, *(self.lowered(argument, lag) for argument in node.args))
        if lag == ZERO or not node.name:
            return node
        if node.name == TIME:
            return _earlier(lag)
        self._check_past(node)
        if node.name not in self.varying:
            return node
        self.delayed[node.name] = None
        if node.name in FUNCTIONS:
            # `exp(t - 1)` would be the function.
            alias = self.names.of_part(node.name, "now")
            self.definitions[alias], node = node, symbol(alias)
        return apply("delay", node, lag)

    def _check_past(self, node: Expression) -> None:
        rules = tuple((name, formula) for name, formula in self.formulas.items() if name in self.definitions)
        for root in (node, *dict(needed([node], rules)).values()):
            for name in root.names():
                if name in self.moved_before and name in self.initial and name not in self.states:
                    raise ModelError(
                        f"{quoted(name)} is delayed and its initial assignment depends on time, which is "
                        "supported only for what reactions or rate rules change; give it a plain value"
                    )


def _earlier(lag: Expression) -> Expression:
    return total([symbol(TIME), negative(lag)])


def _bounded(expression: Expression) -> Expression:
    if size_of(expression) > MAX_NODES:
        raise too_large()
    return expression


def _in_order(formulas: Mapping[str, Expression]) -> dict[str, Expression]:
    try:
        order = TopologicalSorter(
            {name: formula.names() for name, formula in formulas.items()}
        ).static_order()
        return {name: formulas[name] for name in order if name in formulas}
    except CycleError as error:
        raise ModelError(
            f"rules and initial assignments go round in a circle ({quoted(' → '.join(error.args[1]), 200)}); "
            "give one of these a value of its own"
        ) from None
