import jax
import numpy as np
import pytest

import jaxcone as jc
from tests.eigen.truth import pareto_pairs

TWO_ROUND = jc.Product(jc.Lorentz(3), jc.Lorentz(3))


def test_copositivity_on_the_lorentz_cone_agrees_with_the_s_lemma(rng):
    # A is copositive exactly if A - t J is positive semidefinite for some t >= 0.
    shifts = np.linspace(0, 10, 2001)[:, None, None] * np.diag([1, -1, -1])
    verdicts = set()
    for A in rng.normal(size=(30, 3, 3)) + np.diag([1.5, 0, 0]):
        result = jc.copositivity(A, jc.Lorentz(3))
        margin = np.linalg.eigvalsh((A + A.T) / 2 - shifts)[:, 0].max()
        x = np.asarray(result.witness)
        assert result.decided and x[0] >= np.linalg.norm(x[1:]) - 1e-12
        np.testing.assert_allclose([result.value, x @ A @ x], margin, atol=5e-3)
        assert bool(result) == (result.value > 0)
        verdicts.add(bool(result))
    assert verdicts == {False, True}


@pytest.mark.slow
def test_the_horn_matrix_is_copositive_with_nothing_to_spare():
    horn = np.array([np.roll([1, -1, 1, 1, -1], k) for k in range(5)])
    assert jc.copositivity(horn, jc.Orthant(5))
    result = jc.copositivity(horn - 1e-9 * np.eye(5), jc.Orthant(5))
    assert not result and result.witness.min() >= 0 and "no" in repr(result)


def test_copositivity_without_a_proof_or_a_witness_is_undecided():
    result = jc.copositivity(np.diag([1.0, -1, 3]), jc.PSD(2), starts=0)
    assert not result.decided and not result.copositive
    with pytest.raises(ValueError, match="undecided"):
        bool(result)


@pytest.mark.parametrize(
    ("A", "cone"),
    [
        (np.eye(20) + 0.01, jc.Orthant(20)),
        (np.diag([1.0, 2, 3]), jc.PSD(2)),
        (
            np.eye(6) + 0.1 * np.diag([1, 0, 0], 3) + 0.1 * np.diag([1, 0, 0], -3),
            TWO_ROUND,
        ),
    ],
)
def test_a_definite_matrix_is_its_own_certificate(A, cone):
    result = jc.copositivity(A, cone, starts=0)
    assert result and not result.certificate.any()


@pytest.mark.slow
def test_a_semidefinite_plus_a_nonnegative_matrix_in_mixed_units(rng):
    F, N = rng.normal(size=(20, 25)), np.triu(rng.uniform(0, 30, (20, 20)), 1)
    A, units = F @ F.T + N + N.T, 10 ** rng.uniform(-3, 3, 20)
    assert np.linalg.eigvalsh(A)[0] < 0
    result = jc.copositivity(A * np.outer(units, units), jc.Orthant(20), starts=0)
    N = result.certificate / np.outer(units, units)
    assert result and N.min() >= 0 and np.linalg.eigvalsh(A - N)[0] > 0


@pytest.mark.slow
def test_the_s_lemma_on_a_product_of_round_cones(rng):
    F, form = rng.normal(size=(6, 7)), np.diag([1, -1, -1, 2, -2, -2])
    A = F @ F.T + 9 * form
    result = jax.jit(lambda A: jc.copositivity(A, TWO_ROUND, starts=0))(A)
    x = np.asarray(TWO_ROUND.project(rng.normal(size=(1000, 6))))
    assert result and np.linalg.eigvalsh(A - result.certificate)[0] > 0
    assert np.einsum("ki,ij,kj->k", x, result.certificate, x).min() > -1e-12


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_verdict_by_a_certificate_is_false(rng, dtype):
    """`RotatedLorentz(2)` is an orthant, but coupled blocks have no complete spectrum."""
    cone, half = (
        jc.Product(jc.Orthant(3), jc.RotatedLorentz(2)),
        rng.normal(size=(1000, 5, 5)),
    )
    matrices = (half + half.mT) / 2 + 0.5 + np.eye(5)
    least = np.array([pareto_pairs(A, np.eye(5))[0][0] for A in matrices])
    # Half of them are moved to just either side of the border.
    moved = np.where(np.arange(1000) % 2, least, np.sign(least) * 1e-3)
    matrices += (moved - least)[:, None, None] * np.eye(5)
    verdict = jax.vmap(lambda A: jc.copositivity(A, cone, starts=0))
    result = jax.jit(verdict)(matrices.astype(dtype))
    assert not np.any(result.copositive & (moved < 0))
    assert (
        np.mean(result.copositive[moved > 0]) > 0.5 and 0.2 < np.mean(moved > 0) < 0.8
    )


@pytest.mark.slow
def test_other_units_prove_nothing_false():
    A = np.array([[0, 2, 1, 1], [2, 1, -1, -1], [1, -1, 1, 0], [1, -1, 0, 1]])
    units = np.array([0.01, 0.1, 100, 0.1])
    assert not jc.copositivity(
        np.float32(A * np.outer(units, units)), jc.Orthant(4)
    ).copositive
