"""How many kernels a GPU would launch, and how often the host would wait for it. It needs no GPU.

It also times the host's own share of a large batch, which no GPU can shorten.

Calls run on the tests' stand-in device, and a dispatch mode counts each operation that computes there. Some
take a few launches on a real device, such as a sort or a factorisation, so the counts are a lower limit.
"""

import argparse
import collections
import contextlib
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map

import torchspec as ts
from experiments.banks import PAPER_MODEL, known_bank, known_start, search_bank
from tests.stand_in_device import DEVICE, Elsewhere, stand_in_device
from tests.stand_in_graph import StandInGraph
from torchspec.backends.cpu.backend import CpuBackend
from torchspec.backends.cuda import backend, launch
from torchspec.backends.problems import Attempts, Problems, Solved
from torchspec.bayes import captured
from torchspec.bayes.problem import Problem
from torchspec.bayes.sweepers import TensorSweeper
from torchspec.bayes.tuning import Steps
from torchspec.devices import moved

PACKAGE = str(Path(ts.__file__).parent)
# These only allocate or rename memory.
FREE = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "lift_fresh", "unsafe_split"}
WAITING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


def _caller():
    """The innermost function of the package on the stack, outside the layers and the likelihood's filter."""
    frame = sys._getframe()
    while frame:
        path = frame.f_code.co_filename
        if (
            path.startswith(PACKAGE)
            and not path.startswith(f"{PACKAGE}/nn/")
            and "<" not in frame.f_code.co_name
        ):
            return f"{path[len(PACKAGE) + 1 :]}: {frame.f_code.co_name}"
        frame = frame.f_back
    return "the caller"


class Counter(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.launches, self.waits, self.solves, self.paused = (
            collections.Counter(),
            collections.Counter(),
            0,
            False,
        )

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        name = function.overloadpacket.__name__
        given, made = (
            [v for v in tree_leaves(one) if torch.is_tensor(v)] for one in ((args, kwargs), result)
        )
        if self.paused or not any(isinstance(v, Elsewhere) for v in (*given, *made)):
            return result
        if function.is_view or torch.Tag.inplace_view in function.tags or name in FREE:
            return result
        waits = bool(WAITING & set(function.tags))
        if name.startswith("index"):  # only a mask has to be counted first
            waits = any(v.dtype == torch.bool for v in tree_leaves(args[1]) if torch.is_tensor(v))
        copies = any(not isinstance(v, Elsewhere) and v.ndim for v in (*given, *made))
        if waits or copies:
            self.waits[_caller()] += 1
        if any(v.numel() for v in made):
            self.launches[_caller()] += 1
        return result

    @contextlib.contextmanager
    def as_one_launch(self):
        self.launches[_caller()] += 1
        self.paused = True
        try:
            yield
        finally:
            self.paused = False


def _held(values):
    return tree_map(lambda v: v.held if isinstance(v, Elsewhere) else v, values)


@contextlib.contextmanager
def counting():
    """The launching code runs as it is. The CPU's kernel supplies the answers, being quicker than fibres."""
    counter, lay_out = Counter(), launch.solve

    def solve(kernel, axis, problems, attempts, limits, details):
        lay_out(kernel, axis, problems, attempts, limits, details)
        counter.solves += 1
        with counter.as_one_launch(), _disable_current_modes():
            here = Problems(**_held(vars(problems)))
            found = CpuBackend(here.x).solve(here, Attempts(**_held(vars(attempts))), limits, details)
            return Solved(*map(Elsewhere, vars(found).values()))

    class Graph(StandInGraph):
        def replay(self):
            with counter.as_one_launch():
                super().replay()

    kernel = SimpleNamespace(processors=100, launch=lambda *_: None)
    with (
        mock.patch.object(backend.CudaBackend, "device_type", DEVICE.type),
        mock.patch.object(backend, "_kernel_for", lambda *_: kernel),
        mock.patch.object(launch, "solve", solve),
        mock.patch.object(captured, "capture", Graph),
        stand_in_device(),
        counter,
    ):
        yield counter


def count_fit(bank, **keywords):
    with counting() as counter:
        ts.fit(bank.x, bank.y, device=DEVICE, **keywords)
    return counter, 1


def count_sweeps(kind, sweeps):
    bank = known_bank(1, points=61)
    with counting() as counter:
        problem = Problem(bank.x, bank.y, 3, None, {}, device=DEVICE, **PAPER_MODEL)
        (group,) = problem.groups(problem.plan.chunk(slice(0, 1)))
        sweeper = kind(moved(group.target(3), DEVICE), 1, 4, 2, (0,))
        ladder = sweeper.state.latent.new_ones(1, 4).cumsum(-1)
        moves = Steps(sweeper.target, ladder).moves(ladder, sweeper.state.latent)
        sweeper.run(moves, range(2), 4)  # captures the graphs
        counter.launches.clear()
        counter.waits.clear()
        counter.solves = 0
        sweeper.run(moves, range(sweeps), 4)
    return counter, sweeps


def host_share(bank, **keywords):
    """The microseconds a spectrum that a fit on the CPU spends outside its solves, and in all."""
    solve, solving = CpuBackend.solve, []

    def timed(*arguments):
        began, found = time.perf_counter(), solve(*arguments)
        solving.append(time.perf_counter() - began)
        return found

    ts.fit(bank.x, bank.y[:200], **keywords)
    with mock.patch.object(CpuBackend, "solve", timed):
        began = time.perf_counter()
        ts.fit(bank.x, bank.y, **keywords)
        seconds = time.perf_counter() - began
    return 1e6 * (seconds - sum(solving)) / len(bank.y), 1e6 * seconds / len(bank.y)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few spectra and sweeps")
    parser.add_argument("--only", default="", help="the rows whose name holds this text")
    parser.add_argument("--where", type=int, default=0, help="list so many functions that launch the most")
    options = parser.parse_args(argv)
    known, sweeps = known_bank(5 if options.quick else 1000), 4 if options.quick else 40
    given = {"start": known_start(), **PAPER_MODEL}
    rows = {
        "a known model": (300, lambda: count_fit(known, **given)),
        "the search, defaults": (30_000, lambda: count_fit(search_bank(1 if options.quick else 200))),
        "a sweep": ("a few", lambda: count_sweeps(captured.CapturedSweeper, sweeps)),
    }
    if not options.quick:
        rows |= {
            "the search, published": (30_000, lambda: count_fit(search_bank(200), **PAPER_MODEL)),
            "a known model, tensor path": ("", lambda: count_fit(known, backend="tensor", **given)),
            "a sweep, tensor path": ("", lambda: count_sweeps(TensorSweeper, 4)),
        }
    print(f"{'':28}{'launches':>10}{'target':>8}{'waits':>8}{'solves':>8}")
    found = {}
    for name in (name for name in rows if options.only in name):
        target, run = rows[name]
        counter, repeats = run()
        found[name] = counter.launches.total() / repeats
        waits = counter.waits.total() / repeats
        print(f"{name:28}{found[name]:10,.0f}{target:>8}{waits:8,.0f}{counter.solves:8}")
        for place, count in counter.launches.most_common(options.where):
            print(f"{count / repeats:38,.0f}{counter.waits[place] / repeats:16,.0f}  {place}")
    large = {
        "a known model": lambda: host_share(known_bank(20_000), **given),
        "the search, defaults": lambda: host_share(search_bank(4000)),
        "the search, published": lambda: host_share(search_bank(4000), **PAPER_MODEL),
    }
    for name in (name for name in large if options.only in name and not options.quick):
        print("{}: the host's share is {:,.0f} of {:,.0f} µs a spectrum".format(name, *large[name]()))
    return found


if __name__ == "__main__":
    main()
