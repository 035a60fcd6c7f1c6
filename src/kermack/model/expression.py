"""The expression tree. It keeps the author's order, which a computer algebra system would not."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

TIME = "t"
# The order in a density and the step in a denominator function. They print without the @, which keeps
# them apart from parameters called alpha or h.
ALPHA, STEP = "@alpha", "@h"
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
CONDITIONS = (*COMPARISONS, "and", "or")
SMOOTH_FUNCTIONS = (
    *("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
# Constant between whole numbers. The factorial is that of the floor.
STAIRCASES = ("floor", "ceil", "factorial")
UNARY_FUNCTIONS = (*SMOOTH_FUNCTIONS, *STAIRCASES, "abs")
FUNCTIONS = (*UNARY_FUNCTIONS, "min", "max", "piecewise")
# What makes a formula jump or bend.
SWITCHES = (*CONDITIONS, *STAIRCASES, "min", "max", "abs")


@dataclass(frozen=True, slots=True)
class Expression:
    """A node: `number`, `name`, `pi`, `add`, `neg`, `mul`, `div`, `pow`, `delay`, a condition or a function.

    `add` and `mul` take any number of arguments. A condition is worth 1 or 0. The arguments of
    `piecewise` are value, condition, value, condition, ..., and the value otherwise; those of
    `delay` are a name and its lag.
    """

    op: str
    args: tuple[Expression, ...] = ()
    name: str = ""
    value: float = 0.0

    def walk(self) -> Iterator[Expression]:
        """Every node, children before their parent."""
        for argument in self.args:
            yield from argument.walk()
        yield self

    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.name for node in self.walk() if node.op == "name"))

    def substitute(self, replacements: Mapping[str, Expression]) -> Expression:
        if self.op == "name":
            return replacements.get(self.name, self)
        if not self.args:
            return self
        return Expression(self.op, tuple(argument.substitute(replacements) for argument in self.args))


# Named expressions, each using only those before it.
Definitions = tuple[tuple[str, Expression], ...]


def number(value: float) -> Expression:
    return negative(number(-value)) if value < 0 else Expression("number", value=float(value))


def symbol(name: str) -> Expression:
    return Expression("name", name=name)


def apply(op: str, *args: Expression) -> Expression:
    return Expression(op, args)


ZERO = Expression("number", value=0.0)
ONE = Expression("number", value=1.0)


def is_number(expression: Expression) -> bool:
    """Whether it is written as a plain number, of either sign."""
    return (expression.args[0] if expression.op == "neg" else expression).op == "number"


def negative(term: Expression) -> Expression:
    if term == ZERO:
        return ZERO
    return term.args[0] if term.op == "neg" else apply("neg", term)


def total(terms: Iterable[Expression]) -> Expression:
    kept = [term for term in terms if term != ZERO]
    return apply("add", *kept) if len(kept) > 1 else kept[0] if kept else ZERO


def product(factors: Iterable[Expression]) -> Expression:
    kept = [factor for factor in factors if factor != ONE]
    if ZERO in kept:
        return ZERO
    return apply("mul", *kept) if len(kept) > 1 else kept[0] if kept else ONE


def quotient(numerator: Expression, denominator: Expression) -> Expression:
    return numerator if numerator == ZERO or denominator == ONE else apply("div", numerator, denominator)


def dependents(sources: Iterable[str], definitions: Definitions) -> frozenset[str]:
    """The sources and every definition that depends on them."""
    found = set(sources)
    for name, expression in definitions:
        if not found.isdisjoint(expression.names()):
            found.add(name)
    return frozenset(found)


def needed(outputs: Iterable[Expression], definitions: Definitions) -> Definitions:
    """The definitions that the outputs use."""
    wanted, kept = {name for output in outputs for name in output.names()}, []
    for name, expression in reversed(definitions):
        if name in wanted:
            wanted.update(expression.names())
            kept.append((name, expression))
    return tuple(reversed(kept))
