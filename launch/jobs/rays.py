"""Checking a method's suspicion that a problem is unbounded.

Far along a direction r, a loss of affine pieces changes at the rate of the same pieces without their constant
parts. The worst case is subadditive, so risk(x + t r) <= risk(x) + t * (the risk of that receding loss at r).
A ray is an allowed r at which that rate is negative; or under a constraint, at most zero while the cost falls.
Finding one is a problem of the same kind, whose proven upper bound is the certificate.
"""

from dataclasses import replace

import numpy as np

from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import DroProblem, RiskConstraint
from ...problems.losses.max_affine import MaxAffine
from ...solvers.outcome import Outcome
from ..methods.shares import ShareMethod, Task
from ..store.live import Monitor
from .pool import Pool


def is_unbounded(method: ShareMethod, task: Task, pool: Pool, feasible: bool) -> bool:
    """`feasible` says whether a decision that meets the constraints is already known. Every rank must ask."""
    problem, aim, receding = pool.problem, task.aim, pool.problem.loss.recession()
    if not isinstance(receding, MaxAffine):
        return False
    rough = replace(method, settings=method.settings.changed(tolerance=0.5, max_rounds=None))
    if not feasible:
        anywhere = replace(aim, cost=0 * aim.cost) if aim else RiskConstraint(np.zeros(problem.decision.size))
        nothing = problem if aim else replace(problem, loss=receding.always_negative())
        if _solve(rough, task, pool, nothing, anywhere).x is None:
            return False
    cone = problem.decision.recession_cone()
    for ray in receding.free_rays(strictly=not aim):
        if cone.contains(ray) and (not aim or aim.cost @ ray < 0):
            return True
    steps = problem.loss.initial_guess(pool.census.pooled, problem.ball.displacement(pool.census), cone)[1].diagonal()
    directions = cone.with_box(cone.clip(-steps), cone.clip(steps))
    rates = replace(problem, loss=receding, decision=directions, integer=())
    found = _solve(rough, task, pool, rates, aim and replace(aim, margin=0.0))
    return found.certified and found.objective < 0


def _solve(method: ShareMethod, task: Task, pool: Pool, problem: DroProblem, aim: RiskConstraint | None) -> Outcome:
    shares: dict[int, LocalDro] = {agent: replace(share, problem=problem) for agent, share in pool.shares.items()}
    crew = method.crew(replace(task, shares=shares, aim=aim))
    crew.work(Monitor())
    return task.world.broadcast(replace(next(iter(crew.outcomes().values())), trace=[]))
