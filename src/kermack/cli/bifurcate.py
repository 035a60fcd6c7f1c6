"""`kermack bifurcate`."""

from __future__ import annotations

from functools import partial

import kermack
from kermack.cli import options
from kermack.cli.output import Destination
from kermack.cli.terminal import working


def bifurcate(
    model: options.ModelName,
    vary: options.Vary = None,
    variables: options.Drawn = None,
    step: options.Step = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    order: options.Order = None,
    derivative: options.Kind = None,
    output: options.Output = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Follow the equilibria as a value varies, and locate their bifurcations."""
    destination = Destination((".json", ".csv", ".txt"), output, json, plot)
    with working():
        chosen, varied = options.varied_model(model, vary, settings, scenario, order, derivative)
        destination.spare(chosen)
        result = kermack.bifurcate(chosen, varied, step=step)
    destination.send(result, partial(result.plot, options.listed(variables)))
