"""Many runs of one strategy, in a pool of lanes that are refilled as they finish.

A `vmap` of `iterate` steps every lane until the slowest has ended. Here a lane that ends
hands in its result and takes the next start from a queue.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._arrays import select
from .._backend.platforms import Size
from .driver import RUNNING, AbstractStrategy, Limits, Run, advance, begin


def iterate_many(
    strategy: AbstractStrategy,
    starts: PyTree,
    limits: Limits,
    report: Callable[[Run], PyTree],
    *,
    width: int | Size,
    count: ArrayLike | None = None,
) -> PyTree:
    """`report(iterate(strategy, start, limits))` for each start, stacked.

    Args:
        strategy: Its `init` runs for every lane at every step, so it should be cheap.
        starts: The queue, along the first axis of every leaf.
        limits: When one run stops.
        report: What to keep of a finished run. It too runs at every step.
        width: The number of lanes. It changes the speed and not the results.
        count: Run only this many starts; the other results are zero. May be traced.
    """
    size = len(jax.tree.leaves(starts)[0])
    count = jnp.minimum(size if count is None else count, size).astype(jnp.int32)

    # `jit` lets the pools of both platforms share one trace of these.
    @jax.jit
    def fresh(ticket: Array) -> Run:
        start = jax.tree.map(lambda queue: queue.at[ticket].get(mode="clip"), starts)
        return begin(strategy, start, limits)

    def has_ended(run: Run) -> Array:
        return run.status(limits) != RUNNING

    @jax.jit
    def step(run: Run) -> Run:
        # A run may end where it starts.
        return select(has_ended(run), run, advance(strategy, run))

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
        runs = jax.vmap(step)(jax.vmap(select)(ended, jax.vmap(fresh)(tickets), runs))
        return runs, tickets, issued + queued[-1], results

    def drain(width: int) -> PyTree:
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

    return width.apply(drain) if isinstance(width, Size) else drain(width)
