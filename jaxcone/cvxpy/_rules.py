"""Which CVXPY problems can become a layer."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm


class ArgumentError(TypeError, ValueError):
    """Arguments of the wrong kind or number, for which cvxpylayers has a ValueError."""


class ConvexityError(cp.DCPError, ValueError):
    """A problem outside CVXPY's rules, for which cvxpylayers has a ValueError."""


def names_of(leaves: Sequence[cp.Parameter | cp.Variable]) -> str:
    """The names, for a message."""
    return ", ".join(leaf.name() for leaf in leaves)


def check_problem(problem: Any, parameters: Any, variables: Any, gp: bool) -> None:
    """Raise unless the conic data are an affine function of exactly these parameters."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(
            f"`problem` must be a cvxpy.Problem, got {type(problem).__name__}."
        )
    for name, leaves, kind in (
        ("parameters", parameters, cp.Parameter),
        ("variables", variables, cp.Variable),
    ):
        if not isinstance(leaves, list | tuple) or not all(
            isinstance(leaf, kind) for leaf in leaves
        ):
            raise ArgumentError(
                f"`{name}` must be a list of cvxpy.{kind.__name__}, got {leaves!r}."
            )
    _check_exponents(problem)
    if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
        raise ValueError(
            "`parameters` must list each parameter of the problem once: it has "
            f"({names_of(problem.parameters())}), got ({names_of(parameters)})."
        )
    if not any(variable.size for variable in problem.variables()):
        raise ValueError("`problem` must have a variable, got none.")
    if not (problem.is_dgp() if gp else problem.is_dcp()):
        hint = " It is a geometric program: pass `gp=True`." if problem.is_dgp() else ""
        raise ConvexityError(
            f"`problem` must follow the {'DGP' if gp else 'DCP'} rules, and the DPP rules "
            f"that rest on them.{hint}"
        )
    if not (problem.is_dpp("dgp") if gp else problem.is_dpp(quad_form_dpp="qp")):  # pyright: ignore[reportCallIssue]
        raise ValueError(
            "`problem` must follow the DPP rules, so that its data are affine in its "
            "parameters. Give a product or a function of parameters its own Parameter."
        )
    _check_quadratic_forms(problem.objective.expr, nested=False)
    for parameter in parameters:
        for name in "symmetric", "hermitian", "PSD", "NSD", "diag":
            if parameter.ndim > 2 and parameter.attributes[name]:
                raise ValueError(
                    f"CVXPY supports `{name}` only on a parameter with two axes, but "
                    f"{parameter.name()} has shape {parameter.shape}."
                )


def _check_exponents(problem: cp.Problem) -> None:
    """CVXPY reads a cone's exponent once, and does not count it as a parameter."""
    for constraint in problem.constraints:
        if isinstance(constraint, cp.PowCone3D | cp.PowConeND) and (
            found := constraint.alpha.parameters()
        ):
            raise ValueError(
                f"The exponent of a power cone must be constant, got {names_of(found)}."
            )


def _check_quadratic_forms(expression: Any, nested: bool) -> None:
    """CVXPY's DPP test passes a nested form, but then factorises its current value."""
    if nested and isinstance(expression, QuadForm) and expression.args[1].parameters():
        raise ValueError(
            f"{expression} has a parameter for its matrix, so it must be a term of the "
            "objective and not inside another function. Use `sum_squares(L @ x)` with a "
            "parameter L instead."
        )
    for argument in expression.args:
        _check_quadratic_forms(argument, nested or not isinstance(expression, AffAtom))
