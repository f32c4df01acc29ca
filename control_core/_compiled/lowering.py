"""The LLVM code for a call of a routine, and shorter code than Numba's for what kernels do most.

Numba's code covers every type and every error. Writing it, and having LLVM remove most of it again, is the greater part
of a compile.
"""

import math
import operator
from typing import Any

from numba.core import cgutils, ir, types
from numba.core.lowering import Lower

from control_core._compiled.by_reference import Reference

# Numba would compile a function for each way of calling these.
EXTREMES: dict[Any, Any] = {min: operator.lt, max: operator.gt}
_SQUARE = (types.float64, types.literal(2))  # The types of the result and the exponent.


class KernelLower(Lower):
    def lower_assign(self, variable_type: Any, assignment: Any) -> Any:
        value = super().lower_assign(variable_type, assignment)
        is_argument = isinstance(assignment.value, ir.Arg) and self.func_ir.func_id.func is self.library.kernel
        if is_argument and isinstance(variable_type, Reference):
            # LLVM can tell that no store into an array changes a local copy, and only then uses SIMD in the loops.
            return cgutils.alloca_once_value(self.builder, self.builder.load(value))
        return value

    def lower_expr(self, result_type: Any, expression: Any) -> Any:
        """A loop over a `range` is a plain counter."""
        if expression.op not in ("getiter", "iternext", "pair_first", "pair_second"):
            return super().lower_expr(result_type, expression)
        builder, source_type = self.builder, self.typeof(expression.value.name)
        if source_type == types.range_state64_type:
            start, stop, step = cgutils.unpack_tuple(builder, self.loadvar(expression.value.name), 3)
            counter = cgutils.alloca_once_value(builder, start)
            return cgutils.make_anonymous_struct(builder, [counter, stop, step, counter])  # The last is not used.
        if source_type == types.range_iter64_type and expression.op == "iternext":
            counter, stop, step = cgutils.unpack_tuple(builder, self.loadvar(expression.value.name), 3)
            builder.store(builder.add(index := builder.load(counter), step, flags=["nsw"]), counter)
            below, above = builder.icmp_signed("<", index, stop), builder.icmp_signed(">", index, stop)
            goes_on = builder.select(builder.icmp_signed(">", step, step.type(0)), below, above)
            return cgutils.make_anonymous_struct(builder, [index, goes_on])
        if source_type == types.Pair(types.int64, types.boolean):
            return builder.extract_value(self.loadvar(expression.value.name), int(expression.op == "pair_second"))
        return super().lower_expr(result_type, expression)

    def lower_call(self, result_type: Any, call: Any) -> Any:
        builder, callee_type, signature = self.builder, self.typeof(call.func.name), self.fndesc.calltypes[call]
        function, routine = getattr(callee_type, "typing_key", None), self.library.typing.routines.get(callee_type)
        if function is math.sqrt:  # Numba calls C's, which SIMD cannot.
            square = self._cast_var(*call.args, types.float64)
            return builder.call(self.module.declare_intrinsic("llvm.sqrt", [square.type]), [square])
        if function is len and isinstance(array_type := signature.args[0], types.Array):
            return self._length(array_type, self.loadvar(call.args[0].name), 0)
        if not (routine or function in EXTREMES):
            return super().lower_call(result_type, call)
        values = [self._cast_var(*argument) for argument in zip(call.args, signature.args, strict=True)]
        if routine:
            callee = self.library.add(routine, signature.args).fndesc
            result = self.context.call_internal(builder, callee, signature, values)
        else:
            result, *others = values
            for other in others:
                is_better = self._operate(EXTREMES[function], signature.args[:2], other, result)
                result = builder.select(is_better, other, result)
        return self.context.cast(builder, result, signature.return_type, result_type)

    def lower_binop(self, result_type: Any, expression: Any, operation: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        left, right = map(self._cast_var, (expression.lhs, expression.rhs), signature.args)
        if operation is operator.pow and (signature.args[0], self.typeof(expression.rhs.name)) == _SQUARE:
            result = self.builder.fmul(left, left)  # Numba's own square is a loop, which only unrolling would remove.
        else:
            result = self._operate(operation, signature.args, left, right)
        return self.context.cast(self.builder, result, signature.return_type, result_type)

    def lower_getitem(self, result_type: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if pointer := self._element(array, index):
            return self.context.cast(self.builder, self.builder.load(pointer), types.float64, result_type)
        return super().lower_getitem(result_type, expression, array, index, signature)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if pointer := self._element(array, index):
            return self.builder.store(self._cast_var(value, types.float64), pointer)
        return super().lower_setitem(array, index, value, signature)

    def _operate(self, operation: Any, operand_types: tuple[Any, ...], *operands: Any) -> Any:
        """Apply an operator. Numba's own way first tries three forms with constants, and types each of them anew."""
        callee = self.library.typing.resolve_value_type(operation)
        signature = self.library.typing.resolve_function_type(callee, operand_types, {})
        return self.context.get_function(callee, signature)(self.builder, operands)

    def _length(self, array_type: Any, fields: Any, axis: int) -> Any:
        shape = self.context.data_model_manager[array_type].get_field_position("shape")
        return self.builder.extract_value(fields, [shape, axis])

    def _element(self, array: Any, index: Any) -> Any:
        """The address of one number in a contiguous array of floats, or None for any other kind of indexing."""
        array_type, index_type, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        is_tuple = isinstance(index_type, types.BaseTuple)
        axes = [types.unliteral(axis) for axis in (index_type if is_tuple else [index_type])]
        if array_type != types.Array(types.float64, len(axes), "C") or set(axes) != {types.intp}:
            return None
        fields, model = self.loadvar(array.name), self.context.data_model_manager[array_type]
        position = self.loadvar(index.name)
        offset, *rest = cgutils.unpack_tuple(builder, position, len(axes)) if is_tuple else [position]
        for axis, along in enumerate(rest, start=1):
            offset = builder.add(builder.mul(offset, self._length(array_type, fields, axis)), along)
        return builder.gep(model.get(builder, fields, "data"), [offset], inbounds=True)
