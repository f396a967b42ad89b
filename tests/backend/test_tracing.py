"""Traced functions are equal if and only if they compute the same thing."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone._backend import tracing

X = np.array([1.0, -2.0, 3.0])


def computation(function):
    return tracing.trace(function, X).computation


def forward_rule(slope):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, dx: (identity(x[0]), slope * dx[0]))
    return lambda x: identity(x)


def reverse_rule(slope):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, dy: (slope * dy,))
    return lambda x: identity(x)


def second_rule(slope):
    square = jax.custom_jvp(lambda x: x * x / 2)
    square.defjvp(lambda x, dx: (square(x[0]), forward_rule(slope)(x[0]) * dx[0]))
    return lambda x: square(x)


LIFTED = {
    "float": lambda c: lambda x: x - float(c),
    "integer": lambda c: lambda x: x * c,
    "NumPy": lambda c: lambda x: np.full((3, 3), c / 2) @ x,
    "JAX": lambda c: (lambda v: lambda x: jnp.where(x > 0, v, x))(c * jnp.ones(3)),
    "result": lambda c: lambda x: jnp.asarray(float(c)),
    "library rule": lambda c: lambda x: jax.nn.softplus(c * x) + jax.nn.relu(x),
    "projection": lambda c: lambda x: jc.PSD(2).project(c * x),
}
FIXED = {
    "index": lambda c: lambda x: x[:c].sum(),
    "power": lambda c: lambda x: x**c,
    "operation": lambda c: lambda x: (jnp.sin if c == 1 else jnp.cos)(x),
    "wiring": lambda c: lambda x: x - x * x if c == 1 else x * x - x,
    "loop": lambda c: lambda x: jax.lax.fori_loop(0, 2, lambda _, x: x * c, x),
    "inner jit": lambda c: jax.jit(lambda x: x + np.full(3, c)),
    "forward rule": forward_rule,
    "reverse rule": reverse_rule,
    "second rule": second_rule,
}


@pytest.mark.parametrize("make", LIFTED.values(), ids=LIFTED)
def test_values_are_data(make):
    first, second = (tracing.trace(make(c), X) for c in (2, 5))
    assert first.computation == second.computation
    mixed = tracing.Traced(second.constants, second.numbers, first.computation)
    np.testing.assert_allclose(mixed(X), make(5)(X), rtol=1e-12)


@pytest.mark.parametrize("make", FIXED.values(), ids=FIXED)
def test_what_cannot_be_lifted_tells_computations_apart(make):
    assert computation(make(1)) == computation(make(1))
    assert computation(make(1)) != computation(make(2))


def test_the_code_of_old_computations_is_released():
    apply = tracing.jit(lambda function, x: function(x))
    client = jax.devices()[0].client
    gc.collect()
    before = len(client.live_executables())
    for power in range(2, 2 + 2 * tracing._KEPT):
        function = tracing.trace(lambda x, power=power: x**power, X)
        np.testing.assert_allclose(apply(function, X), X**power)
    gc.collect()
    assert 0 < len(client.live_executables()) - before <= tracing._KEPT


@pytest.mark.parametrize(("rows", "optimised"), [(4, False), (194, True)])
def test_few_numbers_that_stand_for_a_large_matrix_are_optimised(
    rows, optimised, monkeypatch, on_cpu
):
    asked = []
    monkeypatch.setattr(tracing, "_cheap_options", lambda: asked.append(rows) or {})
    tracing.jit(jnp.outer, unoptimised_up_to=1000)(np.ones(rows), np.ones(rows))
    assert asked == [rows] * (not optimised)


def test_the_settings_round_an_operation_are_part_of_a_computation():
    def drawn(flag):
        def draw(x):
            with jax.threefry_partitionable(flag):
                return x + jax.random.uniform(jax.random.key(0), x.shape)

        return tracing.trace(draw, jnp.zeros(3)).computation

    assert drawn(True) == drawn(True) != drawn(False)


def test_so_is_what_a_rule_does_for_an_argument_at_rest():
    def product(factor):
        def rule(primals, tangents):
            (x, y), (dx, dy) = primals, tangents
            at_rest = [
                isinstance(d, jax.custom_derivatives.SymbolicZero) for d in tangents
            ]
            if any(at_rest):
                return x * y, x * dy if at_rest[0] else factor * y * dx
            return x * y, x * dy + y * dx

        times = jax.custom_jvp(lambda x, y: x * y)
        times.defjvp(rule, symbolic_zeros=True)
        return tracing.trace(lambda x: times(x, jnp.ones(3)), jnp.zeros(3)).computation

    assert product(1.0) == product(1.0) != product(2.0)
