"""This module teaches numba to pass a named tuple of arrays as one pointer.

Passed by value, such a tuple makes a kernel twice as slow to compile.
"""

from typing import Any

from numba import types
from numba.core.cgutils import alloca_once_value, gep_inbounds
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class Reference(types.Type):
    """The numba type of a pointer to a named tuple of the type `target`."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")

    @property
    def key(self) -> Any:
        return self.target

    @property
    def mangling_args(self) -> tuple[str, list[Any]]:
        return "Reference", [self.target]


@register_model(Reference)
class _Model(models.PrimitiveModel):
    """This tells numba to hold a reference as a plain pointer."""

    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    """This tells numba that a reference has the same fields, of the same types, as its tuple."""

    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return dict(zip(kind.target.fields, kind.target, strict=True)).get(name)


@lower_getattr_generic(Reference)
def _field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    """Emit the code that loads the field `name` through the pointer."""
    index = kind.target.fields.index(name)
    value = builder.load(gep_inbounds(builder, pointer, 0, index))
    return impl_ret_borrowed(context, builder, kind.target[index], value)


@intrinsic
def by_reference(_: Any, value: Any) -> Any:
    """Return a reference to a named tuple, which lasts until the calling function returns.

    A NumPy record is a pointer already, and is returned as it is.
    """
    if isinstance(value, types.Record):
        return value(value), lambda context, builder, signature, args: args[0]
    return Reference(value)(value), lambda _, builder, __, args: alloca_once_value(builder, args[0])
