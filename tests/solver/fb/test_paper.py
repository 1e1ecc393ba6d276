"""What the paper states, proves and measures."""

from itertools import pairwise

import numpy as np
import pytest

from ippg.experiments import rosenbrock
from ippg.experiments.profiles import geometric_mean
from ippg.prox import L1, LHalf, Sphere
from tests.solver.fb.checks import Steps, circle, nearest, soft, solve


def test_the_twenty_rosenbrock_starts():
    results = [rosenbrock.solve(start, "ip-fb") for start in range(20)]
    for result in results:
        assert result.success
        x, (y,) = result.x, result.y
        end = rosenbrock.nearest_minimiser(x)
        assert x == pytest.approx(rosenbrock.MINIMISERS[end], abs=1e-4)
        assert y == pytest.approx([2.2619, 1.5217, 0][end], abs=1e-3)
        # An approximate KKT point; at a zero, the l-half penalty has every slope.
        assert y >= 0 and 0 <= min(-rosenbrock.intrusion(x), y) <= 1e-5
        smooth, free = rosenbrock.gradient(x) + y * rosenbrock.intrusion_gradient(x), x != 0
        assert np.linalg.norm(smooth[free] + np.sign(x[free]) / 2 / abs(x[free]) ** 0.5) <= 1e-5
    assert {rosenbrock.nearest_minimiser(result.x) for result in results} == {0, 1, 2}
    # A literal transcription of the paper needs 8,319.
    assert 0.6 <= geometric_mean(np.array([result.njev for result in results])) / 8319 <= 1.4


@pytest.mark.parametrize("start", [0, 10])
def test_iterates_are_strictly_feasible_and_lower_the_barrier_objective(start):
    steps = Steps()
    rosenbrock.solve(start, "ip-fb", callback=steps, maxiter=2000)
    assert max(rosenbrock.intrusion(step.x) for step in steps) < 0

    def q(x, mu):
        return rosenbrock.fun(x) + LHalf()(x) - mu / rosenbrock.intrusion(x)

    for before, after in pairwise(steps):
        mu = after.barrier_parameter
        assert mu in (before.barrier_parameter, before.barrier_parameter / 4)
        assert q(after.x, mu) <= q(before.x, mu) * (1 + 1e-14)


def transcription(x, followed, mu0, theta_mu, theta_eps, kappa_eps, alpha, beta, regret, tol):
    """Algorithms 1 and 2 as printed, for |x - (3, 2)|^2 / 2 + |x|_1 in the unit disc.

    After each step it goes on from the next point of `followed`, with its own step size, mu and
    epsilon. Left to itself it would drift: steps near the barrier amplify rounding a billionfold.
    """

    def q(x):
        return np.sum((x - [3, 2]) ** 2) / 2 + abs(x).sum() + mu / (1 - x @ x)

    def grad(x):
        return x - [3, 2] + 2 * x * mu / (1 - x @ x) ** 2

    norm, mu, eps = np.linalg.norm, mu0, None
    while True:
        h = 1.0
        while (x + h) @ (x + h) >= 1:
            h *= beta
        gamma, gammas = alpha * h * np.sqrt(2) / norm(grad(x + h) - grad(x)), []
        while True:
            new = soft(x - gamma * grad(x), gamma)
            if not (
                new @ new < 1
                and q(new) <= q(x) - (1 - alpha) / (2 * gamma) * norm(new - x) ** 2
                and norm(grad(new) - grad(x)) <= alpha / gamma * norm(new - x)
            ):
                gamma *= beta
                continue
            residual, x = norm((x - new) / gamma - grad(x) + grad(new)), new
            yield x
            x = next(followed)
            eps = eps or max(tol, kappa_eps * residual)
            if residual <= eps:
                break
            gammas.append(gamma)
            if regret != "adaptive":
                gamma *= regret
            elif len(gammas) > 1:
                gamma *= np.sqrt(1 + gammas[-1] / gammas[-2])
        complementary = min(1 - x @ x, mu / (1 - x @ x) ** 2) <= tol
        if complementary and eps <= tol:
            return
        eps, mu = max(tol, theta_eps * eps), mu if complementary else theta_mu * mu


DEFAULTS = {
    "mu0": 1.0, "theta_mu": 0.25, "theta_eps": 0.25, "kappa_eps": 0.01, "alpha": 0.9, "beta": 0.5,
    "regret": 1.1,
}  # fmt: skip


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"regret": 1},
        {"regret": "adaptive"},
        {"alpha": 0.6, "beta": 0.3, "regret": 1.5},
        {"mu0": 0.01, "theta_mu": 0.1, "theta_eps": 0.6, "kappa_eps": 0.5},
    ],
)
def test_the_iterates_are_those_of_a_literal_transcription(options):
    x0, steps = np.array([0.1, -0.4]), Steps()
    assert nearest(
        [3, 2], x0, L1(), constraints=circle(), tol=0.02, callback=steps, **options
    ).success
    iterates = [step.x for step in steps]
    expected = list(transcription(x0, iter(iterates), **{**DEFAULTS, **options}, tol=0.02))
    np.testing.assert_allclose(iterates, expected, rtol=0, atol=1e-12)


def test_kappa_eps_sets_the_first_tolerance_without_constraints_too():
    def inner_solves(kappa_eps):
        """Each begins with a probe at x + 1, for its first step size."""
        called, steps = [], Steps()

        def gradient(x):
            called.append(x)
            return [1, 10] * x

        result = solve(
            lambda x: x @ ([1, 10] * x) / 2, [3, 2], jac=gradient, kappa_eps=kappa_eps,
            callback=steps,
        )  # fmt: skip
        assert result.success
        probes = {tuple(step.x + 1) for step in steps}
        return 1 + sum(tuple(x) in probes for x in called)

    assert inner_solves(1e-12) == 1
    assert inner_solves(0.01) + 2 == inner_solves(0.16)


def test_known_values_of_g_decide_the_descent_test():
    # The prox is that of |x|, but the values say that g is far larger between 1 and 2.
    def prox(v, step):
        x = soft(v, step)
        return x, abs(x[0]) + 100 * (1 < x[0] < 2)

    steps = Steps()
    nearest([2.5], [0.5], prox, callback=steps, maxiter=20, max_step=0.1)
    assert len(steps) == 20 and all(step.x[0] <= 1 for step in steps)


def test_rough_values_of_g_do_not_stall_a_solve():
    def prox(v, step):
        x = soft(v, step)
        return x, float(np.float32(abs(x).sum()))

    result = nearest([3, 0.5, 40], [0, 0, 0], prox, tol=1e-8)
    assert result.success
    assert result.x == pytest.approx([2, 0, 39], abs=1e-8)


def inverse_square(t):
    return 1 / t**2, -2 / t**3


@pytest.mark.parametrize(
    ("barrier", "power", "factor"), [("inverse", 2, 1), ("log", 1, 1), (inverse_square, 3, 2)]
)
def test_the_multiplier_is_the_slope_of_the_chosen_barrier(barrier, power, factor):
    result = nearest([3, 4], [0.1, 0], constraints=circle(), barrier=barrier, tol=1e-3)
    assert result.success
    assert result.x == pytest.approx([0.6, 0.8], abs=2e-3)
    slack = 1 - result.x @ result.x
    assert result.y[0] == pytest.approx(result.barrier_parameter * factor / slack**power)


@pytest.mark.parametrize("barrier", [lambda t: -1 / t, lambda t: (1.0, 1.0), lambda t: (-1 / t, t)])
def test_a_malformed_barrier_is_named(barrier):
    with pytest.raises(ValueError, match="`barrier`"):
        nearest([3, 4], [0.1, 0], constraints=circle(), barrier=barrier)


@pytest.mark.parametrize("stated_by", ["option", "operator"])
def test_steps_stay_under_the_threshold_of_prox_boundedness(stated_by):
    steps = []

    class Concave:
        """g = -|x|^2 / 2, whose prox exists only for steps under 1."""

        max_step = 1.0 if stated_by == "operator" else np.inf

        def __call__(self, x):
            return -(x @ x) / 2

        def prox(self, v, step):
            steps.append(step)
            return v / (1 - step)

    options = {"max_step": 1.0} if stated_by == "option" else {}
    result = solve(
        lambda x: x[0] ** 4 / 400, [0.01], Concave(), jac=lambda x: x**3 / 100, **options
    )
    assert result.success
    assert result.x == pytest.approx([10], abs=1e-4)
    assert 0.9 < max(steps) < 1


def test_the_quadratic_upper_bound_stands_in_for_values_of_g():
    steps = Steps()
    result = nearest([3, 0.5], [0, 0.3], soft, constraints=circle(), tol=1e-3, callback=steps)
    assert result.success and result.g is None
    assert result.x[0] == pytest.approx(1, abs=1e-3) and result.x[1] == 0

    def q(x, mu):
        return np.sum((x - [3, 0.5]) ** 2) / 2 + abs(x).sum() + mu / (1 - x @ x)

    for before, after in pairwise(steps):
        assert q(after.x, after.barrier_parameter) <= q(before.x, after.barrier_parameter) + 1e-13


def test_plain_proximal_gradient_may_start_outside_the_domain():
    steps = Steps()
    result = nearest([3, 4], [-20, 7], Sphere(), callback=steps)
    assert result.success
    assert result.x == pytest.approx([0.6, 0.8], abs=1e-5)
    assert [step.x @ step.x for step in steps] == pytest.approx([1] * result.nit)


def test_a_first_lipschitz_estimate_of_zero():
    result = solve(lambda x: x @ [3, 4], [1, 0], Sphere(), jac=lambda x: np.array([3, 4]))
    assert result.success
    assert result.x == pytest.approx([-0.6, -0.8], abs=1e-5)
