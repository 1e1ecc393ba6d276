"""JAX and PyTorch as people write them: each habit works, or is refused in our own words."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, OptimizeWarning

import ippg
from ippg import minimize_ip
from tests.autodiff.libraries import only

rng = np.random.default_rng(0)
A, B = rng.normal(size=(8, 3)), rng.normal(size=8)
FIT = np.linalg.lstsq(A, B, rcond=None)[0]


def stop_gradient(library):
    return sys.modules["jax"].lax.stop_gradient if library == "jax" else lambda x: x.detach()


@only("torch")
@pytest.mark.filterwarnings("ignore:To copy construct")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("way", ["vector_to_parameters", "load_state_dict", "Parameter", "tensor"])
def test_a_loss_that_is_cut_off_from_x_is_refused(xp, way, dtype):
    model = xp.nn.Linear(3, 1, bias=False, dtype=getattr(xp, dtype))

    def loss(x, a, b):
        if way == "tensor":
            return ((a @ xp.tensor(x, requires_grad=True) - b) ** 2).sum() + x @ x
        if way == "load_state_dict":
            model.load_state_dict({"weight": x.view(1, 3)})
        elif way == "Parameter":
            model.weight = xp.nn.Parameter(x.view(1, 3))
        else:
            xp.nn.utils.vector_to_parameters(x, model.parameters())
        return ((model(a)[:, 0] - b) ** 2).sum() + x @ x

    with pytest.raises(TypeError, match="`fun` takes a value .*functional_call"):
        minimize_ip(loss, np.zeros(3), args=(A, B), autodiff="torch")


@only("torch")
def test_a_module_takes_x_through_functional_call(xp):
    model = xp.nn.Linear(3, 1, bias=False)

    def loss(x, a, b):
        return ((xp.func.functional_call(model, {"weight": x[None]}, a)[:, 0] - b) ** 2).sum()

    assert minimize_ip(loss, np.zeros(3), args=(A, B), autodiff="torch").x == pytest.approx(FIT)


@only("torch")
@pytest.mark.parametrize("way", ["func.grad", "autograd.grad"])
def test_a_derivative_inside_fun(xp, way):
    def residual(x, points):
        def curve(t):
            return x[0] * t + x[1] * t**2

        if way == "func.grad":
            slopes = xp.func.vmap(xp.func.grad(curve))(points)
        else:
            (slopes,) = xp.autograd.grad(curve(points).sum(), points, create_graph=True)
        return ((slopes - 1 - 4 * points) ** 2).sum()

    single = xp.linspace(0, 1, 9, requires_grad=way == "autograd.grad")
    assert minimize_ip(residual, [0, 0], args=single, autodiff="torch").x == pytest.approx([1, 2])
    with pytest.raises(TypeError, match="`fun` takes a derivative by a float32 tensor"):
        minimize_ip(lambda x: residual(x, single), [0, 0], autodiff="torch")


@only("torch")
def test_other_habits_of_torch_are_refused_by_name(xp):
    def slope(x):
        return (xp.autograd.grad(((x - 1) ** 2).sum(), x)[0] ** 2).sum() + x @ x

    def with_backward(x):
        (loss := x @ x).backward()
        return loss

    recurrent = xp.nn.GRU(3, 2)
    for fun, words in (
        (slope, "`fun` takes a value .*create_graph=True"),
        (with_backward, "must not call `backward`"),
        (lambda x: recurrent(x[None])[0].sum(), r"(?s)`fun` fails in float64.*`.double\(\)`"),
    ):
        with pytest.raises(TypeError, match=words):
            minimize_ip(fun, np.zeros(3), autodiff="torch")


@only("jax")
def test_a_callback_without_a_rule_is_refused_by_name(xp):
    from jax import pure_callback

    with pytest.raises(TypeError, match="`fun` passes .* to a callback.*custom_jvp"):
        minimize_ip(lambda x: pure_callback(np.cosh, x, x)[0], [1.0], autodiff="jax")


@only("torch")
def test_a_checkpoint(xp):
    from torch.utils.checkpoint import checkpoint

    def loss(x, a, b, reentrant=False):
        return checkpoint(lambda x: ((a @ x - b) ** 2).sum(), x, use_reentrant=reentrant)

    single = xp.tensor(A, dtype=xp.float32), xp.tensor(B, dtype=xp.float32)
    res = minimize_ip(loss, np.zeros(3), args=single, autodiff="torch")
    assert res.x == pytest.approx(FIT, rel=1e-5)
    with pytest.raises(TypeError, match="`fun` in float64.*\n.*needs its data in float64"):
        minimize_ip(lambda x: loss(x, *single), np.zeros(3), autodiff="torch")
    with pytest.raises(TypeError, match="needs `use_reentrant=False`"):
        minimize_ip(loss, np.zeros(3), args=(A, B, True), autodiff="torch")


@only("torch")
def test_a_custom_function_that_runs_in_numpy(xp):
    class Exp(xp.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.slope = xp.from_numpy(np.exp(x.numpy()))
            return context.slope.clone()

        @staticmethod
        def backward(context, seed):
            return seed * context.slope

    res = minimize_ip(lambda x: Exp.apply(x) - 2 * x, [0.0], autodiff="torch", covariance=True)
    assert res.x[0] == pytest.approx(np.log(2))
    assert res.covariance[0, 0] == pytest.approx(0.5, rel=1e-4)
    caps = NonlinearConstraint(lambda x: Exp.apply(x).repeat(2), -np.inf, [2, 9])
    res = minimize_ip(lambda x: (x[0] - 3) ** 2, [0.0], constraints=caps, autodiff="torch")
    assert res.x[0] == pytest.approx(np.log(2))


def test_a_stopped_gradient_is_refused_only_where_it_matters(library, xp):
    stop = stop_gradient(library)
    with pytest.raises(TypeError, match="`fun` takes a value"):
        minimize_ip(lambda x: (x[0] - 1) ** 2 + (stop(x[1]) - 2) ** 2, [0, 0], autodiff=library)

    def soft_maximum(x):
        return stop(x.max()) + xp.log(xp.exp(x - stop(x.max())).sum()) + x @ x

    res = minimize_ip(soft_maximum, [1.0, 0.0], autodiff=library)
    assert res.success and res.nhev and res.x == pytest.approx([-0.25, -0.25])


def test_a_hessian_that_a_stopped_gradient_spoils_is_named(library, xp):
    def envelope(x):
        inner = stop_gradient(library)(x[0] / 2)
        return (x[0] - inner) ** 2 + inner**2 - x[0]

    with pytest.warns(OptimizeWarning, match="`fun` .* second ones wrong"):
        minimize_ip(envelope, [3.0], autodiff=library)
    res = minimize_ip(envelope, [3.0], hess="3-point", autodiff=library, covariance=True)
    assert res.x[0] == pytest.approx(1) and res.covariance[0, 0] == pytest.approx(1)


@only("jax")
def test_a_float32_start_of_a_scan(xp):
    from jax.lax import scan

    def cost(controls, model):
        return (scan(lambda y, u: (y + u, y + u), model["start"], controls)[1] ** 2).sum()

    model = {"start": xp.ones(1)}
    res = minimize_ip(cost, np.zeros(3), args=model, autodiff="jax")
    assert res.x == pytest.approx([-1, 0, 0], abs=1e-6)
    with pytest.raises(TypeError, match="(?s)`fun` fails in float64.*pass it in `args`"):
        minimize_ip(lambda controls: cost(controls, model), np.zeros(3), autodiff="jax")


@only("jax")
@pytest.mark.parametrize("n", [1, 120], ids=["tall", "with a full column"])
def test_a_constraint_without_forward_derivatives(xp, n):
    import jax

    exp = jax.custom_vjp(xp.exp)
    exp.defvjp(lambda x: (xp.exp(x),) * 2, lambda slope, seed: (slope * seed,))
    caps = NonlinearConstraint(lambda x: xp.tile(exp(x + x[0]), 2), -np.inf, np.repeat([4, 9], n))
    res = minimize_ip(lambda x: xp.sum((x - 3) ** 2), np.zeros(n), constraints=caps, autodiff="jax")
    assert res.success and res.x[-1] + res.x[0] == pytest.approx(np.log(4))


@only("jax")
def test_an_operation_that_asdex_cannot_follow(xp):
    target = np.arange(101.0)
    res = minimize_ip(lambda x: ((xp.sort(x) - target) ** 2).sum(), target / 2, autodiff="jax")
    assert res.x == pytest.approx(target, abs=1e-5)


SCRIPT = """
import multiprocessing, os, ippg
multiprocessing.set_start_method("fork")
print("once", flush=True)
{setup}
parent = os.getpid()
def fun(x):
    assert os.getpid() != parent and data.dtype == lib.float64
    return lib.sin(3 * x[0]) + (data * x[0] ** 2).mean() / 10
print(round(ippg.multistart(fun, [-0.5], workers=2, {keywords}).fun, 2))
"""
SETUPS = {
    "jax": "import jax, jax.numpy as lib; jax.config.update('jax_enable_x64', True); "
    "data = lib.ones(9)",
    "torch": "import torch as lib; lib.set_num_threads(2); data = lib.ones(10**6).double()",
}


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_workers_after_the_library_has_run(library, tmp_path):
    if library == "jax":
        pytest.importorskip("cloudpickle")
    script = tmp_path / "unguarded.py"
    keywords = "autodiff='torch'" if library == "torch" else ""  # JAX then shows its own precision
    script.write_text(SCRIPT.format(setup=SETUPS[library], keywords=keywords))
    environment = {**os.environ, "PYTHONPATH": str(Path(ippg.__file__).parents[1])}
    with subprocess.Popen(
        [sys.executable, script], stdout=subprocess.PIPE, env=environment, start_new_session=True
    ) as process:
        try:
            assert process.communicate(timeout=120)[0].split() == [b"once", b"-0.97"]
        finally:  # a deadlock must not leave its workers behind
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
