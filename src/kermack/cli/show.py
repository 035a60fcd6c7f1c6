"""`kermack show`."""

from __future__ import annotations

from typing import Annotated

from typer import Option

import kermack
from kermack.cli import options
from kermack.cli.output import Destination
from kermack.cli.terminal import working


def show(
    model: options.ModelName,
    latex: options.Latex = False,
    method: Annotated[
        str | None, Option(metavar="NAME", help="Also print the scheme `nsfd` or `gl`.")
    ] = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    order: options.Order = None,
    derivative: options.Kind = None,
    output: options.Output = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Print a model's equations, flows and values; --plot draws the flow diagram."""
    destination = Destination((".txt", ".tex", ".json"), output, json, plot, as_latex=latex)
    with working():
        result = kermack.show(
            options.chosen_model(model, settings, scenario, order, derivative), method=method
        )
    destination.send(result)
