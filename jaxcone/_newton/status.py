"""How a solve ended, and what kind of step it took on the way."""

import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._arrays import is_traced


class Status(enum.IntEnum):
    """How a solve ended. Compare with `sol.status`, also inside `jit`.

    Example:
        >>> jc.Status.solved.message
        'The conditions hold to the tolerance on the data as given.'
    """

    __module__ = "jaxcone"  # The name that a pickle stores.

    solved = 0
    inaccurate = 1
    infeasible = 2
    unbounded = 3
    nonconvex = 4
    max_steps = 5
    stationary = 6
    stalled = 7
    linear_solve_failed = 8
    nonfinite = 9
    branch_ended = 10

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name


_MESSAGES = {
    Status.solved: "The conditions hold to the tolerance on the data as given.",
    Status.inaccurate: "The conditions hold roughly, but miss the tolerance. Read "
    "`residual`; loosen `tol`, rescale the data or use float64.",
    Status.infeasible: "No point meets the constraints. For a program, `y` is a "
    "certificate, whose largest entries mark the constraints in conflict. Otherwise "
    "look for a lower bound above its upper bound.",
    Status.unbounded: "The objective improves along the ray `x`, so the dual is "
    "infeasible: the program is unbounded unless it has no feasible point at all. Look "
    "for a missing constraint or a wrong sign.",
    Status.nonconvex: "The quadratic objective is not convex (concave, if maximised). "
    "Check `P`, or use NonlinearProgram for a local solution.",
    Status.max_steps: "The step limit came first. Raise `max_steps` or try another "
    "`start`.",
    Status.stationary: "The merit function is stationary at a point that is no "
    "solution. Try another `start` or the default method; there may be no solution.",
    Status.stalled: "The steps stopped making progress. Rescale the data or try another "
    "`start`; there may be no solution.",
    Status.linear_solve_failed: "A Newton system could not be solved. Rescale the data, "
    "use float64 or try the default method.",
    Status.nonfinite: "A NaN or an infinity appeared. Check the data, and that the "
    "functions are defined at `start`.",
    Status.branch_ended: "The branch of eigenpairs ends before this parameter: no "
    "eigenpair was found near its last point, which is returned. Use `search` or "
    "`spectrum` to find the branches that go on.",
}


class StatusArray(eqx.Module):
    """A `Status`, or a batch of them, held in an array so that it can be traced."""

    __module__ = "jaxcone"  # The name that a pickle stores.

    code: Int[Array, "*batch"]

    def __eq__(self, other: object) -> Bool[Array, "*batch"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        if isinstance(other, StatusArray):
            return jnp.equal(self.code, other.code)
        if isinstance(other, int):
            return jnp.equal(self.code, int(other))
        raise TypeError(f"Compare a status with a jaxcone.Status, not with {other!r}.")

    def __ne__(self, other: object) -> Bool[Array, "*batch"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~(self == other)

    def __hash__(self) -> int:
        return hash(int(self))

    def __getitem__(self, index: Any) -> "StatusArray":
        return StatusArray(self.code[index])

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Any:
        return map(StatusArray, self.code)

    def __bool__(self) -> bool:
        raise TypeError("A status has no truth value: use `sol.success`.")

    def __int__(self) -> int:
        if is_traced(self):
            raise TypeError(
                "A status has no name or number inside `jit` or `vmap`. Compare it, as "
                "in `sol.status == jaxcone.Status.solved`, or return it."
            )
        if np.ndim(self.code):
            raise TypeError(
                f"This is a batch of statuses, of shape {self.code.shape}. Take one, as "
                "in `sol[0].status.name`, or all with `[s.name for s in sol.status]`."
            )
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.code, dtype)

    @property
    def name(self) -> str:
        """The name of one status, outside `jit`."""
        return Status(int(self)).name

    @property
    def message(self) -> str:
        """What one status means and what to try, outside `jit`."""
        return Status(int(self)).message

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.code):
            return f"Status({self.code})"
        names = {"int": lambda code: Status(code).name}
        return np.array2string(np.asarray(self), separator=", ", formatter=names)  # pyright: ignore[reportArgumentType]


class StepKind(enum.IntEnum):
    """The kinds of step that `sol.history.kind` records.

    Example:
        >>> jc.StepKind(1).name
        'newton'
    """

    __module__ = "jaxcone"  # The name that a pickle stores.

    start = 0
    """The starting point, or padding after the last step."""
    newton = 1
    """A full semismooth Newton step."""
    damped = 2
    """A Newton step shortened by a line search."""
    regularised = 3
    """A step with a shifted Jacobian, or a least-squares step."""
    gradient = 4
    """A step down the gradient of a merit function."""
    escape = 5
    """A step away from a stationary point that is no solution."""
    path = 6
    """A step along a central or smoothing path."""
    multiplier = 7
    """An update of the multiplier in an augmented Lagrangian."""
    restart = 8
    """A fresh start."""
