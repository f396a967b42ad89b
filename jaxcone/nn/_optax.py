"""An optax transformation that keeps parameters in a cone."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import optax
from jaxtyping import Array, PyTree

from .._cones import PSD, smat, svec
from .._cones.base import AbstractCone, as_cone, as_points


def keep_in_cone(
    cone: AbstractCone, where: Callable[[PyTree], Any] | None = None
) -> optax.GradientTransformation:
    """Replace the update u of a parameter p by `project(p + u) - p`.

    Put it last in `optax.chain`, once for each cone, and pass the parameters to
    `update`. After `optax.sgd` this is the projected gradient method.

    Args:
        cone: The cone. A parameter has shape (..., cone.dim). For `PSD` it may also be
            a matrix (..., order, order), and for a cone of dimension 1 a scalar.
        where: Picks a parameter, a subtree or a tuple of them from the tree of
            parameters, as for `eqx.tree_at`. None picks all.

    Example:
        >>> import optax
        >>> keep = jc.nn.keep_in_cone(jc.Orthant(2), lambda params: params["w"])
        >>> optimiser = optax.chain(optax.sgd(1.0), keep)
        >>> params, grads = {"w": jnp.ones(2)}, {"w": jnp.array([3.0, 0.5])}
        >>> updates, _ = optimiser.update(grads, optimiser.init(params), params)
        >>> optax.apply_updates(params, updates)["w"].tolist()
        [0.0, 0.5]
    """
    as_cone("cone", cone)
    if where is not None and not callable(where):
        raise TypeError(
            f"`where` must be a function such as `lambda model: model.P`, got {where!r}."
        )

    def shorten(update: Array | None, parameter: Array) -> Array | None:
        if update is None:
            return None
        return (_project(cone, parameter + update) - parameter).astype(update.dtype)

    def shorten_all(updates: PyTree, params: PyTree) -> PyTree:
        return jax.tree.map(shorten, updates, params, is_leaf=_is_none)

    def transform(updates: PyTree, params: PyTree) -> PyTree:
        if params is None:
            raise ValueError(
                "`keep_in_cone` needs the parameters: call `update(grads, state, params)`."
            )
        if where is None:
            return shorten_all(updates, params)
        shortened = shorten_all(where(updates), where(params))
        return eqx.tree_at(where, updates, shortened, is_leaf=_is_none)

    return optax.stateless(transform)


def _project(cone: AbstractCone, value: Array) -> Array:
    if isinstance(cone, PSD) and value.shape[-2:] == (cone.order, cone.order):
        return smat(cone.project(svec(value)))
    if cone.dim == 1 and not value.ndim:
        return cone.project(value[None])[0]
    return cone.project(as_points("parameter", value, cone))


def _is_none(node: Any) -> bool:
    return node is None
