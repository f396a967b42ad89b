"""What `solve` promises for every kind of problem."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone._newton.driver import code
from jaxcone._newton.solution import Answer
from jaxcone._problem.base import AbstractMethod, Outcome


def program(dtype=float, upper=2):
    """min t^2 with 1 <= t <= upper."""
    q, A, b, P = (
        np.array(part, dtype) for part in ([0], [[-1], [1]], [-1, upper], [[2]])
    )
    return jc.ConicProgram(q, A, b, jc.Orthant(2), P)


class Boastful(AbstractMethod):
    """Claims to have solved the program, with x wrong by `error`."""

    error: jax.Array
    _solves = (jc.ConicProgram,)

    def _run(self, problem, start, limits):
        x = 1 + self.error[None]
        answer = Answer(x, jnp.array([2.0, 0]), jnp.array([0.0, 1]), x[0] ** 2)
        return Outcome(answer, code(jc.Status.solved), code(0), None)


@pytest.mark.parametrize(
    ("error", "status"), [(0.0, "solved"), (1e-7, "inaccurate"), (0.1, "stalled")]
)
def test_a_claim_of_success_is_verified(error, status):
    assert jc.solve(program(), Boastful(jnp.array(error))).status.name == status


def test_results_print_for_people_and_throw_on_request():
    assert "solved" in repr(jc.solve(program(int)))
    solution = jc.solve(program(upper=0))
    assert solution.status != jc.Status.solved and not solution.success
    assert "infeasible" in repr(solution) and "certificate" in repr(solution)
    assert ">infeasible</td>" in solution._repr_html_()
    with pytest.raises(RuntimeError, match="infeasible"):
        jc.solve(program(upper=0), throw=True)
    with pytest.raises(RuntimeError, match="stalled"):
        jax.jit(lambda e: jc.solve(program(), Boastful(e), throw=True).x)(0.1).tolist()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"problem": "qp"}, TypeError, "`problem` must be"),
        ({"method": "newton"}, TypeError, "`method` must be"),
        ({"method": jc.NormalEquation()}, TypeError, "solves Eigenproblem"),
        ({"tol": -1.0}, ValueError, "`tol` must be a positive"),
        ({"problem": program(np.float32), "tol": 1e-9}, ValueError, "jax_enable_x64"),
        ({"max_steps": 1.5}, TypeError, "`max_steps`"),
        ({"start": np.ones(3)}, ValueError, r"`start.x` must have shape \(1,\)"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        jc.solve(**{"problem": program()} | arguments)


def test_new_data_does_not_retrace():
    traces = []

    class Counting(Boastful):
        def _run(self, *arguments):
            traces.append(None)
            return super()._run(*arguments)

    for upper in 2, 3:
        jc.solve(program(upper=upper), Counting(jnp.array(0.0)))
    assert len(traces) == 1


def test_importing_is_lazy_and_leaves_jax_alone():
    script = (
        "import sys, jaxcone; assert 'jax' not in sys.modules;"
        "[getattr(jaxcone, name) for name in jaxcone.__all__];"
        "import jax; assert not jax.config.jax_enable_x64;"
        "assert not {'cvxpy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
