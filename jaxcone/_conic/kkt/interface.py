"""What the stages know of the KKT system: `factor`, and solves with the factors.

With a cone's W and delta (see `_cones/scaling.py`), the matrix in the unknowns (dx, u) is

    K = [[P, (W A)'], [W A, delta W W' - I]].

Redundant rows and degenerate solutions make it singular. So an implementation factors a
quasi-definite matrix near it, and the stages refine against K itself. The program must be
in balanced units, where a shift of one size suits every row.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..._arrays import LinearMap, Vector
from ..._cones.rows import Rows
from ..._cones.scaling import Scaling, dual_shift, newton_scaling
from ..form import Form


class Factors(eqx.Module):
    """K at one scaling, ready for solves."""

    form: Form
    scaling: Scaling
    solve: LinearMap
    """The inverse of the shifted matrix, as a PyTree."""

    def times(self, step: Vector) -> Vector:
        """`K (dx, u)`."""
        form, scaling = self.form, self.scaling
        dx, u = jnp.split(step, [form.q.size])
        dy, shifted = scaling.transposed(u), Rows(form.cone).equal | scaling.newton
        image = form.times_A(dx) + jnp.where(shifted, dual_shift(u.dtype) * dy, 0)
        return jnp.append(
            form.times_P(dx) + form.times_At(dy), scaling.scale(image) - u
        )


class AbstractKKT(eqx.Module):
    """A way to factor the KKT systems of one program."""

    dense: ClassVar[bool] = True
    lanes: ClassVar[int] = 16
    """How many problems of a batch a CPU should take at a time."""
    solves: ClassVar[int] = 3
    """The solves for one step: the first, and those that refine it."""
    memory: ClassVar[int] = 0
    """The earlier steps of refinement to which each is made conjugate."""

    @abc.abstractmethod
    def factor(self, form: Form, scaling: Scaling) -> Factors:
        """The factors for that program, in the units of `form`."""

    def proximal(self, form: Form) -> LinearMap:
        """The inverse of `P + A'A`, for many solves with it."""
        scaling = newton_scaling(form.cone, jnp.zeros_like(form.b))[1].uniform()
        solve = self.factor(form, scaling).solve
        return lambda rhs: solve(jnp.pad(rhs, (0, form.b.size)))[: rhs.size]
