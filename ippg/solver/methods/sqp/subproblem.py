"""From the model at an iterate to a trial step within a trust radius.

The radius is met by Levenberg-Marquardt damping of the Hessian, and by relaxing the linearised
constraints as Byrd and Omojokun do. Where they cannot be met at a bounded price, elastic mode
lets them give way.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ippg.arrays import Array, largest
from ippg.solver.methods.sqp.convexification import Convexified, convexified, regularized
from ippg.solver.methods.sqp.model import Model
from ippg.solver.methods.sqp.solvers.active_set import ActiveSetSolver
from ippg.solver.methods.sqp.solvers.program import Limits, Program, ProgramSolver, Solution
from ippg.solver.methods.sqp.solvers.proximal import ProximalSolver

#: A step counts as being of the wanted length if it is within these factors of it.
SHORTEST, LONGEST = 0.3, 1.5
#: The first damping of a model that cannot be solved, as a share of its magnitudes.
_FIRST_DAMPING = 1e-3
#: After a step shorter than this, the iterate is near enough for g's curvature to be trusted.
_LOCAL = 0.1
#: Up to this many variables and constraints, the dense active set method is the quickest.
_SMALL = 300
#: But it keeps a row for each fixed variable, where semismooth Newton leaves them out.
_FEW_FIXED = 30
#: Differences blur dependent constraints into nearly dependent ones, so they need more.
_DUAL_REGULARIZATION, _DIFFERENCED_DUAL_REGULARIZATION = 1e-18, 1e-11


class Formulation(NamedTuple):
    """The choices that turn a model into one subproblem."""

    convex: Convexified
    radius: float  # in the variables' scales
    damping: float = 0.0
    relaxation: float = 1.0  # the share of the violation that the step is to remove
    elastic: bool = False


class TrialStep(NamedTuple):
    solution: Solution
    length: float  # in the variables' scales
    curvature: float  # d.B d, with the Hessian as it was before convexification and damping
    damped_curvature: float  # the same, with the Hessian as solved
    formulation: Formulation
    limits: Limits
    solver: ProgramSolver  # which can solve again for other limits


def first_step(model: Model, radius: float, damping: float = 0.0) -> TrialStep | None:
    """Newton's step, shortened if it leaves the trust region. None if no model can be solved.

    A step far beyond the radius is the hardest to find, so a guess of the `damping` goes first.
    """
    formulation, step = _newton_step(model, radius, damping)
    if damping and step is not None and step.length < SHORTEST * radius:
        formulation, step = _newton_step(model, radius, 0.0)
    if step is None:
        magnitude = max(model.second_order, model.objective_scale)
        step = damped_step(model, formulation._replace(damping=_FIRST_DAMPING * magnitude))
    if step is not None and model.iterate.in_domain and step.length > LONGEST * radius:
        return shorter_step(model, step, radius)
    return step


def _newton_step(
    model: Model, radius: float, damping: float
) -> tuple[Formulation, TrialStep | None]:
    last, term = model.iterate.last, model.term
    if not model.hessian.is_dense or _g_may_convexify(model):
        formulation = Formulation(regularized(model), radius, damping)
        step = _step(model, formulation)
        if not model.hessian.is_dense or (step is not None and _is_minimum(model, step)):
            return formulation, step
    formulation = Formulation(convexified(model, last.y, None, False), radius, damping)
    step = _step(model, formulation)
    if step is None or step.formulation.convex.augmentation is None:
        return formulation, step
    if not (model.constraints.any_inequality or term.bounded or term.g is not None):
        return formulation, step
    # The augmentation holds a step back from leaving the face, so drop it where the step left.
    held = term.held(last)
    left = (step.solution.y * last.y <= 0) & (last.y != 0) & model.constraints.inequality
    freed = held & (step.solution.d != 0)
    if not (np.count_nonzero(left) or np.count_nonzero(freed)):
        return formulation, step
    convex = convexified(model, last.y * ~left, held ^ freed, step.formulation.elastic)
    formulation = step.formulation._replace(convex=convex)
    return formulation, _step(model, formulation)


def _g_may_convexify(model: Model) -> bool:
    """Near a solution, a g that is curved or couples entries can make up for a concave f."""
    if model.term.has_kinks:
        return False
    return 0 < largest(np.abs(model.iterate.last.d) / model.scales) < _LOCAL


def _is_minimum(model: Model, step: TrialStep) -> bool:
    """Whether the model, g included, curves upward along a step of sane length."""
    of_g = (step.solution.normal - model.iterate.last.normal).dot(step.solution.d)
    return step.length < step.formulation.radius and step.curvature + of_g > 0


def damped_step(model: Model, formulation: Formulation) -> TrialStep | None:
    """The step with this damping, or with as much more as makes the subproblem solvable."""
    least = _FIRST_DAMPING * max(model.second_order, model.objective_scale)
    for _ in range(10):
        if (step := _step(model, formulation)) is not None:
            return step
        formulation = formulation._replace(damping=max(10 * formulation.damping, least))
    return None


def shorter_step(model: Model, long: TrialStep, length: float) -> TrialStep | None:
    """A step of about the given length: more damped, and asking less of the constraints."""
    formulation, linear = long.formulation._replace(radius=length), model.linear
    # No damping shortens a jump of the prox, but a smaller radius does.
    if long.solver.jump > length and (local := _step(model, formulation)) is not None:
        if 0 < local.length <= LONGEST * length:
            return local
        long = local if local.length else long
    relaxation = formulation.relaxation
    if not long.formulation.elastic and linear.violation:
        needed = largest(np.abs(linear.excess) / (linear.scales + 1e-300))
        relaxation = min(relaxation, max(length / needed, relaxation * length / long.length))
    short: TrialStep | None = None
    convex, elastic = long.formulation.convex, long.formulation.elastic
    for count in range(8):
        damping = _damping_for(model, length, long, short)
        if short is None:
            damping = max(damping, 3**count * long.formulation.damping)
        new = damped_step(model, Formulation(convex, length, damping, relaxation, elastic))
        if new is None:
            break
        convex, elastic = new.formulation.convex, new.formulation.elastic
        if new.length <= LONGEST * length:
            if new.length >= SHORTEST * length or short is not None or not new.length:
                return new
            short = new
            continue
        # A step that damping hardly shortens is spent on the constraints.
        if new.length / length > long.length / new.length and not elastic and short is None:
            relaxation *= length / new.length
        long = new
    return short


def _damping_for(model: Model, length: float, long: TrialStep, short: TrialStep | None) -> float:
    """The inverse of a step's length is nearly linear in the damping, by the secular equation."""
    damping = long.formulation.damping
    if short is not None:
        share = (1 / length - 1 / long.length) / (1 / short.length - 1 / long.length)
        return damping + share * (short.formulation.damping - damping)
    iterate, linear, solution = model.iterate, model.linear, long.solution
    d, shrink = solution.d, long.length / length
    square = d.dot(model.metric * d)
    curvature = abs(long.damped_curvature) / square
    # A step that ends at a vertex descends more steeply than its curvature shows.
    descent = -iterate.point.gradient.dot(d) - model.term.change(iterate.g, solution)
    if long.formulation.elastic:
        descent += linear.dual_norm(solution.y) * (linear.violation - model.violation_after(d))
    return max(2 * damping, damping + curvature * (shrink - 1), descent / square * shrink / 2)


def _step(model: Model, formulation: Formulation) -> TrialStep | None:
    """Meet the linearised constraints if the penalty limit allows, else enter elastic mode."""
    constraints, linear, relaxation = model.constraints, model.linear, formulation.relaxation
    aim = linear.values if relaxation == 1 else linear.values - (1 - relaxation) * linear.excess
    lower, upper = constraints.lower - aim, constraints.upper - aim
    if constraints.any_inequality:
        margin = constraints.margins * linear.rounding
        lower, upper = lower + margin, upper - margin
    # Entering g's domain may itself cause a violation.
    violation = linear.violation + (constraints.any_elastic and not model.iterate.in_domain)
    if not formulation.elastic:
        step = _solve(
            model, formulation, Limits(lower, upper, np.zeros(lower.size)), capped=violation > 0
        )
        if step is not None or not violation:
            return step
        convex = formulation.convex
        if convex.augmentation is not None:
            convex = convexified(model, model.iterate.last.y, None, True)
        formulation = formulation._replace(convex=convex, elastic=True)
    elasticity = ~constraints.strict * (relaxation * violation / model.penalty_limit)
    limits = Limits(lower, upper, elasticity / linear.weights**2)
    return _solve(model, formulation, limits, capped=False)


def _solve(
    model: Model, formulation: Formulation, limits: Limits, capped: bool
) -> TrialStep | None:
    """With `capped`, multipliers beyond the penalty limit count as a failure."""
    term, linear, last = model.term, model.linear, model.iterate.last
    program = _program(model, formulation)

    def affordable(y: Array) -> bool:
        return not capped or linear.dual_norm(y) <= model.penalty_limit

    solver: ProgramSolver
    solution = None
    size = program.x.size + limits.lower.size
    small = term.g is None and program.hessian.is_dense and size <= _SMALL
    small = small and term.fixed <= _FEW_FIXED
    if small:
        solver = ActiveSetSolver(program, (term.lb, term.ub) if term.bounded else None, last)
        solution = solver.solve(limits, affordable)
    if solution is None and not (small and capped):
        solver = ProximalSolver(program, term, last)
        solution = solver.solve(limits, affordable)
    if solution is None:
        return None
    if model.iterate.is_prox_output and model.touches_limit:
        solution = term.settled(solution, model.scales)
    d = solution.d
    length, curvature = largest(np.abs(d) / model.scales), d.dot(model.hessian.times(d))
    if program.hessian.matrix is model.hessian.matrix:  # they differ by a diagonal alone
        damped = curvature + (program.hessian.diagonal - model.hessian.diagonal).dot(d * d)
    else:
        damped = d.dot(program.hessian.times(d))
    return TrialStep(solution, length, curvature, damped, formulation, limits, solver)


def _program(model: Model, formulation: Formulation) -> Program:
    point, linear, damping = model.iterate.point, model.linear, formulation.damping
    hessian, augmentation = formulation.convex
    gradient = point.gradient
    if augmentation is not None and not formulation.elastic and linear.violation:
        # Centred on the constraints' targets, the augmentation leaves their multipliers alone too.
        gradient = (
            gradient + (augmentation * formulation.relaxation * linear.excess) @ linear.jacobian
        )
    return Program(
        point.x,
        gradient,
        hessian.plus(damping * model.metric) if damping else hessian,
        linear.jacobian,
        model.scales,
        max(model.objective_scale, damping),
        _DIFFERENCED_DUAL_REGULARIZATION if model.problem.differenced else _DUAL_REGULARIZATION,
        not model.constraints.any_linear,
        formulation.radius,
        model.problem.budget.check,
    )
