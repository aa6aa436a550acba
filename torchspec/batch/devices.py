"""Who computes the chunks: this process, one for each device, or those that a cluster started.

Workers share nothing but the output folder and a few messages, so gloo serves on every device.
"""

import atexit
import contextlib
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

import torch
from torch import distributed

from torchspec import launcher
from torchspec.batch.job import Job, RunError
from torchspec.batch.work import Work
from torchspec.errors import InputError

Tick = Callable[..., None]  # takes note of a finished chunk, or with no argument looks for some
_PATIENCE = timedelta(days=30)  # a worker waits for the slowest one
_POLL_SECONDS = 0.5


def team_for(job: Job) -> "Team":
    if launcher.place().size > 1:
        return Cluster(job)
    return Spawned(job) if job.devices > 1 else Team(job)


class Team:
    """This process alone."""

    leads = True

    def __init__(self, job: Job) -> None:
        self.job = job

    def run(self, work: Work, tick: Tick) -> None:
        work.device = self.job.device
        for number in work.pending:
            work.do(number)
            tick(number)

    def follow(self) -> None:
        """What a process that does not lead does."""

    def dismiss(self) -> None:
        """Tells the others that there is nothing more to do."""


def _fabric(job: Job, devices: int) -> Any:
    from lightning.fabric import Fabric
    from lightning.fabric.plugins.environments import LightningEnvironment
    from lightning.fabric.strategies import DDPStrategy
    from lightning.fabric.utilities.exceptions import MisconfigurationException

    _quieten()
    accelerator = (job.device or "cpu").partition(":")[0]
    strategy = DDPStrategy(process_group_backend="gloo", timeout=_PATIENCE, start_method="spawn")
    try:
        # Named, since inside a SLURM job Lightning would wait for processes that nobody starts.
        return Fabric(
            accelerator=accelerator, strategy=strategy, devices=devices, plugins=LightningEnvironment()
        )
    except (MisconfigurationException, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot use {devices} {accelerator} devices: {error}") from error


def _quieten() -> None:
    for name in ("lightning", "lightning.fabric", "lightning.pytorch", "torch.multiprocessing.spawn"):
        logging.getLogger(name).setLevel(logging.ERROR)
    for name in ("lightning.fabric.utilities.rank_zero", "lightning.pytorch.utilities.rank_zero"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")


def _share_or_fault(work: Work, device: str | None) -> str | None:
    rank, work.device = distributed.get_rank(), device
    try:
        for number in work.pending[rank :: distributed.get_world_size()]:
            work.do(number)
    except OSError as error:
        return f"Worker {rank} cannot write its results: {error.strerror or error}."
    except (RunError, InputError) as error:
        return str(error)
    return None


def _first_fault(own: str | None) -> str | None:
    """Waits for every worker."""
    faults: list[str | None] = [None] * distributed.get_world_size()
    distributed.all_gather_object(faults, own)
    return next(filter(None, faults), None)


@contextlib.contextmanager
def _watching(tick: Tick) -> Iterator[None]:
    stop = threading.Event()

    def watch() -> None:
        with contextlib.suppress(OSError):  # the last look, below, meets it again and reports it
            while not stop.wait(_POLL_SECONDS):
                tick()

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    tick()


def _spawned_worker(fabric: Any, pickled: bytes, threads: int) -> str | None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    torch.set_num_threads(threads)
    work = pickle.loads(pickled)
    return _first_fault(_share_or_fault(work, str(fabric.device) if work.job.device else None))


class Spawned(Team):
    """One new process for each device of this machine."""

    def run(self, work: Work, tick: Tick) -> None:
        if len(work.pending) < 2:
            return super().run(work, tick)
        count = min(self.job.devices, len(work.pending))
        threads = max(1, torch.get_num_threads() // count)
        fabric = _fabric(self.job, count)
        before, others = dict(os.environ), set(multiprocessing.active_children())
        os.environ["MASTER_ADDR"] = "127.0.0.1"
        if sys.platform != "win32":
            os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
        try:
            with _watching(tick):
                # As bytes: torch would open a file descriptor for each tensor that it hands over.
                fault = fabric.launch(_spawned_worker, pickle.dumps(work), threads)
        except torch.multiprocessing.ProcessExitedException as error:
            how = error.signal_name or f"exit status {error.exit_code}"
            raise RunError(f"Worker {error.error_index} died ({how}).") from error
        except torch.multiprocessing.ProcessRaisedException as error:
            raise RunError(f"A worker died or failed: {str(error).strip().splitlines()[-1]}") from error
        finally:
            for child in set(multiprocessing.active_children()) - others:
                child.kill()
                child.join()
            for name in os.environ.keys() - before.keys():
                del os.environ[name]
            os.environ.update(before)
        if fault:
            raise RunError(fault)


def own_device(device: str | None, local_rank: int) -> str | None:
    """A process may see all of its machine's GPUs, or with --gpus-per-task only its own."""
    count = torch.cuda.device_count() if device == "cuda" else 0
    return f"cuda:{local_rank % count}" if count else device


class Cluster(Team):
    """The processes of torchrun or srun. The first reads the inputs, and writes the output files."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        rank, local_rank, size = launcher.place()
        host, port = launcher.meeting_point()
        os.environ.update(MASTER_ADDR=host, MASTER_PORT=str(port))
        with self._connected():
            distributed.init_process_group("gloo", timeout=_PATIENCE, world_size=size, rank=rank)
        self.leads, self._waiting, self._device = rank == 0, True, own_device(job.device, local_rank)
        atexit.register(distributed.destroy_process_group)

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, ValueError) as error:
            raise RunError(f"A worker died or cannot be reached: {str(error).splitlines()[0]}") from error

    def _exchange(self, work: Work | None) -> Work | None:
        self._waiting, message = False, [work]
        with self._connected():
            distributed.broadcast_object_list(message)
        return message[0]

    def _take_part(self, work: Work) -> str | None:
        own = _share_or_fault(work, self._device)
        with self._connected():
            return _first_fault(own)

    def run(self, work: Work, tick: Tick) -> None:
        self._exchange(work)
        with _watching(tick):
            fault = self._take_part(work)
        if fault:
            raise RunError(fault)

    def follow(self) -> None:
        work = self._exchange(None)
        if work is not None:
            self._take_part(work)

    def dismiss(self) -> None:
        if self._waiting:
            with contextlib.suppress(RunError):
                self._exchange(None)
