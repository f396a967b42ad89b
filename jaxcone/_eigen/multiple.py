"""Multiple eigenvalues, located more exactly than Newton's method can.

At a distance e from a root of multiplicity k, the least residual over all vectors is
r = O(e^k). Rounding therefore stops Newton's method at e = eps^(1/k). Further away the
correction r / r' is accurate, and it has a simple zero: it is e / k + O(e^2). So it is
sampled there and extrapolated to zero, whatever k may be.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, Vector, norm, select
from .._backend.lanes import when
from .._linalg.dense import damped_least_squares
from .._newton.driver import AbstractStrategy, Limits, State, iterate
from .._newton.status import StepKind
from .merge import Pairs
from .problem import Eigenproblem, NormalMap

LARGEST_ORDER = 128
"""Each value takes a few hundred dense factorisations."""

_MOST = 16
_OFFSETS = np.geomspace(2**-13, 2**-3, 21)
_NODES = 6
_PATH = np.append(1 - 0.25 ** np.arange(1, 12), 1)


def find_blurred(
    problem: Eigenproblem, pairs: Pairs, tol: float
) -> Bool[Array, " rows"]:
    """The pairs whose error range is far wider than that of a simple eigenvalue."""

    def unit(x: Vector, value: Scalar) -> Scalar:
        equation, _ = NormalMap.at(problem, problem._answer(x, value))
        return equation.unit * equation.balanced.unit

    units = jax.vmap(unit)(pairs.vectors, pairs.values)
    return (pairs.hits > 0) & (pairs.high - pairs.low > 200 * tol * units)


def sharpen(problem: Eigenproblem, pairs: Pairs, tol: float) -> Pairs:
    """Merged pairs, with the blurred ones moved to the centres of their multiple roots."""
    # An interval yields any number of blurred points. Its ends have the most room.
    gaps = jnp.diff(jnp.where(pairs.hits > 0, pairs.values, jnp.inf))
    gaps = jnp.pad(gaps, 1, constant_values=jnp.full((), jnp.inf, gaps.dtype))
    room = jnp.maximum(gaps[:-1], gaps[1:])
    blurred = find_blurred(problem, pairs, tol)
    reach = 8 * (pairs.high - pairs.low)
    rows = jnp.argsort(jnp.where(blurred, -room, jnp.inf))[:_MOST]

    def visit(row: Array) -> tuple[Vector, Scalar]:
        return when(
            blurred[row],
            lambda pair: _centre(problem, *pair, reach[row]),
            (pairs.vectors[row], pairs.values[row]),
        )

    vectors, values = jax.lax.map(visit, rows)
    values = pairs.values.at[rows].set(values)
    moves = jnp.abs(values - pairs.values)
    return dataclasses.replace(
        pairs,
        values=values,
        vectors=pairs.vectors.at[rows].set(vectors),
        low=jnp.minimum(pairs.low, values - moves),
        high=jnp.maximum(pairs.high, values + moves),
    )


def _centre(
    problem: Eigenproblem, x: Vector, value: Scalar, reach: Scalar
) -> tuple[Vector, Scalar]:
    """The pair nearest to the extrapolated value that is still exact to rounding."""
    equation, root = NormalMap.at(problem, problem._answer(x, value))
    # The projection may have a kink at the root, so each side is taken on its own.
    offsets = jnp.asarray(np.stack([_OFFSETS, -_OFFSETS]), x.dtype)
    unit, shares = equation.unit * equation.balanced.unit, _PATH.astype(x.dtype)

    def fit(carry: tuple, turn: tuple) -> tuple[tuple, None]:
        (z, corrections, best), (rung, afresh, share) = carry, turn
        move, error = _extrapolate(offsets, corrections.reshape(offsets.shape))
        offset = share * jnp.where(rung < offsets.size, 1, move)
        z, correction = _Fit(equation, root[-1] + offset).solve(
            jnp.where(afresh, best[0], z)
        )
        answer = equation.answer(jnp.append(z, root[-1] + offset))
        trusted = (4 * error < jnp.abs(move)) & (jnp.abs(move) * unit <= reach)
        exact = problem._residual(answer) <= 16 * jnp.finfo(x.dtype).eps
        taken = (rung >= offsets.size) & trusted & exact
        best = select(taken, (z, answer.x, answer.value), best)
        return (z, corrections.at[rung].set(correction, mode="drop"), best), None

    # One loop samples each side and then approaches the extrapolated value, in short
    # moves that keep z on its side of a kink, beyond which no vector may fit.
    rungs = np.arange(offsets.size + shares.size, dtype=np.int32)
    afresh = (rungs % _OFFSETS.size == 0) | (rungs >= offsets.size)
    start = root[:-1], jnp.zeros(offsets.size, x.dtype), (root[:-1], x, value)
    turns = rungs, afresh, jnp.append(offsets, shares)
    return jax.lax.scan(fit, start, turns)[0][2][1:]


class _Fit(AbstractStrategy):
    """Gauss-Newton steps in z at a fixed lambda. The residual is the length of a step."""

    equation: NormalMap
    value: Scalar

    def solve(self, z: Vector) -> tuple[Vector, Scalar]:
        """The best z near this one, and the correction r / r' there."""
        return iterate(self, z, Limits(float(jnp.finfo(z.dtype).eps) ** 0.75, 24)).point

    def init(self, start: Vector) -> State:
        blank = jnp.full_like(self.value, jnp.nan)
        return State((start, blank), jnp.ones_like(blank), start)

    def step(self, state: State) -> State:
        root = jnp.append(state.memory, self.value)
        jacobian = jax.jacfwd(self.equation.residual)(root)
        matrix = jacobian[:, :-1]
        sides = jnp.stack([self.equation.residual(root), jacobian[:, -1]])
        damping = jnp.full_like(self.value, float(jnp.finfo(root.dtype).eps) ** 1.5)
        fits = jax.vmap(lambda side: damped_least_squares(matrix, side, damping))(sides)
        rest, slope = sides - fits @ matrix.T
        z, correction = state.memory - fits[0], (rest @ rest) / (slope @ rest)
        return State((z, correction), norm(fits[0]), z, kind=StepKind.newton)


def _extrapolate(
    offsets: Float[Array, "sides rungs"], corrections: Float[Array, "sides rungs"]
) -> tuple[Scalar, Scalar]:
    """The offset at which the correction vanishes, and an estimate of its error.

    Neville's scheme runs on every window of neighbouring rungs. Rounding spoils the near
    windows and truncation the far ones, so the one that agrees best with the next wins.
    """
    # Windows that share a correction of pure noise, near 0, would agree on its offset.
    slopes = jnp.diff(corrections) / jnp.diff(offsets)
    smooth = jnp.abs(jnp.diff(slopes)) < slopes[:, 1:] / 8
    zeros = jnp.where(jnp.pad(smooth, ((0, 0), (1, 1)), "edge"), offsets, jnp.nan)
    for width in range(1, _NODES):
        near, far = corrections[:, :-width], corrections[:, width:]
        zeros = (far * zeros[:, :-1] - near * zeros[:, 1:]) / (far - near)
    changes = jnp.abs(jnp.diff(zeros))
    errors = jnp.maximum(changes[:, :-1], changes[:, 1:]).ravel()
    best = jnp.argmin(jnp.where(jnp.isnan(errors), jnp.inf, errors))
    return zeros[:, 1:-1].ravel()[best], errors[best]
