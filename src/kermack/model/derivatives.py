"""The kind of derivative on the left of a model's equations."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar

from kermack.errors import ModelError, quoted, suggestion, within
from kermack.model.entries import read_expression, read_table, read_text
from kermack.model.expression import Expression


@dataclass(frozen=True)
class Ordinary:
    """The ordinary derivative dy/dt."""

    kind: ClassVar[str] = "ordinary"


@dataclass(frozen=True, repr=False)
class Caputo:
    """The Caputo derivative, D^a y(t) = ∫₀ᵗ (t - s)^(-a) y'(s) ds / Γ(1 - a), with a in (0, 1].

    `order` is a number, a parameter's name, or a mapping with one of those for each compartment.
    """

    order: float | str | Mapping[str, float | str]
    kind: ClassVar[str] = "caputo"

    def __post_init__(self) -> None:
        if isinstance(self.order, Mapping):
            object.__setattr__(self, "order", MappingProxyType(dict(self.order)))

    @property
    def _plain_order(self) -> float | str | dict[str, float | str]:
        return dict(self.order) if isinstance(self.order, Mapping) else self.order

    def __hash__(self) -> int:
        return hash(frozenset(self.order.items()) if isinstance(self.order, Mapping) else self.order)

    def __reduce__(self) -> tuple[Any, ...]:
        return Caputo, (self._plain_order,)

    def __repr__(self) -> str:
        return f"Caputo(order={self._plain_order!r})"


Derivative = Ordinary | Caputo


def derivative_table(derivative: Derivative) -> dict[str, Any]:
    return {"kind": derivative.kind} | ({"order": derivative.order} if isinstance(derivative, Caputo) else {})


def read_derivative(entry: object) -> Derivative:
    kind = read_text(read_table(entry), "kind").strip().lower()
    kinds = (Ordinary.kind, Caputo.kind)
    if kind and kind not in kinds:
        raise ModelError(
            f"this version has no derivative {quoted(kind)}; {suggestion(kind, kinds)}", ("kind",)
        )
    table = read_table(entry, ("kind", "order"))
    if kind == Caputo.kind:
        if "order" not in table:
            raise ModelError("the Caputo derivative needs an order; add `order = 0.9`")
        return Caputo(table["order"])
    if "order" in table:
        raise ModelError('an ordinary derivative has no order; set `kind = "caputo"`', ("order",))
    return Ordinary()


def read_orders(
    derivative: Derivative, compartments: Sequence[str], names: Collection[str]
) -> tuple[Expression, ...]:
    """The order of each compartment's derivative."""
    order = derivative.order if isinstance(derivative, Caputo) else 1
    with within("order"):
        if not isinstance(order, Mapping):
            return (read_expression(order, names),) * len(compartments)
        table, orders = read_table(order, compartments), []
        for name in compartments:
            if name not in table:
                raise ModelError(
                    f"{quoted(name)} has no order; give one for every compartment (1 is ordinary)"
                )
            with within(name):
                orders.append(read_expression(table[name], names))
        return tuple(orders)
