"""Small dense linear algebra on matrices whose rows are padded to whole vectors."""

from numpy import ndarray, uintp

from torchspec.backends.cpu.runtime import inner
from torchspec.backends.cpu.simd import REGISTER_BYTES, lanes, load, splat, store, store_totals


@inner
def _four_rows(rows: ndarray, at: int) -> tuple:
    length = rows.shape[1]
    return load(rows, at), load(rows, at + length), load(rows, at + 2 * length), load(rows, at + 3 * length)


@inner
def _diagonal_block(rows: ndarray, i: int, out: ndarray) -> None:
    length, stride = rows.shape[1], out.shape[1]
    s00 = s01 = s02 = s03 = s11 = s12 = s13 = s22 = s23 = s33 = splat(rows, 0.0)
    for at in range(i * length, (i + 1) * length, lanes(rows)):
        a, b, c, d = _four_rows(rows, at)
        s00, s01, s02, s03 = s00 + a * a, s01 + a * b, s02 + a * c, s03 + a * d
        s11, s12, s13 = s11 + b * b, s12 + b * c, s13 + b * d
        s22, s23, s33 = s22 + c * c, s23 + c * d, s33 + d * d
    corner = i * stride + i
    store_totals(out, corner, s00, s01, s02, s03)
    store_totals(out, corner + stride, s01, s11, s12, s13)
    store_totals(out, corner + 2 * stride, s02, s12, s22, s23)
    store_totals(out, corner + 3 * stride, s03, s13, s23, s33)


@inner
def _block_of_sixteen(rows: ndarray, i: int, j: int, out: ndarray) -> None:
    """Four rows by four. The sums stay in registers, so that each load serves four multiplications."""
    length, stride = rows.shape[1], out.shape[1]
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = splat(rows, 0.0)
    s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = splat(rows, 0.0)
    for at in range(0, length, lanes(rows)):
        left, (b0, b1, b2, b3) = i * length + at, _four_rows(rows, j * length + at)
        a = load(rows, left)
        s00, s01, s02, s03 = s00 + a * b0, s01 + a * b1, s02 + a * b2, s03 + a * b3
        a = load(rows, left + length)
        s10, s11, s12, s13 = s10 + a * b0, s11 + a * b1, s12 + a * b2, s13 + a * b3
        a = load(rows, left + 2 * length)
        s20, s21, s22, s23 = s20 + a * b0, s21 + a * b1, s22 + a * b2, s23 + a * b3
        a = load(rows, left + 3 * length)
        s30, s31, s32, s33 = s30 + a * b0, s31 + a * b1, s32 + a * b2, s33 + a * b3
    corner = i * stride + j
    store_totals(out, corner, s00, s01, s02, s03)
    store_totals(out, corner + stride, s10, s11, s12, s13)
    store_totals(out, corner + 2 * stride, s20, s21, s22, s23)
    store_totals(out, corner + 3 * stride, s30, s31, s32, s33)


@inner
def _block_in_halves(rows: ndarray, i: int, j: int, out: ndarray) -> None:
    """The same for processors with only sixteen registers, where sixteen sums would spill to memory."""
    length, stride = rows.shape[1], out.shape[1]
    for row in range(i, i + 4, 2):
        s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = splat(rows, 0.0)
        for at in range(0, length, lanes(rows)):
            b0, b1, b2, b3 = _four_rows(rows, j * length + at)
            a = load(rows, row * length + at)
            s00, s01, s02, s03 = s00 + a * b0, s01 + a * b1, s02 + a * b2, s03 + a * b3
            a = load(rows, (row + 1) * length + at)
            s10, s11, s12, s13 = s10 + a * b0, s11 + a * b1, s12 + a * b2, s13 + a * b3
        store_totals(out, row * stride + j, s00, s01, s02, s03)
        store_totals(out, (row + 1) * stride + j, s10, s11, s12, s13)


_block = _block_of_sixteen if REGISTER_BYTES == 64 else _block_in_halves


@inner
def gram(rows: ndarray, count: int, out: ndarray) -> None:
    """The products of the first `count` rows with each other. Both arrays have rows in fours."""
    for i in range(0, count, 4):
        _diagonal_block(rows, i, out)
        for j in range(i + 4, count, 4):
            _block(rows, i, j, out)
    for i in range(4, count):
        for j in range(i & ~3):
            out[i, j] = out[j, i]


@inner
def _combine_rows(chain: ndarray, source: ndarray, out: ndarray) -> None:
    """`chainᵀ @ source`. A link's chain is mostly zeros."""
    stride = out.shape[1]
    for row in range(chain.shape[1]):
        for at in range(0, stride, lanes(out)):
            sums = splat(out, 0.0)
            for slot in range(chain.shape[0]):
                if chain[slot, row] != 0:
                    sums += load(source, slot * stride + at) * chain[slot, row]
            store(out, row * stride + at, sums)


@inner
def apply_chain(chain: ndarray, normal: ndarray, scratch: ndarray) -> None:
    """Replaces `normal` by `chainᵀ @ normal @ chain`."""
    _combine_rows(chain, normal, scratch)
    for i in range(chain.shape[1]):
        for j in range(chain.shape[0]):
            normal[j, i] = scratch[i, j]
    _combine_rows(chain, normal, scratch)
    for at in range(0, chain.shape[1] * normal.shape[1], lanes(normal)):
        store(normal, at, load(scratch, at))


@inner
def damped_step(normal: ndarray, damping: float, held: ndarray, work: ndarray, step: ndarray) -> float:
    """Solves for the parameters that are not `held`, given the others' entries in `step`.

    `normal` is JᵀJ with the gradient as one more column. Returns the smallest pivot relative to its
    diagonal, or zero if the matrix is not positive definite.
    """
    count, stride, width = len(held), normal.shape[1], lanes(normal)
    stop = count + 1
    for i in range(count):
        for at in range(i * stride, i * stride + stop, width):
            store(work, at, load(normal, at))
    for k in range(count):
        if held[k] and step[k] != 0:
            for i in range(count):
                work[i, count] += normal[k, i] * step[k]
    smallest = 1.0
    for k in range(count):
        if held[k]:
            continue
        pivot = work[k, k] + damping * normal[k, k]
        if not pivot > 0:
            return 0.0
        smallest = min(smallest, pivot / normal[k, k])
        work[k, k] = 1 / pivot
        inverse = splat(work, work[k, k])
        for at in range((k + 1) & -width, stop, width):
            scaled = inverse * load(work, k * stride + at)
            for i in range(k + 1, min(at + width, count)):
                row = i * stride + at
                store(work, row, load(work, row) - scaled * work[uintp(k), uintp(i)])
    # By columns, so that each unknown waits for one subtraction rather than a chain of them.
    for k in range(count - 1, -1, -1):
        if not held[k]:
            move = step[k] = -work[k, count] * work[k, k]
            for i in range(uintp(k)):
                work[i, uintp(count)] += work[i, uintp(k)] * move
    return smallest
