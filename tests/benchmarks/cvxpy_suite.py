"""cvxpy's own tests of nonlinear programs, with ippg installed as cyipopt.

    python tests/benchmarks/cvxpy_suite.py [--solver ippg|ipopt] [pytest's flags]

It runs the tests on Ipopt and then on ippg, each in a process of its own. The exit status is 0 if
ippg passes all but two of those that Ipopt passes, in at most 1.2 times the CPU time of the solves.
The two allow for tests that expect one local minimum among several.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from time import process_time

import pytest


class Record:
    def __init__(self):
        self.passed, self.seconds = [], 0.0

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and report.passed:
            self.passed.append(report.nodeid)


def run(solver, flags):
    if solver == "ippg":
        import ippg.bridges.cyipopt

        ippg.bridges.cyipopt.install()
    import cvxpy
    from cvxpy.reductions.solvers.nlp_solvers.ipopt_nlpif import IPOPT

    record, solve = Record(), IPOPT.solve_via_data

    def timed(*given, **keywords):
        begun = process_time()
        try:
            return solve(*given, **keywords)
        finally:
            record.seconds += process_time() - begun

    IPOPT.solve_via_data = timed
    tests = Path(cvxpy.__file__).parent / "tests" / "nlp_tests"
    pytest.main(
        [str(tests), "-q", "--tb=no", "-p", "no:cacheprovider", "-W", "ignore", *flags], [record]
    )
    return record


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--solver", choices=("ippg", "ipopt"), help="run only this one")
    parser.add_argument("--save", help=argparse.SUPPRESS)
    args, flags = parser.parse_known_args()
    if args.solver:
        record = run(args.solver, flags)
        print(f"{args.solver}: {len(record.passed)} passed, {record.seconds:.1f} s in the solves")
        if args.save:
            Path(args.save).write_text(json.dumps([record.passed, record.seconds]))
        return 0
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for solver in ("ipopt", "ippg"):
            saved = Path(folder, solver)
            if subprocess.call(
                [sys.executable, __file__, "--solver", solver, "--save", saved, *flags]
            ):
                print(f"The run on {solver} broke off.")
                return 1
            found[solver] = json.loads(saved.read_text())
    (due, allowed), (passed, seconds) = found["ipopt"], found["ippg"]
    missed = len(set(due) - set(passed))
    print(f"ippg misses {missed} of Ipopt's {len(due)}, in {seconds / allowed:.2f} times the time.")
    return 0 if due and missed <= 2 and seconds <= 1.2 * allowed else 1


if __name__ == "__main__":
    sys.exit(main())
