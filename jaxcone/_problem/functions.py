"""Users' functions: checked when a problem is made, and read afresh when it is solved."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.tree_util import Partial
from jaxtyping import PyTree

from .._arrays import is_traced
from .._backend.fingerprint import opened
from .._backend.tracing import Split, Traced, trace

_Tree = TypeVar("_Tree")


class _Held(Split):
    """A user's function. A module keeps its arrays as leaves."""

    def __init__(self, function: Callable):
        super().__init__(function)

    def __call__(self, *arguments: Any) -> Any:
        return self.joined()(*arguments)


def as_function(name: str, value: Any, form: str = "x, args") -> Callable:
    """Check a function of the arguments `form`, and give it only arrays for leaves."""
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, got {type(value).__name__}.")
    try:
        signature = inspect.signature(value, follow_wrapped=False)
    except ValueError:
        return _Held(value)
    try:
        signature.bind(*form.split(","))
    except TypeError:
        raise TypeError(
            f"`{name}` must be a function of ({form}), as in `lambda {form}: ...`, got "
            f"a function of ({', '.join(signature.parameters)})."
        ) from None
    return _Held(value)


def lift(function: Callable, x: jax.ShapeDtypeStruct, args: PyTree) -> Callable:
    """The map `x -> function(x, args)` with `args` and closed-over arrays as leaves.

    Call it in `_prepare`: only leaves receive derivatives from the implicit rule.
    """
    # Under `shard_map` an array's type holds the mesh, and must match that of later calls.
    zero = jnp.zeros(x.shape, x.dtype)
    lifted = trace(lambda x: function(x, args), zero)
    if _calls(lifted.computation.jaxpr, "custom_vjp_call"):
        tangent = jax.make_jaxpr(lambda x: jax.jvp(lifted, (x,), (x,)))(zero)
        if _calls(opened(tangent), "custom_lin"):
            raise TypeError(
                "The solver differentiates in x in forward mode, which a `jax.custom_vjp` "
                "function does not allow. Give its rule with `jax.custom_jvp` instead."
            )
    return lifted


def _calls(jaxpr: Jaxpr, primitive: str) -> bool:
    return any(
        equation.primitive.name == primitive
        or any(_calls(inner, primitive) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def deferred(function: Callable, *arguments: Any) -> Partial:
    """`function(*arguments)` as a call to make inside `jit`.

    If the arguments hold a user's function, the call is traced now. It then has that
    function's present values, and no longer depends on its identity.
    """
    nodes = jax.tree.leaves(arguments, lambda node: isinstance(node, _Held))
    if not any(isinstance(node, _Held) for node in nodes):
        return Partial(function, *arguments)
    arrays = list(filter(eqx.is_array, jax.tree.leaves(arguments)))
    return Partial(_call, trace(function, *arguments), arrays)


def _call(function: Traced, arrays: list) -> Any:
    return function(arrays)


class _FunctionMatrix(lx.FunctionLinearOperator):
    """A function as an operator, which Lineax does not trace."""

    def __init__(self, function: Callable, like: PyTree, tags: Any = ()):
        super().__init__(function, like, tags, closure_convert=False)  # pyright: ignore[reportCallIssue]

    def out_structure(self) -> PyTree:
        return out_structure(self)


def out_structure(operator: lx.AbstractLinearOperator) -> PyTree:
    """The shape of a product. Lineax's own answer keeps a function alive for ever."""
    shapes = jax.eval_shape(lambda x: operator.mv(x), operator.in_structure())
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), shapes)


def as_operator(
    name: str, function: Callable, like: jax.ShapeDtypeStruct
) -> lx.AbstractLinearOperator:
    """A linear function of vectors like `like`, as a matrix."""
    held = as_function(name, function, "x")
    # A tracer must be a leaf, since the problem may outlive its transformation.
    traced = trace(held, like)
    function = traced if is_traced(traced) else held
    return _FunctionMatrix(function, like)


def with_current_operators(tree: _Tree) -> _Tree:
    """The tree with the function of each Lineax operator in it traced now.

    Whatever takes a problem from a user calls this before it enters `jit`.
    """

    def holds_function(node: Any) -> bool:
        return isinstance(node, lx.FunctionLinearOperator | lx.JacobianLinearOperator)

    def current(node: Any) -> Any:
        if not holds_function(node) or isinstance(node.fn, Traced):
            return node
        like = node.in_structure()
        return _FunctionMatrix(trace(node.mv, like), like, node.tags)

    if not any(map(holds_function, jax.tree.leaves(tree, holds_function))):
        return tree
    return jax.tree.map(current, tree, is_leaf=holds_function)
