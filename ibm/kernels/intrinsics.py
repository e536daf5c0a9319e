"""This module gives kernels the hints and instructions of LLVM that numba does not offer.

Each is a numba intrinsic. It receives its arguments' types, after a typing context that callers do
not pass, and returns a signature and a function that emits the code. The docstrings say what a kernel
gets from the call.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import alloca_once, get_or_insert_function, int32_t, unpack_tuple, voidptr_t
from numba.extending import intrinsic

# An array on the stack starts at a multiple of this many bytes, the width of an AVX-512 vector.
_STACK_ALIGNMENT = 64
_FLOAT_BYTES = 8
# These ask llvm.prefetch for a read (0), kept in every level of the cache (3), of data (1).
_PREFETCH_FLAGS = (0, 3, 1)


@intrinsic
def pick(_: Any, test: Any, yes: Any, no: Any) -> Any:
    """Return `yes if test else no`, without a branch.

    With branches, only AVX-512 could run a loop with vector (SIMD) instructions.
    """

    def select(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not isinstance(yes, types.BaseTuple):
            return builder.select(*args)
        pairs = zip(*(unpack_tuple(builder, side) for side in args[1:]), strict=True)
        return context.make_tuple(builder, yes, [builder.select(args[0], a, b) for a, b in pairs])

    return yes(types.boolean, yes, yes), select


@intrinsic
def keep_apart(_: Any) -> Any:
    """Keep the calling function from being inlined, where rare work would crowd the hot loop."""

    def mark(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), mark


@intrinsic(prefer_literal=True)
def on_stack(_: Any, planes: Any, rows: Any, columns: Any) -> Any:
    """Return an uninitialised array of floats on the stack, whose three lengths are constants.

    The compiler knows that no other array overlaps it.
    """
    kind, shape = types.float64[:, :, ::1], [n.literal_value for n in (planes, rows, columns)]

    def allocate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Emit the code that reserves the memory and wraps it as an array."""
        memory = alloca_once(builder, context.get_value_type(kind.dtype), math.prod(shape))
        memory.align = _STACK_ALIGNMENT
        lengths, strides = (
            [context.get_constant(types.intp, n) for n in sizes]
            for sizes in (
                shape,
                (_FLOAT_BYTES * shape[1] * shape[2], _FLOAT_BYTES * shape[2], _FLOAT_BYTES),
            )
        )
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array, data=memory, shape=lengths, strides=strides, itemsize=_FLOAT_BYTES, meminfo=None
        )
        return array._getvalue()

    return kind(planes, rows, columns), allocate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to load an element into the cache. An index out of range is harmless."""

    def hint(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [voidptr_t, *[int32_t] * 3])
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(int32_t, _PREFETCH_FLAGS)])
        return context.get_dummy_value()

    return types.none(array, index), hint


@intrinsic
def load_from(_: Any, address: Any, index: Any) -> Any:
    """Return element `index` of the array of floats at `address`, which is itself held in a float."""

    def load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integer_address = builder.fptosi(args[0], ir.IntType(64))
        return builder.load(
            builder.gep(builder.inttoptr(integer_address, ir.DoubleType().as_pointer()), [args[1]])
        )

    return types.float64(types.float64, types.int64), load


@intrinsic
def call_address(_: Any, address: Any, first: Any, arrays: Any) -> Any:
    """Call the C function at `address`, and return the whole number that it gives.

    Its arguments are the whole number `first`, and a pointer to each of `arrays`.
    """

    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(arrays, unpack_tuple(builder, args[2]), strict=True)
        given = [args[1], *(context.make_array(t)(context, builder, v).data for t, v in pairs)]
        kind = ir.FunctionType(args[1].type, [each.type for each in given])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), given)

    assert all(array.layout == "C" for array in arrays)
    return types.int64(types.int64, types.int64, arrays), call
