"""What `solve` and `search` ask of a method for eigenproblems."""

import abc
from typing import ClassVar

from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from ..._newton.driver import Limits
from ..base import AbstractMethod
from .merge import Pairs
from .problem import Eigenproblem


class AbstractEigenMethod(AbstractMethod):
    """A method that can also run from random starts."""

    _solves: ClassVar = (Eigenproblem,)

    @abc.abstractmethod
    def _sample(
        self,
        problem: Eigenproblem,
        key: PRNGKeyArray,
        indices: Int[Array, " rows"],
        count: ArrayLike,
        limits: Limits,
    ) -> Pairs:
        """One row per start: a hit if it converged. Only the first `count` are run.

        A start depends on the key and its index alone.
        """
