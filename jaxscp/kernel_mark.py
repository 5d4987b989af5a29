"""The mark that asks XLA's CPU backend to compile a call as a single kernel.

A kernel cannot hold collectives, which XLA adds when it partitions a program over devices. Whether
it will is known only when the program is lowered, so the mark is a primitive that decides then.
"""

from typing import Any

from jax.extend import core
from jax.extend.mlir import ir
from jax.interpreters import mlir

_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}


def as_one_kernel(results: list[Any]) -> list[Any]:
    """The results of a jitted call, with that call marked."""
    return [_mark.bind(result) for result in results]


def _is_partitioned(axis_context: Any) -> bool:
    if hasattr(axis_context, "manual_axes"):  # inside shard_map
        return any(
            n > 1 and axis not in axis_context.manual_axes for axis, n in axis_context.mesh.shape.items()
        )
    return getattr(axis_context, "num_devices", 1) > 1


def _lower(context: Any, result: Any) -> list[Any]:
    if not _is_partitioned(context.module_context.axis_context) and not isinstance(result.owner, ir.Block):
        attributes: dict[str, Any] = {name: ir.StringAttr.get(value) for name, value in _ATTRIBUTES.items()}
        result.owner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
    return [result]


_mark = core.Primitive("as_one_kernel")
_mark.def_impl(lambda result: result)
_mark.def_abstract_eval(lambda result: result)
# A cached rule would see its own function's arguments, and not the call that made them.
mlir.register_lowering(_mark, _lower, cacheable=False)
