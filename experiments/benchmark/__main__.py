"""Run each solver in a process of its own, on each problem and seed, then write the report."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

from experiments.benchmark import report, store
from experiments.benchmark.problems import PROBLEMS
from experiments.benchmark.solvers import SOLVERS
from experiments.common import OUT


def main() -> None:
    """Run the solvers that the command line selects, save each trace, and write the report."""
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--seconds", type=float, help="one time budget for every run")
    parser.add_argument("--out", type=Path, default=OUT / "benchmark")
    options = parser.parse_args()
    if options.seconds is not None and not options.seconds > 0:
        parser.error(f"--seconds must be positive, not {options.seconds}")

    for name in options.solvers:
        solver = SOLVERS[name]
        problems = [problem for problem in options.problems if problem not in solver.skips]
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
            for problem, seed in product(problems, options.seeds if solver.is_random else [0]):
                seconds = options.seconds or solver.seconds
                trace = process.submit(solver.run, problem, seed, seconds).result()
                store.save(options.out, (name, problem, seed), trace)
                best = f"{min(trace.errors):.1e} by {max(trace.seconds):.3g} s"
                print(f"{name} on {problem}, seed {seed}: {best}", flush=True)
    report.write(options.out)


if __name__ == "__main__":
    main()
