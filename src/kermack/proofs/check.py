"""Test the claims in a model file."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import sympy as sp

from kermack.analysis.budget import attempt
from kermack.analysis.closed_forms import ClosedForm, closed_form
from kermack.analysis.discrete import stepper_of
from kermack.analysis.disease_free import followed_disease_free
from kermack.analysis.formula import Formula
from kermack.analysis.search import followed
from kermack.analysis.snapshot import Snapshot
from kermack.analysis.stability import judge
from kermack.analysis.survey import Found, Survey
from kermack.analysis.symbolic import NoFormula
from kermack.analysis.threshold import constant_named, nearest_zero
from kermack.arrays import Array
from kermack.comparison.axes import variable_model
from kermack.errors import InputError
from kermack.formats.export import readable
from kermack.formats.model_file import ModelLike, load
from kermack.formats.writing import Part, Relation, rounded
from kermack.model.claims import Claim
from kermack.model.expression import ZERO, Expression, symbol
from kermack.model.notation import as_text
from kermack.progress import announce
from kermack.proofs.lyapunov import judge_lyapunov
from kermack.proofs.r0_claims import IDENTITY_SECONDS, claim_in, general_or_not, is_zero, judge_r0
from kermack.proofs.results import AT_VALUES, FAILS, HOLDS, UNDECIDED, Verdict, Verdicts, warn_of_noise
from kermack.proofs.variations import agrees, at_values, claimed_value, is_number, variations

SEARCH_SECONDS = 10


def check(model: ModelLike) -> Verdicts:
    """Test the model's `[claims]`. One that fails comes with a counterexample and the right answer."""
    model = load(model)
    if not (claims := model._parsed.claims):
        raise InputError('the model makes no claims; add [claims] with a line such as `R0 = "beta/gamma"`')
    warn_of_noise(model)
    survey, results = Survey(model), []
    for index, claim in enumerate(claims):
        announce("checking the claims", index / len(claims))
        if claim.kind == "R0":
            results.append(judge_r0(survey, claim.formula or ZERO))
        elif claim.kind == "lyapunov":
            results.append(judge_lyapunov(survey, claim))
        else:
            results.append(
                (_judge_threshold if claim.kind == "threshold" else _judge_equilibrium)(survey, claim)
            )
    return Verdicts(model=model, results=tuple(results))


def _moved(survey: Survey, there: Snapshot, found: Found) -> Array | None:
    if survey.threshold and survey.is_base(found):
        return followed_disease_free(there, survey.infection, survey.threshold.disease_free)
    return followed(there, found.state, there.kept, there.totals, there.totals @ there.initial)


def _r0_at(survey: Survey, chosen: Mapping[str, float]) -> float | None:
    return survey.threshold.r0(chosen) if survey.threshold else None


def _judge_equilibrium(survey: Survey, claim: Claim) -> Verdict:
    kind, snapshot = claim.kind.replace("_", "-"), survey.snapshot
    verdict = partial(
        Verdict, statement=claim.kind, claim=", ".join(f"{name} = {as_text(f)}" for name, f in claim.state)
    )
    entries = [(name, formula) for name, formula in claim.state if snapshot.kept[snapshot.names.index(name)]]
    candidates = [found for found in survey.census.found if found.kind == kind]
    if not entries:
        return verdict(
            verdict=UNDECIDED, reason="these compartments only accumulate, so they have no equilibrium value"
        )
    if not candidates:
        is_sure = not survey.census.doubt or (kind == "disease-free" and survey.disease_free is None)
        return verdict(
            verdict=FAILS if is_sure else UNDECIDED,
            reason=f"there is no {kind} equilibrium" if is_sure else f"no {kind} equilibrium was found",
        )

    def misses(found: Found, chosen: Mapping[str, float]) -> dict[str, tuple[float, float]]:
        there = snapshot.moved(chosen)
        if (state := _moved(survey, there, found) if chosen else found.state) is None:
            return {}
        r0, noise = _r0_at(survey, chosen), 1e-12 * np.abs(state).max()
        compared = (
            (name, f, claimed_value(f, there, state, r0), float(state[snapshot.names.index(name)]))
            for name, f in entries
        )
        # A number that is not 0 was meant for the model's own values.
        return {
            n: (value, true)
            for n, f, value, true in compared
            if not (chosen and value and is_number(f)) and not agrees(f, value, true, noise)
        }

    found = min(candidates, key=lambda found: len(misses(found, {})))
    is_numeric = all(is_number(formula) for _, formula in entries)
    for chosen in [{}] if is_numeric else variations(survey):
        if wrong := misses(found, chosen):
            listed = "; ".join(
                f"`{n}` is {readable(true)}, not {readable(value) or 'undefined'}"
                for n, (value, true) in wrong.items()
            )
            is_doubtful = (
                bool(survey.census.doubt) and kind == "endemic" and not chosen and _is_at_rest(survey, claim)
            )
            return verdict(
                verdict=UNDECIDED if is_doubtful else FAILS,
                reason=f"at the {kind} equilibrium {at_values(chosen)}, {listed}",
                counterexample=dict(chosen) | {name: value for name, (value, _) in wrong.items()},
                expected=snapshot.named(found.state),
                _argument=list(_right_state(survey, found, list(wrong))),
            )
    reason = f"it is {'the' if len(candidates) == 1 else 'one'} {kind} equilibrium"
    if any(is_number(formula) and formula != ZERO for _, formula in entries) or is_numeric:
        return verdict(verdict=HOLDS, reason=f"{reason}, to the digits given", scope=AT_VALUES)
    return general_or_not(
        verdict, attempt(IDENTITY_SECONDS, lambda: _is_identity(survey, found, entries)) is True, reason
    )


def _is_at_rest(survey: Survey, claim: Claim) -> bool:
    """Whether the claim may be an equilibrium that the search has missed."""
    snapshot, given = survey.snapshot, dict(claim.state)
    if not all(name in given for name, kept in zip(snapshot.names, snapshot.kept, strict=True) if kept):
        return False
    state = np.array(
        [[claimed_value(given.get(name, ZERO), snapshot, None, survey.r0) for name in snapshot.names]]
    )
    return bool((np.abs(snapshot.rates(state)) <= 1e-3 * snapshot.gross(state))[0, snapshot.kept].all())


def _right_state(survey: Survey, found: Found, names: list[str]) -> Iterator[Part]:
    formula, steady = survey.formula, survey.steady
    form: ClosedForm | NoFormula = NoFormula()
    if survey.is_base(found) and isinstance(formula, Formula):
        form = ClosedForm(formula.state)
    elif not isinstance(steady, NoFormula):
        form = attempt(
            IDENTITY_SECONDS, partial(closed_form, steady, found.state, survey.exact_r0, symbolic=True)
        )
    trees = {} if isinstance(form, NoFormula) or (form.force and form.polynomial) else form.state
    yield "At the model's values the right answer is"
    for name in names:
        value = rounded(found.state[survey.snapshot.names.index(name)], 10)
        yield Relation(
            [symbol(name), *([trees[name]] if name in trees and trees[name].names() else []), value]
        )


def _is_identity(survey: Survey, found: Found, entries: list[tuple[str, Expression]]) -> bool:
    steady, formula = survey.steady, survey.formula
    if isinstance(steady, NoFormula):
        return False
    exact, masks = steady.exact, dict[object, object]()
    if found.family and isinstance(formula, Formula):
        solved, unknown, polynomial = (
            {exact.states[n]: exact.convert(f) for n, f in formula.state.items()},
            sp.Dummy(),
            sp.S.Zero,
        )
    else:
        solved, unknown, polynomial = steady.reduction(found.state, masks)
    sums = {mask: bracket for bracket, mask in masks.items()}
    for name, claimed in entries:
        gap = (
            claim_in(exact, claimed, formula.tree if isinstance(formula, Formula) else None)
            - exact.states[name]
        )
        gap = sp.numer(sp.together(gap.xreplace(solved).xreplace(sums)))
        if polynomial != 0 and gap.is_polynomial(unknown):
            gap = sp.prem(gap, polynomial.xreplace(sums), unknown)
        if not is_zero(exact, gap):
            return False
    return True


def _judge_threshold(survey: Survey, claim: Claim) -> Verdict:
    formula, subject = claim.formula or ZERO, claim.subject
    verdict = partial(Verdict, statement="threshold", claim=f"{subject} = {as_text(formula)}")
    state = survey.threshold.disease_free.attracting[0] if survey.threshold else None
    claimed, model = claimed_value(formula, survey.snapshot, state, survey.r0), survey.model
    if subject not in model._parsed.parameters:
        present = float(survey.snapshot.orders.min()) if subject == "order" else model._step() or 1.0
        survey = Survey(variable_model(model, {subject: np.array([present])})[0])
    name = constant_named(survey.model, subject)
    start = claimed if claimed > 0 and (subject != "order" or claimed <= 1) else survey.snapshot.values[name]
    tests, zeros = [], []
    for event, test in _tests(survey, name, start):
        tests.append((event, test))
        zero = attempt(SEARCH_SECONDS, partial(nearest_zero, partial(test, {}), start))
        if not isinstance(zero, NoFormula) and not math.isnan(zero):
            zeros.append((zero, event, test))
            if agrees(formula, claimed, zero, 1e-7 * zero):
                break
    if not zeros:
        is_clear = all(abs(test({}, start)) > 1e-6 for _, test in tests) and bool(tests)
        reason = (
            f"neither does R0 cross 1 nor an equilibrium change its stability at `{subject}` = "
            f"{readable(claimed) or 'an undefined value'}, or at any value found"
        )
        return verdict(verdict=FAILS if is_clear else UNDECIDED, reason=reason)
    zero, event, test = min(zeros, key=lambda found: round(abs(found[0] / start - 1), 7))
    for chosen in [{}] if is_number(formula) else list(variations(survey))[:5]:
        chosen.pop(name, None)
        there = survey.snapshot.moved(chosen)
        state = (
            followed_disease_free(there, survey.infection, survey.threshold.disease_free)
            if survey.threshold
            else None
        )
        value, true = (
            claimed_value(formula, there, state, _r0_at(survey, chosen)),
            nearest_zero(partial(test, chosen), zero) if chosen else zero,
        )
        if not math.isnan(true) and not agrees(formula, value, true, 1e-7 * true):
            return verdict(
                verdict=FAILS,
                reason=(
                    f"it gives {readable(value) or 'no number'} {at_values(chosen)}, but {event} at "
                    f"`{subject}` = {readable(true, 9)}"
                ),
                counterexample=dict(chosen) | {"claimed": value, subject: true},
                expected={"value": zero},
            )
    reason = f"{event} at `{subject}` = {readable(zero, 9)}"
    if is_number(formula):
        return verdict(verdict=HOLDS, reason=reason, scope=AT_VALUES)

    def is_identity() -> bool:
        exact = survey.exact
        if isinstance(exact, NoFormula) or survey.exact_r0 is None or not isinstance(survey.formula, Formula):
            return False
        r0 = exact.spelled_out(survey.exact_r0, but=name)
        state = {exact.states[x]: exact.convert(tree) for x, tree in survey.formula.state.items()}
        value = claim_in(exact, formula, survey.formula.tree).xreplace(state)
        return is_zero(exact, r0.xreplace({exact.convert(symbol(name)): value}) - 1)

    return general_or_not(verdict, attempt(IDENTITY_SECONDS, is_identity) is True, reason)


def _tests(
    survey: Survey, name: str, start: float
) -> Iterator[tuple[str, Callable[[Mapping[str, float], float], float]]]:
    """Events, each with a function of other values and of the parameter that changes sign there."""
    if threshold := survey.threshold:
        yield "R0 is 1", lambda chosen, value: threshold.r0({**chosen, name: value}) - 1

    def margin(near: Survey, found: Found, chosen: Mapping[str, float], value: float) -> float:
        there = near.snapshot.moved({**chosen, name: value})
        if there.orders.max() > 1 or (state := _moved(near, there, found)) is None:
            return math.nan
        return float(
            np.clip(judge(there, state, found.family, stepper_of(there), working=False).margin, -1e3, 1e3)
        )

    near = Survey(survey.model._with_constants({name: start}))
    for found in near.census.found:
        if not found.family:
            yield f"the {found.kind} equilibrium changes its stability", partial(margin, near, found)
