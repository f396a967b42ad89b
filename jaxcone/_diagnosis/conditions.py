"""`diagnose`: the sufficient conditions for a nonsingular Newton matrix.

In the basis that the elements V share, an eigenvalue v ties the steps by
(1 - v) ds + v dy = 0. So v = 0 makes a constraint active, and 0 < v < 1 adds the
curvature (1 - v) / v. The greatest element leaves the most freedom and the least
curvature, and the least element has the most active rows: conditions that hold for those
two hold for every element.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._arrays import is_traced
from .._backend.tracing import jit
from .._complementarity.problem import AbstractComplementarity
from .._conic.problem import ConicProgram
from .._eigen.problem import Eigenproblem
from .._newton.solution import Answer, Solution, Start
from .._nonlinear.problem import NonlinearProgram
from .._nonlinear.trees import flattened
from .._nonlinear.views import as_program
from .._problem.base import AbstractProblem
from .._problem.functions import with_current_operators
from .models import Model, complementarity_model, eigen_model, program_model
from .report import Diagnosis
from .subspaces import Subspaces, subspaces


@jax.default_matmul_precision("highest")
def diagnose(
    problem: AbstractProblem, solution: Solution, *, tol: float | None = None
) -> Diagnosis:
    """Check whether a solution is regular, and so whether to trust its derivatives.

    It works with dense matrices on one solution, outside `jit`.

    Args:
        problem: A problem of any kind.
        solution: What `solve` returned for it.
        tol: The relative size up to which an eigenvalue of `s - y` counts as zero: by
            default three times the square root of the residual or of the rounding unit.
            A matrix counts as singular if its condition number exceeds `30 / tol`.

    Example:
        >>> A = jnp.diag(jnp.array([1.0, 2.0, 5.0]))
        >>> problem = jc.Eigenproblem(A, jc.Lorentz(3))
        >>> report = jc.diagnose(problem, jc.solve(problem))
        >>> report.differentiable, (report.alpha, report.beta, report.gamma)
        (True, (3, 0, 0))
    """
    _check(problem, solution, tol)
    problem = with_current_operators(problem)
    try:
        problem, start, _ = flattened(problem, Start(solution.x, solution.y))
        prepared, start, dtype = problem._prepare(start)
    except ValueError as error:
        raise ValueError(str(error).replace("`start.", "`solution.")) from None
    assert start is not None and start.y is not None
    s, value = solution.s.astype(dtype), solution.value.astype(dtype)
    answer = Answer(start.x, start.y, s, value)
    eps = float(jnp.finfo(dtype).eps)
    residual = float(_residual(prepared, answer))
    claimed = max(float(solution.residual), eps)
    solved = bool(solution.success) and residual <= max(10 * claimed, eps**0.5)
    if tol is None:
        tol = 3 * math.sqrt(min(claimed, 1e-5) if solved else eps)
    cutoff = max(tol / 30, 100 * eps)

    if isinstance(prepared, Eigenproblem):
        model = eigen_model(prepared, answer, tol)
    elif isinstance(prepared, AbstractComplementarity):
        model = complementarity_model(prepared, answer)
    else:
        assert isinstance(prepared, ConicProgram | NonlinearProgram)
        domain = getattr(problem, "domain", None) is not None
        model = program_model(as_program(prepared), prepared.cone, domain, answer, tol)
    if not all(np.isfinite(part).all() for part in model[1:] if part is not None):
        n = model.cone.dim
        return Diagnosis(solved, 0, n, 0, n, np.inf, {}, False, tol)

    spaces = subspaces(
        model.cone, jnp.asarray((model.s - model.y) / tol, dtype), cutoff
    )
    examine = _examine_square if model.G is None else _examine_program
    condition, conditions, sufficient = examine(model, spaces, cutoff)
    kinks = int(np.sum(spaces.least != spaces.greatest))
    alpha, gamma = int(np.sum(spaces.least == 1)), int(np.sum(spaces.greatest == 0))
    return Diagnosis(
        solved=solved,
        alpha=alpha,
        beta=model.cone.dim - alpha - gamma,
        gamma=gamma,
        kinks=kinks,
        condition=condition,
        conditions=conditions,
        nonsingular=condition < 1 / cutoff and (sufficient or not kinks),
        tol=tol,
    )


def _check(problem: object, solution: object, tol: object) -> None:
    if not isinstance(problem, AbstractProblem):
        raise TypeError(f"`problem` must be a problem, got {type(problem).__name__}.")
    if not isinstance(solution, Solution):
        raise TypeError(
            f"`solution` must be the result of solve, got {type(solution).__name__}."
        )
    if is_traced((problem, solution)):
        raise TypeError(
            "`diagnose` reads values, so call it outside jit, vmap and grad."
        )
    if solution.steps.ndim:
        raise ValueError(
            f"`solution` is a batch of shape {solution.steps.shape}. Pick one with "
            "solution[i]."
        )
    if tol is not None and not (isinstance(tol, float) and 0 < tol < 1):
        raise ValueError(f"`tol` must be a number between 0 and 1, got {tol!r}.")


@jit
def _residual(problem: AbstractProblem, answer: Answer) -> jax.Array:
    return problem._residual(answer)


_Findings = tuple[float, dict[str, bool], bool]


def _examine_program(model: Model, spaces: Subspaces, cutoff: float) -> _Findings:
    """Theorems 5.3 to 5.5 of Kong, Tuncel and Xiu, for the constraint G dx in a cone."""
    assert model.G is not None
    G, size = spaces.basis.T @ model.G, np.abs(model.H).max()
    # Changing the unit of y brings H to size 1, unless H is only rounding errors.
    unit = size if size > cutoff**1.5 else 1
    H = model.H / unit
    least, greatest = (v * unit / (v * unit + (1 - v)) for v in spaces[1:])
    free = _null_space(G[greatest == 0], cutoff)
    bent = G @ free
    plain = free.T @ H @ free
    curved = plain + bent.T @ (_curvature(greatest)[:, None] * bent)
    conditions = {
        "second_order": _definite(curved, cutoff),
        "nondegenerate": _independent(G[least == 0], cutoff),
        "definite_hessian": _definite(plain, cutoff),
        "independent_rows": _independent(G[least < 1], cutoff),
    }

    def newton(v: np.ndarray) -> np.ndarray:
        return np.block([[H, -G.T], [(1 - v)[:, None] * G, np.diag(v)]])

    sufficient = conditions["second_order"] and conditions["nondegenerate"]
    return _condition(newton, least, greatest), conditions, sufficient


def _examine_square(model: Model, spaces: Subspaces, cutoff: float) -> _Findings:
    """Theorems 4.4 and 4.6 of Chen and Pan, on the matrix with its border.

    As printed they invert a block of A - lambda I that has x in its kernel. With the
    eigenvalue as one more inactive unknown, that block is regular at a simple eigenvalue.
    """
    basis, least, greatest = spaces
    H = basis.T @ model.H @ basis
    if model.border is not None:
        H = np.block([[H, -(model.border @ basis)[:, None]], [model.s @ basis, 0]])
        least, greatest = np.append(least, 1), np.append(greatest, 1)
    alpha, beta = least == 1, (least < 1) & (greatest > 0)
    inner = H[np.ix_(alpha, alpha)]
    regular, definite = _independent(inner, cutoff), False
    if regular:
        coupling = np.linalg.solve(inner, H[np.ix_(alpha, beta)])
        schur = H[np.ix_(beta, beta)] - H[np.ix_(beta, alpha)] @ coupling
        definite = _definite(schur + np.diag(_curvature(greatest[beta])), cutoff)
    conditions = {"regular_block": regular, "definite_complement": definite}
    condition = _condition(lambda v: H * v + np.diag(1 - v), least, greatest)
    return condition, conditions, definite


def _curvature(v: np.ndarray) -> np.ndarray:
    return np.divide(1 - v, v, out=np.zeros_like(v), where=v > 0)


def _condition(newton: Callable, least: np.ndarray, greatest: np.ndarray) -> float:
    """Entries are of order 1, so a matrix that is small throughout is singular too."""
    extremes = [least] if np.array_equal(least, greatest) else [least, greatest]
    spectra = [scipy.linalg.svdvals(newton(v)) for v in extremes]
    return max(max(float(s[0]), 1) / float(s[-1]) if s[-1] else np.inf for s in spectra)


def _null_space(rows: np.ndarray, cutoff: float) -> np.ndarray:
    _, values, right = np.linalg.svd(rows)
    return right[np.sum(values > cutoff) :].T


def _independent(rows: np.ndarray, cutoff: float) -> bool:
    return bool(np.sum(np.linalg.svd(rows, compute_uv=False) > cutoff) == len(rows))


def _definite(matrix: np.ndarray, cutoff: float) -> bool:
    return bool(np.all(np.linalg.eigvalsh(matrix + matrix.T) > 2 * cutoff))
