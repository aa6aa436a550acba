"""Two real processes over gloo, on loopback."""

import multiprocessing
import os
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import torch

from tests.cli.helpers import KNOWN, assert_same_results, write_known
from torchspec import launcher as launchers
from torchspec.batch.devices import own_device

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


@pytest.fixture
def words(command):
    words = ("fit", write_known("long.nxs", 400), *KNOWN, "--chunk-size", "10")
    assert command(*words, "-o", "whole").status == 0
    return words


def test_two_devices_finish_what_a_dead_worker_left(command, words, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "2")  # as in a batch script, without srun
    others, over = set(multiprocessing.active_children()), threading.Event()

    def kill_a_worker():
        while not over.is_set() and len(list(Path("out/results.parts").glob("*-*"))) < 2:
            time.sleep(0.01)
        for worker in list(set(multiprocessing.active_children()) - others)[:1]:
            worker.kill()

    thread = threading.Thread(target=kill_a_worker, daemon=True)
    thread.start()
    run = command(*words, "-o", "out", "--devices", 2)
    over.set()
    thread.join()
    assert run.status == 2 and "died" in run.err and "same command continues" in run.err
    run = command(*words, "-o", "out", "--devices", 2)
    assert run.status == 0 and "Continued" in run.out
    assert_same_results("out", "whole")


@pytest.mark.parametrize("launcher", ["torchrun", "srun -n 2"])
def test_processes_started_as_a_cluster_starts_them(words, launcher):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    common = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": port,
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": 1,
    }

    def environment(rank):
        if launcher == "torchrun":
            own = {"RANK": rank, "LOCAL_RANK": rank, "GROUP_RANK": 0, "WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2}
        else:
            own = {"PROCID": rank, "LOCALID": rank, "NODEID": 0, "NTASKS": 2, "NNODES": 1, "JOB_NAME": "fit"}
            own |= {"STEP_NUM_TASKS": 2, "STEP_NUM_NODES": 1}
            own = {f"SLURM_{name}": value for name, value in own.items()}
        return os.environ | {name: str(value) for name, value in (common | own).items()}

    line = [sys.executable, "-m", "torchspec", *words, "-o", "out"]
    ranks = [
        subprocess.Popen(line, env=environment(rank), stdout=subprocess.PIPE, text=True) for rank in (0, 1)
    ]
    try:
        printed = [rank.communicate(timeout=600)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0]
    assert "400 spectra" in printed[0] and printed[1] == ""
    assert_same_results("out", "whole")


@pytest.mark.parametrize(("visible", "wanted"), [(1, "cuda:0"), (4, "cuda:3"), (0, "cuda")])
def test_a_task_takes_one_of_the_gpus_that_it_sees(monkeypatch, visible, wanted):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    assert own_device("cuda", local_rank=3) == wanted


def test_the_first_node_of_a_step_is_where_tasks_meet(monkeypatch):
    step = {"SLURM_STEP_NUM_NODES": "4", "SLURM_STEP_NODELIST": "gpu[07-08,12],cpu3", "SLURM_JOB_ID": "81"}
    monkeypatch.setattr(os, "environ", step)
    host, port = launchers.meeting_point()
    step["SLURM_STEP_ID"] = "1"
    assert host == "gpu07" and launchers.meeting_point()[1] != port


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_missing_gpus_are_named(command, words):
    run = command(*words, "-o", "out", "--device", "cuda", "--devices", 2)
    assert run.status == 2 and "cuda" in run.err


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_run_on_every_gpu(command, words):
    import torchspec as ts

    assert (
        command(*words, "-o", "out", "--device", "cuda", "--devices", torch.cuda.device_count()).status == 0
    )
    torch.testing.assert_close(ts.load("out").position, ts.load("whole").position, atol=1e-3, rtol=0)
