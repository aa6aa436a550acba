"""How near the fused inner loop comes to the arithmetic limit of one core.

The limit is taken as the rate of a large float32 matrix product, which is all fused multiply-adds.
"""

import argparse
import os
import subprocess
import sys
import time

import torch

from experiments.banks import PAPER_MODEL, known_bank, known_start
from torchspec.backends.problems import Attempts
from torchspec.fitting.families.known_starts import candidate_starts
from torchspec.fitting.plan import Plan

# Operations at each point: for a peak and its derivatives, and for the step's share in one derivative.
PER_PEAK, PER_DERIVATIVE, PER_POINT = 32, 9, 16
PRODUCT = """
import timeit, numpy
a = numpy.ones(({0}, {0}), "float32")
print(2 * {0} ** 3 / min(timeit.repeat(lambda: a @ a, number=1, repeat=20)))
"""


def limit(side):
    """In a process of its own, as the number of BLAS threads is fixed at import."""
    single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")
    return float(
        subprocess.check_output([sys.executable, "-c", PRODUCT.format(side)], env=os.environ | single)
    )


def kernel(size):
    """The seconds, model evaluations and operations of one known-model fit."""
    bank = known_bank(size)
    plan = Plan.of(bank.x, bank.y, {"start": known_start(), **PAPER_MODEL})
    chunk, rows, model = plan.chunk(slice(0, size)), torch.arange(size), plan.fixed.model(3)
    start = candidate_starts(plan.fixed, chunk, None)[0][:, 0]
    bounds, times = plan.fixed.bounds(3, chunk, rows, torch.zeros_like(rows)), []
    for _ in range(6):
        began = time.perf_counter()
        found = plan.solver.solve(model, chunk.y, None, Attempts(rows, start, *bounds), plan.limits)
        times.append(time.perf_counter() - began)
    evaluations, side = float(found.iterations.double().mean()) + 1, model.n_free + 1
    per_point = 3 * (PER_PEAK + 4 * PER_DERIVATIVE) + PER_POINT + side * (side + 1)
    return min(times) / size, evaluations, evaluations * len(bank.x) * per_point


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick, threads = parser.parse_args(argv).quick, torch.get_num_threads()
    torch.set_num_threads(1)
    seconds, evaluations, operations = kernel(20 if quick else 10_000)
    torch.set_num_threads(threads)
    rate, most = operations / seconds, limit(200 if quick else 1500)
    print(
        f"One core: {1e6 * seconds:.1f} µs a fit, {evaluations:.1f} evaluations, {operations:,.0f} operations"
    )
    print(f"{rate / 1e9:.0f} GFLOP/s, against {most / 1e9:.0f} for a matrix product: {rate / most:.0%}")
    return rate / most


if __name__ == "__main__":
    main()
