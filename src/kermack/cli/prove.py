"""`kermack prove`."""

from __future__ import annotations

from typing import Annotated

from typer import Option

import kermack
from kermack.cli import options
from kermack.cli.check import send_verdicts
from kermack.cli.output import Destination
from kermack.cli.terminal import working


def prove(
    model: options.ModelName,
    lyapunov: Annotated[
        str | None, Option(metavar="FUNCTION", help="Test this function too; S_star is S at the equilibrium.")
    ] = None,
    latex: options.Latex = False,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    order: options.Order = None,
    derivative: options.Kind = None,
    output: options.Output = None,
    json: options.Json = False,
) -> None:
    """Prove positivity, bounds and global stability, or say why not."""
    destination = Destination((".json", ".txt", ".csv", ".tex"), output, json, as_latex=latex)
    with working():
        chosen = options.chosen_model(model, settings, scenario, order, derivative)
        destination.spare(chosen)
        result = kermack.prove(chosen, lyapunov=lyapunov)
    send_verdicts(destination, result)
