"""What `search` asks of a method for eigenproblems."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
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


def pool_width(work: float, starts: int) -> int:
    """The number of lanes, given the floating-point operations in one step of one.

    A CPU needs just enough to hide the cost of calling kernels; an accelerator needs
    thousands. Lanes idle once the queue is empty, so each should get several starts.
    """
    if jax.default_backend() == "cpu":
        return max(1, min(int(1e5 / work), 64, starts // 8))
    return max(1, min(int(1e10 / work), 16384, starts // 2))
