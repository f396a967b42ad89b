"""What one call would cost an accelerator, counted on a CPU.

A jaxpr is interpreted with a tally carried through its loops. It takes the accelerator's
branch wherever there is a choice, and leaves out the data movement that XLA folds away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

FREE = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type"}
FREE |= {"stop_gradient", "transpose", "copy", "iota"}
CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
LIBRARY = {"lu", "cholesky", "triangular_solve", "eigh", "eig", "svd", "qr", "geqrf"}
TRIP = np.array([0, 1, 0], np.int32)


class Count(NamedTuple):
    written: int
    executed: int
    round_trips: int
    """Tests of a `while_loop` or a `cond`, at each of which a GPU waits for the host."""
    library_calls: int


def count(function, *arguments, run=True):
    """Without `run`, nothing is compiled and only `written` is counted."""
    program = _pruned(jax.make_jaxpr(function)(*arguments))
    if not run:
        return Count(_written(program), 0, 0, 0)
    run = jax.jit(lambda *inputs: _run(program, inputs, jnp.zeros(3, "int32"))[1])
    return Count(_written(program), *map(int, run(*jax.tree.leaves(arguments))))


def _pruned(closed):
    jaxpr, k = closed.jaxpr, len(closed.jaxpr.constvars)
    opened = jaxpr.replace(constvars=(), invars=[*jaxpr.constvars, *jaxpr.invars])
    kept, _ = dce_jaxpr(opened, [True] * len(jaxpr.outvars), instantiate=True)
    kept = kept.replace(constvars=kept.invars[:k], invars=kept.invars[k:])
    return core.ClosedJaxpr(kept, closed.consts)


def _inlined(eqn, inputs):
    """The one jaxpr that stands for an equation, if there is one, and its inputs."""
    name, params = eqn.primitive.name, eqn.params
    if name in CALLS:
        return next(
            params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in params
        ), inputs
    if name == "staged":
        shapes = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars)
        return _pruned(jax.make_jaxpr(params["function"])(*shapes)), inputs
    if params.get("branches_platforms"):
        return params["branches"][-1], inputs[1:]
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        own = inputs[first : first + lengths.solve]
        return params["jaxprs"].solve, own + inputs[sum(lengths) :]
    return None, inputs


def _written(jaxpr):
    total = 0
    for eqn in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        inner = _inlined(eqn, [])[0]
        inner = list(core.jaxprs_in_params(eqn.params)) if inner is None else [inner]
        total += sum(map(_written, inner)) if inner else eqn.primitive.name not in FREE
    return total


def _run(closed, arguments, tally):
    jaxpr = closed.jaxpr
    names, given = [*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments]
    values, here = dict(zip(names, given, strict=True)), np.zeros(3, np.int32)

    def read(v):
        return v.val if isinstance(v, core.Literal) else values[v]

    for eqn in jaxpr.eqns:
        name, (inner, inputs) = (
            eqn.primitive.name,
            _inlined(eqn, [*map(read, eqn.invars)]),
        )
        if inner is not None:
            outputs, tally = _run(inner, inputs, tally)
        elif name in CONTROL:
            outputs, tally = CONTROL[name](inputs, tally, **eqn.params)
        else:
            outputs = eqn.primitive.bind(*inputs, **eqn.params)
            outputs = outputs if eqn.primitive.multiple_results else [outputs]
            here += name not in FREE, 0, name in LIBRARY
        values.update(zip(eqn.outvars, outputs, strict=True))
    outputs = [jnp.asarray(read(v), v.aval.dtype) for v in jaxpr.outvars]
    return outputs, tally + here


def _while(inputs, tally, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
    k = cond_nconsts + body_nconsts

    def test(carry):
        return _run(cond_jaxpr, [*inputs[:cond_nconsts], *carry], tally)[0][0]

    def body(state):
        new, tally = _run(body_jaxpr, [*inputs[cond_nconsts:k], *state[0]], state[1])
        going = test(state[0])

        def keep(a, b):
            return jnp.where(jnp.expand_dims(going, range(going.ndim, a.ndim)), a, b)

        return [*map(keep, new, state[0])], tally + TRIP

    return jax.lax.while_loop(
        lambda s: test(s[0]).any(), body, (inputs[k:], tally + TRIP)
    )


def _cond(inputs, tally, branches, **_):
    runs = [lambda b=b: _run(b, inputs[1:], tally + TRIP) for b in branches]
    return jax.lax.switch(inputs[0], runs)


def _scan(inputs, tally, jaxpr, num_consts, num_carry, length, reverse, **_):
    def body(state, row):
        outputs, tally = _run(jaxpr, [*inputs[:num_consts], *state[0], *row], state[1])
        return (outputs[:num_carry], tally), outputs[num_carry:]

    k = num_consts + num_carry
    start = inputs[num_consts:k], tally
    (carry, tally), rows = jax.lax.scan(body, start, inputs[k:], length, reverse)
    return [*carry, *rows], tally


CONTROL = {"while": _while, "cond": _cond, "scan": _scan}
