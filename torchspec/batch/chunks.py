"""Where a run is cut into chunks, each of which is computed and written as one."""

from collections.abc import Iterable

import torch

from torchspec.batch.folder import Segment
from torchspec.batch.inputs import Source
from torchspec.batch.job import Job
from torchspec.batch.work import sharing_key

# Points in a chunk on a CPU. A kill loses at most one chunk for each worker: some seconds, or a minute.
_POINTS = {"search": 500_000, "known": 2_000_000, "sample": 1_000, "linewidth": 25_000}
# A search on the tensor path holds several candidates' Jacobians for each point.
_BYTES_PER_POINT, _MOST_GROWTH = 2_000, 32


def spectra_in_a_chunk(job: Job, source: Source) -> int:
    return job.chunk_size or max(1, _points(job) // len(source.spectra.x))


def _points(job: Job) -> int:
    known = "model" in job.keywords or isinstance(job.keywords.get("start"), dict)
    points = _POINTS[job.method if job.method != "fit" else "known" if known else "search"]
    if (job.device or "").startswith("cuda") and torch.cuda.is_available():
        memory = torch.cuda.get_device_properties(torch.device(str(job.device))).total_memory
        points *= min(max(memory // _BYTES_PER_POINT // _POINTS["search"], 1), _MOST_GROWTH)
    return points


def cut(job: Job, sources: list[Source], ready: Iterable[Segment] = ()) -> list[list[Segment]]:
    """Large batches are split. Small ones on one grid share a chunk, since a batch is fitted far faster.

    The segments that are `ready` each become a chunk as they are.
    """
    chunks: list[list[Segment]] = []
    filling: dict[object, tuple[list[Segment], int]] = {}
    may_share = job.method == "fit" and not job.keywords.get("series")
    spans: dict[int, list[tuple[int, int]]] = {}
    for number, start, stop in sorted(ready):
        spans.setdefault(number, []).append((start, stop))
    for number, source in enumerate(sources):
        count, size, done = len(source), spectra_in_a_chunk(job, source), 0
        if count > size // 2 or not may_share or number in spans:
            for start, stop in [*spans.get(number, ()), (count, count)]:
                chunks += [[(number, first, min(first + size, start))] for first in range(done, start, size)]
                chunks += [[(number, start, stop)]] * (start < stop)
                done = stop
            continue
        grid = sharing_key(source.spectra)
        chunk, filled = filling.get(grid, ([], size))
        if filled + count > size:
            chunk, filled = [], 0
            chunks.append(chunk)
        chunk.append((number, 0, count))
        filling[grid] = chunk, filled + count
    return chunks
