"""What goes into a solve and what comes out of it."""

import dataclasses
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._arrays import Scalar, Vector, as_real, is_traced
from .batch import AbstractResult
from .display import html_table
from .status import Status, StatusArray


class Start(eqx.Module):
    """A starting point: x and, if known, the multiplier y and the eigenvalue.

    For a layer they may have leading batch axes. For a `NonlinearProgram`, x may be any
    PyTree of arrays.

    Example:
        >>> jc.Start(jnp.ones(3), value=2.0).x.shape
        (3,)
    """

    __module__ = "jaxcone"  # The name that a pickle stores.

    x: PyTree
    y: Array | None
    value: Array | None

    def __init__(
        self, x: PyTree, y: ArrayLike | None = None, value: ArrayLike | None = None
    ):
        # A list of numbers is a vector.
        flat = isinstance(x, list | tuple) and all(map(jnp.isscalar, x))
        self.x = jax.tree.map(partial(as_real, "start.x"), x, is_leaf=lambda _: flat)
        self.y = None if y is None else as_real("start.y", y)
        self.value = None if value is None else as_real("start.value", value)


class Answer(eqx.Module):
    """The differentiable part of a `Solution`."""

    x: Vector
    y: Vector
    s: Vector
    value: Scalar


class History(eqx.Module):
    """The residual at the start and after each step, and each step's `StepKind`.

    Under `jit` or `vmap` both have length `max_steps + 1`, and NaN pads the residuals.
    """

    __module__ = "jaxcone"  # The name that a pickle stores.

    residual: Float[Array, " length"]
    kind: Int[Array, " length"]

    @classmethod
    def _begun(cls, residual: Scalar, max_steps: int) -> "History":
        blank = jnp.full(max_steps + 1, jnp.nan, residual.dtype)
        return cls(blank.at[0].set(residual), jnp.zeros_like(blank, jnp.int32))

    def _after(self, step: Array, residual: Scalar, kind: Array) -> "History":
        return History(
            self.residual.at[step].set(residual), self.kind.at[step].set(kind)
        )


class Solution(AbstractResult):
    """The result of `solve`. Derivatives flow through `x`, `y`, `s` and `value`.

    A batch of solutions, from `vmap` or `scan`, can be indexed and iterated over.

    Attributes:
        x: The solution, or the best point found. The ray, if `unbounded`.
        y: The multiplier, in the dual cone. The certificate, if `infeasible`.
        s: The vector that is complementary to `y`: the slack of a program, and `x`
            itself for an eigenproblem or a complementarity problem.
        value: The objective or the eigenvalue; `<x, y>` for a complementarity problem.
        status: Compares with `Status`; outside `jit` it has a `name` and a `message`.
        steps: The number of steps taken.
        residual: The largest relative error in the conditions, on the data as given.
        history: `residual` and `kind` for each step if asked for, else None.
    """

    __module__ = "jaxcone"  # The name that a pickle stores.

    x: Vector
    y: Vector
    s: Vector
    value: Scalar
    status: StatusArray
    steps: Int[Array, ""]
    residual: Scalar
    history: History | None

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether the status is `solved`."""
        return self.status == Status.solved

    @property
    def _usable(self) -> Bool[Array, ""]:
        """Whether it is `solved` or `inaccurate`, and so has a derivative."""
        return self.success | (self.status == Status.inaccurate)

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.steps.shape

    def _trimmed(self) -> Self:
        if self.history is None or is_traced((self.steps, self.history)):
            return self
        # Slicing on the device would compile once for every length.
        history = jax.tree.map(
            lambda entries: jax.device_put(np.asarray(entries)[: int(self.steps) + 1]),
            self.history,
        )
        return dataclasses.replace(self, history=history)

    def _summary(self) -> list[tuple[str, str]]:
        """Labelled lines for a person to read."""
        if self.steps.ndim:
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = (
                f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True)
            )
            head = [("batch", str(self.steps.shape)), ("status", ", ".join(tally))]
        else:
            head = [("status", self.status.name)]
            head += [] if self.success else [("advice", self.status.message)]
        return [
            *head,
            ("value", _show(self.value, 10)),
            ("residual", _show(self.residual, 2)),
            ("steps", _show(self.steps, 10)),
            ("x", ", ".join(_show(leaf, 6) for leaf in jax.tree.leaves(self.x))),
        ]

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.steps):
            return eqx.tree_pformat(self)
        lines = [f"  {label:<9}{text}" for label, text in self._summary()]
        return "\n".join(["Solution", *lines])

    def _repr_html_(self) -> str:
        return html_table(self._summary())


def as_start(start: PyTree | Start | Solution | None) -> Start | None:
    """Whatever a caller may give as a start."""
    if isinstance(start, Solution):
        return Start(start.x, start.y, start.value)
    return start if isinstance(start, Start | None) else Start(start)


def _show(array: Any, digits: int) -> str:
    text = np.array2string(
        np.asarray(array),
        threshold=8,
        edgeitems=2,
        formatter={"float_kind": lambda entry: f"{entry:.{digits}g}"},
    )
    return " ".join(text.split())
