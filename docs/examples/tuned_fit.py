"""Fit a constrained lasso, tune its weight by the gradient of a validation loss, and give errors.

The model predicts how far diabetes advances in a year. Higher body mass and blood pressure may not
lower the prediction, higher HDL cholesterol may not raise it, and the six blood serum coefficients
have a cap on their joint size. `sensitivity` tells how the coefficients move with the penalty's
weight, and the chain rule then gives the slope of the validation loss.

The data is that of Bradley Efron, Trevor Hastie, Iain Johnstone and Robert Tibshirani, "Least Angle
Regression" (2004), as shipped with scikit-learn.
"""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import NonlinearConstraint
from sklearn.datasets import load_diabetes

from ippg import minimize_ip, sensitivity
from ippg.prox import L1

NAMES = ["age", "sex", "body mass", "blood pressure", "cholesterol", "LDL", "HDL"]
NAMES += ["cholesterol / HDL", "triglycerides", "glucose", "intercept"]
SIGNS = {"body mass": (0, None), "blood pressure": (0, None), "HDL": (None, 0)}
SERUM, SERUM_CAP = slice(4, 10), 28.0
TRAINING_CASES, TUNING_STEPS = 150, 7

measurements, OUTCOME = load_diabetes(return_X_y=True)
CASES = np.column_stack([measurements / measurements.std(axis=0), np.ones(len(OUTCOME))])
A, B = CASES[:TRAINING_CASES], OUTCOME[:TRAINING_CASES]
A_VALID, B_VALID = CASES[TRAINING_CASES:], OUTCOME[TRAINING_CASES:]
#: The variance of the noise, from least squares. With it the loss is a negative log-likelihood.
VARIANCE = np.linalg.lstsq(A, B, rcond=None)[1].item() / (len(B) - len(NAMES))


def problem(log_weight):
    return {
        "fun": lambda w: np.sum((A @ w - B) ** 2) / (2 * VARIANCE),
        "jac": lambda w: A.T @ (A @ w - B) / VARIANCE,
        "x0": np.zeros(len(NAMES)),
        "prox": L1(np.append(np.full(10, np.exp(log_weight)), 0)),  # the intercept is free
        "bounds": [SIGNS.get(name, (None, None)) for name in NAMES],
        "constraints": NonlinearConstraint(lambda w: w[SERUM] @ w[SERUM], -np.inf, SERUM_CAP**2),
    }


def solve(log_weight, **options):
    res = minimize_ip(**problem(log_weight), **options)
    if not res.success:
        raise SystemExit(res.message)
    return res


def validate(log_weight):
    """The mean squared error on the validation cases, and its derivative by the log weight."""
    res = solve(log_weight)
    errors = A_VALID @ res.x - B_VALID
    moves = sensitivity(problem, log_weight, res).x
    return np.mean(errors**2), 2 * np.mean(errors * (A_VALID @ moves))


def tune(log_weight):
    """Walk downhill, and halve the stride from the first change of the slope's sign on."""
    trials, stride = [], 1.0
    for _ in range(TUNING_STEPS):
        loss, slope = validate(log_weight)
        if stride < 1 or (trials and slope * trials[-1][2] < 0):
            stride /= 2
        trials.append((log_weight, loss, slope))
        log_weight -= stride * np.sign(slope)
    return trials


def main():
    print("Diabetes data, by Efron, Hastie, Johnstone and Tibshirani")
    print(f"\n{'weight':>8}{'validation loss':>17}{'slope':>9}")
    trials = tune(np.log(0.5))
    for log_weight, loss, slope in trials:
        print(f"{np.exp(log_weight):8.4f}{loss:17.1f}{slope:9.1f}")

    best = min(trials, key=lambda trial: trial[1])[0]
    res = solve(best, covariance=True)
    errors = np.sqrt(np.diag(res.covariance))
    print(f"\nAt the weight {np.exp(best):.4f}, the cap has the multiplier {res.y[0]:.2g}.")
    print(f"{'':18}{'estimate':>9}{'standard error':>16}")
    for name, estimate, error in zip(NAMES, res.x, errors, strict=True):
        print(f"{name:18}{estimate:9.2f}{error:16.2f}" + ("  held at 0" if estimate == 0 else ""))
    print("The errors take the zeros as known, so they leave out the doubt about which are zero.")
    draw(trials, res.x[:10], errors[:10]).savefig("tuned_fit.png", dpi=110)
    print("Wrote tuned_fit.png")


def draw(trials, estimates, errors):
    figure, (tuning, fit) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    around = np.array([-0.2, 0.2])
    for log_weight, loss, slope in trials:
        tuning.semilogx(np.exp(log_weight + around), loss + slope * around, color="tab:orange")
        tuning.plot(np.exp(log_weight), loss, "o", color="black")
    tuning.set(title="Each trial, with its slope", xlabel="weight", ylabel="validation loss")
    fit.axvline(0, color="grey", linewidth=0.8)
    fit.errorbar(estimates, NAMES[:10], xerr=errors, fmt="o", color="black", capsize=3)
    fit.invert_yaxis()
    fit.set(title="Coefficients and standard errors", xlabel="effect of one standard deviation")
    return figure


if __name__ == "__main__":
    main()
