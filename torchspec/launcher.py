"""This process's place among those that torchrun or srun started."""

import os
import re
from typing import NamedTuple


class Place(NamedTuple):
    rank: int
    local_rank: int  # among the processes of this machine
    size: int


def place() -> Place:
    given = os.environ
    if "RANK" in given and "WORLD_SIZE" in given:
        return Place(int(given["RANK"]), int(given.get("LOCAL_RANK", 0)), int(given["WORLD_SIZE"]))
    # A batch script has SLURM_NTASKS too, but only a step that srun started has several processes.
    names = (("SLURM_PROCID", 0), ("SLURM_LOCALID", 0), ("SLURM_STEP_NUM_TASKS", 1))
    return Place(*(int(given.get(name, default)) for name, default in names))


def meeting_point() -> tuple[str, int]:
    """The host and port of the first process."""
    given = os.environ
    host = given.get("MASTER_ADDR")
    if not host and int(given.get("SLURM_STEP_NUM_NODES", 1)) > 1:
        nodes = given.get("SLURM_STEP_NODELIST") or given.get("SLURM_NODELIST", "")
        host = re.sub(r"\[([0-9]+)[^\]]*\]", r"\1", nodes).partition(",")[0]  # node[07-09,12] is node07
    # Jobs and steps that share a node must not share a port.
    number = 31 * int(given.get("SLURM_JOB_ID", 0)) + int(given.get("SLURM_STEP_ID", 0))
    return host or "127.0.0.1", int(given.get("MASTER_PORT", 15000 + number % 15000))
