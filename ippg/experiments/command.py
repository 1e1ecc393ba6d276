"""The command line: choose the runs, do those that are missing, and draw the figures."""

from __future__ import annotations

import argparse
import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path

from ippg.experiments import pca, rosenbrock
from ippg.experiments.runner import run_missing
from ippg.experiments.table import Table, TableError

_INTERRUPTED = 130  # what a shell reports after Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    args.size = args.size or "sample"
    if args.name not in pca.STUDIES and isinstance(args.size, int):
        parser.error(f"--instances is for the PCA studies: leave it out for {args.name}")
    if args.jobs < 1:
        parser.error(f"--jobs is {args.jobs}, but it counts processes: give 1 or more")
    if importlib.util.find_spec("matplotlib") is None:
        parser.error(
            'the figures need matplotlib: pip install matplotlib, or the extra "ippg[plot]"'
        )
    # Only now that matplotlib is known to be there.
    from ippg.experiments.figures import pca as pca_figures
    from ippg.experiments.figures import rosenbrock as rosenbrock_figures

    study = pca.STUDIES.get(args.name)
    cases = study.cases(args.size) if study else rosenbrock.cases(args.size)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        table = Table(args.out / f"{args.name}.csv", type(cases[0]))
    except (OSError, TableError) as error:
        parser.error(f"cannot use --out {args.out}: {error}")
    print(f"{args.name}: {len(cases)} runs, {sum(case in table for case in cases)} done already")
    try:
        run_missing(cases, table, args.jobs)
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return _INTERRUPTED

    if study:
        results = pca.Results.of(study, args.size, table)
        print(results.summary())
        figures = pca_figures.draw(study, results)
    else:
        ends = {case: table[case] for case in rosenbrock.cases(args.size)}
        print(rosenbrock.summary(ends, args.out))
        figures = rosenbrock_figures.draw(ends, args.out)
    print(f"Wrote {table.path}")
    for name, figure in figures.items():
        path = args.out / f"{args.name}-{name}.png"
        figure.savefig(path)
        print(f"Wrote {path}")
    return 0


def _parser() -> argparse.ArgumentParser:
    subjects = {"rosenbrock": "trajectories and residuals on the nonsmooth Rosenbrock problem"}
    subjects |= {name: f"nonnegative PCA: {study.subject}" for name, study in pca.STUDIES.items()}
    parser = argparse.ArgumentParser(
        prog="python -m ippg.experiments",
        description="Rerun an experiment of De Marchi and Themelis, and draw its figures.\n"
        "By default a seeded subsample runs. Runs that DIR holds already are not repeated.",
        epilog="experiments:\n" + "\n".join(f"  {k:12}{text}" for k, text in subjects.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=list(subjects), metavar="NAME", help="see below")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="where the table and figures go"
    )
    parser.add_argument("--jobs", type=int, default=1, help="processes to run at once (default 1)")
    sizes = parser.add_mutually_exclusive_group()
    for size, text in ("full", "the paper's whole grid"), ("tiny", "a few runs, as a quick check"):
        sizes.add_argument(f"--{size}", dest="size", action="store_const", const=size, help=text)
    sizes.add_argument(
        "--instances",
        dest="size",
        type=_count,
        metavar="K",
        help="for PCA, the first K instances of each of the paper's dimensions",
    )
    return parser


def _count(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= pca.INSTANCES):
        raise argparse.ArgumentTypeError(f"got {text}; give a count from 1 to {pca.INSTANCES}")
    return int(text)
