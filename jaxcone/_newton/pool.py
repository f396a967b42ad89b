"""Many runs of one strategy, in a pool of lanes that are refilled as they finish.

A `vmap` of `iterate` steps every lane until the slowest has ended. Here a lane that ends
hands in its result and takes the next start from a queue. Under `vmap`, the starts of all
problems form one queue, and a lane takes its problem's data along with its start.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim
from jaxtyping import Array, ArrayLike, PyTree

from .._arrays import select
from .._backend import platforms
from .._backend.platforms import Size
from .driver import RUNNING, AbstractStrategy, Limits, Run, advance, begin

_Task = Callable[[Array], tuple[AbstractStrategy, PyTree]]
"""The strategy and the start for a ticket."""


def iterate_many(
    strategy: AbstractStrategy,
    starts: PyTree,
    limits: Limits,
    report: Callable[[Run], PyTree],
    *,
    width: Callable[[int], Size],
    count: ArrayLike | None = None,
) -> PyTree:
    """`report(iterate(strategy, start, limits))` for each start, stacked.

    Args:
        strategy: Its `init` runs for every lane at every step, so it should be cheap.
        starts: The queue, along the first axis of every leaf.
        limits: When one run stops.
        report: What to keep of a finished run. It too runs at every step.
        width: The number of lanes for a queue of some length. It changes the speed and
            not the results.
        count: Run only this many starts; the other results are zero. May be traced.
    """
    size = len(jax.tree.leaves(starts)[0])
    count = jnp.minimum(size if count is None else count, size).astype(jnp.int32)
    arrays, rest = eqx.partition(strategy, eqx.is_array)
    drain = partial(_drain, limits, report, width)

    def alone(arrays: PyTree, starts: PyTree, count: Array) -> PyTree:
        strategy = eqx.combine(arrays, rest)
        return drain(lambda ticket: (strategy, _row(starts, ticket)), size, count)

    if platforms.is_on_mesh((arrays, starts)):
        return alone(arrays, starts, count)
    pool = custom_vmap(alone)

    @pool.def_vmap
    @jax.default_matmul_precision("highest")
    def together(lanes: int, batched: list, *arguments: PyTree) -> tuple:
        # Several CPU devices may each hold a part of the batch.
        if is_symbolic_dim(lanes) or not lanes or not platforms.has_one_cpu():
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, batched)
            results = jax.vmap(alone, axes)(*arguments)
            return results, jax.tree.map(lambda _: True, results)
        counts = jnp.broadcast_to(arguments[2], (lanes,))
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        firsts = ends - counts
        tickets = jnp.arange(lanes * size, dtype=jnp.int32)
        owners = jnp.repeat(tickets[:lanes], counts, total_repeat_length=tickets.size)

        def task(ticket: Array) -> tuple[AbstractStrategy, PyTree]:
            lane = _row(owners, ticket)
            arrays, starts = jax.tree.map(
                lambda has_axis, leaf: _row(leaf, lane) if has_axis else leaf,
                batched[:2],
                [*arguments[:2]],
            )
            return eqx.combine(arrays, rest), _row(starts, ticket - _row(firsts, lane))

        table = drain(task, tickets.size, ends[-1])
        ranks = tickets[None, :size]
        rows = jnp.where(ranks < counts[:, None], firsts[:, None] + ranks, tickets.size)
        results = jax.tree.map(
            lambda column: column.at[rows].get(mode="fill", fill_value=0), table
        )
        return results, jax.tree.map(lambda _: True, results)

    return pool(arrays, starts, count)


def _row(tree: PyTree, index: Array) -> PyTree:
    return jax.tree.map(
        lambda leaf: (
            jnp.asarray(leaf).at[index].get(mode="clip", wrap_negative_indices=False)
        ),
        tree,
    )


def _drain(
    limits: Limits,
    report: Callable[[Run], PyTree],
    width: Callable[[int], Size],
    task: _Task,
    size: int,
    count: Array,
) -> PyTree:
    """The reports of the first `count` tickets, in a table of `size` rows."""

    # `jit` lets the pools of both platforms share one trace of these.
    @jax.jit
    def fresh(ticket: Array) -> Run:
        return begin(*task(ticket), limits)

    def has_ended(run: Run) -> Array:
        return run.status(limits) != RUNNING

    @jax.jit
    def step(ticket: Array, ended: Array, run: Run) -> Run:
        run = select(ended, fresh(ticket), run)
        # A run may end where it starts.
        return select(has_ended(run), run, advance(task(ticket)[0], run))

    report = jax.jit(report)

    def turn(carry: tuple) -> tuple:
        runs, tickets, issued, results = carry
        ended = jax.vmap(has_ended)(runs)
        rows = jnp.where(ended & (tickets < count), tickets, size)
        results = jax.tree.map(
            lambda table, row: table.at[rows].set(row, mode="drop"),
            results,
            jax.vmap(report)(runs),
        )
        queued = jnp.cumsum(ended, dtype=jnp.int32)
        tickets = jnp.where(ended, issued + queued - 1, tickets)
        runs = jax.vmap(step)(tickets, ended, runs)
        return runs, tickets, issued + queued[-1], results

    def run(width: int) -> PyTree:
        tickets = jnp.arange(width, dtype=jnp.int32)
        runs = jax.vmap(fresh)(tickets)
        blank = jax.tree.map(
            lambda row: jnp.zeros((size, *row.shape[1:]), row.dtype),
            jax.eval_shape(jax.vmap(report), runs),
        )
        return jax.lax.while_loop(
            lambda carry: jnp.any(carry[1] < count),
            turn,
            (runs, tickets, jnp.int32(width), blank),
        )[3]

    return width(size).apply(run)
