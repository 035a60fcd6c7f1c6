"""The whole study of a model, as one page."""

from __future__ import annotations

import html
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kermack.errors import InputError, quoted
from kermack.formats.files import write_file
from kermack.formats.model_file import ModelLike, load
from kermack.model.model import Model
from kermack.reporting.findings import findings
from kermack.reporting.page import render_page
from kermack.reporting.study import Study


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """`failures` says why a part of the page is missing, if one is."""

    model: Model
    html: str
    findings: tuple[str, ...]
    failures: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"model": self.model.name, "findings": list(self.findings), "failures": list(self.failures)}

    def _repr_html_(self) -> str:
        return f'<iframe srcdoc="{html.escape(self.html)}" style="width:100%;height:40rem;border:0"></iframe>'

    def __repr__(self) -> str:
        return "\n".join(self.findings)


def report(
    model: ModelLike,
    output: str | os.PathLike[str] | None = None,
    *,
    until: float | None = None,
    seed: int = 0,
) -> Report:
    """A self-contained HTML page on the model, also written to `output` if that is given.

    `seed` is for the ensemble that is run if the model has random quantities.
    """
    if output is not None and Path(output).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"a report is an HTML page; end the name {quoted(output, 200)} in .html")
    study = Study(load(model), until, seed)
    sentences = tuple(findings(study))
    result = Report(
        model=study.model,
        html=render_page(study, sentences),
        findings=sentences,
        failures=tuple(f"the {part} failed: {reason}" for part, reason in study.failures.items()),
    )
    if output is not None:
        write_file(output, result.html)
    return result
