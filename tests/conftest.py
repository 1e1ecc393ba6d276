import re
from collections import Counter

import numpy as np
import pytest

import ippg.minimize
from ippg.kkt import sparse_ldl
from ippg.problem.evaluator import Evaluator
from ippg.solver.state import Status
from tests.certificate import Model, flaw

#: A test of many like solves has only its first ones checked.
MOST_CHECKED = 10
checks = Counter()


def pytest_addoption(parser):
    parser.addoption("--no-fast", action="store_true", help="factor as if qdldl were not installed")


def pytest_configure(config):
    if config.getoption("--no-fast"):  # cvxpy, which some tests need, always brings it
        sparse_ldl.fast_library = lambda: None


@pytest.fixture(autouse=True)
def every_success_is_checked(monkeypatch, request):
    """Once the test is over, so that the calls which it counts are those of the solve alone."""
    if "weakref" in request.function.__code__.co_names:  # it wants its functions let go of
        yield
        return
    successes, build_result = [], ippg.minimize.build_result

    def noting(loop, ending, method, *rest):
        result = build_result(loop, ending, method, *rest)
        claims_kkt = ending.status == Status.SOLVED and "KKT" in ending.message
        if claims_kkt and method == "ip-newton" and len(successes) < MOST_CHECKED:
            successes.append((loop.problem, ending, _tolerance(loop.settings, ending)))
        return result

    monkeypatch.setattr(ippg.minimize, "build_result", noting)
    yield
    monkeypatch.undo()
    for problem, ending, tol in successes:
        with np.errstate(all="ignore"):
            model = _model(problem, ending.state.point)
            parts = ending.state.point.x, *ending.state.multipliers()
            checks["unchecked" if model is None else "checked"] += 1
            assert model is None or (found := flaw(model, *parts, tol)) is None, found


def _tolerance(settings, ending):
    stated = re.search(r"accuracy of about (\S+),", ending.message)
    asked = [settings.dual_tol or 0, settings.primal_tol or 0, float(stated[1]) if stated else 0]
    return min(max(1e-3, 100 * max(asked)), 0.3)


def _model(problem, last):
    """The user's functions as the problem calls them; None if they are no longer what they were.

    A term under a map is checked with its extra variables, which show what cancels in it.
    """
    problem.smooth.workers.parallel = False
    x, c = last.x, last.c
    if problem.matrix_free and problem.n > 2000:
        return None
    strict = problem.strict_at(problem.c0) & problem.strict_at(c)
    evaluator, typical = Evaluator(problem, strict, c), np.where(x != 0, np.abs(x), 1e-3)

    is_binding = np.ones(problem.m)
    for image in problem.images:  # the link of a finite convex term is none of the user's rows
        is_binding[problem.inner.m :][image.rows] = not (image.term.convex and image.term.finite)

    def derivatives(x):
        trial = evaluator.trial(x)
        if not np.isfinite(f := evaluator.value(trial)):
            return None
        point = problem.point(x, f, trial.c, strict, np.maximum(typical, np.abs(x - problem.x0)))
        jacobian = point.jacobian @ np.eye(problem.n) if problem.matrix_free else point.jacobian
        return trial.c * is_binding, point.gradient, jacobian

    try:
        problem.sharpen()
        problem.smooth._last_x = None
        if not np.isclose(problem.objective(x), last.f, rtol=1e-9, atol=0) or not derivatives(x):
            return None
    except BaseException:  # the test may have set a function up to raise
        return None
    term = problem.term
    prox = term.prox if term is not None and term.convex else None
    return Model(derivatives, problem.c_lb, problem.c_ub, problem.lb, problem.ub, problem.x0, prox)


def pytest_terminal_summary(terminalreporter):
    """Say what was skipped, in one line per reason. `-rs` would take a line per test."""
    skipped = terminalreporter.stats.get("skipped", [])
    for reason, count in Counter(report.longrepr[2] for report in skipped).items():
        terminalreporter.write_line(f"{reason} ({count} skipped)")
    if checks:
        terminalreporter.write_line(
            f"{checks['checked']} successes were checked, and {checks['unchecked']} could not be."
        )
