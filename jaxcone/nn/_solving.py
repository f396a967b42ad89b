"""Layers that build a problem from their input and solve it."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import scipy.sparse
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._arrays import as_real
from .._complementarity import Complementarity, MixedComplementarity
from .._cones.base import AbstractCone
from .._conic import ConicProgram
from .._eigen import Eigenproblem
from .._newton.solution import Solution, Start
from .._nonlinear import NonlinearProgram
from .._problem.base import AbstractMethod, AbstractProblem
from .._problem.matrices import as_linear
from .._solve import solve


def _datum(value: Any) -> Any:
    """Lists and SciPy matrices in a form that optax can update; the rest as it is."""
    if scipy.sparse.issparse(value):
        return as_linear("data", value)
    return as_real("data", value) if isinstance(value, list | tuple) else value


def _evaluate(data: PyTree, inputs: tuple) -> PyTree:
    """The data with each function in it replaced by its value at the inputs."""
    return jax.tree.map(
        lambda node: node(*inputs) if callable(node) else node, data, is_leaf=callable
    )


def _identity(value: PyTree = None) -> PyTree:
    return value


class AbstractLayer(eqx.Module):
    """A module that builds a problem from its inputs, and returns the `Solution`.

    Subclass it and write `problem`, or take one of the ready layers. In those, an
    array among the data is a learnable parameter, and a function or module is called on
    the layer's inputs. So `lambda _: A` is a constant. A layer acts on one sample; use
    `jax.vmap` for a batch.

    Args:
        method: As for `solve`, and so are `tol`, `max_steps` and `throw`. All are
            keyword-only.
        start: The start for calls that give none, or a function of the inputs.

    Example:
        >>> class Clip(jc.nn.AbstractLayer):
        ...     limit: jax.Array
        ...
        ...     def problem(self, u):
        ...         unit = jnp.eye(2)
        ...         return jc.ConicProgram(-u, unit, self.limit, jc.Orthant(2), unit)
        >>> Clip(jnp.ones(2))(jnp.array([3.0, 0.5])).x.round(6).tolist()
        [1.0, 0.5]
    """

    method: AbstractMethod | None = eqx.field(default=None, kw_only=True)
    start: Any = eqx.field(default=None, kw_only=True)
    tol: float | None = eqx.field(default=None, kw_only=True, static=True)
    max_steps: int | None = eqx.field(default=None, kw_only=True, static=True)
    throw: bool = eqx.field(default=False, kw_only=True, static=True)

    @abc.abstractmethod
    def problem(self, *inputs: Any) -> AbstractProblem:
        """The problem that the layer solves for these inputs."""

    def __call__(
        self,
        *inputs: Any,
        start: ArrayLike | Start | Solution | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Solution:
        """Solve, from `start` if given. The `key` is ignored, as in Equinox's layers."""
        return solve(
            self.problem(*inputs),
            self.method,
            start=_evaluate(self.start, inputs) if start is None else start,
            tol=self.tol,
            max_steps=self.max_steps,
            throw=self.throw,
        )


class ConicLayer(AbstractLayer):
    """A `ConicProgram` whose data are learnable arrays or functions of the input.

    Each of `q`, `A`, `b`, `cone`, `P` and `offset` may be such a function. Keep a
    learnable `P` convex with `keep_in_cone`. `AbstractLayer` has the other arguments.

    Example:
        >>> unit = lambda _: jnp.eye(2)  # min |x - u|^2 / 2 with x <= b, b learnable
        >>> layer = jc.nn.ConicLayer(jnp.negative, unit, [1, 1], jc.Orthant(2), unit)
        >>> sol = layer(jnp.array([3.0, 0.5]))
        >>> sol.status, sol.x.round(6).tolist()
        (solved, [1.0, 0.5])
    """

    q: Any = eqx.field(converter=_datum)
    A: Any = eqx.field(converter=_datum)
    b: Any = eqx.field(converter=_datum)
    cone: AbstractCone | Callable
    P: Any = eqx.field(default=None, converter=_datum)
    offset: Any = eqx.field(default=0, kw_only=True)
    maximize: bool = eqx.field(default=False, kw_only=True, static=True)

    def problem(self, *inputs: Any) -> ConicProgram:
        data = self.q, self.A, self.b, self.cone, self.P, self.offset
        q, A, b, cone, P, offset = _evaluate(data, inputs)
        return ConicProgram(q, A, b, cone, P, offset=offset, maximize=self.maximize)


class EigenLayer(AbstractLayer):
    """An `Eigenproblem` whose data are learnable arrays or functions of the input.

    A cone eigenproblem can have many eigenvalues, and the start decides which one the
    layer returns. Pass the last solution as `start` to follow one through training.
    The keyword `C` makes the problem quadratic.

    Example:
        >>> layer = jc.nn.EigenLayer(jnp.diag, jc.Lorentz(3))
        >>> round(float(layer(jnp.array([1.0, 2.0, 5.0])).value), 4)
        1.0
    """

    A: Any = eqx.field(converter=_datum)
    cone: AbstractCone | Callable
    B: Any = eqx.field(default=None, converter=_datum)
    C: Any = eqx.field(default=None, converter=_datum, kw_only=True)

    def problem(self, *inputs: Any) -> Eigenproblem:
        A, cone, B, C = _evaluate((self.A, self.cone, self.B, self.C), inputs)
        return Eigenproblem(A, cone, B, C=C)


class NonlinearLayer(AbstractLayer):
    """A `NonlinearProgram` whose `args` come from the input.

    `objective` and `constraint` take `(x, args)`, and may be modules with weights.
    `args` is by default the input itself, or else a PyTree of learnable arrays and
    functions of the input. Without a `domain` the layer needs a `start`.

    Example:
        >>> distance = lambda x, u: jnp.sum((x - u) ** 2)
        >>> layer = jc.nn.NonlinearLayer(distance, domain=jc.Orthant(2))
        >>> layer(jnp.array([3.0, -1.0])).x.round(6).tolist()
        [3.0, 0.0]
    """

    objective: Callable
    constraint: Callable | None = None
    cone: AbstractCone | Callable | None = None
    args: PyTree = eqx.field(default_factory=lambda: _identity)
    domain: AbstractCone | Callable | None = eqx.field(default=None, kw_only=True)

    def problem(self, *inputs: Any) -> NonlinearProgram:
        cone, args, domain = _evaluate((self.cone, self.args, self.domain), inputs)
        return NonlinearProgram(
            self.objective, self.constraint, cone, args, domain=domain
        )


class ComplementarityLayer(AbstractLayer):
    """A `Complementarity` problem whose `args` come from the input.

    `fn` takes `(x, args)`, and may be a module with weights. `args` is by default the
    input itself, or else a PyTree of learnable arrays and functions of the input.

    Example:
        >>> layer = jc.nn.ComplementarityLayer(lambda x, u: 2 * x - u, jc.Orthant(2))
        >>> layer(jnp.array([3.0, -1.0])).x.round(6).tolist()
        [1.5, 0.0]
    """

    fn: Callable
    cone: AbstractCone | Callable
    args: PyTree = eqx.field(default_factory=lambda: _identity)

    def problem(self, *inputs: Any) -> Complementarity:
        return Complementarity(self.fn, *_evaluate((self.cone, self.args), inputs))


class MixedComplementarityLayer(AbstractLayer):
    """A `MixedComplementarity` problem whose `args` and bounds may come from the input.

    `fn` and `args` are as in `ComplementarityLayer`. A bound is a learnable array, a
    constant Python number, or a function of the input.

    Example:
        >>> layer = jc.nn.MixedComplementarityLayer(lambda x, u: x - u, 0, [1, 2])
        >>> layer(jnp.array([3.0, -1.0])).x.round(6).tolist()
        [1.0, 0.0]
    """

    fn: Callable
    lower: Any = eqx.field(converter=_datum)
    upper: Any = eqx.field(converter=_datum)
    args: PyTree = eqx.field(default_factory=lambda: _identity)

    def problem(self, *inputs: Any) -> MixedComplementarity:
        data = self.lower, self.upper, self.args
        return MixedComplementarity(self.fn, *_evaluate(data, inputs))
