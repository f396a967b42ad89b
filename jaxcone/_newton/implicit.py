"""The one implicit derivative rule, for forward and reverse mode and any order.

If F(root, data) = 0 and J is an element of the generalized Jacobian of F in the root,

    d root = -J^-1 (dF / d data) d data.

The solve is a `custom_linear_solve`, which JAX transposes and differentiates by the
same factorisation. The rule calls itself for the root, which gives higher derivatives.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arrays import Flag, Vector, largest, norm, select, stop_gradient
from .._backend.lanes import when
from .._linalg.dense import AbstractInverse, Matrix, PseudoInverse, damped_least_squares
from .._linalg.tolerances import half_precision, rounding
from .linearised import LARGEST_ORDER
from .sealing import sealed
from .solution import Answer


class AbstractEquation(eqx.Module):
    """An equation F(root) = 0 whose fields are the data to differentiate in."""

    @abc.abstractmethod
    def residual(self, root: PyTree) -> PyTree:
        """F, with the structure and shapes of the root."""

    @abc.abstractmethod
    def answer(self, root: PyTree) -> Answer:
        """The solution that a root stands for."""

    def dense(self, root: Vector) -> Matrix:
        """The Jacobian of F, for a flat root."""
        return jax.jacfwd(self.residual)(root)

    def inverse(self, root: PyTree) -> AbstractInverse:
        """The prepared Jacobian of F. This default is dense."""
        return PseudoInverse(self.dense(root))


def sharpened(equation: AbstractEquation, root: Vector) -> Vector:
    """A flat root after one damped step, for a small equation on a curved cone.

    There the Jacobian depends on the size of the multiplier, which a heavy term leaves
    wrong by its weight times the residual. A full step would not mend that: its rounding
    errors move along the boundary, and so off it. This one leaves light directions alone.
    """
    if root.size > LARGEST_ORDER:
        return root
    residual = stop_gradient(equation).residual
    value = residual(root)

    def step(root: Vector) -> Vector:
        jacobian = stop_gradient(equation).dense(root)
        damping = jnp.asarray(half_precision(root.dtype), root.dtype)
        moved = root - damped_least_squares(jacobian, value, damping)
        return jnp.where(norm(residual(moved)) < norm(value), moved, root)

    return when(largest(value) > rounding(root.dtype) * largest(root), step, root)


def differentiable(
    equation: AbstractEquation, root: PyTree, answer: Answer, solved: Flag
) -> Answer:
    """`answer` unchanged, with the derivatives of `equation.answer` at the root.

    Where `solved` is false the derivative is zero, whatever NaN the lane holds.
    """
    root, answer = stop_gradient((root, answer))
    return _identity(equation, root, answer, solved)[1]


@eqx.filter_custom_jvp
def _identity(
    equation: AbstractEquation, root: PyTree, answer: Answer, solved: Flag
) -> tuple[PyTree, Answer]:
    return root, answer


@_identity.def_jvp
@jax.default_matmul_precision("highest")
def _identity_jvp(primals: tuple, tangents: tuple) -> tuple:
    equation, *_, solved = primals
    root, answer = sealed(_identity, *primals)

    def gate(tree: PyTree) -> PyTree:
        # Unlike a product with zero, a selection stops NaN in both directions.
        return select(solved, tree, stop_gradient(tree))

    ddata = tangents[0]
    moves = jax.tree.map(lambda _, d: d is not None, equation, ddata)
    data, fixed = eqx.partition(equation, moves)
    data, ddata = jax.jvp(gate, (data,), (ddata,))

    def residual(root: PyTree, data: PyTree) -> PyTree:
        return eqx.combine(data, fixed).residual(root)

    inverse = stop_gradient(equation).inverse(stop_gradient(root))
    _, push = jax.jvp(lambda data: residual(root, data), (data,), (ddata,))
    droot = jax.lax.custom_linear_solve(
        lambda step: jax.jvp(lambda root: residual(root, data), (root,), (step,))[1],
        jax.tree.map(jnp.negative, push),
        solve=lambda _, rhs: inverse.solve(rhs),
        transpose_solve=lambda _, rhs: inverse.solve_transposed(rhs),
    )
    _, danswer = jax.jvp(
        lambda root, data: eqx.combine(data, fixed).answer(root),
        (root, data),
        (droot, ddata),
    )
    change = droot, danswer
    return (root, answer), select(solved, change, jax.tree.map(jnp.zeros_like, change))
