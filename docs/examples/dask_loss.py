"""Sparse logistic regression on a Dask array, for data too large for one machine.

The solver sees only the coefficients, the loss and its gradient, so the data stays in its chunks.
Here it is simulated and small. To use a cluster, open a `dask.distributed.Client` first, and load
the data with `dask.array.from_zarr` or the like; the rest is the same.
"""

import dask
import dask.array as da
import numpy as np
from scipy.optimize import NonlinearConstraint

from ippg import minimize_ip
from ippg.prox import L1

SAMPLES, FEATURES, CHUNK = 100_000, 40, 25_000


def main():
    rng = da.random.default_rng(0)
    truth = np.zeros(FEATURES)
    truth[[3, 11, 19, 27]] = 2.0, -1.5, 1.0, -0.5
    features = rng.normal(size=(SAMPLES, FEATURES), chunks=(CHUNK, FEATURES))
    labels = da.sign(features @ truth + rng.logistic(size=SAMPLES, chunks=CHUNK))
    signed = (labels[:, None] * features).persist()

    def loss_and_gradient(w):
        margins = signed @ w
        losses = da.logaddexp(0, -margins)
        gradient = -da.exp(-margins - losses) @ signed / SAMPLES
        # One call computes both, so the margins are shared.
        return dask.compute(losses.mean(), gradient)

    res = minimize_ip(
        loss_and_gradient,
        np.zeros(FEATURES),
        L1(0.01),
        jac=True,
        constraints=NonlinearConstraint(lambda w: w @ w, -np.inf, 4, jac=lambda w: 2 * w),
    )
    if not res.success:
        raise SystemExit(res.message)

    kept = np.flatnonzero(res.x)
    print(f"{res.message} It evaluated the loss {res.nfev} times, in {signed.npartitions} chunks.")
    print(f"Features kept: {kept}; the simulation used {np.flatnonzero(truth)}")
    print(f"Coefficients: {res.x[kept].round(3)}, of norm {np.linalg.norm(res.x):.3f}")


if __name__ == "__main__":
    main()
