"""`kermack sweep`."""

from __future__ import annotations

import kermack
from kermack.cli import options
from kermack.cli.output import Destination
from kermack.cli.terminal import working


def sweep(
    model: options.ModelName,
    vary: options.Vary = None,
    of: options.Quantities = None,
    threads: options.Threads = None,
    cluster: options.Cluster = None,
    until: options.Until = None,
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
    """Tabulate quantities such as max(I) or R0 over one or two varied values."""
    destination = Destination((".csv", ".json", ".txt"), output, json, plot)
    with working():
        chosen, varied = options.varied_model(model, vary, settings, scenario, order, derivative)
        destination.spare(chosen)
        result = kermack.sweep(
            chosen,
            varied,
            of,
            until=until,
            tol=tol,
            method=method,
            step=step,
            threads=threads,
            cluster=cluster,
        )
    destination.send(result)
