"""Compare this package's estimators with sbi's NPE, NLE, SNPE, SNL and SMC-ABC.

With no options, it makes the runs behind docs/benchmarks.md. Each run is added to results.csv as
it ends, and a run that is there already is skipped, so the same command resumes.

    python examples/benchmarks/compare.py --tasks ma2 --methods IEnKIABC NLE --seeds 1 2 3
    python examples/benchmarks/compare.py --tasks my_file.py:my_task --budgets 10000
"""

from comparison.command import main

if __name__ == "__main__":
    main(description=__doc__)
