"""Screen for breast cancer with few measurements, under a cap on missed cases.

The cost is the logistic loss on benign cases plus an L1 penalty. The constraint caps the loss on
malignant ones. That loss, in bits, is at least 1 for each missed case, so a cap on its mean is a
cap on the share missed in the data that was fitted.

The data is the Wisconsin Diagnostic Breast Cancer set, made by William H. Wolberg, W. Nick Street
and Olvi L. Mangasarian, from the UCI repository as shipped with scikit-learn.
"""

import numpy as np
from scipy.optimize import NonlinearConstraint
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

from ippg import minimize_ip
from ippg.prox import L1

CAP = 0.05
PENALTY = 0.03


def score(model, cases):
    """Positive for a case that looks malignant."""
    return cases @ model["weights"] + model["intercept"]


def loss(model, cases, wrong):
    """The mean logistic loss in bits. `wrong` is the sign of a mistaken score."""
    return np.logaddexp(0, wrong * score(model, cases)).mean() / np.log(2)


def slope(model, cases, wrong):
    pulls = wrong * expit(wrong * score(model, cases)) / (len(cases) * np.log(2))
    return {"weights": pulls @ cases, "intercept": pulls.sum()}


def main():
    data = load_breast_cancer()
    cases = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
    benign, malignant = cases[data.target == 1], cases[data.target == 0]
    n = len(data.feature_names)

    misses = NonlinearConstraint(
        lambda model: loss(model, malignant, -1),
        -np.inf,
        CAP,
        jac=lambda model: slope(model, malignant, -1),
    )
    res = minimize_ip(
        loss,
        {"weights": np.zeros(n), "intercept": 0.0},
        {"weights": L1(PENALTY)},
        args=(benign, 1),
        jac=slope,
        constraints=misses,
    )
    if not res.success:
        raise SystemExit(res.message)

    weights = res.x["weights"]
    kept = np.flatnonzero(weights)
    print("Wisconsin breast cancer data, by Wolberg, Street and Mangasarian")
    print(f"{res.message} It took {res.njev} gradients.")
    print(f"\nFeatures kept: {len(kept)} of {n}; the other weights are exactly 0")
    for index in kept[np.argsort(-np.abs(weights[kept]))]:
        print(f"  {data.feature_names[index]:24}{weights[index]:7.3f}")
    print(f"\nCost: {res.fun:.4f} = loss on benign cases {res.f:.4f} + penalty {res.g:.4f}")
    print(f"Multiplier: {res.y[0]:.3f}, so a cap lower by 0.001 costs {res.y[0] / 1000:.4f} more")
    print(f"Loss on malignant cases: {loss(res.x, malignant, -1):.4f}, capped at {CAP}")
    missed, flagged = np.sum(score(res.x, malignant) <= 0), np.sum(score(res.x, benign) > 0)
    print(
        f"In the fitted data: {missed} of {len(malignant)} malignant cases missed,"
        f" {flagged} of {len(benign)} benign ones flagged"
    )


if __name__ == "__main__":
    main()
