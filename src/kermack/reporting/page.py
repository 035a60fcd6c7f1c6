"""Render a study as one HTML file that needs no network, no scripts and no other files."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import count
from pathlib import Path

import jinja2
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from kermack.errors import InputError
from kermack.formats.export import readable
from kermack.formats.model_file import as_toml
from kermack.model.expression import Expression, symbol
from kermack.model.notation import as_mathml
from kermack.plots.curves import draw_curves
from kermack.plots.figures import render
from kermack.progress import announce
from kermack.reporting.description import quantity_table, show
from kermack.reporting.findings import moment
from kermack.reporting.study import Study
from kermack.simulation.methods import METHODS
from kermack.version import __version__


def render_page(study: Study, findings: Sequence[str]) -> str:
    announce("drawing the figures")
    model, parsed, serial = study.model, study.model._parsed, count(1)

    def figure(draw: Callable[[Figure], object], title: str) -> Markup:
        try:
            return _inline_svg(render(draw, "svg").decode(), f"f{next(serial)}-", title)
        except InputError as error:
            return Markup("<p>Not drawn: {}.</p>").format(error)

    description = show(model)
    figures = {"diagram": figure(lambda f: description.plot(ax=f), "Flow diagram")}
    if run := study.run:
        figures["run"] = figure(lambda f: run.plot(list(parsed.compartments), ax=f), "Trajectories")
        if observed := study.observed:
            figures["data"] = figure(lambda f: draw_curves(model, observed, f), "The model over the data")
    if ensemble := study.ensemble:
        figures["ensemble"] = figure(lambda f: ensemble.plot(ax=f), "Means with bands")

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        math=_math, symbol=lambda name: _math(symbol(name)), terms=_terms, number=_number, prose=_prose
    )
    return environment.get_template("page.html").render(
        model=model,
        study=study,
        findings=findings,
        blocks=description._blocks,
        left_side=lambda line: _mathml(line.left_side(as_mathml)),
        quantities=[
            quantity_table("parameter", parsed.parameters, model.parameters),
            quantity_table("initial value of", parsed.compartments, model.compartments),
        ],
        formula=study.analysis and study.analysis.R0._written,
        data_file=parsed.data and parsed.data.file and parsed.data.file.name,
        unit=parsed.time.unit,
        figures=figures,
        methods=METHODS,
        moment=lambda time: moment(model, time),
        source=as_toml(model),
        version=__version__,
    )


def _mathml(content: str) -> Markup:
    return Markup(f'<math displaystyle="true">{content}</math>')


def _math(expression: Expression) -> Markup:
    return _mathml(as_mathml(expression))


def _terms(expression: Expression) -> Markup:
    """One formula per term, since a browser breaks lines only between formulas."""
    return Markup("<wbr>").join(map(_mathml, as_mathml.summands(expression)))


def _number(value: complex, digits: int = 6) -> Markup:
    text = re.sub(r"e\+?(-?)0*(\d+)", r"&thinsp;×&thinsp;10<sup>\1\2</sup>", readable(value, digits))
    return Markup(text.replace("-", "−") or "undefined")


def _prose(text: str) -> Markup:
    return Markup(re.sub(r"`([^`]*)`", r"<code>\1</code>", str(escape(text))))


def _inline_svg(svg: str, prefix: str, title: str) -> Markup:
    """Matplotlib's file as an element, with ids of its own so that several can share a page."""
    svg = re.sub(
        r"<!--.*?-->|<metadata>.*?</metadata>|<style.*?</style>",
        "",
        svg[svg.index("<svg") :],
        flags=re.DOTALL,
    )
    svg = re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg).replace("xlink:href", "href")
    svg = re.sub(r'(\bid="|href="#|url\(#)', rf"\g<1>{prefix}", svg)
    return Markup(re.sub(r"\s+", " ", svg).replace("<svg", f'<svg role="img" aria-label="{title}"', 1))
