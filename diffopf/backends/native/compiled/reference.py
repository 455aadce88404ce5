"""Handing a named tuple to a loop by its address.

Numba passes a tuple as all of its words, seven or more for each array. With some hundred of them in every
call, compiling and solving are slower. Numba's own ``structref`` would need reference counts.
"""

from typing import Any

from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _Reference(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"&{record.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.record


@register_model(_Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.record).get_value_type().as_pointer())

    def from_argument(self, builder: Any, value: Any) -> Any:
        # No write to an array changes the tuple. Without this promise, loops would not vectorize.
        value.add_attribute("noalias")
        return value


@infer_getattr
class _FieldType(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:  # type: ignore[override]
        return dict(zip(reference.record.fields, reference.record.types, strict=True)).get(name)


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, reference: _Reference, address: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, address, 0, reference.record.fields.index(name)))


def _by_reference(_: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(record)(record), generate


# The result reads like the tuple. It lies on the caller's stack, so only an inlined function may return it.
by_reference: Any = intrinsic(_by_reference)
