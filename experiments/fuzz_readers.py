"""Cuts and corrupts generated files, and checks that each read ends well.

A read ends well in an `InputError` that names the file and the line or offset, or in sound spectra.
Where the damage is a cut, a stray word or a lost line, sound also means that every value read is
one that was written.
"""

import argparse
import json
import random
import re
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

import torchspec as ts
from experiments import sample_files
from torchspec.io import UnreadWarning

SLOWEST = 2.0  # CPU seconds for a file of a few kilobytes
_ODD_NUMBERS = (b"-1", b"0", b"1000000000", b"1e308", b"1e999", b"nan", b"inf", b"9" * 5000, b"", b"1e-320")
_ODD_TEXT = (
    b"\0",
    b'"',
    b"#",
    b",",
    b";",
    b"\t",
    b"\n",
    b" ",
    b"\xff",
    "²".encode(),
    b"-",
    b"=",
    b"[Data 1]\n",
)


def cut(content: bytes, rng: random.Random) -> bytes:
    return content[: rng.randrange(len(content) + 1)]


def stray_word(content: bytes, rng: random.Random) -> bytes:
    at = rng.randrange(len(content) + 1)
    return content[:at] + b"x$x" + content[at:]


def lost_line(content: bytes, rng: random.Random) -> bytes:
    lines = content.splitlines(keepends=True) or [b""]
    del lines[rng.randrange(len(lines))]
    return b"".join(lines)


def changed_bytes(content: bytes, rng: random.Random) -> bytes:
    changed = bytearray(content or b" ")
    for _ in range(rng.choice((1, 1, 4))):
        changed[rng.randrange(min(len(changed), rng.choice((500, 10**6))))] = rng.randrange(256)
    return bytes(changed)


def odd_number(content: bytes, rng: random.Random) -> bytes:
    spans = [found.span() for found in re.finditer(rb"[\d.]+", content)][: rng.choice((60, None))]
    start, stop = rng.choice(spans or [(0, 0)])
    return content[:start] + rng.choice(_ODD_NUMBERS) + content[stop:]


def odd_text(content: bytes, rng: random.Random) -> bytes:
    at = rng.randrange(len(content) + 1)
    return (
        content[:at] + rng.choice(_ODD_TEXT) * rng.choice((1, 1, 3, 3000)) + content[at + rng.randrange(3) :]
    )


def spliced(content: bytes, rng: random.Random) -> bytes:
    return cut(content, rng) + content[rng.randrange(len(content) + 1) :]


def several(content: bytes, rng: random.Random) -> bytes:
    for damage in rng.choices(DAMAGES[:-1], k=4):
        content = damage(content, rng)
    return content


DAMAGES: tuple[Callable[[bytes, random.Random], bytes], ...]
DAMAGES = (cut, stray_word, lost_line, changed_bytes, odd_number, odd_text, spliced, several)


def outcome(path: Path, *, exact: bool, located: bool = True) -> str:
    """Either "read", or "refused", or what went wrong."""
    started = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", UnreadWarning)
            regions = ts.read(path)
        json.dumps([spectra.metadata for spectra in regions], allow_nan=False)
        result = "read" if regions and all(spectra.name for spectra in regions) else "no named region"
        if exact and not all(map(_is_as_written, regions)):
            result = "misread"
    except ts.InputError as error:
        place = re.search(r"(line|offset) \d|the file is empty", str(error)) or not located
        result = "refused" if str(path) in str(error) and place else f"no place: {error}"
    except Exception as error:
        result = f"raised {error!r}"
    return "slow" if time.process_time() - started > SLOWEST else result


def _is_as_written(spectra: ts.Spectra) -> bool:
    """Damage to a header may hide the kind of axis, but each count must stay with its energy."""
    x, y = spectra.x.numpy(), spectra.y.numpy()
    grids = (sample_files.X, sample_files.PHOTON - sample_files.X)
    if spectra.metadata["x_unit"] == "channel":
        return bool(np.isin(y, [*sample_files.Y.ravel(), *grids[0]]).all())
    for grid in grids:
        places = np.abs(x[:, None] - grid).argmin(axis=1)
        if np.allclose(x, grid[places], rtol=0, atol=1e-3):
            written = sample_files.Y[:, None, places]
            return bool(((y == written) | np.isnan(y)).all(axis=-1).any(axis=0).all())
    return False


def trials(name: str, seeds: Iterable[int], folder: Path) -> Iterable[tuple[int, str]]:
    """The outcome for each seed. The seed alone decides the damage."""
    original, path = sample_files.ALL[name](), folder / f"{name}.dat"
    ts.read(_written(path, original))  # so that imports are not timed
    binary = name not in sample_files.TEXT
    for seed in seeds:
        damage = DAMAGES[seed % len(DAMAGES)]
        exact = damage is cut or (damage in (stray_word, lost_line) and not binary)
        _written(path, damage(original, random.Random(seed)))
        yield seed, outcome(path, exact=exact, located=name in sample_files.OURS)


def _written(path: Path, content: bytes) -> Path:
    path.write_bytes(content)
    return path


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few trials only")
    parser.add_argument("--trials", type=int, default=4000, help="for each format")
    parser.add_argument("--formats", nargs="+", choices=list(sample_files.ALL), help="default: all")
    parser.add_argument("--seed", type=int, default=0, help="of the first trial")
    parser.add_argument("--output", type=Path, default=Path("experiments/output"), help="for failing files")
    arguments = parser.parse_args(argv)
    seeds = range(arguments.seed, arguments.seed + (8 if arguments.quick else arguments.trials))
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.formats or (sample_files.OURS if arguments.quick else sample_files.ALL):
            counts: Counter[str] = Counter()
            for seed, result in trials(name, seeds, Path(folder)):
                counts[result if result in ("read", "refused") else "failed"] += 1
                if result not in ("read", "refused"):
                    arguments.output.mkdir(parents=True, exist_ok=True)
                    kept = _written(
                        arguments.output / f"{name}-{seed}.dat", Path(folder, f"{name}.dat").read_bytes()
                    )
                    print(f"{kept}: {result[:200]}")
            print(f"{name:14}{counts['read']:7} read{counts['refused']:7} refused{counts['failed']:5} failed")
            failures += counts["failed"]
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
