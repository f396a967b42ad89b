"""What `search` asks of a method for eigenproblems."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Int, PRNGKeyArray

from .._newton.driver import Limits
from .._problem.base import AbstractMethod
from .merge import Pairs
from .problem import Eigenproblem


class AbstractSampler(eqx.Module):
    """A method prepared for one problem, ready to run from random starts."""

    @abc.abstractmethod
    def __call__(self, keys: PRNGKeyArray, count: Int[Array, ""]) -> Pairs:
        """One row per key, with a hit if it converged. Only the first `count` are run."""

    @property
    @abc.abstractmethod
    def work(self) -> float:
        """Roughly, the floating-point operations in one step of one start."""

    def decided(self) -> "AbstractSampler":
        """Outside `jit`: the sampler without the routes that its data rule out."""
        return self


class AbstractEigenMethod(AbstractMethod):
    """A method that can also run from random starts."""

    _solves: ClassVar = (Eigenproblem,)

    @abc.abstractmethod
    def _sampler(self, problem: Eigenproblem, limits: Limits) -> AbstractSampler:
        """Whatever all starts share."""
