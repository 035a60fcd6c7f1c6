"""The results of `analyze`."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from kermack.formats.export import Table, jsonable, readable
from kermack.model.expression import Expression
from kermack.model.model import Model
from kermack.model.notation import as_latex, as_text

if TYPE_CHECKING:
    import pandas as pd

    from kermack.plots.figures import Target


@dataclass(frozen=True, repr=False, kw_only=True)
class ReproductionNumber:
    """R0. `value` and `formula`, a SymPy expression, are `None` where the analysis's notes say why.

    `values` gives each symbol of the formula, and `initial` is the effective number at the initial state.
    """

    value: float | None = None
    formula: Any = None
    values: Mapping[str, float] = field(default_factory=dict)
    initial: float | None = None
    _written: Expression | None = None

    @property
    def latex(self) -> str | None:
        return as_latex(self._written) if self._written else None

    def __repr__(self) -> str:
        if self.value is None:
            return "R0 is undefined"
        return " = ".join(
            [
                "R0",
                *([as_text(self._written)] if self._written and self.values else []),
                readable(self.value, 10),
            ]
        )


@dataclass(frozen=True, kw_only=True)
class Equilibrium:
    """`kind` is `disease-free`, `endemic` or `other`.

    `stability` is `stable`, `unstable`, `marginal` or `undecided`, and `reason` says why.
    """

    kind: str
    state: Mapping[str, float]
    stability: str
    reason: str
    eigenvalues: tuple[complex, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis:
    """R0 and the equilibria. `time` is the moment whose values were used, if the model changes with time."""

    model: Model
    R0: ReproductionNumber
    infected: tuple[str, ...]
    equilibria: tuple[Equilibrium, ...]
    time: float | None
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        written = self.R0._written
        return jsonable(
            {
                "model": self.model.name,
                "R0": {
                    "value": self.R0.value,
                    "formula": as_text(written).replace("^", "**") if written else None,
                    "latex": self.R0.latex,
                    "values": self.R0.values,
                    "initial": self.R0.initial,
                },
                "infected": self.infected,
                "equilibria": [
                    {
                        "kind": equilibrium.kind,
                        "state": equilibrium.state,
                        "stability": equilibrium.stability,
                        "reason": equilibrium.reason,
                        "eigenvalues": [[value.real, value.imag] for value in equilibrium.eigenvalues],
                    }
                    for equilibrium in self.equilibria
                ],
                "time": self.time,
                "notes": self.notes,
            }
        )

    def to_frame(self) -> pd.DataFrame:
        """One row per equilibrium."""
        return self._table().to_frame()

    def plot(self, *, ax: Target = None) -> Any:
        """Draw each equilibrium's eigenvalues on the region where they would make it unstable."""
        from kermack.plots.spectrum import draw_spectra

        spectra = [(f"{item.kind}: {item.stability}", item.eigenvalues) for item in self.equilibria]
        return draw_spectra(spectra, self.model._orders(), ax)

    def _table(self) -> Table:
        names = list(self.equilibria[0].state) if self.equilibria else []
        columns = [[item.kind for item in self.equilibria], [item.stability for item in self.equilibria]]
        states = [[item.state[name] for item in self.equilibria] for name in names]
        return Table(("kind", "stability", *names), [*columns, *states])

    def __repr__(self) -> str:
        def wrapped(text: str, first: str = "  ") -> str:
            return textwrap.fill(
                text, 100, initial_indent=first, subsequent_indent="    ", break_on_hyphens=False
            )

        lines = [readable(self.model.name), "", repr(self.R0)]
        if self.R0.initial is not None:
            lines.append(f"At the initial state the reproduction number is {readable(self.R0.initial)}.")
        for item in self.equilibria:
            lines += ["", f"{item.kind.capitalize()} equilibrium: {item.stability}", wrapped(item.reason)]
            lines.append(
                wrapped(", ".join(f"{name}\0=\0{readable(value)}" for name, value in item.state.items()))
            )
            if item.eigenvalues:
                listed = ", ".join(readable(value).replace(" ", "\0") for value in item.eigenvalues)
                lines.append(wrapped(f"eigenvalues {listed}"))
        lines += ["", *(wrapped(note, "  - ") for note in self.notes)]
        # NUL stood in for the spaces at which a line must not break.
        return "\n".join(lines).replace("\0", " ").rstrip()
