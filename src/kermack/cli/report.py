"""`kermack report`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

import kermack
from kermack.cli import options
from kermack.cli.output import Destination
from kermack.cli.terminal import say, working


def report(
    model: options.ModelName,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="The page to write; by default MODEL.html."),
    ] = None,
    until: options.Until = None,
    seed: Annotated[int, Option(metavar="N", help="The seed of the ensemble, if anything is random.")] = 0,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    order: options.Order = None,
    derivative: options.Kind = None,
    json: Annotated[bool, Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Write the whole study of a model as one HTML page, and print its findings."""
    page = output or Path(f"{Path(model).stem}.html")
    Destination((".html", ".htm"), page)
    with working():
        result = kermack.report(
            options.chosen_model(model, settings, scenario, order, derivative), page, until=until, seed=seed
        )
    Destination((".txt",), None, json).send(result)
    say(f"wrote {page}")
    if result.failures:
        raise kermack.SolverError("; ".join(result.failures))
