"""The study's results in plain sentences. Names from the model stand in backticks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kermack.formats.export import readable
from kermack.model.model import Model
from kermack.reporting.study import Study

_MOST_PEAKS = 4
_STABILITY = {
    "stable": "locally asymptotically stable",
    "unstable": "unstable",
    "marginal": "marginally stable",
    "undecided": "of undecided stability",
}


def moment(model: Model, time: float) -> str:
    span = model._parsed.time
    date = span.date(time)
    return f"{date.day} {date:%B %Y}" if date else f"t = {readable(time, 4)}"


def _rough(value: float) -> float:
    return float(f"{value:.3g}")


def findings(study: Study) -> Iterator[str]:
    model, analysis, run = study.model, study.analysis, study.run
    if analysis:
        held = (
            "" if analysis.time is None else f"With the rates held as they are at t = {analysis.time:g}, the"
        )
        r0 = analysis.R0
        if r0.value is None:
            yield "The model has no basic reproduction number; the section on it says why."
        else:
            sentence = f"{held or 'The'} basic reproduction number is R₀ = {readable(r0.value, 4)}."
            if r0.initial is not None and abs(r0.initial - r0.value) > 0.1 * r0.value:
                sentence += (
                    " The run starts away from the disease-free state, and its own reproduction number "
                    f"is {readable(r0.initial, 4)} at first."
                )
            yield sentence
        for kind in ("disease-free", "endemic"):
            verdicts = [_STABILITY[item.stability] for item in analysis.equilibria if item.kind == kind]
            if len(verdicts) == 1:
                yield f"The {kind} equilibrium is {verdicts[0]}."
            elif verdicts:
                yield f"There are {len(verdicts)} {kind} equilibria: {'; '.join(verdicts)}."
            elif analysis.infected:
                yield f"No {kind} equilibrium was found."
    if study.periods and study.periods[0].highest > 1 > study.periods[-1].highest:
        last_above = max(index for index, period in enumerate(study.periods) if not period.highest < 1)
        start = moment(model, study.periods[last_above + 1].start)
        yield f"The effective reproduction number is below 1 at all times checked from {start} on."
    if run and analysis:
        for name in analysis.infected[:_MOST_PEAKS]:
            peak = int(np.nanargmax(run[name]))
            if np.isnan(run[name][0]) < peak < len(run.t) - 1:
                size, time = readable(_rough(run[name][peak]), 3), _rough(run.t[peak])
                yield f"`{name}` peaks at about {size}, near {moment(model, time)}."
    if study.agreements:
        errors = ", ".join(f"{100 * item.nrmse:.2g} % for `{item.column}`" for item in study.agreements)
        yield f"The root mean square error against the data, over each series' largest value, is {errors}."
    for part in study.failures:
        yield f"The {part} failed; its section says why."
