"""Branches that, under `vmap`, spend time only on the lanes that take them."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim
from jaxtyping import Array, Bool, PyTree

from .._arrays import Flag, select
from . import platforms

_Value = TypeVar("_Value")

_FILLS_ACCELERATOR = 2048
"""With fewer lanes, the time of a small problem's step is that of launching its kernels."""


def when(needed: Flag, update: Callable[[_Value], _Value], value: _Value) -> _Value:
    """`update(value)` if needed, and `value` otherwise.

    Under `vmap`, `lax.cond` always runs both branches. A loop that runs at most once
    skips `update` when no lane needs it. Its result must depend on `value`, or XLA may
    hoist the work out of the loop.
    """
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (needed, value),
    )[1]


def repeat_while(
    going: Callable[[_Value], Flag],
    step: Callable[[_Value], _Value],
    state: _Value,
    at_once: int,
) -> _Value:
    """`lax.while_loop`, for steps that cost an accelerator less than a test does.

    It waits for the host at each test, so it takes `at_once` steps between them.
    """

    def several(state: _Value) -> _Value:
        def one(_: int, state: _Value) -> _Value:
            return select(going(state), step(state), state)

        return jax.lax.fori_loop(0, at_once, one, state)

    if at_once == 1:
        return jax.lax.while_loop(going, step, state)
    # `jit` lets the loops of both platforms share one trace.
    step = jax.jit(step)
    return platforms.by_platform(
        state,
        cpu=partial(jax.lax.while_loop, going, step),
        accelerator=partial(jax.lax.while_loop, going, several),
    )


@custom_vmap
def any_lane(flag: Flag) -> Flag:
    """The flag, or under `vmap` whether any lane has it.

    A loop on this condition does not select between each lane's old and new state.
    """
    return flag


@any_lane.def_vmap
def _any(size: int, batched: list[bool], flags: Array) -> tuple[Flag, bool]:
    return any_lane(jnp.any(flags)), False


@custom_vmap
def in_lanes(state: PyTree) -> PyTree:
    """The same arrays, which under `vmap` all get lanes if one has them.

    `vmap` transforms the body of a loop once more for each part of its state that turns
    out to need lanes. This spares it the search.
    """
    return state


@in_lanes.def_vmap
def _spread_all(size: int, batched: list, state: PyTree) -> tuple[PyTree, PyTree]:
    state = in_lanes(jax.tree.map(partial(_spread, size), batched[0], state))
    return state, jax.tree.map(lambda _: True, state)


def _spread(size: int, has_axis: bool, leaf: Array) -> Array:
    return leaf if has_axis else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))


def when_lane(
    needed: Flag,
    update: Callable[[PyTree, _Value], _Value],
    data: PyTree,
    value: _Value,
    width: int | None = 16,
) -> _Value:
    """`update(data, value)` if needed, and `value` otherwise.

    A batched loop runs every lane until the slowest has ended. Here the lanes in need
    are gathered, so a finished lane costs nothing. A CPU updates `width` at a time, which
    keeps the working set in cache, and an accelerator a quarter of a large batch. Data
    that the lanes share is not copied. A sharded batch must not be gathered, and is
    updated whole. With a width of None, every platform updates one lane at a time, as
    suits a rare branch with branches of its own. `update` must close over no array.
    """

    if platforms.is_on_mesh((needed, data, value)):
        return when(needed, partial(update, data), value)

    # `vmap` runs the rule below several times for one loop; this lets it reuse a trace.
    update = jax.jit(update)

    @custom_vmap
    def branch(needed: Flag, data: PyTree, value: _Value) -> _Value:
        return jax.lax.cond(needed, update, lambda _, value: value, data, value)

    # `vmap` may trace this rule after `solve` has returned, outside its precision.
    @branch.def_vmap
    @jax.default_matmul_precision("highest")
    def gathered(size: int, batched: list, needed: Flag, data: PyTree, value: _Value):
        needed, value = jax.tree.map(
            partial(_spread, size), (batched[0], batched[2]), (needed, value)
        )
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, batched[1])
        everywhere = jax.tree.map(lambda _: True, value)
        lanes = jax.vmap(update, (axes, 0))

        def together(needed: Flag, data: PyTree, value: _Value) -> _Value:
            def step(value: _Value) -> _Value:
                return jax.vmap(select)(needed, lanes(data, value), value)

            return when(jnp.any(needed), step, value)

        def singly(needed: Flag, data: PyTree, value: _Value) -> _Value:
            return _in_chunks(needed, update, batched[1], data, value, ())

        def on_accelerator(needed: Flag, data: PyTree, value: _Value) -> _Value:
            if width is None:
                return singly(needed, data, value)
            if size <= _FILLS_ACCELERATOR:
                return together(needed, data, value)
            many = max(_FILLS_ACCELERATOR, -(-size // 4))
            return _in_chunks(needed, lanes, batched[1], data, value, (many,))

        def on_cpu(needed: Flag, data: PyTree, value: _Value) -> _Value:
            if not platforms.has_one_cpu():
                return together(needed, data, value)
            return _in_chunks(needed, lanes, batched[1], data, value, (width or 1,))

        # Lanes that differ in `value` alone share the work on the data.
        shared = not any(jax.tree.leaves(batched[:2]))
        if shared or is_symbolic_dim(size) or size <= (width or 0):
            return together(needed, data, value), everywhere
        if width is None and platforms.has_one_cpu():
            return singly(needed, data, value), everywhere
        choose = partial(platforms.by_platform, cpu=on_cpu, accelerator=on_accelerator)
        return choose(needed, data, value), everywhere

    return branch(needed, data, value)


def _in_chunks(
    needed: Bool[Array, " lanes"],
    update: Callable[[PyTree, _Value], _Value],
    batched: PyTree,
    data: PyTree,
    value: _Value,
    shape: tuple[int, ...],
) -> _Value:
    """An `update` of the lanes in need. `batched` marks the data with lanes.

    `shape` is that of the lanes that one call takes: `(width,)`, or `()` for a single one.
    """
    width = math.prod(shape)
    size, everywhere = needed.size, jax.tree.map(lambda _: True, value)
    # Indices past the end pad the last chunk: they read a lane and write nowhere.
    lanes = jnp.arange(size + -size % width, dtype=jnp.int32)
    wanted = jnp.pad(needed, (0, lanes.size - size))
    queue = jnp.sort(jnp.where(wanted, lanes, size)).reshape(-1, *shape)

    def chunk(index: Array, value: _Value) -> _Value:
        lanes = queue[index]

        def take(has_axis: bool, leaf: Array) -> Array:
            return jnp.take(leaf, lanes, axis=0, mode="clip") if has_axis else leaf

        new = update(*jax.tree.map(take, (batched, everywhere), (data, value)))
        return jax.tree.map(
            lambda a, b: jnp.asarray(a).at[lanes].set(b, mode="drop"), value, new
        )

    chunks = (jnp.sum(needed, dtype=jnp.int32) + width - 1) // width
    return jax.lax.fori_loop(jnp.int32(0), chunks, chunk, value)
