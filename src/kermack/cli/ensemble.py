"""`kermack ensemble`."""

from __future__ import annotations

from typing import Annotated

from typer import Option

import kermack
from kermack.cli import options
from kermack.cli.output import Destination
from kermack.cli.terminal import say, working


def ensemble(
    model: options.ModelName,
    draws: Annotated[int, Option(metavar="N", help="How many draws.")] = 10_000,
    seed: Annotated[int | None, Option(metavar="N", help="Repeat a run; by default a fresh seed.")] = None,
    threads: options.Threads = None,
    until: options.Until = None,
    every: options.Every = None,
    tol: options.Tol = None,
    method: options.Method = None,
    step: options.Step = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    order: options.Order = None,
    derivative: options.Kind = None,
    output: options.Output = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Solve a model over its random parameters and print the moments."""
    destination = Destination((".csv", ".json", ".txt"), output, json, plot)
    with working():
        chosen = options.chosen_model(model, settings, scenario, order, derivative)
        destination.spare(chosen)
        result = kermack.ensemble(
            chosen,
            draws=draws,
            seed=seed,
            threads=threads,
            until=until,
            every=every,
            tol=tol,
            method=method,
            step=step,
        )
    if seed is None and destination.form == ".csv":
        say(f"repeat this run with --seed {result.seed}")
    destination.send(result)
