"""Test the claims in a model file."""

from __future__ import annotations

from kermack.analysis.survey import Survey
from kermack.errors import InputError
from kermack.formats.model_file import ModelLike, load
from kermack.model.expression import ZERO
from kermack.progress import announce
from kermack.proofs.equilibrium_claims import judge_equilibrium
from kermack.proofs.lyapunov import judge_lyapunov
from kermack.proofs.r0_claims import judge_r0
from kermack.proofs.results import Verdicts, warn_of_noise
from kermack.proofs.threshold_claims import judge_threshold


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
        elif claim.kind == "threshold":
            results.append(judge_threshold(survey, claim))
        else:
            results.append(judge_equilibrium(survey, claim))
    return Verdicts(model=model, results=tuple(results))
