"""`kermack new`."""

from __future__ import annotations

import shlex
from typing import Annotated

from typer import Argument, Option

import kermack
from kermack.cli import options
from kermack.cli.terminal import say, working


def new(
    name: Annotated[str, Argument(metavar="NAME", help="The new model's name; the file is NAME.toml.")],
    template: Annotated[str, Option("--from", metavar="MODEL", help="The model to start from.")] = "sir",
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    order: options.Order = None,
    derivative: options.Kind = None,
    output: options.Output = None,
) -> None:
    """Write a model file to edit."""
    with working():
        changed = settings or scenario is not None or order is not None or derivative is not None
        source = (
            options.chosen_model(template, settings, scenario, order, derivative) if changed else template
        )
        path = kermack.new(name, source, output=output)
    say(f"wrote {path}; edit it, then run: kermack report {shlex.quote(str(path))}")
