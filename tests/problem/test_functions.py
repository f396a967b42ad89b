"""An eager call sees what a function closes over now, and compiles for it only once."""

import contextlib
import gc
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import jaxcone as jc
from jaxcone._problem.functions import deferred

ORTHANT, LORENTZ = jc.Orthant(2), jc.Lorentz(2)
VECTOR = jax.ShapeDtypeStruct((2,), np.float64)
c = 0.0


def shifted(x, _):
    return x - c


def scaled(x):
    return c * x


def distance(x, _):
    return jnp.sum((x - c) ** 2)


def rigged(a, b):
    return jnp.minimum(a, b - c)


@contextlib.contextmanager
def compilations():
    """The list of programs that JAX lowers inside the block."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def eigenvalue(A):
    return jc.solve(jc.Eigenproblem(A, LORENTZ)).value


def slow(name, function):
    return pytest.param(function, id=name, marks=pytest.mark.slow)


KEPT = jc.Complementarity(shifted, ORTHANT)
KEPT_MATRIX = jc.Eigenproblem(scaled, LORENTZ)
LAYER = jc.nn.ComplementarityLayer(shifted, ORTHANT)
RIGGED = jc.CFunctionNewton(rigged)
# Each of these returns c.
CALLS = [
    pytest.param(lambda: jc.solve(jc.Complementarity(shifted, ORTHANT)).x, id="new"),
    pytest.param(lambda: jc.solve(KEPT).x, id="kept"),
    pytest.param(lambda: LAYER(None).x, id="layer"),
    pytest.param(
        lambda: -jc.cfunctions.Entrywise(rigged)(ORTHANT, np.ones(2), np.zeros(2)),
        id="C-function",
    ),
    pytest.param(lambda: jc.jordan.loewner(ORTHANT, scaled, np.ones(2)), id="Loewner"),
    slow("program", lambda: jc.solve(jc.NonlinearProgram(distance, domain=ORTHANT)).x),
    slow("matrix", lambda: eigenvalue(lambda x: c * x)),
    slow("kept matrix", lambda: jc.solve(KEPT_MATRIX).value),
    slow("operator", lambda: eigenvalue(lx.FunctionLinearOperator(scaled, VECTOR))),
    slow(
        "Jacobian",
        lambda: eigenvalue(lx.JacobianLinearOperator(lambda x, _: c * x, np.ones(2))),
    ),
    slow(
        "search", lambda: jc.search(KEPT_MATRIX, key=jax.random.key(0), starts=4).values
    ),
    slow("spectrum", lambda: jc.spectrum(KEPT_MATRIX, starts=0).values),
    slow(
        "conic",
        lambda: (
            1 / jc.solve(jc.ConicProgram(-np.ones(2), scaled, np.ones(2), ORTHANT)).x
        ),
    ),
]


@pytest.mark.parametrize("call", CALLS)
def test_a_rebound_global_is_seen_without_compiling(call, monkeypatch):
    monkeypatch.setitem(globals(), "c", 2.0)
    np.testing.assert_allclose(call(), 2, rtol=1e-7)
    monkeypatch.setitem(globals(), "c", 5.0)
    with compilations() as compiled:
        np.testing.assert_allclose(call(), 5, rtol=1e-7)
    assert not compiled


@pytest.mark.slow
def test_a_method_sees_its_cfunction_change(monkeypatch):
    problem = jc.Complementarity(
        lambda x, _: 2 * x - x[::-1] / 2 - np.array([9, 4]), ORTHANT
    )
    assert jc.solve(problem, RIGGED).success
    monkeypatch.setitem(globals(), "c", 5.0)
    with compilations() as compiled:
        assert not jc.solve(problem, RIGGED).success
    assert not any("_solve" in str(details) for details in compiled)


@pytest.mark.slow
def test_an_eager_gradient_in_a_python_number():
    def total(level):
        problem = jc.NonlinearProgram(
            lambda x, level: jnp.sum((x - level) ** 2), args=level, domain=ORTHANT
        )
        return jc.solve(problem).x.sum()

    np.testing.assert_allclose(jax.grad(total)(1.0), 2)


def test_diagnose_sees_that_a_solution_is_out_of_date(monkeypatch):
    monkeypatch.setitem(globals(), "c", 2.0)
    solution = jc.solve(KEPT)
    assert jc.diagnose(KEPT, solution).solved
    monkeypatch.setitem(globals(), "c", 5.0)
    assert not jc.diagnose(KEPT, solution).solved


def test_new_lambdas_over_an_array_that_changes_in_place():
    M, q = np.diag([1.0, 2.0]), np.zeros(2)
    with compilations() as compiled:
        for step in range(200):
            q[:] = -step, 1
            solution = jc.solve(jc.Complementarity(lambda x, _: M @ x + q, ORTHANT))
            np.testing.assert_allclose(solution.x, [step, 0], atol=1e-8)
    assert sum("_solve" in str(details) for details in compiled) == 1


@pytest.mark.parametrize("cone", [jc.PSD(3), jc.Circular(6, 0.5)], ids=repr)
def test_new_lambdas_on_any_cone_are_one_computation(cone):
    def computations(level):
        for problem in (
            jc.Complementarity(lambda x, _: cone.project(x) - level, cone),
            jc.NonlinearProgram(lambda x, _: jnp.sum((x - level) ** 2), domain=cone),
        ):
            yield jax.tree.structure(deferred(type(problem)._prepare, problem, None))

    assert list(computations(2.0)) == list(computations(5.0))


def test_an_operator_is_not_kept_alive():
    def double(x):
        return 2 * x

    alive = weakref.ref(double)
    jc.Eigenproblem(double, ORTHANT)
    jc.Eigenproblem(lx.FunctionLinearOperator(double, VECTOR), ORTHANT)
    del double
    gc.collect()
    assert alive() is None


def test_python_numbers_leave_float32_data_in_float32():
    q = np.ones(2, np.float32)
    for problem in (
        jc.Complementarity(lambda x, _: 2.0 * x - q, ORTHANT),
        jc.NonlinearProgram(lambda x, _: 0.5 * x @ x - q @ x, domain=ORTHANT),
    ):
        assert jax.eval_shape(lambda p=problem: jc.solve(p).x).dtype == np.float32


def test_the_wrong_number_of_arguments_shows_the_right_form():
    with pytest.raises(TypeError, match=r"`fn`.*`lambda x, args: \.\.\.`.* of \(z\)"):
        jc.Complementarity(lambda z: z, ORTHANT)
    with pytest.raises(TypeError, match=r"`A`.*`lambda x: \.\.\.`.* of \(x, _\)"):
        jc.Eigenproblem(shifted, ORTHANT)


THOUSAND = """
import jax, numpy as np, jaxcone as jc
jax.config.update("jax_enable_x64", True)
events = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: events.append((event, details.get("fun_name"))))
for step in range(1000):
    sol = jc.solve(jc.Complementarity(lambda x, _: x - step / 7, jc.Orthant(10)))
    assert np.allclose(sol.x, step / 7)
print(sum("to_mlir" in event and "_solve" in name for event, name in events))
# Unlike ru_maxrss, this peak is not inherited from the parent process.
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(
    sys.platform != "linux", reason="the peak memory is read from /proc"
)
def test_a_thousand_lambdas_compile_once_in_bounded_memory():
    output = subprocess.check_output([sys.executable, "-c", THOUSAND], text=True)
    compiled, kilobytes = map(int, output.split())
    assert compiled == 1 and kilobytes < 1.5e6


def test_a_rule_for_reverse_mode_alone_is_refused_by_name():
    twice = jax.custom_vjp(lambda x: 2 * x)
    twice.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))
    with pytest.raises(TypeError, match=r"`jax\.custom_jvp`"):
        jc.solve(jc.Complementarity(lambda x, _: twice(x) - 1, jc.Orthant(2)))
    problem = jc.Complementarity(lambda x, q: x - twice(q), jc.Orthant(2), jnp.ones(2))
    np.testing.assert_allclose(jc.solve(problem).x, 2)
