"""C-functions of the Lorentz and PSD cones from an NCP function and extreme eigenvalues."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._arrays import Vector, matmul
from .._cones import PSD, AbstractCone, Lorentz, RotatedLorentz, smat
from .._cones.algebra import Eigenvalues
from .._cones.rotated import reflect
from .._cones.spectral import eigenvalues
from ._base import AbstractFromNCP, NCPFunction, apply_ncp


def on_extremes(
    ncp: NCPFunction, a: Eigenvalues, b: Eigenvalues, crossed: bool
) -> Vector:
    """`ncp(a_min, b_min)`, or if crossed `ncp(a_min, b_max)` and `ncp(a_max, b_min)`."""
    if crossed:
        return apply_ncp(ncp, jnp.stack([a[0], a[-1]]), jnp.stack([b[-1], b[0]]))
    return apply_ncp(ncp, a[:1], b[:1])


class LorentzForm(AbstractFromNCP):
    """An NCP function of the eigenvalues, and a condition on the tails u and v of x and y.

    The plain form is `(ncp(lambda_1(x), lambda_1(y)), x[0] v + y[0] u)`. The crossed form
    is `(ncp(lambda_1(x), lambda_2(y)), ncp(lambda_2(x), lambda_1(y)), v u[k] - u v[k])`
    less the entry k, at which `abs(u) + abs(v)` is largest. Where `<u, v> > 0` the two
    eigenvalues of y change places.

    Both are defined for all pairs on Lorentz and rotated Lorentz cones, and are `ncp`
    itself on an orthant. The crossed form converges quadratically at a regular solution
    on the boundary, but has jumps elsewhere. The plain one meets the kink of `ncp`
    there, and may converge only linearly.

    Args:
        ncp: A scalar NCP function.
        crossed: Pair the least eigenvalue of each vector with the greatest of the other.
        as_printed: Never exchange them, as in the paper, which assumes that the tails
            point in opposite directions. The result is no C-function: it vanishes at
            `x = y = (1, 1, 0)`.

    Example:
        >>> phi = jc.cfunctions.LorentzForm(jnp.minimum, crossed=True)
        >>> phi(jc.Lorentz(3), [1.0, 1.0, 0.0], [1.0, 1.0, 0.0]).tolist()
        [0.0, 2.0, 0.0]
    """

    crossed: bool = eqx.field(static=True, default=False, kw_only=True)
    as_printed: bool = eqx.field(static=True, default=False, kw_only=True)

    def _block(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        if isinstance(cone, RotatedLorentz):
            cone, x, y = Lorentz(cone.dim), reflect(x), reflect(y)
        if self._algebra(cone)._rank == 1:
            return apply_ncp(self.ncp, x, y)
        if not isinstance(cone, Lorentz):
            raise TypeError(
                "`cone` must consist of Lorentz cones and orthants for LorentzForm, got "
                f"a {type(cone).__name__} block."
            )
        a, b = eigenvalues(cone, x), eigenvalues(cone, y)
        u, v = x[1:], y[1:]
        if not self.crossed:
            return jnp.append(on_extremes(self.ncp, a, b, False), x[0] * v + y[0] * u)
        b = jnp.where(self.as_printed | (jnp.sum(u * v) <= 0), b[::-1], b)
        k = jnp.argmax(jnp.abs(u) + jnp.abs(v))
        others = jnp.arange(u.size - 1)
        minors = (v * u[k] - u * v[k])[others + (others >= k)]
        return jnp.append(apply_ncp(self.ncp, a, b), minors)


class MatrixForm(AbstractFromNCP):
    """`ncp(lambda_min(X), lambda_min(Y))`, then the diagonal of `X Y`, then zeros.

    It is defined for all pairs on real PSD cones, and is `ncp` itself on an orthant. Its
    Jacobian is singular at a solution: expect linear convergence to about half the
    digits, and treat it as a merit function.

    Args:
        ncp: A scalar NCP function.
        crossed: Begin with `ncp(lambda_min(X), lambda_max(Y))` and
            `ncp(lambda_max(X), lambda_min(Y))` instead. That needs order 3 or more.
        filled: Put the entries of `X Y` above its diagonal, by rows, for the zeros.

    Example:
        >>> x, y = jc.svec(jnp.diag(jnp.array([1.0, 2.0]))), jc.svec(3 * jnp.eye(2))
        >>> jc.cfunctions.MatrixForm(jnp.minimum)(jc.PSD(2), x, y).tolist()
        [1.0, 3.0, 6.0]
    """

    crossed: bool = eqx.field(static=True, default=False, kw_only=True)
    filled: bool = eqx.field(static=True, default=False, kw_only=True)

    def _block(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        if self._algebra(cone)._rank == 1:
            return apply_ncp(self.ncp, x, y)
        if not isinstance(cone, PSD):
            raise TypeError(
                "`cone` must consist of PSD cones and orthants for MatrixForm, got a "
                f"{type(cone).__name__} block."
            )
        if self.crossed and cone.order == 2:
            raise ValueError(
                "`cone` must have order 3 or more for the crossed MatrixForm, whose four "
                "entries do not fit into PSD(2)."
            )
        a, b = eigenvalues(cone, x), eigenvalues(cone, y)
        product = matmul(smat(x), smat(y))
        above = product[np.triu_indices(cone.order, 1)]
        entries = [
            on_extremes(self.ncp, a, b, self.crossed),
            jnp.diagonal(product),
            above if self.filled else jnp.zeros_like(above),
        ]
        return jnp.concatenate(entries)[: x.size]
