"""The sections of a report that follow from the equations: R0, equilibria, proofs, claims and
bifurcations.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.analysis.analyze import analyze
from kermack.analysis.periods import periods_of
from kermack.analysis.results import ReproductionNumber
from kermack.analysis.survey import Survey
from kermack.analysis.threshold import constant_named
from kermack.analysis.writeup import equilibrium_parts, reproduction_parts
from kermack.dynamics.bifurcate import bifurcate
from kermack.dynamics.chaos import chaos
from kermack.dynamics.forcing import forcing_period
from kermack.formats.export import Table, readable
from kermack.formats.writing import Heading, Part, Picture, Remark
from kermack.model.expression import ZERO, symbol
from kermack.model.notation import as_text
from kermack.plots.tornado import draw_indices
from kermack.proofs.check import check
from kermack.proofs.prove import prove
from kermack.proofs.results import HOLDS, UNDECIDED, Verdict
from kermack.proofs.variations import claimed_value
from kermack.reporting.runs import moment, rough
from kermack.reporting.study import Finding, Items, Method, Study, cautions

_STABILITY = {
    "stable": "locally asymptotically stable",
    "unstable": "unstable",
    "marginal": "marginally stable",
    "undecided": "of undecided stability",
}
_TITLES = {
    "positivity": "Positivity",
    "boundedness": "Boundedness",
    "disease-free-global": "The disease-free equilibrium",
    "endemic-global": "The endemic equilibrium",
}
_MOST_BRANCHED = 30


def reproduction(study: Study) -> Items:
    study.analysis = analysis = analyze(study.model)
    r0 = analysis.R0
    if r0.value is None:
        yield "The model has no basic reproduction number; the notes on its equilibria say why."
        yield Finding("The model has no basic reproduction number.")
        return
    held = (
        "The" if analysis.time is None else f"With the rates held as they are at t = {analysis.time:g}, the"
    )
    sentence = f"{held} basic reproduction number is R₀ = {readable(r0.value, 4)}."
    if r0.initial is not None and abs(r0.initial - r0.value) > 0.1 * r0.value:
        sentence += (
            " The run starts away from the disease-free state, and its own reproduction number is "
            f"{readable(r0.initial, 4)} at first."
        )
    yield Finding(sentence)
    yield from list(reproduction_parts(replace(r0, elasticities={}), analysis.infected))[1:]
    yield from _elasticities(study, r0)
    yield Method("R₀ is the spectral radius of the next-generation matrix.")


def _elasticities(study: Study, r0: ReproductionNumber) -> Iterator[Part]:
    known = sorted(
        ((n, one) for n, one in r0.elasticities.items() if one.value),
        key=lambda pair: -abs(pair[1].value or 0),
    )
    if known:
        names, values = [name for name, _ in known], [one.value for _, one in known]
        formulas = [
            one._written if one._written and one._written.names() and len(as_text(one._written)) < 70 else ""
            for _, one in known
        ]
        yield Heading("Elasticities")
        yield "Each is the percentage by which R₀ rises when a parameter rises by 1 %."
        count = 2 + any(formulas)
        yield Table(
            ("parameter", "elasticity", "formula")[:count],
            (list(map(symbol, names)), values, formulas)[:count],
        )
        if len(known) > 2:
            indices = {"R0": {"elasticity": np.array([values] * 3)}}
            yield Picture(
                lambda ax: draw_indices(study.model, names, np.empty(0), indices, ax),
                "The elasticities of R₀.",
            )


def periods(study: Study) -> Items:
    found = periods_of(study.run) if study.run and study.analysis else []
    if found:
        starts, ends = ([moment(study.model, period[k]) for period in found] for k in (0, 1))
        numbers = ([float(f"{period[k]:.3g}") for period in found] for k in (2, 3))
        yield "The rates change during the run. In the middle of each period:"
        yield Table(("from", "until", "R₀", "effective number"), [starts, ends, *numbers])
    if found and found[0].highest > 1 > found[-1].highest:
        last_above = max(index for index, period in enumerate(found) if not period.highest < 1)
        yield Finding(
            "The effective reproduction number is below 1 at all times checked from "
            f"{starts[last_above + 1]} on."
        )


def equilibria(study: Study) -> Items:
    if not (analysis := study.analysis):
        return
    yield from equilibrium_parts(analysis)
    if any(one.eigenvalues for one in analysis.equilibria):
        yield Picture(
            analysis.plot, "The spectrum of each equilibrium. A root in the shaded region makes it unstable."
        )
    yield Heading("Notes")
    yield from map(Remark, analysis.notes)
    for kind in ("disease-free", "endemic") if analysis.infected else ("other",):
        verdicts, name = (
            [_STABILITY[one.stability] for one in analysis.equilibria if one.kind == kind],
            f"{kind} " * (kind != "other"),
        )
        if len(verdicts) == 1:
            yield Finding(f"The {name}equilibrium is {verdicts[0]}.")
        else:
            yield Finding(
                f"There are {len(verdicts)} {name}equilibria: {'; '.join(verdicts)}."
                if verdicts
                else f"No {name}equilibrium was found."
            )
    yield Method(
        "Equilibria are found by exact elimination where the rates are rational, and by Newton's method "
        "from many starts. "
        "Their stability follows from the exact Jacobian, by the test that suits the derivative."
    )


def _verdict(result: Verdict) -> Iterator[Part]:
    title = _TITLES.get(result.statement, f"Claim on {result.statement.replace('_', '-')}")
    yield from replace(result, statement=title)._parts()


def region(study: Study) -> Items:
    study.proofs = prove(study.model._changed({"noise": None}))
    for result in study.proofs.results[:2]:
        yield from _verdict(result)
    if all(result.verdict == HOLDS for result in study.proofs.results[:2]):
        yield Finding("Solutions stay non-negative and bounded.")
    yield Method("Each proof was checked again, in exact arithmetic, before it was said to hold.")


def global_stability(study: Study) -> Items:
    for result in (
        study.proofs.results[2:] if study.proofs and study.analysis and study.analysis.infected else ()
    ):
        yield from _verdict(result)
        if result.verdict == HOLDS:
            yield Finding(f"{_TITLES[result.statement]} is proved to be globally stable.")


def claims(study: Study) -> Items:
    if study.model._parsed.claims:
        results = check(study.model._changed({"noise": None})).results
        for result in results:
            yield from _verdict(result)
        holding, undecided = (
            sum(one.verdict == verdict for one in results) for verdict in (HOLDS, UNDECIDED)
        )
        yield Finding(
            f"Claims that hold: {holding}; that fail: {len(results) - holding - undecided}"
            + f"; undecided: {undecided}" * bool(undecided)
            + "."
        )


def bifurcations(study: Study) -> Items:
    if vary := study.vary or _range_of_interest(study):
        result = bifurcate(study.model._changed({"noise": None}), vary)
        yield from cautions(result.notes)
        yield Picture(
            result.plot,
            "The equilibria and their stability." if result.branches else "The stable equilibria.",
        )
        yield from list(result._parts())[1:]
        if result.branches and result.points:
            listed = "; ".join(point._title(next(iter(result.varied)), 4) for point in result.points[:5])
            yield Finding(f"Bifurcations: {listed}.")
        yield Method(
            "Branches are followed by pseudo-arclength continuation, and bifurcations are located to 1e-8."
        )


def _range_of_interest(study: Study) -> Mapping[str, Any] | None:
    """Around a claimed threshold; or in the parameter that R0 answers most, across R0 = 1."""
    model, analysis = study.model, study.analysis
    if not analysis or len(model.compartments) > _MOST_BRANCHED:
        return None
    survey = Survey(model)
    if survey.snapshot.varying():
        return None
    marks = [
        (claim.subject, claimed_value(claim.formula or ZERO, survey.snapshot, None, survey.r0))
        for claim in model._parsed.claims
        if claim.kind == "threshold" and claim.subject in model.parameters
    ]
    # A rate of transmission comes first.
    infecting = {name for rate in survey.infection.new_infections for name in rate.names()}
    strongest = sorted(
        analysis.R0.elasticities.items(), key=lambda pair: (pair[0] not in infecting, -(pair[1].value or 0))
    )
    if survey.threshold:
        marks += [
            (name, survey.threshold.critical(constant_named(model, name)))
            for name, _ in strongest[:2]
            if name in model.parameters
        ]
    for name, mark in marks:
        low, high = sorted((mark, model.parameters[name]))
        if low > 0 and math.isfinite(mark):
            return {name: f"{low / 4:.2g}:{1.5 * high:.2g}" + ":81:log" * (high > 8 * low)}
    return None


def long_run(study: Study) -> Items:
    model, period = study.model._changed({"noise": None}), forcing_period(study.model)
    is_restless = (
        study.analysis
        and study.analysis.equilibria
        and all(one.stability == "unstable" for one in study.analysis.equilibria)
    )
    is_restless = is_restless and study.analysis and study.analysis.complete
    is_plain = (
        not model._parsed.has_delays
        and not model._parsed.events
        and (model._step() or model.derivative.kind == "ordinary")
    )
    if study.run and is_plain and (is_restless or (period and not math.isnan(period))):
        result = chaos(model)
        yield from cautions(result.notes)
        yield from result._parts()
        yield Picture(result.plot, "The attractor.")
        if result.regime != "undecided":
            yield Finding(
                "In the long run the orbit is "
                f"{'at rest' if result.regime == 'fixed-point' else result.regime}; its largest Lyapunov "
                f"exponent is {rough(result.exponents[0])} ± {result.uncertainty[0]:.1g}."
            )
