"""`kermack analyze`."""

from __future__ import annotations

from typing import Annotated

from typer import Option

import kermack
from kermack.cli import options
from kermack.cli.output import Destination
from kermack.cli.terminal import working


def analyze(
    model: options.ModelName,
    at: Annotated[float, Option(metavar="T", help="Hold a changing model at this time.")] = 0.0,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    order: options.Order = None,
    derivative: options.Kind = None,
    output: options.Output = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Find R0, the equilibria and their stability; --plot draws the eigenvalues."""
    destination = Destination((".json", ".txt", ".csv"), output, json, plot)
    with working():
        chosen = options.chosen_model(model, settings, scenario, order, derivative)
        destination.spare(chosen)
        result = kermack.analyze(chosen, at=at)
    destination.send(result)
