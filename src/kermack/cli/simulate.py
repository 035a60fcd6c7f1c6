"""`kermack simulate`."""

from __future__ import annotations

from typing import Annotated

from typer import Option

import kermack
from kermack.cli import options
from kermack.cli.output import Destination
from kermack.cli.terminal import working


def simulate(
    model: options.ModelName,
    until: options.Until = None,
    every: options.Every = None,
    tol: options.Tol = None,
    method: options.Method = None,
    step: options.Step = None,
    seed: Annotated[int | None, Option(metavar="N", help="No effect: a single run draws nothing.")] = None,
    effective: Annotated[
        bool, Option("--effective", help="Add the effective reproduction number, R_eff.")
    ] = False,
    phase: options.Phase = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    order: options.Order = None,
    derivative: options.Kind = None,
    output: options.Output = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Solve a model and print its trajectory."""
    destination = Destination((".csv", ".json", ".txt"), output, json, plot, phase)
    with working():
        chosen = options.chosen_model(model, settings, scenario, order, derivative)
        destination.spare(chosen)
        result = kermack.simulate(chosen, until=until, every=every, tol=tol, method=method, step=step)
        if effective:
            result = result._with_column("R_eff", kermack.effective_number(result))
    destination.send(result)
