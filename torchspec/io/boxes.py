"""Where consecutive rows of a flattened array lie in the array itself."""

import math
from collections.abc import Iterator, Sequence


def boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """The few boxes that make up `start:stop` of a flattened array, in order."""
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    while start < stop:
        index, within = divmod(start, inner)
        whole = 0 if within else (stop - start) // inner
        if whole:
            yield (slice(index, index + whole), *(slice(0, size) for size in shape[1:]))
            start += whole * inner
        else:
            end = min(inner, within + stop - start)
            yield from ((slice(index, index + 1), *box) for box in boxes(shape[1:], within, end))
            start += end - within
