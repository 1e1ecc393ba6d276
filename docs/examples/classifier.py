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


def loss(wrong_way, w):
    """The mean logistic loss in bits; `wrong_way @ w` is positive for a mistake."""
    return np.logaddexp(0, wrong_way @ w).mean() / np.log(2)


def slope(wrong_way, w):
    return wrong_way.T @ expit(wrong_way @ w) / (len(wrong_way) * np.log(2))


def main():
    data = load_breast_cancer()
    standard = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
    cases = np.column_stack([standard, np.ones(len(standard))])
    benign, malignant = cases[data.target == 1], cases[data.target == 0]
    n = len(data.feature_names)

    misses = NonlinearConstraint(
        lambda w: loss(-malignant, w), -np.inf, CAP, jac=lambda w: slope(-malignant, w)
    )
    res = minimize_ip(
        lambda w: loss(benign, w),
        np.zeros(n + 1),
        L1(np.append(np.full(n, PENALTY), 0)),  # the intercept is free
        jac=lambda w: slope(benign, w),
        constraints=misses,
    )
    if not res.success:
        raise SystemExit(res.message)

    kept = np.flatnonzero(res.x[:n])
    print("Wisconsin breast cancer data, by Wolberg, Street and Mangasarian")
    print(f"{res.message} It took {res.njev} gradients.")
    print(f"\nFeatures kept: {len(kept)} of {n}; the other weights are exactly 0")
    for index in kept[np.argsort(-np.abs(res.x[kept]))]:
        print(f"  {data.feature_names[index]:24}{res.x[index]:7.3f}")
    print(f"\nCost: {res.fun:.4f} = loss on benign cases {res.f:.4f} + penalty {res.g:.4f}")
    print(f"Multiplier: {res.y[0]:.3f}, so a cap lower by 0.001 costs {res.y[0] / 1000:.4f} more")
    print(f"Loss on malignant cases: {loss(-malignant, res.x):.4f}, capped at {CAP}")
    print(
        f"In the fitted data: {np.sum(malignant @ res.x <= 0)} of {len(malignant)} malignant cases"
        f" missed, {np.sum(benign @ res.x > 0)} of {len(benign)} benign ones flagged"
    )


if __name__ == "__main__":
    main()
