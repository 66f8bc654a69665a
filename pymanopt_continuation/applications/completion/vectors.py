"""Two operations on short rows, as numba intrinsics. Importing this imports numba.

Rows of a factor are too short for LLVM's loop vectoriser, and compiling for each
rank would take longer than most fits. So rows are padded to whole vectors, and these
operations are written with LLVM's vector type, which it lowers for any processor.
Both take C-contiguous matrices of one `width` and one precision, and check no bounds.
"""

from collections.abc import Iterator
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

VECTOR_BYTES = 32
_INDEX = ir.IntType(32)
_FUSED = ("contract",)


def _vector(context: Any, kind: Any) -> Any:
    """Return the vector type for the rows of a kind of matrix."""
    return ir.VectorType(
        context.get_value_type(kind.dtype), 8 * VECTOR_BYTES // kind.dtype.bitwidth
    )


def _each_vector(
    context: Any, builder: Any, kinds: Any, rows: list[Any], width: Any
) -> Iterator[list[Any]]:
    """Emit a loop along rows, each a (matrix, index); yield their addresses once."""
    vector = _vector(context, kinds[0])
    starts = [
        builder.gep(
            context.make_array(kind)(context, builder, matrix).data,
            [builder.mul(index, width)],
        )
        for kind, (matrix, index) in zip(kinds, rows, strict=True)
    ]
    before, body, after = builder.block, *map(builder.append_basic_block, "ba")
    builder.branch(body)
    builder.position_at_end(body)
    offset = builder.phi(width.type)
    yield [
        builder.bitcast(builder.gep(start, [offset]), vector.as_pointer())
        for start in starts
    ]
    following = builder.add(offset, width.type(vector.count))
    offset.add_incoming(width.type(0), before)
    offset.add_incoming(following, body)
    branch = builder.cbranch(builder.icmp_signed("<", following, width), body, after)
    # Unrolling costs more than a loop this short. A loop's tag refers to itself.
    module = builder.module
    rolled = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
    tag = ir.MDValue(module, [rolled], name=str(len(module.metadata)))
    tag.operands = (tag, rolled)
    branch.set_metadata("llvm.loop", tag)
    builder.position_at_end(after)


def _plus_product(builder: Any, total: Any, factor: Any, address: Any) -> Any:
    product = builder.fmul(factor, builder.load(address, align=4), flags=_FUSED)
    return builder.fadd(total, product, flags=_FUSED)


@intrinsic
def dot(typing: Any, width: Any, lefts: Any, i: Any, rights: Any, j: Any) -> Any:
    """Return the sum of ``a[i] @ b[j]`` over two tuples of matrices."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width, a, i, b, j = values
        rows = [(x, i) for x in cgutils.unpack_tuple(builder, a)]
        rows += [(x, j) for x in cgutils.unpack_tuple(builder, b)]
        vector = _vector(context, lefts[0])
        total = cgutils.alloca_once_value(builder, vector(None))
        for at in _each_vector(context, builder, [*lefts, *rights], rows, width):
            value = builder.load(total)
            for x, y in zip(at, at[len(lefts) :], strict=False):
                value = _plus_product(builder, value, builder.load(x, align=4), y)
            builder.store(value, total)
        value, lanes = builder.load(total), vector.count
        while lanes := lanes // 2:
            swap = ir.VectorType(_INDEX, vector.count)(
                [n ^ lanes for n in range(vector.count)]
            )
            value = builder.fadd(value, builder.shuffle_vector(value, value, swap))
        return builder.extract_element(value, _INDEX(0))

    return lefts[0].dtype(width, lefts, numba.intp, rights, numba.intp), emit


@intrinsic
def add(
    typing: Any, width: Any, out: Any, i: Any, factors: Any, terms: Any, j: Any
) -> Any:
    """Do ``out[i] += factor * term[j]`` over tuples of numbers and matrices."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        width, target, i, numbers, matrices, j = values
        rows = [(target, i), *((x, j) for x in cgutils.unpack_tuple(builder, matrices))]
        spread = []
        for number in cgutils.unpack_tuple(builder, numbers):
            vector = _vector(context, out)(ir.Undefined)
            for lane in range(vector.type.count):
                vector = builder.insert_element(vector, number, _INDEX(lane))
            spread.append(vector)
        for first, *at in _each_vector(context, builder, [out, *terms], rows, width):
            value = builder.load(first, align=4)
            for vector, address in zip(spread, at, strict=True):
                value = _plus_product(builder, value, vector, address)
            builder.store(value, first, align=4)

    return numba.void(width, out, numba.intp, factors, terms, numba.intp), emit
