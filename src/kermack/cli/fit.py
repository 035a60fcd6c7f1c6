"""`kermack fit`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import kermack
from kermack.cli import options, reading
from kermack.cli.output import Destination
from kermack.cli.terminal import say, working
from kermack.errors import InputError, quoted, suggestion

_VIEWS = {
    "fit": "plot",
    "residuals": "plot_residuals",
    "intervals": "plot_intervals",
    "correlation": "plot_correlation",
}


def fit(
    model: options.ModelName,
    data: Annotated[
        Path | None, Argument(help="A CSV, text or xlsx file; by default the model's own.")
    ] = None,
    series: Annotated[
        list[str] | None, Option(metavar="COLUMN=EXPR", help="What a column measures. Repeatable.")
    ] = None,
    incidence: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=EXPR", help="A column that counts the rise of this. Repeatable."),
    ] = None,
    free: Annotated[
        list[str] | None,
        Option(metavar="NAME[=LO:HI]", help="Estimate this too: a parameter, a compartment or `order`."),
    ] = None,
    fix: Annotated[list[str] | None, Option(metavar="NAME", help="Keep this at its value.")] = None,
    likelihood: Annotated[
        str | None, Option(metavar="NAME", help="least-squares, poisson or negative-binomial.")
    ] = None,
    intervals: Annotated[
        str, Option(metavar="NAME", help="profile, bootstrap, posterior or none.")
    ] = "profile",
    draws: Annotated[int | None, Option(metavar="N", help="How many refits or posterior samples.")] = None,
    starts: Annotated[int | None, Option(metavar="N", help="How many searches.")] = None,
    seed: Annotated[int, Option(metavar="N", help="The seed of the starts and the samples.")] = 0,
    restart: Annotated[
        bool, Option("--restart", help="Restart from the data at each break, without memory.")
    ] = False,
    holdout: Annotated[
        float | None, Option(metavar="T", help="Keep back this much time, and forecast it.")
    ] = None,
    forecast: Annotated[float, Option(metavar="T", help="Go on this long beyond the data.")] = 0,
    compare: Annotated[
        bool, Option("--compare", help="Set the ordinary model against the fractional one.")
    ] = False,
    view: Annotated[
        str, Option(metavar="NAME", help="What --plot draws: fit, residuals, intervals or correlation.")
    ] = "fit",
    overwrite: Annotated[bool, Option("--overwrite", help="Let -o replace the model file itself.")] = False,
    time: reading.Time = None,
    where: reading.Where = None,
    sheet: reading.Sheet = None,
    sum: reading.Sum = False,
    partial: reading.Partial = False,
    sort: reading.Sort = False,
    since: reading.Since = None,
    until: reading.Until = None,
    dates: reading.Dates = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    tol: options.Tol = None,
    method: options.Method = None,
    step: options.Step = None,
    threads: options.Threads = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    order: options.Order = None,
    derivative: options.Kind = None,
    output: options.Output = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Estimate values from data, with intervals. `-o FILE.toml` writes the fitted model."""
    from kermack.formats.model_file import locate
    from kermack.formats.rewriting import check_target

    destination = Destination((".json", ".csv", ".txt", ".toml"), output, json, plot)
    if view not in _VIEWS:
        raise InputError(f"unknown view {quoted(view)}; {suggestion(view, _VIEWS)}")
    if output and data and output.resolve() == data.resolve():
        raise InputError(f"{output} holds the data; choose another name for -o")
    source, fitted = locate(model).absolute(), output if output and output.suffix.lower() == ".toml" else None
    if output:
        check_target(output, source, overwrite)
    bounds = dict(entry.partition("=")[::2] for entry in options.listed(free))
    tied: dict[str, Any] = dict(_pairs("--series", series))
    tied |= {column: {"model": text, "incidence": True} for column, text in _pairs("--incidence", incidence)}
    with working():
        chosen = options.chosen_model(
            model, settings, scenario, options.any_order(order, bounds, derivative), derivative
        )
        destination.spare(chosen)
        result = kermack.fit(
            chosen,
            data,
            series=tied or None,
            likelihood=likelihood,
            free=bounds,
            fix=options.listed(fix),
            intervals=intervals,
            draws=draws,
            starts=starts,
            seed=seed,
            restart=restart,
            holdout=holdout,
            forecast=forecast,
            compare=compare,
            tol=tol,
            method=method,
            step=step,
            threads=threads,
            **reading.data_keys(
                time=time,
                where=where,
                sheet=sheet,
                sum=sum,
                partial=partial,
                sort=sort,
                since=since,
                until=until,
                dates=dates,
                decimal=decimal,
                encoding=encoding,
            ),
        )
    if fitted:
        say(f"wrote {replace(result, _source=source).save(fitted, overwrite=overwrite)}")
        destination = replace(destination, output=None)
    destination.send(result, getattr(result, _VIEWS[view]))


def _pairs(option: str, entries: list[str] | None) -> list[tuple[str, str]]:
    for entry in entries or []:
        if not all(part.strip() for part in entry.partition("=")):
            raise InputError(f"{option} {quoted(entry)} is not COLUMN=EXPR; write, say, `{option} cases=I`")
    return [(column.strip(), text) for column, _, text in (entry.partition("=") for entry in entries or [])]
