"""A hashable value that two jaxprs share only if they compute the same thing.

JAX compares jaxprs by identity, and their printed form leaves out constants and custom
derivative rules. Whatever is not understood here is compared by its own `==` or by
identity, which can cost a compilation but cannot mix up two functions.
"""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .._arrays import is_traced

_RULES = {"custom_jvp_call": "forward", "custom_vjp_call": "reverse"}
_RULE_DEPTH = 4
"""Rules within rules: the Hessian of a program's solution takes four derivatives."""

_known: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
"""The fingerprints of inner jaxprs, most of which JAX's own caches keep alive."""


def fingerprint(jaxpr: Jaxpr, open_rules: tuple = ()) -> Hashable:
    """The operations, their wiring and their constants, with variables numbered in order.

    `open_rules` lists the custom derivative rules whose own jaxprs contain this one.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    outputs = [var for equation in jaxpr.eqns for var in equation.outvars]
    numbers = {var: number for number, var in enumerate(inputs + outputs)}

    def operands(atoms: list) -> tuple:
        return tuple(
            (atom.aval, _array(atom.val))
            if isinstance(atom, Literal)
            else numbers[atom]
            for atom in atoms
        )

    steps = tuple(
        (
            eqn.primitive,
            operands(eqn.invars),
            eqn.ctx,  # The settings in force, which JAX interns.
            _parameters(jaxpr, eqn, open_rules),
        )
        for eqn in jaxpr.eqns
    )
    return tuple(var.aval for var in inputs), steps, operands(jaxpr.outvars)


def opened(value: Any) -> Any:
    """The jaxpr within a closed one. JAX 0.10 has two classes where 0.12 has one."""
    return (
        value
        if isinstance(value, Jaxpr) or not hasattr(value, "consts")
        else value.jaxpr
    )


def _parameters(jaxpr: Jaxpr, equation: JaxprEqn, open_rules: tuple) -> Hashable:
    if equation.primitive.name not in _RULES:
        return _value(equation.params, open_rules)
    call = equation.params["call_jaxpr"]
    primal = _value(call, open_rules)
    # A rule usually calls its own function.
    function = opened(call).debug_info.func_src_info, primal
    if function in open_rules or len(open_rules) == _RULE_DEPTH:
        return primal
    try:
        rule = [_derivative(jaxpr, equation, moves) for moves in _cases(equation)]
    except Exception:
        # The error is the caller's to see, should the derivative ever be needed.
        return object()
    return primal, _value(rule, (*open_rules, function))


def _cases(equation: JaxprEqn) -> list[list[bool]]:
    """Which arguments move: all, and more cases for a rule that is told of those at rest.

    For any two arguments, one of these has the first at rest and the second moving.
    """
    count = len(equation.invars) - equation.params["num_consts"]
    bits = range((count - 1).bit_length() if equation.params["symbolic_zeros"] else 0)
    halves = [
        [k >> bit & 1 == side for k in range(count)] for bit in bits for side in (0, 1)
    ]
    return [[True] * count, *halves]


def _derivative(jaxpr: Jaxpr, equation: JaxprEqn, moves: list[bool]) -> Any:
    """The derivative of one call with a custom rule, which JAX has not traced yet."""
    inputs: list = [Var(atom.aval) for atom in equation.invars]
    alone = jaxpr.replace(
        constvars=[],
        invars=inputs,
        outvars=equation.outvars,
        eqns=[equation.replace(invars=inputs)],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    closed_over = equation.params["num_consts"]

    def derivative(*arrays: Any) -> Any:
        own = list(arrays[closed_over:])
        chosen = [
            m and eqx.is_inexact_array(a) for m, a in zip(moves, own, strict=True)
        ]
        moving, fixed = eqx.partition(own, chosen)

        def call(moving: list) -> list:
            arguments = *arrays[:closed_over], *eqx.combine(moving, fixed)
            results = jax.core.eval_jaxpr(alone, [], *arguments)  # pyright: ignore[reportAttributeAccessIssue]
            return eqx.filter(results, eqx.is_inexact_array)

        def tangent_like(tree: list) -> list:
            return jax.tree.map(jnp.ones_like, tree)

        if _RULES[equation.primitive.name] == "forward":
            return jax.jvp(call, (moving,), (tangent_like(moving),))
        results, pull_back = jax.vjp(call, moving)
        return results, pull_back(tangent_like(results))

    return jax.make_jaxpr(derivative)(*(var.aval for var in inputs))


def _value(value: Any, open_rules: tuple) -> Hashable:
    if isinstance(inner := opened(value), Jaxpr):
        known = _known.setdefault(inner, {})
        if open_rules not in known:
            known[open_rules] = fingerprint(inner, open_rules)
        return known[open_rules], _value(getattr(value, "consts", ()), open_rules)
    if isinstance(value, dict):
        return _value(list(value.items()), open_rules)
    if isinstance(value, tuple | list):
        return tuple(_value(item, open_rules) for item in value)
    if eqx.is_array(value):
        return _array(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _array(array: Any) -> Hashable:
    if is_traced(array) or not getattr(array, "is_fully_addressable", True):
        return object()
    dtype = getattr(array, "dtype", type(array))
    if isinstance(array, jax.Array) and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    entries = np.asarray(array)
    return dtype, entries.shape, hashlib.blake2b(entries.tobytes()).digest()
