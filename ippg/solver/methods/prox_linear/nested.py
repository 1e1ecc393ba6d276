"""Any subproblem, as a problem of its own for the method that suits it.

Only the user's costly functions, f and r, are replaced by their model. The constraints stay as they
are. So each step ends at a feasible point, and the objective itself can judge it.
"""

from __future__ import annotations

from dataclasses import replace
from math import inf, sqrt
from typing import Any

import numpy as np
from scipy import sparse

from ippg.arrays import Array, any_of
from ippg.hessians.curvature import Curvature
from ippg.problem.budget import Budget
from ippg.problem.fit.lifted import LiftedFit
from ippg.problem.fit.objective import leading_rows
from ippg.problem.fit.problem import FitPoint, FitProblem
from ippg.problem.fit.tangent import gauss_newton
from ippg.problem.objective import Objective
from ippg.problem.problem import Problem
from ippg.problem.user import UserFunction
from ippg.solver.methods.prox_linear.damped import factor_damped
from ippg.solver.methods.prox_linear.model import Model, Step, convexified, summed
from ippg.solver.methods.prox_linear.sharpening import sharpened
from ippg.solver.monitor import Monitor
from ippg.solver.path import Start
from ippg.solver.settings import Settings
from ippg.solver.state import Multipliers, State, Status, WarmStart

#: The first damping and the least, beside a model whose diagonal is about the metric.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-12
#: A step may exceed the radius by this factor.
_LONGEST = 1.5
#: A step into the feasible set follows the model for only this share of the radius.
_ENTERING = 0.1
#: Solves for one radius, and the steps of each. One that is cut short still gives a step.
_MOST_SOLVES, _MOST_STEPS = 8, 500


class Nested:
    ends_with_step = True

    def __init__(
        self, problem: FitProblem | LiftedFit, settings: Settings, start: Start, monitor: Monitor
    ) -> None:
        self.problem, self.monitor = problem, monitor
        self.fit = problem.inner if isinstance(problem, LiftedFit) else problem
        self.settings = Settings(
            primal_tol=settings.primal_tol,
            dual_tol=settings.dual_tol,
            max_step=settings.max_step,
            cache=settings.cache,
        )
        self._last: Step | None = None
        zeros = np.zeros(problem.n)
        self._solved: State | None = None
        self._multipliers = start.multipliers or Multipliers(np.zeros(problem.m), zeros, zeros)

    def set_model(self, model: Model) -> None:
        self.model = model
        self.secant = convexified(model)

    def within(self, radius: float) -> Step | None:
        damping = self._first_damping(radius)
        for _ in range(_MOST_SOLVES):
            found = self._solve(self.model.point.tangent.z, damping)
            if found is None:
                if not self.model.is_feasible:
                    break
                damping, self.secant = max(100 * damping, _FIRST_DAMPING), None
                continue
            step, state = found
            if step.length <= _LONGEST * radius or not self.model.is_feasible:
                self._last = step if self.model.is_feasible else None
                self._solved, self._multipliers = state, state.multipliers()
                return step
            # This much would do if the model fell steadily along the step.
            damping = max(2 * damping, step.predicted / (step.length * radius))
        return None

    def corrected(self, step: Step, z: Array) -> Step | None:
        found = self._solve(z, step.damping)
        return None if found is None else found[0]

    def has_converged(self, step: Step, monitor: Monitor) -> bool:
        model, lifted = self.model, (0, self.problem.n_auxiliary)
        point, curvature = model.point, summed(model.point.tangent.gauss_newton, self.secant)
        diagonal = np.pad(curvature.absolute_diagonal() + step.damping * model.metric, lifted)
        if point.truncation is not None:
            solve = None
            if not self.problem.n_auxiliary:  # constraints and terms can only shorten the move
                solve = factor_damped(curvature, step.damping, model.metric, None, None)
            if sharpened(monitor, point, model.g, diagonal, solve):
                return False
        move, gain = np.pad(step.d, lifted), max(step.predicted, 0.0)
        return monitor.should_stop(
            point, model.g, move, gain, lambda: diagonal, self._multipliers.y
        )

    def slopes(self, point: FitPoint) -> Array:
        """A smooth term's own, and else the multipliers of the links."""
        tangent, y = point.tangent, self._multipliers.y
        return np.append(tangent.slopes, y[y.size - (tangent.z.size - tangent.slopes.size) :])

    def state(self, point: FitPoint, g: float | None, may_be_final: bool) -> State:
        assert self._solved is not None
        multipliers, hessian = self._multipliers, self._solved.hessian
        return State(point, g, lambda: multipliers, 0.0, dict, may_be_final, hessian)

    def _first_damping(self, radius: float) -> float:
        model, last = self.model, self._last
        if not model.is_feasible:
            gradient = model.point.gradient[: self.fit.n]
            slope = sqrt(gradient.dot(gradient / model.metric))
            return max(slope / (_ENTERING * radius), 1.0)
        if last is None:
            return _FIRST_DAMPING
        return max(last.damping * max((last.length / radius) ** 2, 1e-4), _LEAST_DAMPING)

    def _solve(self, z: Array, damping: float) -> tuple[Step, State] | None:
        # The default method runs this one, so it cannot be imported at the top.
        from ippg.solver.driver import default
        from ippg.solver.driver.loop import Loop

        model, problem, n = self.model, self.problem, self.fit.n
        objective = _Objective(self.fit, model, z, self.secant, damping)
        subproblem = self._restated(objective, z)
        settings = replace(self.settings, warm_start=self._warm_start())
        ending = Loop(subproblem, settings, _MOST_STEPS).solve(default.run, None)
        problem.budget.check()
        state = ending.state
        if ending.status != Status.SOLVED and not self._is_usable(ending.status, state, damping):
            return None
        multipliers, x = state.multipliers(), state.point.x
        if isinstance(problem, LiftedFit):
            x = problem.from_tangent(x, model.point.tangent, z, multipliers.subgradient)
        d = x[:n] - model.point.x[:n]
        square = d.dot(model.metric * d)
        if state.g is None or model.g is None:  # a subgradient bounds the change
            g_change = multipliers.subgradient.dot(state.point.x - subproblem.x0)
        else:
            g_change = state.g - model.g
        predicted = model.point.f - state.point.f + damping * square / 2 - g_change
        return Step(x, d, sqrt(square), predicted, damping, state.g, g_change), state

    def _restated(self, objective: _Objective, z: Array) -> Problem:
        fit, point = self.fit, self.model.point
        budget = Budget(None, fit.budget.max_time - fit.budget.elapsed)
        silent = {"all": "ignore"}
        hess = UserFunction(objective.hessian, silent) if objective.has_hessian else None
        smooth = Objective(
            UserFunction(objective, silent), None, hess, None, budget, fit.smooth.workers
        )
        subproblem = Problem(smooth, fit.constraints, fit.term, point.x[: fit.n], fit.lb, fit.ub)
        subproblem.c0 = point.c[: fit.m]
        if isinstance(self.problem, LiftedFit):
            return self.problem.on_tangent(subproblem, point.tangent, z)
        return subproblem

    def _warm_start(self) -> WarmStart:
        typical = self.monitor.scaling.typical
        memory = {} if self._solved is None else self._solved.memory()
        y, _, y_bounds = self._multipliers
        mu = Settings.mu0 if self._solved is None else self._solved.barrier_parameter
        return WarmStart(y, y_bounds, mu, {**memory, "units": typical})

    def _is_usable(self, status: Status, state: State, damping: float) -> bool:
        """A solve that stopped short gives a step, if that is feasible and damping cannot help."""
        if damping < _FIRST_DAMPING:
            return False
        if status not in (Status.STALLED, Status.LIMIT) or state.g == inf:
            return False
        point, monitor = state.point, self.monitor
        scales = monitor.scaling.magnitudes(point.x)
        return monitor.constraint_error(point, 0.0 * point.c, scales) <= monitor.primal_tol


class _Objective:
    """The smooth part of the damped model, with its gradient, as a function of x."""

    def __init__(
        self, fit: FitProblem, model: Model, z: Array, secant: Curvature | None, damping: float
    ) -> None:
        tangent, size = model.point.tangent, fit.smooth.size
        self.terms_at, self.own, self.z = fit.smooth.terms_at, tangent.own, z[:size]
        self.jacobian = leading_rows(tangent.jacobian, size)
        added = damping * model.metric
        self.rest = Curvature(added) if secant is None else secant.plus(added)
        self._weights, self._gauss_newton = tangent.weights, tangent.gauss_newton
        #: A low-rank term has no matrix. The model is cheap, so its gradients will do then.
        self.has_hessian = tangent.gauss_newton.correction is None and self.rest.correction is None

    def __call__(self, x: Array) -> tuple[float, Array]:
        d = x - self.own.x
        value, slopes, _ = self.terms_at(self.z + self.jacobian.dot(d))
        curved = self.rest.times(d)
        value += self.own.f + d.dot(self.own.gradient + curved / 2)
        return value, slopes @ self.jacobian + self.own.gradient + curved

    def hessian(self, x: Array) -> Any:
        weights = self.terms_at(self.z + self.jacobian.dot(x - self.own.x))[2]
        if any_of(weights != self._weights):
            self._weights, self._gauss_newton = weights, gauss_newton(self.jacobian, weights)
        whole = summed(self._gauss_newton, self.rest)
        if whole.is_dense:
            return whole.explicit()
        return sparse.csr_array(whole.matrix + sparse.diags(whole.diagonal))
