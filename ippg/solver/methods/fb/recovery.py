"""Steer the penalty until the sides under it hold, or prove unable to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ippg.arrays import Array
from ippg.solver.methods.fb.backward import Landing, scatter
from ippg.solver.methods.fb.subproblem import Iterate, Subproblem, norm

RHO_GROWTH = 10.0
#: Past this, the functions are too rough or too wrong for a larger rho to help.
LARGEST_RHO = 1e25
# Infeasibility is declared only when f and g have no say beside the penalty...
_DECISIVE_RHO = 1e10
# ...and the slope of the violation is below this, relative to the violation.
_FLAT = 1e-4
# The share of the violation that may be owed to the barrier's push or to the smoothing:
# before rho is raised, and before the problem is called infeasible.
_SHARE_TO_RAISE, _SHARE_TO_CONCLUDE = 0.1, 0.01
# A side takes part in a conflict if its force is at least this share of the largest.
_SHARE_OF_FORCE = 0.05


class Recovery:
    """The counterpart, for penalised sides, of Algorithm 1's update of mu."""

    def __init__(self, primal_tol: float, theta: float) -> None:
        self.primal_tol, self.theta = primal_tol, theta
        self.violation_before = np.inf

    def can_judge(self, sub: Subproblem, z: Iterate, residual: float) -> bool:
        """Whether a violation is the penalty's fault, and not that of a loose inner solve."""
        pull = np.abs(z.y - np.where(sub.sides.equality, sub.penalty.estimate, 0.0))
        rows = np.abs(sub.sides.to_rows(np.where(sub.strict, 0.0, pull)))
        return residual <= 0.3 * norm(abs(z.point.jacobian).T @ rows)

    def steer(self, sub: Subproblem, z: Iterate, residual: float) -> Subproblem | None:
        """The next subproblem, or None if z minimises the violation and that is not zero."""
        sides, penalty = sub.sides, sub.penalty
        violations = sides.violations(z.t)
        violation = float(violations.sum())
        slow, self.violation_before = violation > self.violation_before / 2, violation
        if not (penalty.saturated(z.y) & (violations > self.primal_tol)).any():
            unmet = sides.primal_residuals(z.t, z.y) > self.primal_tol
            narrow = np.where(sides.equality, slow and unmet[sides.equality].any(), unmet)
            return self._narrowed(sub, narrow)

        flat = residual + norm(z.point.gradient) <= _FLAT * penalty.rho * min(1.0, violation)
        decisive = flat and penalty.rho >= _DECISIVE_RHO
        share = _SHARE_TO_CONCLUDE if decisive else _SHARE_TO_RAISE
        # By duality, the strict sides can account for a violation of up to sum(y |t|) / rho.
        if -z.y[sub.strict] @ z.t[sub.strict] > share * penalty.rho * violation:
            return replace(sub, mu=self.theta * sub.mu)
        if not decisive:
            # mu keeps pace, or the penalty would press x hard against the strict sides.
            return replace(stiffened(sub), mu=RHO_GROWTH * sub.mu)
        blurred = ~sub.strict & (penalty.width > share * violation)
        return self._narrowed(sub, blurred) if blurred.any() else None

    def _narrowed(self, sub: Subproblem, which: Array) -> Subproblem:
        width = np.where(which, self.theta, 1.0) * sub.penalty.width
        return replace(sub, penalty=replace(sub.penalty, width=width))


def stiffened(sub: Subproblem) -> Subproblem:
    return replace(sub, penalty=replace(sub.penalty, rho=RHO_GROWTH * sub.penalty.rho))


def conflicting(sub: Subproblem, z: Iterate, primal_tol: float) -> Array:
    """The sides that are violated at a minimiser of the violation, or that hold it there."""
    lengths = abs(z.point.jacobian) @ np.ones(z.point.x.size)
    force = np.abs(z.y) * lengths[sub.sides.row]
    return (sub.sides.violations(z.t) > primal_tol) | (force > _SHARE_OF_FORCE * force.max())


def nudged(sub: Subproblem, z: Iterate, conflict: Array) -> tuple[Iterate, Landing] | None:
    """A point beside z if a conflicting row is exactly level there, as it may be at a maximum."""
    x = z.point.x
    level = (abs(z.point.jacobian) @ np.ones(x.size) == 0) & ~sub.problem.linear
    if not level[sub.sides.row[conflict]].any():
        return None
    landing = sub.backward.into_domain(x + scatter(x, 0.01))
    if landing is None or (trial := sub.trial(landing.x)) is None:
        return None
    return sub.differentiate(trial), landing


def released(sub: Subproblem, conflict: Array) -> Subproblem | None:
    """The subproblem without the walls that may have trapped x; None if there are none."""
    problem = sub.problem
    if problem.linear.all() and (problem.term is None or problem.term.convex):
        return None  # a convex problem has no traps
    traps = conflict & np.isfinite(sub.wall) & ~problem.keep_feasible[sub.sides.row]
    if not traps.any():
        return None
    return replace(
        sub,
        strict=sub.strict & ~traps,
        wall=np.where(traps, np.inf, sub.wall),
        relaxed=sub.relaxed | traps,
    )
