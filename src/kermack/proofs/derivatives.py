"""What the model's derivative means for an argument: whether it carries over, and how it is written."""

from __future__ import annotations

import numpy as np

from kermack.analysis.survey import Survey
from kermack.model.derivatives import Caputo, Conformable, Distributed, Ordinary


def objection_to_comparison(survey: Survey) -> str:
    """Why an argument about the ordinary equations need not carry over to this derivative, if so."""
    derivative, (orders, weights) = survey.model.derivative, survey.snapshot.mixture
    if survey.stepper:
        return "an argument about differential equations does not carry over to a map"
    if (orders == 1).all() or isinstance(derivative, Ordinary):
        return ""
    if not isinstance(derivative, Caputo | Distributed | Conformable):
        return f"the argument is not known to carry over to the {derivative.kind.title()} derivative"
    if (weights < 0).any() or weights[orders == 0].any():
        return "the argument needs positive weights on orders above 0"
    if np.ptp(orders, axis=1).any():
        return "the argument adds up the equations, which needs equal orders"
    return (
        "with delays, the change of time does not carry the argument over"
        if isinstance(derivative, Conformable) and survey.snapshot.delays
        else ""
    )
