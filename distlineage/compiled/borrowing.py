"""Pass a named tuple of arrays to helpers by address.

numba passes a tuple by spelling out every word of every array in it. For a kernel with many
helpers that is slow to compile and slow to call.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class Borrowed(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"borrowed {record}")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.record.instance_class.__name__, ()


@register_model(Borrowed)
class BorrowedModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Borrowed) -> None:
        super().__init__(manager, kind, manager[kind.record].get_value_type().as_pointer())


@infer_getattr
class BorrowedFields(AttributeTemplate):
    key = Borrowed

    def generic_resolve(self, kind: Borrowed, name: str) -> Any:
        return dict(zip(kind.record.fields, kind.record, strict=True)).get(name)


@lower_getattr_generic(Borrowed)
def _field(context: Any, builder: Any, kind: Borrowed, pointer: Any, name: str) -> Any:
    position = kind.record.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, position))
    if context.enable_nrt:
        context.nrt.incref(builder, kind.record[position], value)
    return value


@intrinsic
def borrow(typing_context: Any, record: Any) -> Any:
    """Valid until the caller returns, if a later use keeps the arrays alive: see `keep_alive`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once_value(builder, args[0])

    return Borrowed(record)(record), generate


@intrinsic
def keep_alive(typing_context: Any, value: Any) -> Any:
    """numba frees a value after its last use, and does not count borrowing as one."""
    return types.void(value), lambda context, *_: context.get_dummy_value()
