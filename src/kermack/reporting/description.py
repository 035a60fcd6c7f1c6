"""What a model says: its equations, values and flow diagram."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from kermack.formats.export import Table, jsonable, readable
from kermack.formats.model_file import ModelLike, load
from kermack.model.derivatives import Caputo
from kermack.model.expression import Expression
from kermack.model.model import Model
from kermack.model.notation import as_latex, as_text
from kermack.model.quantities import Quantity
from kermack.model.recovery import all_flows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def show(model: ModelLike) -> Description:
    """The model's equations and values; `.latex` has the equations, and `.plot()` draws the flow diagram."""
    return Description(model=load(model))


def equations_of(model: Model) -> list[tuple[str, Expression | None, Expression]]:
    """Each compartment with the order of its derivative, `None` if ordinary, and its rate."""
    parsed = model._parsed
    orders = parsed.orders if isinstance(model.derivative, Caputo) else [None] * len(parsed.orders)
    return list(zip(parsed.compartments, orders, parsed.rates, strict=True))


def quantity_table(title: str, quantities: Mapping[str, Quantity], values: Mapping[str, float]) -> Table:
    """Names and values, and whichever of unit, distribution and description are given."""
    columns = {
        title: list(quantities),
        "value": [_value(quantity, values[name]) for name, quantity in quantities.items()],
        "unit": [quantity.unit for quantity in quantities.values()],
        "distribution": [str(quantity.distribution or "") for quantity in quantities.values()],
        "description": [quantity.description for quantity in quantities.values()],
    }
    filled = {name: column for name, column in columns.items() if any(column) or name == title}
    return Table(list(filled), list(filled.values()))


def _value(quantity: Quantity, value: float) -> str:
    first, *later = map(as_text, quantity.values)
    if quantity.breaks:
        return f"{', '.join([first, *later])}; changing at t = {', '.join(map(as_text, quantity.breaks))}"
    is_number = all(node.op in ("number", "neg") for node in quantity.values[0].walk())
    return first if is_number else f"{first} = {readable(value)}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Description:
    model: Model

    @property
    def latex(self) -> str:
        """The equations and definitions as an `align*` environment, which needs `amsmath`."""
        lines = []
        for name, order, rate in equations_of(self.model):
            variable = as_latex.name(name)
            left = (
                rf"{{}}^{{C}}\!D^{{{as_latex(order)}}} {variable}"
                if order
                else rf"\frac{{d{variable}}}{{dt}}"
            )
            lines.append(f"{left} &= {as_latex(rate)}")
        for name, formula in self.model._parsed.definitions.items():
            lines.append(f"{as_latex.name(name)} &= {as_latex(formula)}")
        return "\\begin{align*}\n  " + " \\\\\n  ".join(lines) + "\n\\end{align*}"

    def plot(self, *, ax: Axes | Figure | None = None) -> Axes:
        """Draw the flow diagram."""
        from kermack.analysis.infection import find_infection
        from kermack.plots.diagram import draw_diagram

        infection = find_infection(self.model)
        return draw_diagram(list(self.model._parsed.compartments), infection.flows, infection.infected, ax)

    def to_dict(self) -> dict[str, Any]:
        model, parsed = self.model, self.model._parsed
        return jsonable(
            {
                "model": model.name,
                "description": model.description,
                "derivative": model.derivative.kind,
                "orders": dict(zip(parsed.compartments, model._orders(), strict=True)),
                "compartments": model.compartments,
                "parameters": model.parameters,
                "definitions": {name: as_text(formula) for name, formula in parsed.definitions.items()},
                "equations": {name: as_text(rate) for name, _, rate in equations_of(model)},
                "flows": [
                    {"source": flow.source, "target": flow.target, "rate": as_text(flow.rate)}
                    for flow in all_flows(model)
                ],
                "scenarios": model.scenarios,
                "latex": self.latex,
            }
        )

    def _repr_latex_(self) -> str:
        return self.latex

    def __repr__(self) -> str:
        model, parsed = self.model, self.model._parsed
        sides = [
            (f"D^{as_text.exponent(order)} {name}" if order else f"d{name}/dt", rate)
            for name, order, rate in equations_of(model)
        ] + list(parsed.definitions.items())
        width = max(len(left) for left, _ in sides)
        flows = all_flows(model)
        arrows = [f"{flow.source or ''} -> {flow.target or ''}".strip() for flow in flows]
        blocks = [
            "\n".join(filter(None, map(readable, (model.name, model.description)))),
            "\n".join(f"{left:>{width}} = {as_text(right)}" for left, right in sides),
            "D is the Caputo derivative." if isinstance(model.derivative, Caputo) else "",
            Table(("flow", "rate"), (arrows, [as_text(flow.rate) for flow in flows])).to_text(),
            quantity_table("compartment", parsed.compartments, model.compartments).to_text(),
            quantity_table("parameter", parsed.parameters, model.parameters).to_text()
            if parsed.parameters
            else "",
            readable(f"Scenarios: {', '.join(model.scenarios)}") if model.scenarios else "",
        ]
        return "\n\n".join(filter(None, blocks))
