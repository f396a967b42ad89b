"""Compile a program once for each computation, and not once for each Python function.

`jit` knows a function by its identity. So it misses a change in what the function closes
over, and compiles again for every new lambda. `trace` reads a function afresh, in a
millisecond or so, into its present values and a static computation that compares by
content.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params
from jaxtyping import PyTree

from .._arrays import is_traced
from .fingerprint import fingerprint, opened
from .platforms import is_on_cpu

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_KEPT = 16
"""The computations that keep their compiled code. Each takes some 400 of the 65,530
memory maps that Linux allows a process, and its derivatives take as many again."""
_LIGHT = 10_000
"""The numbers that a user's function may compute in a small call."""
_unoptimised = [False]
"""The last entry says whether every call counts as small, in every thread."""


class Split(eqx.Module):
    """Any PyTree, held so that plain `jit` and `vmap` see only its arrays."""

    arrays: list
    rest: tuple = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: PyTree):
        leaves, self.structure = jax.tree.flatten(tree)
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self.rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)

    def joined(self) -> PyTree:
        """The tree again."""
        pairs = zip(self.arrays, self.rest, strict=True)
        return jax.tree.unflatten(
            self.structure, [b if a is None else a for a, b in pairs]
        )


class _Computation:
    """A jaxpr without constants, equal to any other that computes the same."""

    def __init__(self, jaxpr: Jaxpr, dtypes: tuple, results: Any):
        self.jaxpr, self.dtypes, self.results = jaxpr, dtypes, results
        self._key: Hashable = fingerprint(jaxpr), dtypes, results
        self._hash = hash(self._key)

    @functools.cached_property
    def work(self) -> float:
        return _work(self.jaxpr)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, _Computation)
            and self._hash == other._hash
            and self._key == other._key
        )


class Traced(eqx.Module):
    """A function as `trace` found it, for arguments of the same shapes and dtypes."""

    constants: list
    """The arrays that it closes over, which may be tracers."""
    numbers: list
    """The bits of its Python numbers, in one vector for each dtype. Being integers, they
    get no derivative, and have no say in the dtype of a problem."""
    computation: _Computation = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        jaxpr = self.computation.jaxpr
        inputs = list(self.constants)
        for bits, dtype in zip(self.numbers, self.computation.dtypes, strict=True):
            inputs += jnp.unstack(jax.lax.bitcast_convert_type(bits, dtype))
        inputs += filter(eqx.is_array, jax.tree.leaves(arguments))
        expected = [(var.aval.shape, var.aval.dtype) for var in jaxpr.invars]  # pyright: ignore[reportAttributeAccessIssue]
        given = [(aval.shape, aval.dtype) for aval in map(jax.typeof, inputs)]
        if given != expected:
            raise TypeError(f"A function traced for {expected} was given {given}.")
        results = jax.core.eval_jaxpr(jaxpr, [], *inputs)  # pyright: ignore[reportAttributeAccessIssue]
        return jax.tree.unflatten(self.computation.results, results).joined()


@jax.default_matmul_precision("highest")
def trace(function: Callable, *arguments: Any) -> Traced:
    """`function` with the values that it has now, for arguments like these.

    An argument is any PyTree, in which a `ShapeDtypeStruct` may stand for an array.
    Leaves that are not arrays are fixed at their present values.
    """
    arrays, rest = eqx.partition(
        arguments, lambda a: eqx.is_array(a) or isinstance(a, jax.ShapeDtypeStruct)
    )
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves: Any) -> Split:
        return Split(function(*eqx.combine(structure.unflatten(leaves), rest)))

    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    jaxpr, constants, numbers = _without_literals(opened(closed), closed.consts)
    bits = [
        np.array(v, dtype).view(f"u{dtype.itemsize}") for dtype, v in numbers.items()
    ]
    computation = _Computation(jaxpr, tuple(numbers), jax.tree.structure(shapes))
    return Traced(constants, bits, computation)


def _without_literals(jaxpr: Jaxpr, consts: list) -> tuple[Jaxpr, list, dict]:
    """The jaxpr with its arrays and then its numbers as first inputs, and their values.

    JAX 0.10 writes only scalars into a jaxpr; 0.12 writes in every concrete array.
    """
    arrays = dict(zip(jaxpr.constvars, consts, strict=True))
    numbers: dict[np.dtype, dict] = {}
    seen: dict[int, Var] = {}

    def hoisted(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        value, aval = atom.val, atom.aval
        shape, dtype = aval.shape, aval.dtype  # pyright: ignore[reportAttributeAccessIssue]
        if isinstance(value, jax.Array) or (shape and dtype != jax.dtypes.float0):
            var = seen.setdefault(id(value), Var(aval))
            arrays[var] = value if eqx.is_array(value) else np.asarray(value, dtype)
        elif dtype.kind in "fi":
            numbers.setdefault(dtype, {})[var := Var(aval)] = value
        else:
            return atom
        return var

    eqns = [eqn.replace(invars=list(map(hoisted, eqn.invars))) for eqn in jaxpr.eqns]
    outvars = list(map(hoisted, jaxpr.outvars))
    first = [*arrays, *(var for group in numbers.values() for var in group)]
    jaxpr = jaxpr.replace(
        constvars=[], invars=[*first, *jaxpr.invars], outvars=outvars, eqns=eqns
    )
    values = {dtype: list(group.values()) for dtype, group in numbers.items()}
    return jaxpr, list(arrays.values()), values


def jit(
    function: Callable[_Arguments, _Result], *, unoptimised_up_to: int = 0
) -> Callable[_Arguments, _Result]:
    """`eqx.filter_jit`, which keeps the code for only the latest `Traced` arguments.

    A number that `trace` cannot lift, such as an index or one inside a loop's body, makes
    a new computation whenever it changes. JAX would keep them all until the process died.

    Args:
        function: What to compile.
        unoptimised_up_to: Outside `jit`, a call on so few numbers leaves out XLA's
            optimisations, as Python's share of it outweighs the compiled code's.
    """

    def fresh(small: bool, computations: tuple = ()) -> Callable:
        def run(arguments: Split) -> Split:
            positional, named = arguments.joined()
            return Split(function(*positional, **named))  # pyright: ignore[reportCallIssue]

        run.__name__ = function.__name__
        return jax.jit(run, compiler_options=_cheap_options() if small else None)

    lasting, recent = functools.cache(fresh), functools.lru_cache(_KEPT)(fresh)

    @functools.wraps(function)
    def wrapped(*positional: Any, **named: Any) -> _Result:
        arguments = positional, named
        nodes = jax.tree.leaves(arguments, lambda node: isinstance(node, Traced))
        computations = tuple(n.computation for n in nodes if isinstance(n, Traced))
        split = Split(arguments)
        small = _is_small(split.arrays, computations, unoptimised_up_to)
        jitted = recent(small, computations) if computations else lasting(small)
        results = jitted(split)
        # The caller may overwrite a NumPy argument as soon as this returns.
        return (
            results if is_traced(results) else jax.block_until_ready(results)
        ).joined()

    return wrapped


@contextlib.contextmanager
def unoptimised(wanted: bool) -> Iterator[None]:
    """A context in which the time to compile matters more than the time to run."""
    _unoptimised.append(wanted)
    try:
        yield
    finally:
        _unoptimised.pop()


def _cheap_options() -> dict[str, Any]:
    """Options under which XLA compiles sooner for a CPU, and its kernels run slower."""
    options = {
        "xla_backend_optimization_level": 0,
        "xla_llvm_disable_expensive_passes": True,
    }
    if jaxlib.version.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False  # Later versions have no others.
    return options


def _is_small(arrays: list, computations: tuple[_Computation, ...], most: int) -> bool:
    """Whether a call runs by itself, on a CPU, on at most so many numbers."""
    if is_traced(arrays) or any(each.work > _LIGHT for each in computations):
        return False
    arrays = [array for array in arrays if array is not None]
    # A solver may factor a matrix with a row for each entry of the longest vector.
    longest = max((length for array in arrays for length in array.shape), default=0)
    few = 0 < sum(array.size for array in arrays) <= most and longest**2 <= 4 * most
    if not (few or _unoptimised[-1]):
        return False
    # Only inside `jit` does a constant become a tracer, and JAX refuses options there.
    return not is_traced(jax.device_put(0)) and is_on_cpu(arrays)


def _work(jaxpr: Jaxpr) -> float:
    """The numbers that a jaxpr computes, or infinity if it has a loop."""
    return sum(
        math.inf
        if eqn.primitive.name in ("scan", "while")
        else sum(getattr(var.aval, "size", 0) for var in eqn.outvars)
        + sum(map(_work, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )
