"""Each solver of the subproblem by itself, so that no fallback can hide a broken one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ippg.hessians.curvature import Curvature
from ippg.prox import L1, Ball, GroupL2
from ippg.solver.methods.sqp.nonsmooth import Nonsmooth
from ippg.solver.methods.sqp.solvers import interior, lagrangian
from ippg.solver.methods.sqp.solvers.active_set import ActiveSetSolver
from ippg.solver.methods.sqp.solvers.program import Limits, Program, Solution
from ippg.solver.methods.sqp.solvers.proximal_form import Guess, ProximalForm
from ippg.solver.methods.sqp.solvers.semismooth import Semismooth
from ippg.term import Term

N, M = 9, 4
TERMS = {"none": None, "L1": L1(0.6), "groups": GroupL2([[0, 1], [2, 3, 4]], 0.8), "ball": Ball(1)}
pytestmark = pytest.mark.parametrize("seed", range(3))


class Planted:
    """A programme built from its solution: an equality, both kinds of limit, a slack one."""

    def __init__(self, seed, g, elasticity=0.0):
        rng = np.random.default_rng(seed)
        root, jacobian = rng.normal(size=(N, N)), rng.normal(size=(M, N))
        hessian, z = root @ root.T / N + np.eye(N), 1.5 * rng.normal(size=N)
        self.end = z if g is None else g.prox(z, 1.0)
        self.x = self.end + 0.3 * rng.normal(size=N)
        self.d, self.y, self.v = self.end - self.x, np.array([0.7, 1.1, -0.4, 0.0]), z - self.end
        self.box = np.full(N, -np.inf), np.full(N, np.inf)
        if g is None:
            self.box[0][0], self.box[1][1], self.v[:2] = self.end[0], self.end[1], [-0.5, 0.8]
        gradient = -(hessian @ self.d + self.y @ jacobian + self.v)
        values = jacobian @ self.d - elasticity * self.y
        self.limits = Limits(
            values - [0, np.inf, 0, 1], values + [0, 0, 2, 1], np.full(M, elasticity)
        )
        curvature = Curvature(np.zeros(N), hessian)
        self.program = Program(
            self.x,
            gradient,
            curvature,
            jacobian,
            np.ones(N),
            1.0,
            1e-18,
            False,
            np.inf,
            lambda: None,
        )
        self.term = Nonsmooth(g and Term(g), self.box, self.x, None)
        self.form = ProximalForm(self.program, self.term, np.zeros(N))
        self.cold = Guess(np.zeros(N), np.zeros(M), np.zeros(N))

    def check(self, d, y, v, tol):
        assert_allclose(np.r_[d, y, v], np.r_[self.d, self.y, self.v], atol=tol)


@pytest.mark.parametrize("elasticity", [0.0, 0.3])
@pytest.mark.parametrize("guess", ["right", "none", "wrong"])
def test_the_active_set_method(guess, elasticity, seed):
    problem = Planted(seed, None, elasticity)
    sign = {"right": 1, "none": 0, "wrong": -1}[guess]
    y = sign * problem.y * [1, sign > 0, 1, 1]
    last = Solution(problem.x, np.zeros(N), y, max(sign, 0) * problem.v)
    solver = ActiveSetSolver(problem.program, problem.box, last)
    solution = solver.solve(problem.limits, lambda y: True)
    problem.check(solution.d, solution.y, solution.normal, 1e-9)
    assert solution.x[:2].tolist() == problem.end[:2].tolist()


def test_least_distance_alone_names_the_active_set(seed):
    problem = Planted(seed, None)
    last = Solution(problem.x, np.zeros(N), np.zeros(M), np.zeros(N))
    solver = ActiveSetSolver(problem.program, problem.box, last)
    low, high = (np.r_[problem.limits[k], solver.room[k]] / solver.units for k in (0, 1))
    assert solver._find_active_set(low, high)
    assert solver.side.tolist() == np.sign(np.r_[problem.y, problem.v]).tolist()


@pytest.mark.parametrize("term", TERMS)
def test_semismooth_newton_from_nearby(term, seed):
    problem = Planted(seed, TERMS[term])
    newton = Semismooth(problem.form)
    near = Guess(1.02 * problem.d, 0.95 * problem.y, 1.03 * problem.v)
    gamma = problem.form.gamma
    best, error = newton.run(newton.at(near, gamma), gamma, problem.limits, 2)
    assert error <= 1
    problem.check(*best.guess, 1e-9 if problem.term.has_kinks else 1e-3)


@pytest.mark.parametrize("elasticity", [0.0, 0.3])
@pytest.mark.parametrize("term", ["none", "L1"])
def test_the_interior_point_method(term, elasticity, seed):
    problem = Planted(seed, TERMS[term], elasticity)
    *_, (guess, _) = interior.improvements(problem.form, problem.limits, problem.term.kinks)
    problem.check(*guess, 1e-5)


@pytest.mark.parametrize("term", TERMS)
def test_the_augmented_lagrangian(term, seed):
    problem = Planted(seed, TERMS[term])
    *_, (guess, _) = lagrangian.improvements(problem.form, problem.limits, problem.cold)
    problem.check(*guess, 1e-5)
