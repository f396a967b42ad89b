"""A DPP problem as maps: from parameters to a conic program, and from its solution back."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .._arrays import Flag
from .._conic import ConicProgram
from .._linalg.sparse import Pattern
from .._newton.solution import Solution, Start
from ._affine import ConicData, Inputs, conic_data, multiply
from ._attributes import signature
from ._compile import compile_problem
from ._hermitian import averaging
from ._leaves import Input, reader_of, reduction_of
from ._presolve import Presolve
from ._solver import cone_of


class Canonical:
    """The conic form of a problem. It compares and hashes by what it computes.

    Attributes:
        n: The variables in CVXPY's conic form, and `m` its rows.
        cone: The cone of the smaller program that is solved.
        recent: The last solution, by the shapes of its values, for a warm start.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        gp: bool,
        verbose: bool,
        canon_backend: str | None,
    ):
        form, chain, inverse = compile_problem(problem, gp, verbose, canon_backend)
        dims = form.cone_dims
        self.parameters, self.variables = tuple(parameters), tuple(variables)
        self.n, self.m = form.x.size, form.constr_size
        self.recent: dict[tuple, Solution] = {}
        self._geometric, self._maximize = gp, isinstance(problem.objective, cp.Maximize)

        # A geometric program takes an exponent as it is, and a coefficient's logarithm.
        reductions = {
            Input(number, logarithm): reduction_of(parameter, logarithm, chain, form)
            for number, parameter in enumerate(parameters)
            for logarithm in ((False, True) if gp else (False,))
        }
        self._inputs = [*reductions]
        data = conic_data(form, self.m, [*reductions.values()])
        starts = sorted(form.var_id_to_col.values())
        owners = np.searchsorted(starts, np.arange(self.n), side="right")
        self._presolve = Presolve(data, dims.zero, owners)
        with jax.enable_x64(True):
            self.cone = cone_of(dims, self.m - self._presolve.rows.size)

        self._averaging = None
        if dims.psd and any(c.is_complex() for c in problem.constraints):
            self._averaging = averaging(dims, _by_rows(data))
        self._readers = [
            reader_of(variable, problem, chain, inverse, form, self.m)
            for variable in variables
        ]
        leaves = [[*map(signature, leaves)] for leaves in (parameters, variables)]
        cone = dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, np.array(dims.p3d)
        maps = data, owners, self._averaging, self._readers
        self._digest = _digest((leaves, cone, maps, gp, self._maximize))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Canonical) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def inputs(self, values: tuple[Array, ...], dtype: np.dtype) -> Inputs:
        """What the conic data are an affine function of."""
        return Inputs([read(values) for read in self._inputs], dtype)

    def program(self, inputs: Inputs, valid: Flag) -> ConicProgram:
        """The program to solve."""
        return self._presolve.program(inputs, self.cone, self._maximize, valid)

    def start(self, x: Array | None, y: Array | None) -> Start | None:
        """A start for that program, from a point of CVXPY's conic form."""
        if x is None:
            return None
        kept = self._presolve
        return Start(x[kept.columns], None if y is None else y[kept.rows])

    def restore(self, inputs: Inputs, solution: Solution) -> Solution:
        """The solution of CVXPY's conic form, with the problem's own objective."""
        solution = self._presolve.restore(inputs, solution, self._maximize)
        if not self._geometric:
            return solution
        return dataclasses.replace(solution, value=jnp.exp(solution.value))

    def read(self, solution: Solution) -> list[Array]:
        """The values of the variables."""
        x, y = solution.x, solution.y
        if self._averaging is not None:
            y = multiply(self._averaging, y)
        return [read(y if read.dual else x) for read in self._readers]


def _by_rows(data: ConicData) -> Any:
    """All the coefficients in [A | b], with one row per constraint row."""
    pattern, entries = data.A.pattern, data.A.entries.matrix.tocoo()
    keys = (
        pattern.columns[entries.row].astype(np.int64) * entries.shape[1] + entries.col
    )
    stored, slots = np.unique(keys, return_inverse=True)
    ends, shape = (pattern.rows[entries.row], slots), (pattern.shape[0], stored.size)
    A = scipy.sparse.csr_array((entries.data, ends), shape)
    return scipy.sparse.hstack([A, data.b.matrix])


def _digest(part: Any) -> bytes:
    """A hash of the content of nested arrays, sparse matrices and plain values."""
    if isinstance(part, Pattern):
        part = part.shape, part.rows, part.columns
    elif scipy.sparse.issparse(part):
        part = part.shape, *part.tocoo().coords, part.tocoo().data
    elif dataclasses.is_dataclass(part):
        part = [*vars(part).values()]
    if isinstance(part, list | tuple):
        content = b"".join(map(_digest, part))
    elif isinstance(part, np.ndarray):
        content = _digest(part.shape) + part.astype(float).tobytes()
    else:
        content = str(part).encode()
    return hashlib.sha256(content).digest()
