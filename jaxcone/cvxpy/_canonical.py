"""A DPP problem as sparse maps: parameters to conic data, and solution to variables.

CVXPY gives the map from its own reduced parameters to the data. What its reductions do
to parameters, variables and duals is read off by sending numbered entries through them,
so no layout of a symmetric, sparse or complex leaf is assumed here.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.reductions.solution import Solution as CvxpySolution
from jax.experimental.sparse import BCOO
from jaxtyping import Array

from .._arrays import Vector
from .._conic import ConicProgram
from .._newton.solution import Solution
from .._problem.matrices import as_linear, times
from ._hermitian import averaging
from ._solver import Solver, cone_of, split_duals, suits_dense

Sparse = scipy.sparse.csr_array


class Canonical:
    """The conic form of a problem. It holds only constants, and hashes by identity."""

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
    ):
        # A copy, so that the caller's problem keeps what it has compiled.
        copy = cp.Problem(problem.objective, problem.constraints)
        data, chain, inverse = copy.get_problem_data(Solver(), enforce_dpp=True)  # pyright: ignore[reportArgumentType]
        form: Any = data[settings.PARAM_PROB]  # pyright: ignore
        self.parameters, self.variables = tuple(parameters), tuple(variables)
        self.cone = cone_of(form.cone_dims)
        self.maximize = isinstance(problem.objective, cp.Maximize)
        self.n, self.m = n, m = form.x.size, self.cone.dim

        inputs = [_reduction_of(parameter, chain, form) for parameter in parameters]

        def block(tensor: Any, first: int, shape: tuple, sign: int) -> _Affine:
            return _Affine(sign * tensor.tocoo(), first, shape, inputs)

        # The tensors list [q; offset], P and [-A | b] by columns, for a minimisation.
        sign = -1 if self.maximize else 1
        self._data = {
            "q": block(form.q, 0, (n,), sign),
            "offset": block(form.q, n, (), sign),
            "A": block(form.A, 0, (m, n), -1),
            "b": block(form.A, m * n, (m,), 1),
        }
        if form.P is not None:
            self._data["P"] = block(form.P, 0, (n, n), sign)
        self._averaging = None
        if (orders := form.cone_dims.psd) and any(
            c.is_complex() for c in problem.constraints
        ):
            self._averaging = averaging(orders, _by_rows(form.A.tocoo(), m))
        self._readers = [
            _reader_of(variable, problem, chain, inverse, form, m)
            for variable in variables
        ]

    def program(self, values: Sequence[Array], dtype: np.dtype) -> ConicProgram:
        """The conic program for these values of the parameters."""
        flat = [
            jnp.concatenate([v.real.ravel(), v.imag.ravel()])
            if jnp.iscomplexobj(v)
            else v.ravel()
            for v in values
        ]
        data: dict = {name: block(flat, dtype) for name, block in self._data.items()}
        return ConicProgram(**data, cone=self.cone, maximize=self.maximize)

    def read(self, solution: Solution) -> list[Array]:
        """The values of the variables."""
        x, y = solution.x, solution.y
        if self._averaging is not None:
            y = _apply(self._averaging, y)
        return [read(y if read.dual else x) for read in self._readers]


class _Affine:
    """One array of the conic data, as a constant plus a sparse term per parameter.

    A parameter that it does not depend on has no term. So under `vmap` and `grad` the
    array is batched, or differentiated, only if it has to be.
    """

    def __init__(
        self,
        tensor: Any,
        first: int,
        shape: tuple[int, ...],
        inputs: Sequence[Sparse],
    ):
        size, width = math.prod(shape), tensor.shape[1]
        keep = (tensor.row >= first) & (tensor.row < first + size) & (tensor.data != 0)
        places = tensor.row[keep].astype(np.int64) - first
        self.shape, self.pattern = shape, None
        if len(shape) == 2:
            columns, rows = np.divmod(places, max(shape[0], 1))
            stored, slots = np.unique(rows * shape[1] + columns, return_inverse=True)
            if suits_dense(shape, stored.size):
                places = stored[slots]
            else:
                self.pattern = np.column_stack(np.divmod(stored, shape[1]))
                places, size = slots, stored.size
        matrix = Sparse((tensor.data[keep], (places, tensor.col[keep])), (size, width))
        self.constant = matrix[:, [-1]].toarray().ravel()
        terms = enumerate(Sparse(matrix @ reduction) for reduction in inputs)
        self.terms = {number: term for number, term in terms if term.nnz}

    def __call__(self, values: Sequence[Vector], dtype: np.dtype) -> Array | BCOO:
        entries = jnp.asarray(self.constant.astype(dtype))
        for number, term in self.terms.items():
            entries += _apply(term, values[number])
        if self.pattern is None:
            return entries.reshape(self.shape)
        return BCOO((entries, jnp.asarray(self.pattern, jnp.int32)), shape=self.shape)


@dataclasses.dataclass(frozen=True)
class _Reader:
    """A variable whose real and imaginary parts are multiples of entries of x or y."""

    dual: bool
    parts: list[tuple[np.ndarray, np.ndarray]]

    def __call__(self, vector: Vector) -> Array:
        real, *imaginary = (
            vector[index] * weights.astype(vector.dtype)
            for index, weights in self.parts
        )
        return real + 1j * imaginary[0] if imaginary else real


def _apply(matrix: Sparse, vector: Vector) -> Vector:
    return times(as_linear("matrix", matrix.astype(vector.dtype)), vector)


def _by_rows(tensor: Any, m: int) -> Sparse:
    """The coefficients in the tensor of [-A | b], with one row per constraint row."""
    columns, rows = np.divmod(tensor.row.astype(np.int64), m)
    _, slots = np.unique(columns * tensor.shape[1] + tensor.col, return_inverse=True)
    return Sparse((tensor.data, (rows, slots)), (m, slots.size + 1))


def _reduction_of(parameter: cp.Parameter, chain: Any, form: Any) -> Sparse:
    """The matrix from a parameter's entries, real parts first, to CVXPY's vector."""
    size = parameter.size

    def reduce(entries: np.ndarray) -> np.ndarray:
        value = entries[:size] + 1j * entries[size:] if entries.size > size else entries
        values = {parameter.id: value.reshape(parameter.shape)}
        for reduction in chain.reductions:
            values = reduction.param_forward(values)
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
    return Sparse((weights[rows], (rows, index[rows])), (index.size, width))


def _reader_of(
    variable: cp.Variable,
    problem: cp.Problem,
    chain: Any,
    inverse: list,
    form: Any,
    m: int,
) -> _Reader:
    """How to read a variable of the problem, or a dual variable of a constraint."""

    def primal(x: np.ndarray) -> np.ndarray:
        values = form.split_solution(x)
        for reduction in reversed(chain.reductions):
            values = reduction.var_forward(values)
        # A variable that only met expressions of size 0 is dropped; CVXPY sets it to 0.
        value = values.get(variable.id, np.zeros(variable.shape))
        return value.toarray() if scipy.sparse.issparse(value) else value

    if any(variable.id == other.id for other in problem.variables()):
        return _Reader(
            False, _probe(primal, form.x.size, f"variable {variable.name()}")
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
        return np.reshape(value, variable.shape) if variable.size == 1 else value

    return _Reader(True, _probe(dual, m, name))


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
