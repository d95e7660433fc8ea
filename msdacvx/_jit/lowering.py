"""Short LLVM code for indexing and `range`, of which kernels mostly consist.

numba's general code for them is five times as long, and compiling takes time in proportion. The
price: **an index into an array may not be negative, nor may the step of a range.**
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils


def short_form(target: Any, function: Any, signature: Any) -> Any:
    """What generates the code of a call, or None if numba's own is needed."""
    key, kinds = getattr(function, "typing_key", function), signature.args
    generate: Any = None
    if key in (operator.getitem, operator.setitem) and _is_one_entry(*kinds[:2]):
        generate = _get_entry if key is operator.getitem else _set_entry
    elif key is len and isinstance(kinds[0], types.Array):
        generate = _length
    elif key is range and signature.return_type == types.range_state64_type:
        generate = _range
    elif key == "getiter" and kinds[0] == types.range_state64_type:
        generate = _start
    elif key == "iternext" and kinds[0] == types.range_iter64_type:
        generate = _advance
    return generate and (lambda builder, values, *_: generate(target, signature, builder, values))


def _is_one_entry(array: Any, index: Any) -> bool:
    parts = tuple(index) if isinstance(index, types.BaseTuple) else (index,)
    if not isinstance(array, types.Array) or array.layout != "C" or len(parts) != array.ndim:
        return False
    return all(isinstance(part, types.Integer) for part in parts)


def _length(target: Any, signature: Any, builder: Any, values: Any, axis: int = 0) -> Any:
    shape = target.data_model_manager[signature.args[0]].get_field_position("shape")
    return builder.extract_value(values[0], [shape, axis])


def _address(target: Any, signature: Any, builder: Any, values: Any) -> Any:
    (array, index), parts = signature.args[:2], [(values[1], signature.args[1])]
    if isinstance(index, types.BaseTuple):
        parts = list(zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True))
    offset, *others = (target.cast(builder, *part, types.intp) for part in parts)
    for axis, part in enumerate(others, 1):
        length = _length(target, signature, builder, values, axis)
        offset = builder.add(builder.mul(offset, length, flags=["nsw"]), part, flags=["nsw"])
    data = target.data_model_manager[array].get(builder, values[0], "data")
    return builder.gep(data, [offset], inbounds=True)


def _get_entry(target: Any, signature: Any, builder: Any, values: Any) -> Any:
    address = _address(target, signature, builder, values)
    return target.unpack_value(builder, signature.args[0].dtype, address)


def _set_entry(target: Any, signature: Any, builder: Any, values: Any) -> Any:
    kind, address = signature.args[0].dtype, _address(target, signature, builder, values)
    target.pack_value(
        builder, kind, target.cast(builder, values[2], signature.args[2], kind), address
    )
    return target.get_dummy_value()


def _range(target: Any, signature: Any, builder: Any, values: Any) -> Any:
    zero, one = values[0].type(0), values[0].type(1)
    bounds = [zero, values[0], one] if len(values) == 1 else [*values, one][:3]
    return cgutils.make_anonymous_struct(builder, bounds)


def _start(target: Any, signature: Any, builder: Any, values: Any) -> Any:
    start, stop, step = cgutils.unpack_tuple(builder, values[0], 3)
    position = cgutils.alloca_once_value(builder, start)
    return cgutils.make_anonymous_struct(builder, [position, stop, step, position])


def _advance(target: Any, signature: Any, builder: Any, values: Any) -> Any:
    position, stop, step = cgutils.unpack_tuple(builder, values[0], 3)
    value = builder.load(position)
    builder.store(builder.add(value, step, flags=["nsw"]), position)
    return cgutils.make_anonymous_struct(builder, [value, builder.icmp_signed("<", value, stop)])
