"""Functions that are traced only when they are lowered, in a precision of their own.

By then the platform and every batch axis are known. So a function is traced once, for
one platform, and it can compute in float64 inside a program whose x64 is off.

The call is a primitive. Each transformation binds it again with the transformed function,
so a derivative evaluates the function anew: keep costly loops in a call of their own,
on arguments whose gradients are stopped.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .platforms import lowering_for
from .tracing import Split

_Tree = TypeVar("_Tree")
_Flat = Callable[..., Sequence[Array]]
_Results = tuple[tuple[tuple, np.dtype], ...]


def staged(
    function: Callable[..., _Tree],
    like: _Tree,
    *arguments: Any,
    dtype: np.dtype | None,
    derivative: Callable[..., _Tree] | None = None,
) -> _Tree:
    """`function(*arguments)`, rounded to the dtypes of `like`.

    Args:
        function: A function of PyTrees that closes over no tracer.
        like: The result's structure, shapes and dtypes.
        *arguments: Any PyTrees.
        dtype: The precision in which `function` gets them, or None to leave them alone.
            A TPU has no float64, and gets them as they are.
        derivative: A function of the same value, to differentiate in its place.
    """
    split, (leaves, structure) = Split(arguments), jax.tree.flatten(like)
    arrays, inputs = jax.tree.flatten(split)

    def flat(function: Callable) -> _Flat:
        return lambda *arrays: structure.flatten_up_to(
            function(*inputs.unflatten(arrays).joined())
        )

    outputs = _staged.bind(
        *arrays,
        function=flat(function),
        derivative=flat(derivative or function),
        results=tuple((leaf.shape, leaf.dtype) for leaf in leaves),
        dtype=dtype,
    )
    return structure.unflatten(outputs)


def _is_inexact(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def _precision(dtype: np.dtype | None) -> contextlib.AbstractContextManager:
    return jax.enable_x64() if dtype == np.float64 else contextlib.nullcontext()


def _evaluate(
    *arrays: Array, function: _Flat, results: _Results, dtype: np.dtype | None, **_: Any
) -> list[Array]:
    def cast(array: Array) -> Array:
        if dtype is None or not _is_inexact(array.dtype):
            return array
        real = not jnp.iscomplexobj(array)
        return array.astype(dtype if real else np.result_type(dtype, np.complex64))

    with _precision(dtype), jax.default_matmul_precision("highest"):
        outputs = zip(
            function(*(cast(jnp.asarray(a)) for a in arrays)), results, strict=True
        )
        return [jnp.asarray(output).astype(own) for output, (_, own) in outputs]


def _lower(platform: str, context: Any, *arrays: Any, dtype: Any, **rest: Any) -> Any:
    dtype = None if platform == "tpu" and dtype == np.float64 else dtype
    evaluate = functools.partial(_evaluate, dtype=dtype, **rest)
    with _precision(dtype), lowering_for(platform):
        return mlir.lower_fun(evaluate, multiple_results=True)(context, *arrays)


def _batch(
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    *,
    function: _Flat,
    derivative: _Flat,
    results: _Results,
    dtype: np.dtype | None,
) -> tuple:
    size = next(a.shape[k] for a, k in zip(arrays, axes, strict=True) if k is not None)
    outputs = _staged.bind(
        *arrays,
        function=jax.vmap(function, tuple(axes)),
        derivative=jax.vmap(derivative, tuple(axes)),
        results=tuple(((size, *shape), own) for shape, own in results),
        dtype=dtype,
    )
    return outputs, [0] * len(results)


def _restricted(
    function: _Flat, arrays: Sequence[Array], inputs: list[int], outputs: list[int]
) -> _Flat:
    """Those results as a function of those arguments."""

    def part(*moved: Array) -> list[Array]:
        replaced = dict(zip(inputs, moved, strict=True))
        results = function(*(replaced.get(k, array) for k, array in enumerate(arrays)))
        return [results[k] for k in outputs]

    return part


def _call(function: _Flat, arrays: list, like: list, dtype: np.dtype | None) -> list:
    results = tuple((each.shape, each.dtype) for each in like)
    return _staged.bind(
        *arrays, function=function, derivative=function, results=results, dtype=dtype
    )


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple:
    values, count = _staged.bind(*primals, **params), len(primals)
    inputs = [k for k, each in enumerate(tangents) if not isinstance(each, ad.Zero)]
    outputs = [k for k, value in enumerate(values) if _is_inexact(value.dtype)]

    def push(*arrays: Array) -> list[Array]:
        part = _restricted(params["derivative"], arrays[:count], inputs, outputs)
        return jax.jvp(part, tuple(arrays[k] for k in inputs), arrays[count:])[1]

    arrays = [*primals, *(tangents[k] for k in inputs)]
    pushed = _call(push, arrays, [values[k] for k in outputs], params["dtype"])
    changes = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    for k, change in zip(outputs, pushed, strict=True):
        changes[k] = change
    return values, changes


def _transpose(
    cotangents: Sequence[Any], *arguments: Any, function: _Flat, dtype: Any, **_: Any
) -> list:
    inputs = [k for k, each in enumerate(arguments) if ad.is_undefined_primal(each)]
    outputs = [k for k, each in enumerate(cotangents) if not isinstance(each, ad.Zero)]
    arrays, count = list(arguments), len(arguments)
    if not outputs:
        return [None] * count
    for k in inputs:  # These only carry shapes.
        arrays[k] = ad.instantiate_zeros(ad.Zero(arguments[k].aval))

    def pull(*arrays: Array) -> tuple[Array, ...]:
        part = _restricted(function, arrays[:count], inputs, outputs)
        return jax.linear_transpose(part, *(arrays[k] for k in inputs))(
            [*arrays[count:]]
        )

    like = [arrays[k] for k in inputs]
    pulled = _call(pull, [*arrays, *(cotangents[k] for k in outputs)], like, dtype)
    return [*map(dict(zip(inputs, pulled, strict=True)).get, range(count))]


def _abstract(*_: Any, results: _Results, **__: Any) -> list:
    return [jax.core.ShapedArray(*result) for result in results]  # pyright: ignore[reportAttributeAccessIssue]


_staged = Primitive("staged")
_staged.multiple_results = True
_staged.def_impl(_evaluate)
_staged.def_abstract_eval(_abstract)
mlir.register_lowering(_staged, functools.partial(_lower, "accelerator"))
for _platform in "cpu", "tpu":
    mlir.register_lowering(_staged, functools.partial(_lower, _platform), _platform)
batching.primitive_batchers[_staged] = _batch
ad.primitive_jvps[_staged] = _jvp
ad.primitive_transposes[_staged] = _transpose
