"""A named tuple that compiled code passes as one pointer.

Numba would pass each of its arrays as seven or more numbers, in every call, which makes the compile much longer.
"""

from typing import Any

import numba
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_getattr_generic, models, register_model, unbox


class Reference(types.Type):
    """The Numba type of such a pointer. The tuple's fields can be read by name."""

    def __init__(self, named_tuple: Any) -> None:
        self.named_tuple = named_tuple
        super().__init__(f"reference({named_tuple.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.named_tuple


def argument_type(value: Any) -> Any:
    """The Numba type by which a kernel takes this value."""
    plain = numba.typeof(value)
    return Reference(plain) if isinstance(plain, types.BaseNamedTuple) else plain


@register_model(Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.named_tuple).get_value_type().as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        return dict(zip(reference.named_tuple.fields, reference.named_tuple, strict=True)).get(name)


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, reference.named_tuple.fields.index(name)))


@unbox(Reference)
def _copy_to_stack(reference: Reference, python_object: Any, unboxing: Any) -> Any:
    fields = unboxing.unbox(reference.named_tuple, python_object)
    return NativeValue(cgutils.alloca_once_value(unboxing.builder, fields.value), fields.is_error, fields.cleanup)
