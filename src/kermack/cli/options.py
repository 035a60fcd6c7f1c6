"""Options that several commands share."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import kermack
from kermack.errors import InputError, ModelError, quoted, suggestion

if TYPE_CHECKING:
    from kermack import Model

ModelName = Annotated[str, Argument(metavar="MODEL", help="A gallery name or a .toml file.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Change a parameter or an initial value. Repeatable."),
]
Scenario = Annotated[str | None, Option(metavar="NAME", help="Apply one of the model's scenarios.")]
Order = Annotated[
    float | None, Option(metavar="A", help="Use the Caputo derivative of this order, in (0, 1].")
]
Output = Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Write to this file.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw the picture to a .png, .svg or .pdf file.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Until = Annotated[float | None, Option(metavar="T", help="End the run at this time.")]
Every = Annotated[float | None, Option(metavar="DT", help="Record at this spacing.")]
Tol = Annotated[
    float | None, Option(metavar="E", help="Largest error, as a share of each compartment's largest value.")
]
Method = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="auto, dop853, tsit5, radau or rk4; under a Caputo derivative memory, trapezoid or pece.",
    ),
]
Step = Annotated[float | None, Option(metavar="H", help="The step of rk4, trapezoid or pece.")]


def chosen_model(name: str, settings: list[str] | None, scenario: str | None, order: float | None) -> Model:
    """The model with its scenario applied first, then `--set`, then `--order`."""
    model = kermack.load(name)
    if scenario is not None:
        model = model.scenario(scenario)
    changes = dict(_setting(model, setting) for setting in settings or [])
    try:
        model = model.replace(**changes) if changes else model
    except ModelError as error:
        raise InputError(f"after --set, {error}") from None
    try:
        return model if order is None else model._changed({"derivative": kermack.Caputo(order)})
    except ModelError as error:
        raise InputError(f"--order: {error.problem}") from None


def _setting(model: Model, setting: str) -> tuple[str, Any]:
    from kermack.model.parser import normalized

    name, equals, value = (part.strip() for part in normalized(setting).partition("="))
    if re.search(r",\s*\w+\s*=[^=]", value):
        raise InputError(f"--set {quoted(setting)} sets several values; repeat --set for each")
    if not (name and equals and value):
        raise InputError(f"--set {quoted(setting)} is not NAME=VALUE; write, say, `--set beta=0.3`")
    known = [*model._parsed.parameters, *model._parsed.compartments]
    if name not in known:
        raise InputError(
            f"--set: the model has no parameter or compartment {quoted(name)}; {suggestion(name, known)}"
        )
    return name, value[1:-1].split(",") if value[0] + value[-1] == "[]" else value
