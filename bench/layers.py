"""Value and gradient of a batch of conic programs, beside Moreau, qpax and cvxpylayers."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcone as jc
from bench._harness import Table, best_time, isolated
from bench._peers import Standard
from tests.planted import gradient_of_squares, plant

WORKLOADS = {
    "qp20": (20, [jc.Zero(5), jc.Orthant(30)]),
    "qp100": (100, [jc.Zero(20), jc.Orthant(100)]),
    "socp20": (20, [jc.Zero(5), *[jc.Lorentz(5)] * 6]),
    "sdp20": (20, [jc.PSD(8)]),
}
HEADER = ["workload", "solver", "batch", "dtype", "microseconds per problem"]
HEADER += [
    "time / jaxcone's",
    "error in x",
    "gradient error",
    "peak MB",
    "compile seconds",
]
SEEDS = 5
CHECKED = 8
"""The lanes per batch whose gradient is compared with the reference."""


def jaxcone_layer(blocks, form):
    cone = jc.Product(*blocks)
    return jax.vmap(
        lambda q, P, A, b: jc.solve(jc.ConicProgram(q, A, b, cone, P)).x,
        (0, None, None, None),
    )


def moreau_layer(blocks, form):
    import moreau
    import moreau.jax

    (m, n), cones = form.A.shape, {"so_cone_dims": form.lorentz, "psd_dims": form.psd}
    cones = moreau.Cones(
        num_zero_cones=form.zero, num_nonneg_cones=form.orthant, **cones
    )
    P, A = (
        scipy.sparse.csr_array(np.ones((n, n))),
        scipy.sparse.csr_array(np.ones((m, n))),
    )
    solver = moreau.jax.Solver(n, m, P.indptr, P.indices, A.indptr, A.indices, cones)
    return jax.vmap(
        lambda q, P, A, b: solver.solve(P.ravel(), A.ravel(), q, b).x,
        (0, None, None, None),
    )


def qpax_layer(blocks, form):
    import qpax

    def solve(q, P, A, b, k=form.zero):
        return qpax.solve_qp_primal(P, q, A[:k], b[:k], A[k:], b[k:], solver_tol=1e-8)

    return jax.vmap(solve, (0, None, None, None))


def cvxpylayers_layer(blocks, form):
    import cvxpy
    from cvxpylayers.jax import CvxpyLayer

    x, q = cvxpy.Variable(form.q.size), cvxpy.Parameter(form.q.size)
    slack, constraints, start = form.b - form.A.toarray() @ x, [], 0
    for block in blocks:
        s, start = slack[start : start + block.dim], start + block.dim
        if isinstance(block, jc.PSD):
            unpack = np.reshape(jc.smat(np.eye(block.dim)), (block.dim, -1))
            matrix = cvxpy.reshape(s @ unpack, (block.order,) * 2, order="C")
            constraints.append(matrix >> 0)
        elif isinstance(block, jc.Lorentz):
            constraints.append(cvxpy.SOC(s[0], s[1:]))
        else:
            constraints.append(s == 0 if isinstance(block, jc.Zero) else s >= 0)
    root = np.linalg.cholesky(form.P.toarray()).T
    objective = cvxpy.Minimize(cvxpy.sum_squares(root @ x) / 2 + q @ x)
    layer = CvxpyLayer(cvxpy.Problem(objective, constraints), [q], [x], solver="DIFFCP")
    return lambda q, P, A, b: layer(q)[0]


LAYERS = {
    "jaxcone": jaxcone_layer,
    "Moreau": moreau_layer,
    "qpax": qpax_layer,
    "cvxpylayers": cvxpylayers_layer,
}


def instance(workload, seed, batch):
    n, blocks = WORKLOADS[workload]
    rng = np.random.default_rng(seed)
    data = plant(rng, n, blocks)
    return data, data.q + 0.3 * rng.normal(size=(batch, n))


def measure(workload, solver, batch, dtype, seeds):
    """Seconds per problem and to compile, with the first lanes' x and gradient."""
    blocks = WORKLOADS[workload][1]
    function, compiling, times, results = None, None, [], []
    for seed in range(seeds):
        data, q = instance(workload, seed, batch)
        arguments = [jnp.asarray(part, dtype) for part in (q, data.P, data.A, data.b)]
        if function is None:
            layer = LAYERS[solver](blocks, Standard(data.program(blocks)))

            def loss(*arguments, layer=layer):
                x = layer(*arguments)
                return jnp.sum(x**2), x

            function = jax.value_and_grad(loss, has_aux=True)
            if solver != "cvxpylayers":  # its diffcp back end cannot be jitted
                began = time.perf_counter()
                function = jax.jit(function).lower(*arguments).compile()
                compiling = time.perf_counter() - began
        ((_, x), gradient), seconds = best_time(
            function, *arguments, repeats=7, budget=0.15
        )
        times.append(seconds / batch)
        results.append((np.asarray(x[:CHECKED]), np.asarray(gradient[:CHECKED])))
    return float(np.mean(times)), compiling, results


def errors(workload, results):
    """The worst errors in x and in the gradient, where the reference has a derivative."""
    worst = np.zeros(2)
    for seed, (xs, gradients) in enumerate(results):
        data, qs = instance(workload, seed, len(xs))
        for q, x, gradient in zip(qs, xs, gradients, strict=True):
            reference = gradient_of_squares(data._replace(q=q), WORKLOADS[workload][1])
            if reference is not None:
                pairs = zip((x, gradient), reference, strict=True)
                found = [
                    np.abs(a - b).max() / max(1, np.abs(b).max()) for a, b in pairs
                ]
                worst = np.maximum(worst, found)
    return [f"{error:.0e}" for error in worst]


def compare(workload, solvers, batch, dtype, seeds):
    ours = None
    for solver in solvers:
        if solver == "qpax" and not workload.startswith("qp"):
            continue
        count = 1 if solver == "cvxpylayers" else seeds
        (seconds, compiling, results), peak = isolated(
            measure, workload, solver, batch, dtype, count
        )
        ours = ours or seconds
        row = [workload, solver, batch, dtype, 1e6 * seconds, seconds / ours]
        yield [*row, *errors(workload, results), peak, compiling]


def run(options):
    workloads = ["qp20"] if options.quick else WORKLOADS
    rows = [row for w in workloads for row in compare(w, LAYERS, 128, "float64", SEEDS)]
    yield Table("layers", HEADER, rows)
    if options.full:
        rows = []
        for workload in workloads:
            for batch in 1, 4096:
                seeds = SEEDS if batch == 1 else 1
                rows += compare(
                    workload, ["jaxcone", "Moreau"], batch, "float64", seeds
                )
            rows += compare(workload, ["jaxcone"], 128, "float32", SEEDS)
        yield Table("layers_sizes", HEADER, rows)
