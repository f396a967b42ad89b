"""Batches of results, warm starts through `scan`, and the iteration log."""

import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc

CONE = jc.Orthant(2)
POINTS = np.array([[1.0, -1], [8, 27], [np.nan, 1], [-1, 8], [1, 1], [27, 1]])


def cube_root(q):
    return jc.Complementarity(lambda x, q: x**3 - q, CONE, q)


def solve(q, **settings):
    return jc.solve(cube_root(q), start=np.ones(2), **settings)


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(lambda q: solve(q, history=True))(POINTS)


def test_a_lane_is_a_solution_of_its_own(batch):
    assert len(batch) == 6
    assert [bool(lane.success) for lane in batch] == [True, True, False, *[True] * 3]
    lane = batch[1]
    np.testing.assert_allclose(lane.x, [2, 3])
    assert lane.status.name == "solved" and len(lane.history.kind) == lane.steps + 1
    assert jc.diagnose(cube_root(POINTS[1]), lane).solved


def test_an_index_acts_on_the_batch_axes_alone(batch):
    assert batch[batch.success].x.shape == (5, 2) and len(batch[6:]) == 0
    grid = jax.tree.map(lambda leaf: leaf.reshape(2, 3, *leaf.shape[1:]), batch)
    np.testing.assert_array_equal(grid[1, -1].x, batch.x[5])
    np.testing.assert_array_equal(grid[..., 0].x, batch.x[::3])
    np.testing.assert_array_equal(jax.jit(lambda i: batch[i].x)(3), batch.x[3])
    np.testing.assert_array_equal(jax.jit(lambda b: b[3].x)(batch), batch.x[3])
    for index in 6, (0, 0):
        with pytest.raises(IndexError):
            batch[index]
    with pytest.raises(TypeError, match="single result"):
        batch[0][0]


def test_a_batch_has_no_one_status_name(batch):
    with pytest.raises(TypeError, match=r"batch.*sol\[0\]\.status\.name"):
        _ = batch.status.name
    with pytest.raises(TypeError, match="inside `jit`"):
        jax.jit(lambda status: status.message)(batch[0].status)


@pytest.mark.slow
def test_a_lane_of_spectra_has_no_padding():
    def find(diagonal):
        problem = jc.Eigenproblem(jnp.diag(diagonal), CONE)
        return jc.search(problem, key=jax.random.key(0), starts=40)

    first, second = jax.vmap(find)(np.array([[1.0, 2.0], [3.0, 4.0]]))
    np.testing.assert_allclose([first.values, second.values], [[1, 2], [3, 4]])


def test_verbose_prints_the_log_and_needs_a_callback_only_then(batch, capsys):
    assert solve(POINTS[1], verbose=True).history is None
    log = capsys.readouterr().out
    lines, steps = log.splitlines(), int(batch.steps[1])
    assert lines[0].split() == ["step", "residual", "kind"]
    assert lines[1].split() == ["0", f"{batch.history.residual[1, 0]:.2e}", "start"]
    assert lines[steps + 1].split()[0] == str(steps)
    assert lines[steps + 3].split() == ["status", "solved"]
    for verbose in False, True:
        program = jax.make_jaxpr(lambda q, v=verbose: solve(q, verbose=v).x)(POINTS[1])
        assert ("callback" in str(program)) == verbose


@pytest.mark.slow
def test_verbose_under_transformations(capsys):
    gradient = jax.grad(lambda q: solve(q, verbose=True).x.sum())
    slopes = jax.jit(jax.vmap(gradient))(POINTS[1:3])
    jax.effects_barrier()
    np.testing.assert_allclose(slopes, [[1 / 12, 1 / 27], [0, 0]])
    log = capsys.readouterr().out
    assert log.count("kind") == 2 and "solved" in log and "advice" in log


NEAREST = {
    "conic": lambda p: jc.ConicProgram(-p, -np.eye(2), np.zeros(2), CONE, np.eye(2)),
    "nonlinear": lambda p: jc.NonlinearProgram(
        lambda x, p: jnp.sum((x - p) ** 2), lambda x, _: x, CONE, p
    ),
    "complementarity": lambda p: jc.Complementarity(lambda x, p: x - p, CONE, p),
    "eigen": lambda p: jc.Eigenproblem(-jnp.outer(p, p) - np.eye(2), jc.Lorentz(2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", NEAREST)
def test_a_start_of_zeros_begins_a_scan(kind):
    def step(start, point):
        sol = jc.solve(NEAREST[kind](point), start=start)
        return jc.Start(sol.x, sol.y, sol.value), sol

    points = np.array([[2.0, -1.0], [2.0, -1.0], [2.1, -1.0]])
    _, path = jax.lax.scan(step, jc.Start(np.zeros(2), np.zeros(2), 0.0), points)
    assert path.success.all() and path.steps[1] <= 1
    if kind != "eigen":
        np.testing.assert_allclose(path.x, points.clip(0), atol=1e-8)


def test_the_types_in_public_signatures_are_public():
    def classes(annotation):
        if isinstance(annotation, type):
            yield annotation
        for part in typing.get_args(annotation):
            yield from classes(part)

    public = [getattr(jc, name) for name in jc.__all__]
    for item in public:
        function = item.__init__ if isinstance(item, type) else item
        for annotation in getattr(function, "__annotations__", {}).values():
            ours = [c for c in classes(annotation) if "jaxcone" in c.__module__]
            assert all(c in public for c in ours), item
