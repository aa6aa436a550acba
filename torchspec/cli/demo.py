"""`demo`: a generated depth profile, fitted as any file would be."""

from typing import Any

from torchspec.batch.folder import Folder
from torchspec.cli import running
from torchspec.cli.demo_sample import write_profile
from torchspec.cli.terminal import say
from torchspec.errors import InputError
from torchspec.version import __version__

_INPUT = "demo_profile.nxs"
_INPUTS = (_INPUT, "demo_series.nxs")  # of any release


def run(given: dict[str, Any]) -> int:
    folder = Folder(given["output"])
    path = folder.path / _INPUT
    with folder.locked():
        earlier = (folder.stored_run() or {}).get("identity", {})
        # An earlier demo is nobody's work, so one of another release is replaced.
        is_demo = any(name in _INPUTS for name, _ in earlier.get("inputs", ())[:1])
        if folder.foreign_files() and not is_demo and not given.get("overwrite"):
            raise InputError(f"{folder.path} holds other results. Choose another folder, or add --overwrite.")
        if not path.exists():
            write_profile(path)
    say(f"Fitting a generated depth profile of gold under a film, as: torchspec fit {path} -o {folder.path}")
    say("The first run on a machine compiles the fitting code, which can take a minute.")
    job: dict[str, Any] = {"command": "fit", "inputs": [str(path)]}
    if is_demo and (earlier["version"], earlier["inputs"][0][0]) != (__version__, _INPUT):
        job["overwrite"] = True
    return running.run(given | job)
