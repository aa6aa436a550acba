"""`torchspec fit --watch`: the time from a scan's last byte to its report, and the memory in use."""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.banks import known_bank


def _megabytes(process: int) -> float:
    status = Path(f"/proc/{process}/status")
    return int(status.read_text().split("VmRSS:")[1].split()[0]) / 1024 if status.exists() else np.nan


def _wait_for(report: Path, spectra: int) -> float:
    began = time.monotonic()
    while time.monotonic() - began < 600:
        if report.exists():
            with report.open("rb") as file:
                if f"TorchSpec: {spectra:,} spectr".encode() in file.read(2000):
                    return time.monotonic() - began
        time.sleep(0.02)
    raise TimeoutError(f"The report does not reach {spectra} spectra.")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=[10, 300, 3000], help="files before each timing"
    )
    parser.add_argument("--series", action="store_true")
    parser.add_argument("--quick", action="store_const", const=[1], dest="sizes", help="one short timing")
    given = parser.parse_args(argv)
    bank, done = known_bank(100), 0
    with tempfile.TemporaryDirectory() as home:
        inbox, report = Path(home, "in"), Path(home, "out", "report.html")
        inbox.mkdir()

        def add(count: int) -> float:
            nonlocal done
            for number in range(done, done + count):
                np.savetxt(inbox / f"scan{number}.csv", np.column_stack([bank.x, bank.y[number % 100]]))
            done += count
            return _wait_for(report, done)

        words = [
            "fit",
            str(inbox),
            "-o",
            str(report.parent),
            "--watch",
            "--quiet",
            *["--series"] * given.series,
        ]
        run = subprocess.Popen([sys.executable, "-m", "torchspec", *words])
        try:
            print("files  median delay (s)  longest (s)  memory (MB)")
            for size in given.sizes:
                add(size - done)
                delays = [add(1) for _ in range(5)]
                print(
                    f"{size:5}  {np.median(delays):16.2f}  {max(delays):11.2f}  {_megabytes(run.pid):11.0f}",
                    flush=True,
                )
            began = time.monotonic()
            run.send_signal(signal.SIGTERM)
            print(f"Finished with status {run.wait()} in {time.monotonic() - began:.1f} s.")
        finally:
            run.kill()


if __name__ == "__main__":
    main()
