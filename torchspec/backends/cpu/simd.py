"""A vector register as a Numba type.

Numba's own vectoriser gives up on running sums and on blocks of accumulators, and one float64 constant
halves its width. A `Vector` has the element type of the array that it came from, and a number that meets
one is converted to that type.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


def _register_bytes() -> int:
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return 64 if "+avx512f" in features else 32


REGISTER_BYTES = _register_bytes()
_FUSE = ("contract",)


def lanes_of(dtype: Any) -> int:
    return REGISTER_BYTES // np.dtype(dtype).itemsize


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


class Vector(types.Type):
    def __init__(self, dtype: Any, registers: int = 1) -> None:
        self.dtype = dtype
        self.lanes = registers * REGISTER_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Vector({dtype} x {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    )


def _widen(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, given, vector.dtype), ir.IntType(32)(0)
    )
    return _shuffle(builder, first, empty, [0] * vector.lanes)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, pointee: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index], inbounds=True), pointee.as_pointer())


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """How many of the array's elements a vector holds."""
    count = Vector(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


def _define_access(registers: int) -> tuple[Any, Any]:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        """The vector at a flat index of a contiguous array. Nothing checks the index."""
        vector = Vector(array.dtype, registers)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = context.get_value_type(vector)
            return builder.load(_address(context, builder, array, args[0], args[1], kind), align=4)

        return vector(array, types.intp), emit

    @intrinsic
    def splat(typing: Any, array: Any, value: Any) -> Any:
        """A vector of the array's element type, with `value` in every lane."""
        vector = Vector(array.dtype, registers)
        return vector(array, value), lambda context, builder, _, args: _widen(
            context, builder, args[1], value, vector
        )

    return load, splat


load, splat = _define_access(1)
# Two registers as one vector. In a long chain of operations, each then works while the other waits.
load_pair, splat_pair = _define_access(2)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], args[2].type), align=4)

    fits = isinstance(value, Vector) and value.dtype == array.dtype
    return (types.void(array, types.intp, value), emit) if fits else None


def _define_arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = _widen(context, builder, args[0], left, vector)
            return getattr(builder, instruction)(
                first, _widen(context, builder, args[1], right, vector), flags=_FUSE
            )

        return vector(left, right), emit

    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None

    for function in operators:
        overload(function, strict=False)(choose)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv)


@intrinsic
def where_positive(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then` where `test` is above zero, or else `otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = ir.Constant(args[0].type, [0.0] * test.lanes)
        return builder.select(builder.fcmp_ordered(">", args[0], zero), args[1], args[2])

    return test(test, test, test), emit


def _fold(builder: Any, first: Any, second: Any) -> Any:
    """The sums of neighbouring lanes: those of `first`, then those of `second`."""
    count = 2 * first.type.count
    return builder.fadd(*(_shuffle(builder, first, second, range(start, count, 2)) for start in (0, 1)))


def _halve(builder: Any, value: Any) -> Any:
    count = value.type.count
    return builder.fadd(*(_shuffle(builder, value, value, range(start, count, 2)) for start in (0, 1)))


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        while (half := value.type.count // 2) >= 1:
            value = builder.fadd(*(_shuffle(builder, value, value, range(s, s + half)) for s in (0, half)))
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), emit


@intrinsic
def store_totals(typing: Any, array: Any, index: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Writes the totals of four vectors side by side, for about the price of one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _fold(builder, _fold(builder, args[2], args[3]), _fold(builder, args[4], args[5]))
        while value.type.count > 4:
            value = _halve(builder, value)
        builder.store(value, _address(context, builder, array, args[0], args[1], value.type), align=4)

    return types.void(array, types.intp, a, b, c, d), emit


@intrinsic
def sum_before(typing: Any, vector: Any) -> Any:
    """In each lane, the sum of the lanes before it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = vector.lanes
        zero = ir.Constant(args[0].type, [0.0] * count)

        def moved(value: Any, by: int) -> Any:
            return _shuffle(builder, zero, value, range(count - by, 2 * count - by))

        value = moved(args[0], 1)
        for power in range(count.bit_length() - 1):
            value = builder.fadd(value, moved(value, 2**power))
        return value

    return vector(vector), emit


def _horner(builder: Any, value: Any, coefficients: list[float]) -> Any:
    *others, result = (ir.Constant(value.type, [number] * value.type.count) for number in coefficients)
    for coefficient in reversed(others):
        result = builder.fadd(builder.fmul(result, value, flags=_FUSE), coefficient, flags=_FUSE)
    return result


def _interpolate(function: Callable[..., Any], domain: tuple[float, float], degree: int) -> list[float]:
    """Interpolation at Chebyshev points is within a small factor of the best polynomial."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=domain)
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(float).tolist()


def polynomial_for(
    function: Callable[..., Any], domain: tuple[float, float], single: int, double: int
) -> Any:
    """A kernel function that stands for `function` on `domain`, with a degree for each precision."""

    @intrinsic
    def polynomial(typing: Any, vector: Any) -> Any:
        coefficients = _interpolate(function, domain, single if vector.dtype.bitwidth == 32 else double)
        return vector(vector), lambda context, builder, _, args: _horner(builder, args[0], coefficients)

    return polynomial


@intrinsic
def exp2_negative(typing: Any, vector: Any) -> Any:
    """2^-v for v >= 0, to the type's precision. Exactly zero far out, to keep denormal numbers away."""
    single = vector.dtype.bitwidth == 32
    limit, mantissa, degree = (40.0, 23, 5) if single else (100.0, 52, 11)
    coefficients = _interpolate(lambda f: 2.0**-f, (-0.5, 0.5), degree)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        integers = ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes)

        def constant(number: float, kind: Any = value.type) -> Any:
            return ir.Constant(kind, [number] * vector.lanes)

        # Adding this rounds to a whole number, and leaves it in the lowest bits.
        rounder = constant(1.5 * 2.0**mantissa)
        shifted = builder.fadd(value, rounder)
        fraction = builder.fsub(value, builder.fsub(shifted, rounder))
        result = _horner(builder, fraction, coefficients)
        exponent = builder.shl(builder.bitcast(shifted, integers), constant(mantissa, integers))
        result = builder.bitcast(builder.sub(builder.bitcast(result, integers), exponent), value.type)
        return builder.select(builder.fcmp_ordered("<", value, constant(limit)), result, constant(0.0))

    return vector(vector), emit


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = args[0].type, f"llvm.sqrt.v{vector.lanes}f{vector.dtype.bitwidth}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), args
        )

    return vector(vector), emit


@intrinsic
def atanh_series(typing: Any, square: Any) -> Any:
    """`atanh(s) / s - 1` from s², to the type's precision for |s| up to 0.172."""
    terms = 4 if square.dtype.bitwidth == 32 else 10

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _horner(builder, args[0], [0.0, *(1 / (2 * term + 1) for term in range(1, terms + 1))])

    return square(square), emit


@intrinsic
def split_exponent(typing: Any, vector: Any) -> Any:
    """m and n of a positive m · 2ⁿ, with m between √½ and √2."""
    bits = vector.dtype.bitwidth
    mantissa = 23 if bits == 32 else 52
    lowest = int(np.array(0.5**0.5, f"f{bits // 8}").view(f"i{bits // 8}"))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, integers = args[0].type, ir.VectorType(ir.IntType(bits), vector.lanes)
        raw, places = builder.bitcast(args[0], integers), ir.Constant(integers, [mantissa] * vector.lanes)
        power = builder.ashr(builder.sub(raw, ir.Constant(integers, [lowest] * vector.lanes)), places)
        rest = builder.bitcast(builder.sub(raw, builder.shl(power, places)), kind)
        return context.make_tuple(builder, signature.return_type, [rest, builder.sitofp(power, kind)])

    return types.UniTuple(vector, 2)(vector), emit


@intrinsic
def take_ticket(typing: Any, counter: Any) -> Any:
    """Adds one to `counter[0]` and returns what it was, atomically: threads share out work with it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, cgutils.intp_t(1), "monotonic")

    return types.intp(counter), emit
