"""Find the best of the local optima that several starts lead to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kermack.errors import SolverError
from kermack.model.expression import ZERO
from kermack.policy.constant import overspending, survey
from kermack.policy.course import TERMS, Course, Mesh, Schedule
from kermack.policy.descent import descend
from kermack.policy.optimum import Optimum
from kermack.policy.problem import ControlProblem
from kermack.policy.refinement import ROUGH_TOL, refined, resolved
from kermack.progress import announce

_ROUGH_BARRIER = 1e-8


def least_size(courses: Sequence[Course]) -> float:
    """A cost far below all these counts as 0."""
    return 1e-6 * min((course.gross for course in courses if course.gross), default=1.0)


def local_optima(mesh: Mesh, constant: Course, size: float) -> list[Optimum]:
    """Rough optima, best first.

    Low barriers keep the search near the best constant and near no control. A high one draws it to the
    middle of the bounds, from starts that act late and early.
    """
    problem = constant.problem
    shares = constant.schedule.gaps[0, 0, :, 0]
    places = np.linspace(mesh.nodes[:-1], mesh.nodes[1:], TERMS, axis=-1)[:, None] / problem.end
    ramp = np.array([places, 1 - places]).repeat(len(shares), axis=2)
    starts = [
        (_thriftiest(problem) if overspending(constant) else Schedule.constant(mesh, shares), 1e-4),
        (Schedule.constant(mesh, problem.idle_shares), 1e-6),
        (Schedule(mesh, 0.01 + 0.98 * ramp), 1e-2),
        (Schedule(mesh, 0.99 - 0.98 * ramp), 1e-2),
    ]
    found, failures = [], []
    for index, (schedule, barrier) in enumerate(starts):
        announce("searching", index / len(starts))
        try:
            found.append(_rough(problem, schedule, barrier, size))
        except SolverError as failure:
            failures.append(failure)
    if not found:
        raise failures[0]
    return sorted(found, key=_fair_rank)


def rested(optimum: Optimum, tol: float) -> Optimum:
    """With each control idle where it does not matter and the barrier left it midway, if that is free."""
    course = optimum.course
    if optimum.matters.all():
        return optimum
    idle = Schedule.constant(course.mesh, course.problem.idle_shares.clip(1e-15, 1 - 1e-15))
    gaps = np.where(optimum.matters[:, :, None], course.schedule.gaps, idle.gaps)
    try:
        trial = resolved(course.problem, Schedule(course.mesh, gaps), tol)
    except SolverError:
        return optimum
    is_as_good = trial.cost < course.cost + 1e-9 * optimum.size and overspending(trial) <= overspending(
        course
    )
    return replace(optimum, course=trial) if is_as_good else optimum


def _fair_rank(optimum: Optimum) -> tuple[bool, float]:
    """A rough optimum misses the budget slightly, which is charged at its price."""
    course = optimum.course
    return overspending(course) > 1e-3, course.cost + optimum.price * (
        course.spent - (course.problem.limit or 0)
    )


def _rough(problem: ControlProblem, schedule: Schedule, barrier: float, size: float) -> Optimum:
    course, price = resolved(problem, schedule, ROUGH_TOL), 0.0
    for _ in range(4):
        optimum = descend(course, price, barrier, _ROUGH_BARRIER, size)
        # The optimum may lie where the mesh is too coarse, and owe its low cost to that.
        course, price = resolved(problem, optimum.course.schedule, ROUGH_TOL), optimum.price
        if abs(course.cost - optimum.course.cost) < 1e-4 * optimum.size:
            break
        barrier = 1e-4
    return replace(optimum, course=course)


def _thriftiest(problem: ControlProblem) -> Schedule:
    """The controls that spend least, if they keep the budget."""
    saving = replace(problem.objective, cost=problem.objective.spend, terminal=ZERO, limit=None)
    surveyed = survey(ControlProblem(problem.model, saving, problem.end))
    size = least_size(surveyed)
    least, _ = refined(local_optima(surveyed[0].mesh, surveyed[0], size)[0], 1e-4, size)
    course = Course.under(problem, least.course.schedule)
    if overspending(course) > 1e-5:
        raise SolverError(
            f"no control was found that keeps the budget: the least spending is {course.spent:.6g}, and the "
            f"limit is {problem.limit:.6g}; raise the limit, or widen the bounds"
        )
    return course.schedule
