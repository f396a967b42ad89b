"""How a problem's parameters, variables and duals correspond to its conic form.

What CVXPY's reductions do to them is read off by sending numbered entries through, so no
layout of a symmetric, sparse or complex leaf is assumed here. The one reduction that is
not linear takes a geometric program's leaves to their logarithms.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution as CvxpySolution
from jaxtyping import Array

from .._arrays import Vector
from ._solver import split_duals


@dataclasses.dataclass(frozen=True)
class Input:
    """A parameter's value or its logarithm, as a vector with the real parts first."""

    number: int
    logarithm: bool

    def __call__(self, values: tuple[Array, ...]) -> Vector:
        value = values[self.number].ravel()
        if self.logarithm:
            positive = value > 0
            return jnp.where(positive, jnp.log(jnp.where(positive, value, 1)), jnp.nan)
        if jnp.iscomplexobj(value):
            return jnp.concatenate([value.real, value.imag])
        return value


@dataclasses.dataclass(frozen=True)
class Reader:
    """A variable whose real and imaginary parts are multiples of entries of x or y."""

    dual: bool
    parts: list[tuple[np.ndarray, np.ndarray]]
    exponential: bool = False

    def __call__(self, vector: Vector) -> Array:
        if self.exponential:
            vector = jnp.exp(vector)
        real, *imaginary = (
            vector[index] * weights.astype(vector.dtype)
            for index, weights in self.parts
        )
        return jax.lax.complex(real, imaginary[0]) if imaginary else real


def reduction_of(
    parameter: cp.Parameter, logarithm: bool, chain: Any, form: Any
) -> scipy.sparse.csr_array:
    """The matrix from an `Input` to CVXPY's vector of parameters."""
    size = parameter.size

    def reduce(entries: np.ndarray) -> np.ndarray:
        value = entries[:size] + 1j * entries[size:] if entries.size > size else entries
        values = {parameter.id: value.reshape(parameter.shape)}
        for reduction in chain.reductions:
            if not isinstance(reduction, Dgp2Dcp):
                values = reduction.param_forward(values)
            elif logarithm:
                new = reduction.param_id_map.get(parameter.id, ())
                values = {key: values[parameter.id] for key in new}
        vector = np.zeros(form.total_param_size + 1)
        for key, value in values.items():
            if key in form.param_id_to_col:
                column = form.param_id_to_col[key]
                span = slice(column, column + form.param_id_to_size[key])
                vector[span] = np.ravel(value, order="F")
        return vector

    width = size * (2 if parameter.is_complex() else 1)
    [(index, weights)] = _probe(reduce, width, f"parameter {parameter.name()}")
    rows = np.flatnonzero(weights)
    return scipy.sparse.csr_array(
        (weights[rows], (rows, index[rows])), (index.size, width)
    )


def reader_of(
    variable: cp.Variable,
    problem: cp.Problem,
    chain: Any,
    inverse: list,
    form: Any,
    m: int,
) -> Reader:
    """How to read a variable of the problem, or a dual variable of a constraint."""

    def primal(x: np.ndarray) -> np.ndarray:
        values = form.split_solution(x)
        for reduction in reversed(chain.reductions):
            if isinstance(reduction, Dgp2Dcp):
                values = {variable.id: values[reduction.var_id_map[variable.id][0]]}
            else:
                values = reduction.var_forward(values)
        # A variable that only met expressions of size 0 is dropped; CVXPY sets it to 0.
        value = values.get(variable.id, np.zeros(variable.shape))
        return value.toarray() if scipy.sparse.issparse(value) else value

    if any(variable.id == other.id for other in problem.variables()):
        parts = _probe(primal, form.x.size, f"variable {variable.name()}")
        return Reader(
            False, parts, any(isinstance(r, Dgp2Dcp) for r in chain.reductions)
        )

    owners = {
        dual.id: (constraint, position)
        for constraint in problem.constraints
        for position, dual in enumerate(constraint.dual_variables)
    }
    if variable.id not in owners:
        raise ValueError(
            f"`variables` holds {variable.name()}, which is neither a variable of the "
            "problem nor one of a constraint's `dual_variables`."
        )
    constraint, position = owners[variable.id]
    name = f"dual of {constraint}"

    def dual(y: np.ndarray) -> np.ndarray:
        x = {form.x.id: np.zeros(form.x.size)}
        result = CvxpySolution(cp.OPTIMAL, 0.0, x, split_duals(y, inverse[-1]), {})
        for reduction, data in zip(
            chain.reductions[-2::-1], inverse[-2::-1], strict=True
        ):
            result = reduction.invert(result, data)
        if constraint.id not in result.dual_vars:
            raise ValueError(f"CVXPY does not recover the {name}.")
        twin = constraint.copy()
        twin.save_dual_value(result.dual_vars[constraint.id])
        value: Any = twin.dual_variables[position].value
        # CVXPY's value may have more axes of length 1 than its variable.
        return np.reshape(value, variable.shape)

    return Reader(True, _probe(dual, m, name))


def _probe(
    function: Callable[[np.ndarray], np.ndarray], size: int, name: str
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Index and weights with `function(v) = weights * v[index]`, checked at a random v.

    There is one pair for the real part, and a second if the result is complex.
    """
    trial = np.random.default_rng(0).standard_normal(size)
    results = np.stack(
        [function(v) for v in (np.ones(size), np.arange(size) + 0.0, trial)]
    )
    pairs = []
    for weights, numbered, wanted in (
        (np.real(results), np.imag(results)) if np.iscomplexobj(results) else (results,)
    ):
        index = np.rint(numbered / np.where(weights == 0, 1, weights))
        index = np.clip(index, 0, max(size - 1, 0)).astype(np.int32)
        if not np.allclose(
            weights * np.append(trial, 0)[index], wanted, rtol=1e-12, atol=0
        ):
            raise ValueError(
                f"The layer does not support the {name}: CVXPY's reductions mix its "
                "entries."
            )
        pairs.append((index, np.asarray(weights)))
    return pairs
