"""The subset path: changes of support for `Cardinality` and `L0`."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import expit

from ippg import minimize_ip
from ippg.prox import L0, L1, Blocks, Cardinality, Composed, L2Norm, SemiContinuous, Shifted
from ippg.solver import subset
from tests.benchmarks.best_subset import Design, by_gram, draw
from tests.solver.known import INFEASIBLE, LIMIT, UNBOUNDED, distance_to, guarded

N, K = 150, 8


def data(seed, decades=0.0, n=N, k=K):
    return draw(Design(100, 0.8, k, k, 8.0, decades), n, seed)


def squares(a, b):
    return {
        "fun": lambda x: np.sum((a @ x - b) ** 2) / 2,
        "jac": lambda x: (a @ x - b) @ a,
        "x0": np.zeros(a.shape[1]),
    }


def least_on(a, b, support):
    columns = a[:, list(support)]
    return np.sum((columns @ np.linalg.lstsq(columns, b, rcond=None)[0] - b) ** 2) / 2


def without_search(monkeypatch, **keywords):
    with monkeypatch.context() as patch:
        patch.setattr(subset, "suits", lambda *_: None)
        return minimize_ip(**keywords)


FORMS = {
    "jac": lambda a: {},
    "differences": lambda a: {"jac": None},
    "dense start": lambda a: {"x0": np.cos(np.arange(N))},
    "hess": lambda a: {"hess": lambda x: a.T @ a},
    "sparse hess": lambda a: {"hess": lambda x: sparse.csr_matrix(a.T @ a)},
    "hessp": lambda a: {"hessp": lambda x, p: (a @ p) @ a},
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("seed", range(2))
def test_it_matches_forward_selection_with_swaps(seed, form):
    a, b = data(seed)
    keywords = {**squares(a, b), **form(a)}
    result = minimize_ip(prox=Cardinality(K), **keywords)
    assert result.success and np.count_nonzero(result.x) == K
    assert result.fun <= 1.01 * keywords["fun"](by_gram(a, b, K))
    assert result.fun == pytest.approx(least_on(a, b, np.flatnonzero(result.x)))
    assert result.njev <= (20 if "hess" in keywords else 150)


@pytest.mark.parametrize(("decades", "unit"), [(4, 1), (0, 1e-7), (0, 1e7)])
def test_units_do_not_matter(decades, unit):
    a, b = data(0, decades)
    keywords = squares(a, unit * b)
    result = minimize_ip(prox=Cardinality(K), **keywords)
    assert result.success
    assert result.fun <= 1.01 * keywords["fun"](by_gram(a, unit * b, K))


@pytest.mark.parametrize("seed", range(3))
def test_l0_finds_the_best_of_all_supports(seed):
    a, b = data(seed, n=10, k=4)
    supports = (s for size in range(1, 11) for s in combinations(range(10), size))
    least = min(least_on(a, b, support) + 2 * len(support) for support in supports)
    result = minimize_ip(prox=L0(2.0), **squares(a, b))
    assert result.success and result.fun == pytest.approx(least)


def test_an_intercept_is_not_counted():
    a, b = data(0)
    keywords = squares(np.c_[a, np.ones(len(b))], b + 50)
    result = minimize_ip(prox=Blocks([(slice(0, N), Cardinality(K))]), **keywords)
    centred = a - a.mean(axis=0), b - b.mean()
    assert result.success and np.count_nonzero(result.x) == K + 1
    assert result.fun <= 1.01 * squares(*centred)["fun"](by_gram(*centred, K))


def test_duplicate_and_empty_columns_do_no_harm():
    a, b = data(0)
    result = minimize_ip(prox=Cardinality(K), **squares(np.c_[a, a, 0 * a[:, :2]], b))
    assert result.success
    assert result.fun <= 1.01 * squares(a, b)["fun"](by_gram(a, b, K))


def test_a_loss_that_is_not_quadratic(monkeypatch):
    a, b = data(0)
    margins = -np.sign(b)[:, None] * a
    keywords = {
        "fun": lambda x: np.logaddexp(0, margins @ x).sum() + x @ x / 20,
        "jac": lambda x: expit(margins @ x) @ margins + x / 10,
        "x0": np.zeros(N),
        "prox": Cardinality(K),
    }
    result = minimize_ip(**keywords)
    assert result.success and np.abs(result.jac[result.x != 0]).max() < 1e-5
    assert result.fun < 0.95 * without_search(monkeypatch, **keywords).fun


@pytest.mark.parametrize("derivatives", [True, False])
def test_it_stays_inside_the_bounds_and_the_strict_constraints(derivatives, monkeypatch):
    (a, b), normals = data(0, n=60), np.random.default_rng(0).normal(size=(3, 60))
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 6, jac=lambda x: 2 * x)
    keywords = {**squares(a, b), "prox": Cardinality(K), "bounds": Bounds(-1.5, 1.5)}
    keywords["constraints"] = [LinearConstraint(normals, -0.5, 0.5), ball]
    plain = without_search(monkeypatch, **keywords)

    def inside(x):
        return np.abs(x).max() <= 1.5 and np.abs(normals @ x).max() <= 0.5 and x @ x <= 6

    keywords["fun"] = guarded(keywords["fun"], inside)
    keywords["jac"] = guarded(keywords["jac"], inside) if derivatives else None
    seen = []
    result = minimize_ip(**keywords, callback=seen.append)
    assert result.success and np.count_nonzero(result.y)
    assert result.fun <= plain.fun + 1e-6
    assert all(np.count_nonzero(x) <= K for x in seen)


def test_a_portfolio_gets_better_for_a_few_gradients_per_asset(monkeypatch):
    rng, n, k = np.random.default_rng(0), 100, 10
    factors = rng.normal(0.1, 0.3, (n, 10))
    covariance = factors @ factors.T + np.diag(rng.uniform(0.1, 1, n))
    keywords = {
        "fun": lambda x: x @ covariance @ x,
        "jac": lambda x: 2 * covariance @ x,
        "x0": np.full(n, 1 / n),
        "prox": Cardinality(k),
        "bounds": Bounds(0, 0.25),
        "constraints": LinearConstraint(np.ones(n), 1, 1),
    }
    result, plain = minimize_ip(**keywords), without_search(monkeypatch, **keywords)
    assert result.success and result.x.sum() == pytest.approx(1, abs=1e-9)
    assert result.fun < 0.95 * plain.fun
    assert result.njev <= plain.njev + 4 * k


@pytest.mark.parametrize("prox", [Cardinality(80), L0(0.5)], ids=repr)
def test_a_separable_objective_is_left_to_the_prox(prox):
    target = np.random.default_rng(0).normal(size=2000)
    result = minimize_ip(x0=np.zeros(2000), prox=prox, **distance_to(target))
    assert result.success and result.njev <= 15
    assert_allclose(result.x, prox.prox(target, 1.0), atol=1e-7)


def test_a_warm_start_searches_again_only_if_the_problem_has_changed():
    a, b = data(0)
    keywords = squares(a, b)
    first = minimize_ip(prox=Cardinality(K), **keywords)
    again = minimize_ip(prox=Cardinality(K), warm_start=first, **keywords)
    assert again.success and again.njev < K + 5 and again.fun == pytest.approx(first.fun)
    smaller = minimize_ip(prox=Cardinality(K - 3), warm_start=first, **keywords)
    assert smaller.fun <= 1.01 * keywords["fun"](by_gram(a, b, K - 3))


def test_maxfev_holds_during_the_search():
    keywords = {**squares(*data(0)), "jac": None}
    result = minimize_ip(prox=Cardinality(K), maxfev=5 * N, **keywords)
    assert result.status == LIMIT and result.nfev <= 5 * N


def best_of_all_supports(keywords, sizes, on=(-np.inf, np.inf), off=0.0, price=0.0):
    """The least value of a convex problem over all supports, each stated through bounds."""
    n, limits = keywords["x0"].size, keywords.get("bounds", Bounds())
    values = []
    for support in (s for size in sizes for s in combinations(range(n), size)):
        inside = np.isin(np.arange(n), support)
        lb = np.where(inside, np.maximum(on[0], limits.lb), off)
        ub = np.where(inside, np.minimum(on[1], limits.ub), off)
        result = minimize_ip(**{**keywords, "bounds": Bounds(lb, ub)})
        values += [result.fun + price * len(support)] if result.success else []
    return min(values)


HELD = np.array([0.5, 0.3, 0.2, 0, 0, 0])
TRADING = Shifted(L1(0.005), HELD)


def portfolio(seed=0):
    rng = np.random.default_rng(seed)
    root = np.r_[0.2 * rng.normal(size=(2, 6)), np.diag(rng.uniform(0.3, 0.9, 6))]
    keywords = squares(root, np.linalg.lstsq(root.T, rng.normal(0.06, 0.06, 6), rcond=None)[0])
    invested = LinearConstraint(np.ones(6), 1, 1)
    return {**keywords, "x0": HELD, "bounds": Bounds(0, 1), "constraints": invested}


@pytest.mark.parametrize(
    ("count", "rest", "supports"),
    [
        (Cardinality(2), TRADING, {"sizes": [2]}),
        (Cardinality(2), L2Norm(0.02), {"sizes": [2]}),
        (Cardinality(2), Composed(L1(0.01), np.diff(np.eye(6), axis=0)), {"sizes": [2]}),
        (L0(0.02), TRADING, {"sizes": [2, 3], "price": 0.02}),
        (SemiContinuous(0.3, 0.6), TRADING, {"sizes": [2, 3], "on": (0.3, 0.6)}),
        (Shifted(Cardinality(2), HELD), L1(0.01), {"sizes": [2], "off": HELD}),
    ],
    ids=["trading", "norm", "differences", "fees", "lots", "few trades"],
)
def test_a_count_beside_another_term_finds_the_best_support(count, rest, supports):
    seen = []
    result = minimize_ip(prox=count + rest, callback=seen.append, **portfolio())
    assert result.success and count(result.x) < np.inf
    assert result.fun <= best_of_all_supports({**portfolio(), "prox": rest}, **supports) + 1e-8
    assert result.fun == pytest.approx(portfolio()["fun"](result.x) + (count + rest)(result.x))
    assert all(count(x) < np.inf for x in seen)


def test_a_penalty_beside_the_count_does_not_make_units_matter():
    a, b = data(0, decades=4)
    keywords = squares(a, b)
    result = minimize_ip(prox=Cardinality(K) + L1(1e-9 * np.abs(a).max(axis=0)), **keywords)
    assert result.success and result.fun <= 1.01 * keywords["fun"](by_gram(a, b, K))


@pytest.mark.parametrize("count", [Cardinality(3), L0(0.5)], ids=repr)
def test_a_count_of_jumps_finds_them(count):
    levels, n = np.array([0.0, 2, -1, 1]), 60
    signal = levels.repeat(15) + 0.1 * np.random.default_rng(0).normal(size=n)
    jumps = Composed(count, np.diff(np.eye(n), axis=0))
    result = minimize_ip(x0=np.zeros(n), prox=jumps, **distance_to(signal))
    assert result.success and np.count_nonzero(np.diff(result.x)) == 3
    assert_allclose(result.x, signal.reshape(4, 15).mean(axis=1).repeat(15), atol=1e-6)


def test_a_count_that_the_constraints_rule_out_is_no_success():
    keywords = {**portfolio(), "x0": np.full(6, 1 / 6), "bounds": Bounds(0, 0.3)}
    assert minimize_ip(prox=Cardinality(3) + TRADING, **keywords).status == INFEASIBLE


@pytest.mark.parametrize("k", [3, 30])
def test_a_linear_cost_runs_to_a_distant_limit_or_without_end(k):
    cost, radius = np.random.default_rng(0).normal(size=40), 1e6
    keywords = {"fun": cost.dot, "jac": lambda x: cost, "x0": np.zeros(40), "maxiter": 300}
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, radius**2, jac=lambda x: 2 * x)
    result = minimize_ip(prox=Cardinality(k), constraints=ball, **keywords)
    assert result.success
    assert result.fun == pytest.approx(-radius * np.linalg.norm(np.sort(np.abs(cost))[-k:]))
    assert minimize_ip(prox=Cardinality(k), **keywords).status == UNBOUNDED


def test_a_warm_start_under_a_constraint_is_cheaper_than_a_cold_one():
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 4, jac=lambda x: 2 * x)
    keywords = {**squares(*data(0, n=60)), "prox": Cardinality(4), "constraints": ball}
    cold = minimize_ip(**keywords)
    warm = minimize_ip(**keywords, warm_start=cold)
    assert warm.success and warm.fun <= cold.fun + 1e-6 and warm.njev < cold.njev
