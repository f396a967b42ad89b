"""CVXPY's compilation of a problem, in memory that follows the problem's entries.

For a quadratic objective CVXPY makes a dense array with a row for each of its variables
and a column for each entry of any parameter: 19 GB to denoise a signal of length 50,000.
So the linear terms go CVXPY's sparse way, and the quadratic ones see only the parameters
that they hold.
"""

import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.atoms.quad_form import QuadForm, SymbolicQuadForm
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing
from cvxpy.reductions.inverse_data import InverseData
from cvxpy.reductions.solvers.solving_chain import resolve_and_build_chain

from ._solver import Solver


def compile_problem(
    problem: cp.Problem, gp: bool, verbose: bool, canon_backend: str | None
) -> tuple[Any, Any, list]:
    """The parametrised program, the chain of reductions, and their data for inverting."""
    if canon_backend == "DIFFENGINE":
        raise ValueError(
            "`canon_backend` cannot be 'DIFFENGINE', which does not give the affine map "
            "from the parameters to the conic data. Leave it out."
        )
    chain: Any = resolve_and_build_chain(
        problem, Solver(), gp=gp, enforce_dpp=True, canon_backend=canon_backend
    )
    chain.reductions = [
        _SparseStuffing(step.quad_obj, step.canon_backend)
        if isinstance(step, ConeMatrixStuffing)
        else step
        for step in chain.reductions
    ]
    data, inverse = chain.apply(problem, verbose)
    return data[settings.PARAM_PROB], chain, inverse


class _SparseStuffing(ConeMatrixStuffing):
    def stuffed_objective(self, problem: cp.Problem, extractor: Any) -> tuple:
        """The tensors of P and of q, and the variable."""
        objective = problem.objective.expr
        x, q = cp.Variable(extractor.x_length), extractor.affine(_linear(objective))
        if not _has_form(objective):
            return None, q, x
        quadratic, narrow = _quadratic(objective), copy.copy(extractor)
        own = InverseData(cp.Problem(cp.Minimize(quadratic)))
        narrow.param_to_size, narrow.param_id_map = own.param_to_size, own.param_id_map
        P: Any = scipy.sparse.coo_array(narrow.quad_form(quadratic)[0])
        columns = np.zeros(P.shape[1], int)
        for key, first in own.param_id_map.items():
            entries = np.arange(own.param_to_size[key])
            columns[first + entries] = extractor.param_id_map[key] + entries
        entries = 2 * P.data, (P.row, columns[P.col])
        return scipy.sparse.csc_array(entries, (P.shape[0], q.shape[1])), q, x


def _is_form(expression: Any) -> bool:
    return isinstance(expression, QuadForm | SymbolicQuadForm)


def _has_form(expression: Any) -> bool:
    return _is_form(expression) or any(map(_has_form, expression.args))


def _linear(expression: Any) -> Any:
    """The objective with zeros for its quadratic forms."""
    if _is_form(expression):
        return cp.Constant(np.zeros(expression.shape))
    if not _has_form(expression):
        return expression
    return expression.copy([*map(_linear, expression.args)])


def _quadratic(expression: Any) -> Any:
    """The objective with zeros for its other terms that hold a variable."""
    if _is_form(expression) or not expression.variables():
        return expression
    if not _has_form(expression):
        return cp.Constant(np.zeros(expression.shape))
    return expression.copy([*map(_quadratic, expression.args)])
