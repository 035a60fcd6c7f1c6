"""The sections of a report that prove or refute: the invariant region, global stability and claims."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from kermack.formats.writing import Heading, Part
from kermack.proofs.check import check
from kermack.proofs.prove import prove
from kermack.proofs.results import AT_VALUES, FAILS, HOLDS, UNDECIDED, Verdict
from kermack.reporting.study import Finding, Items, Method, Study, listed

# Nobody claimed these statements, so a heading gives the outcome instead of saying that one fails.
_OUTCOMES = {
    "positivity": ("Solutions stay non-negative", "Solutions can turn negative", "Positivity"),
    "boundedness": ("Solutions are bounded", "Some solutions grow without bound", "Boundedness"),
    **{
        f"{kind}-global": (
            f"The {kind} equilibrium is globally stable",
            f"The {kind} equilibrium is not globally stable",
            f"Global stability of the {kind} equilibrium",
        )
        for kind in ("disease-free", "endemic")
    },
}


def _outcome(result: Verdict) -> str:
    holds, fails, subject = _OUTCOMES[result.statement]
    holds += " at these values" * (result.scope == AT_VALUES)
    return {HOLDS: holds, FAILS: fails, UNDECIDED: f"{subject} is undecided"}[result.verdict]


def _argued(result: Verdict) -> Iterator[Part]:
    yield Heading(_outcome(result))
    yield from list(result._parts())[1:]


def region(study: Study) -> Items:
    study.proofs = prove(study.model._changed({"noise": None}))
    _, bounded = results = study.proofs.results[:2]
    for result in results:
        yield from _argued(result)
    yield from (Finding(f"{_outcome(result)}.") for result in results if result.verdict == FAILS)
    if all(result.verdict == HOLDS for result in results):
        but = ", apart from running totals," * ("accumulate" in bounded.reason)
        yield Finding(f"Solutions stay non-negative and{but} bounded.")
    yield Method("Each proof was checked again, in exact arithmetic, before it was said to hold.")


def global_stability(study: Study) -> Items:
    if not (study.proofs and study.analysis and study.analysis.infected):
        return
    free, endemic = study.proofs.results[2:]
    if free.reason == endemic.reason:
        yield f"It is undecided: {free.reason}."
        return
    for result, kind in ((free, "disease-free"), (endemic, "endemic")):
        stabilities = {one.stability for one in study.analysis.equilibria if one.kind == kind}
        if stabilities == {"unstable"}:
            yield from _argued(replace(result, counterexample=None))
        elif stabilities:
            yield from _argued(result)


def claims(study: Study) -> Items:
    if not study.model._parsed.claims:
        return
    results = check(study.model._changed({"noise": None})).results
    for result in results:
        yield from replace(result, statement=f"Claim on {result.statement.replace('_', '-')}")._parts()
    verbs = {HOLDS: ("holds", "hold"), FAILS: ("fails", "fail"), UNDECIDED: ("is undecided", "are undecided")}
    if len(results) == 1:
        yield Finding(f"The claim in the model file {verbs[results[0].verdict][0]}.")
    else:
        counts = Counter(result.verdict for result in results).items()
        outcomes = listed([f"{count} {verbs[verdict][count > 1]}" for verdict, count in counts])
        yield Finding(f"Of the {len(results)} claims in the model file, {outcomes}.")
