"""One pool of threads for all compiled code, so that no second OpenMP runtime starts."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchspec")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a forked child has none of the threads


def run_on_threads(work: Callable[[], None], most: int) -> None:
    """Calls `work` at once on up to `most` threads, within `torch.get_num_threads()`.

    Each call must go on until no work is left.
    """
    if most < 2:
        return work()
    others = [_pool().submit(work) for _ in range(min(most, torch.get_num_threads()) - 1)]
    work()
    for future in others:
        if not future.cancel():  # one that has not begun would find nothing left
            future.result()
