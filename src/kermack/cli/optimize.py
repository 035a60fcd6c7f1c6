"""`kermack optimize`."""

from __future__ import annotations

from typing import Annotated

from typer import Option

import kermack
from kermack.cli import options
from kermack.cli.output import Destination
from kermack.cli.terminal import working


def optimize(
    model: options.ModelName,
    until: options.Until = None,
    every: options.Every = None,
    tol: Annotated[
        float | None, Option(metavar="E", help="Relative error of the cost, compartments and controls.")
    ] = None,
    latex: options.Latex = False,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    order: options.Order = None,
    derivative: options.Kind = None,
    output: options.Output = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Find the time-varying controls, such as vaccination, that cost least."""
    destination = Destination((".json", ".txt", ".csv", ".tex"), output, json, plot, as_latex=latex)
    with working():
        chosen = options.chosen_model(model, settings, scenario, order, derivative)
        destination.spare(chosen)
        result = kermack.optimize(chosen, until=until, every=every, tol=tol)
    destination.send(result)
