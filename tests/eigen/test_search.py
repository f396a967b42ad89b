import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxcone as jc
from jaxcone._eigen.chunks import _prepare
from jaxcone._eigen.reduced import ArrowPencil, DiagonalisedPencil
from jaxcone._newton.driver import Limits
from tests.spectrum.exact import lorentz_spectrum

from ..reference import difference
from .truth import PARETO, PARETO_VALUES, lorentz_values, uniform_matrix, violation

KEY = jax.random.key(0)
LORENTZ, ORTHANT = jc.Lorentz(3), jc.Orthant(3)
SEGMENT = np.diag([1.0, 0], 1)


def search(A, cone=LORENTZ, **options):
    return jc.search(jc.Eigenproblem(A, cone), **{"key": KEY, "starts": 100} | options)


@pytest.mark.parametrize(
    ("A", "cone", "values"),
    [
        (np.diag([5, 1, 3]), LORENTZ, [3, 4, 5]),
        (np.diag([1, 2, 5]), LORENTZ, [1]),
        (np.eye(3), LORENTZ, [1]),
        (np.zeros((3, 3)), ORTHANT, [0]),
        (PARETO, ORTHANT, PARETO_VALUES),
        (np.diag([1, 1 + 1e-7, 2]), ORTHANT, [1, 1 + 1e-7, 2]),
        (np.diag([1e12, 1, 2]), ORTHANT, [1, 2, 1e12]),
        (np.diag([2, 1e12, 1]), LORENTZ, [1.5, 2]),
        (np.diag([1e12, 1, 1]) @ PARETO, ORTHANT, [4.1339746, 5.8660254, 6, 8e12]),
        (np.eye(3) + np.diag([1, 1], 1), ORTHANT, [1]),
    ],
)
def test_known_spectra(A, cone, values):
    found = search(A, cone, starts=300)
    assert_allclose(found.values, values, rtol=2e-8)
    assert found.count == len(values) and not found.overflow and not found.complete
    assert found.hits.sum() == found.converged == 300


@pytest.mark.parametrize(("scale", "shift"), [(1e-200, 0), (1e200, 0), (1, 1e7)])
def test_the_spectrum_follows_a_scale_and_a_shift(scale, shift):
    found = search(scale * PARETO + shift * np.eye(3), ORTHANT, starts=300)
    assert_allclose((found.values - shift) / scale, PARETO_VALUES, atol=1e-6)


@pytest.mark.parametrize("n", [3, pytest.param(12, marks=pytest.mark.slow)])
@pytest.mark.parametrize("symmetric", [False, True])
def test_random_matrices(rng, n, symmetric):
    for _ in range(10):
        A, cone = uniform_matrix(rng, n, symmetric), jc.Lorentz(n)
        found = search(A, cone, starts=500)
        assert_allclose(found.values, lorentz_values(A), atol=1e-8)
        for x, value, inside in zip(
            found.vectors, found.values, found.interior, strict=True
        ):
            assert violation(A, cone, x, value) < 2e-9
            assert inside == (x[0] - np.linalg.norm(x[1:]) > 1e-6)


@pytest.mark.slow
def test_the_arrow_form_on_a_rotated_cone_and_in_the_hard_case(rng):
    A, turn = uniform_matrix(rng, 12, symmetric=True), np.eye(12)
    turn[:2, :2] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    found = search(turn @ A @ turn, jc.RotatedLorentz(12), starts=500)
    assert_allclose(found.values, lorentz_values(A), atol=1e-8)
    diagonal = np.array([5, 2, 2, 3, 4, 4, 6, 6, 7, 7, 8, 9])
    found = search(np.diag(diagonal), jc.Lorentz(12), starts=500)
    assert_allclose(found.values, [3.5, 4, 4.5, 5], atol=1e-8)


def rotated(A):
    """A similar matrix, with A's first axis turned to the inside of the Lorentz cone."""
    basis = np.linalg.qr([[1, 0, 0], [0.3, 1, 0], [0.2, 0.5, 1]])[0]
    return basis @ A @ basis.T


@pytest.mark.parametrize("block", [np.diag([1.0, 1], 1), SEGMENT + np.diag([0, 0, 3])])
def test_a_defective_eigenvalue_is_reported_once(block):
    values = np.asarray(search(rotated(block), starts=300).values)
    assert len(near := values[np.abs(values) < 1e-2]) == 1 and abs(near[0]) < 1e-7


@pytest.mark.parametrize(
    "A",
    [
        [[0, 2, -2], [1, 0, 1], [2, -2, 1]],
        [[2, -2, 0], [0, 1, 1], [-2, -2, 1]],
        *(
            pytest.param(A, marks=pytest.mark.slow)
            for A in [
                [[1, 0, -2, 0], [0, 0, 2, -2], [0, 1, 0, -1], [0, 2, -2, 0]],
                [[0, -1, -1, 1], [-1, 0, -1, 0], [-1, 0, 0, 0], [1, 1, 1, 1]],
                [[-1, -1, -1, 1], [0, 0, 1, 0], [0, 0, 1, 1], [1, 1, 0, 0]],
                [[1, -1, 1, 1], [0, 0, 0, -1], [0, -1, 1, 0], [1, 0, -1, 1]],
            ]
        ),
    ],
)
def test_roots_of_multiplicity_three_to_five_match_exact_arithmetic(A):
    exact = np.unique(lorentz_spectrum(A).round(12))
    found = search(np.array(A), jc.Lorentz(len(A)), starts=300)
    assert_allclose(found.values, exact, rtol=0, atol=1e-6)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-6])
def test_two_close_eigenvalues_are_not_replaced_by_their_mean(gap):
    A = rotated(np.array([[0, 1, 0], [gap**2, 0, 0], [0, 0, 3]]))
    values = np.asarray(search(A, starts=300).values)
    near = values[np.abs(values) < 1e-2]
    assert len(near)
    assert_allclose(np.abs(near), gap, rtol=1e-2)


def test_a_complex_pair_near_the_real_axis_is_no_eigenvalue():
    # The pair +-1e-6 i leaves a residual of 1e-12 at zero.
    found = search(rotated(np.array([[0, 1, 0], [-1e-12, 0, 0], [0, 0, 3]])))
    assert found.count and np.abs(found.values).min() > 1e-2


@pytest.mark.slow
def test_an_interval_is_sampled_and_nothing_is_dropped():
    found = search(SEGMENT, starts=1000)
    assert found.count > 128 and not found.overflow
    assert found.hits.sum() == found.converged
    assert found.values.min() > -1e-7 and 0.49 < found.values.max() < 0.5 + 1e-7


@pytest.mark.slow
def test_a_small_capacity_keeps_the_lowest():
    found = search(PARETO, ORTHANT, starts=300, capacity=2)
    assert found.overflow and "raise `capacity`" in repr(found)
    assert_allclose(found.values, PARETO_VALUES[:2])


def test_progress_reports_chunks_that_add_up(capsys, on_cpu):
    seen = []
    found = search(PARETO, starts=9000, progress=lambda *report: seen.append(report))
    done = [done for done, _ in seen]
    assert len(done) > 1 and done == sorted(done) and done[-1] == 9000
    assert_array_equal(seen[0][1].hits, search(PARETO, starts=done[0]).hits)
    assert_array_equal(seen[-1][1].hits, found.hits)
    assert_array_equal(search(PARETO, starts=9000, progress=True).values, found.values)
    assert not capsys.readouterr().out


def test_an_interrupt_propagates():
    def interrupt(done, found):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        search(PARETO, starts=10**8, progress=interrupt)


def test_the_key_decides_the_answer():
    first, legacy = search(PARETO), search(PARETO, key=jax.random.PRNGKey(0))
    assert_array_equal(first.hits, legacy.hits)
    assert_array_equal(first.vectors, legacy.vectors)
    assert (first.hits != search(PARETO, key=jax.random.key(1)).hits).any()


@pytest.mark.slow
def test_jit_and_vmap_give_the_same_answer_padded_with_a_gradient_for_each_value(rng):
    def values(A):
        found = search(A, capacity=6)
        return found.values, found

    matrices = np.stack([PARETO, uniform_matrix(rng, 3), np.full((3, 3), np.nan)])
    jacobians, batch = jax.jit(jax.vmap(jax.jacrev(values, has_aux=True)))(matrices)
    direction = rng.normal(size=(3, 3))
    expected = np.pad(difference(lorentz_values, PARETO, direction), (0, 3))
    assert_allclose(np.tensordot(jacobians[0], direction), expected, atol=1e-6)
    for lane, A in enumerate(matrices[:2]):
        alone = search(A)
        padding = 0, 6 - int(alone.count)
        assert_array_equal(batch.hits[lane], np.pad(alone.hits, padding))
        values = np.pad(alone.values, padding, constant_values=np.nan)
        assert_allclose(batch.values[lane], values, atol=1e-8)
    assert batch.count[2] == batch.converged[2] == 0
    assert "batch" in repr(batch)


def test_a_second_call_compiles_nothing(rng, caplog):
    search(PARETO)
    with jax.log_compiles():
        search(uniform_matrix(rng, 3), starts=77, key=KEY)
    assert "Compiling" not in caplog.text


def test_the_summary_reads_as_a_table():
    lines = repr(search(np.diag([5, 1, 3]))).splitlines()
    assert lines[-4].split() == ["eigenvalue", "residual", "hits", "eigenvector"]
    assert [line.split()[::3] for line in lines[-3:]] == [
        ["3", "boundary"],
        ["4", "boundary"],
        ["5", "interior"],
    ]
    assert len(repr(search(SEGMENT)).splitlines()) < 30
    assert search(PARETO)._repr_html_().count("<tr>") == 3 + 1 + 3


@pytest.mark.parametrize(
    ("options", "error", "name"),
    [
        ({"key": 0}, TypeError, "key"),
        ({"key": jax.random.split(KEY)}, TypeError, "key"),
        ({"starts": 0}, ValueError, "starts"),
        ({"starts": 1e3}, TypeError, "starts"),
        ({"capacity": 0}, ValueError, "capacity"),
        ({"tol": 1e-20}, ValueError, "tol"),
        ({"mesh": 4}, TypeError, "mesh"),
        ({"progress": "yes"}, TypeError, "progress"),
        ({"method": "newton"}, TypeError, "method"),
        ({"A": np.diag([1, np.inf, 1])}, ValueError, "A"),
        ({"A": lambda x: x * np.nan}, ValueError, "A"),
        ({"A": np.ones((3, 2))}, ValueError, "A"),
        ({"A": np.eye(4)}, ValueError, "A"),
        ({"A": 1j * np.eye(3)}, TypeError, "A"),
    ],
)
def test_bad_input_is_named(options, error, name):
    with pytest.raises(error, match=f"`{name}`"):
        search(**{"A": PARETO} | options)


def test_progress_is_refused_under_jit():
    with pytest.raises(ValueError, match="`progress`"):
        jax.jit(lambda: search(PARETO, progress=True))()


@pytest.mark.slow
def test_float32(rng):
    A = uniform_matrix(rng, 6).astype(np.float32)
    found = search(A, jc.Lorentz(6), starts=200)
    assert found.values.dtype == jnp.float32 and found.converged >= 190
    assert_allclose(found.values, lorentz_values(A.astype(float)), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_reduced_search_on_a_circular_cone_with_a_mass_matrix(rng, symmetric, on_cpu):
    # X maps the Lorentz cone onto Circular(12, 0.5), whose problem is (A, B).
    boost = np.zeros((12, 12))
    boost[0, 1:] = boost[1:, 0] = rng.normal(size=11) / 8
    inverse = scipy.linalg.expm(boost) / np.append(1, np.full(11, np.tan(0.5)))[None]
    cone, B = jc.Circular(12, 0.5), inverse.T @ inverse
    for _ in range(5):
        M = uniform_matrix(rng, 12, symmetric) + np.diag(np.eye(12)[0])
        problem = jc.Eigenproblem(inverse.T @ M @ inverse, cone, B)
        sampler = _prepare(problem, jc.PseudoTransient(), Limits(1e-9, 1000)).decided()
        assert isinstance(
            sampler.flow.pencil, ArrowPencil if symmetric else DiagonalisedPencil
        )
        found = jc.search(problem, key=KEY, starts=500)
        assert found.hits.sum() == 500
        assert_allclose(found.values, lorentz_values(M), atol=1e-8)


@pytest.mark.slow
def test_a_defective_tail_block_falls_back_on_elimination():
    A = np.eye(12, k=1) + np.eye(12, k=-11) / 2
    found = search(A, jc.Lorentz(12), starts=500)
    assert found.converged >= 490
    assert_allclose(found.values, lorentz_values(A), atol=1e-8)


@pytest.mark.slow
def test_exponential_and_power_cones(rng):
    blocks = [jc.Exponential(), jc.Power(0.3)]
    cone = jc.Product(*blocks)
    for symmetric in [True, False] * 3:
        A = uniform_matrix(rng, 6, symmetric)
        found, sol = search(A, cone), jc.solve(jc.Eigenproblem(A, cone))
        assert sol.success and found.hits.sum() >= 95
        assert np.abs(found.values - sol.value).min() < 1e-8
        for x, value in zip(found.vectors, found.values, strict=True):
            assert violation(A, blocks, x, value) < 1e-7


@pytest.mark.slow
def test_search_and_its_gradient_lower_for_accelerators():
    def lowest(A):
        return search(A, jc.Lorentz(12)).values[0]

    traced = jax.jit(jax.value_and_grad(lowest)).trace(jnp.eye(12, dtype=jnp.float32))
    for platform in "tpu", "cuda":
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)
        assert "callback" not in text
    # Python scalars enter as float64 constants, which are converted before any use. JAX's
    # own SVD for TPUs holds float64 scalars, so this is asked of CUDA alone.
    doubles = [line for line in text.splitlines() if "f64" in line]
    assert all(
        re.search("constant|convert|call|func|dims = \\[]", line) for line in doubles
    )
