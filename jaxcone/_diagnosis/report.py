"""What `diagnose` finds, and how it reads."""

import dataclasses


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `diagnose`. V stands for the projection's Jacobian at `s - y`.

    Attributes:
        solved: Whether the solution meets the conditions of the problem.
        alpha: The dimension of the subspace on which every V is 1: inactive constraints.
        beta: That of the rest: the curved part of the boundary, and the kinks.
        gamma: That of the subspace on which every V is 0: active constraints.
        kinks: The part of `beta` on which the elements V differ.
        condition: The condition number of the equilibrated Newton matrix; at a kink, the
            greater of those with the largest V and the smallest.
        conditions: Whether each sufficient condition for nonsingularity holds, by name.
        nonsingular: Whether the Newton matrix is known to be nonsingular for every V.
            Then the solution is locally unique and Newton's method converges fast.
        tol: The relative size up to which an eigenvalue of `s - y` counted as zero.

    Example:
        >>> problem = jc.Complementarity(lambda x, _: x, jc.Orthant(1))
        >>> report = jc.diagnose(problem, jc.solve(problem))
        >>> report.nonsingular, report.strictly_complementary, report.differentiable
        (True, False, False)
    """

    solved: bool
    alpha: int
    beta: int
    gamma: int
    kinks: int
    condition: float
    conditions: dict[str, bool]
    nonsingular: bool
    tol: float

    @property
    def strictly_complementary(self) -> bool:
        """Whether the projection is differentiable at `s - y`."""
        return self.kinks == 0

    @property
    def differentiable(self) -> bool:
        """Whether the solution is known to have the derivative that JAX returns."""
        return self.solved and self.strictly_complementary and self.nonsingular

    @property
    def message(self) -> str:
        """What the findings mean for a gradient."""
        if not self.solved:
            return "This is not a solution of the problem, so trust no derivative."
        if self.differentiable:
            return "The solution is locally unique and smooth: trust its derivatives."
        if self.nonsingular:
            return (
                "The solution is locally unique but lies at a kink. JAX returns one "
                "element of its generalized Jacobian, which may differ from finite "
                "differences; jaxcone.clarke.attach chooses another."
            )
        if self.conditions.get("second_order"):
            return (
                "x is locally unique, but the active constraints are dependent, so y may "
                "not be. Derivatives of y, and those in the constraints, may not exist."
            )
        if self.strictly_complementary:
            return (
                "The Newton matrix is singular: the solution may not be isolated, and "
                "its derivatives may not exist."
            )
        return (
            "The solution lies at a kink where the sufficient conditions fail: it may "
            "not be isolated, and its derivatives may not exist."
        )

    def __repr__(self) -> str:
        lines = {
            "differentiable": self.differentiable,
            "strictly_complementary": self.strictly_complementary,
            "alpha, beta, gamma": f"{self.alpha}, {self.beta}, {self.gamma}",
            "kinks": self.kinks,
            "condition": f"{self.condition:.2g}",
            "nonsingular": self.nonsingular,
            **{f"  {name}": holds for name, holds in self.conditions.items()},
        }
        shown = [f"  {label:<24}{value}" for label, value in lines.items()]
        return "\n".join(["Diagnosis", *shown, f"  {self.message}"])
