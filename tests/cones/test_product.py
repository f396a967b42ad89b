"""Products: their parts, how cones print and compare, and blocks of several sizes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcone as jc
from jaxcone._cones.product import padded, stacked
from tests import reference

RAGGED = [
    *(jc.Lorentz(4), jc.Orthant(2), jc.Lorentz(2), jc.Lorentz(1), jc.RotatedLorentz(2)),
    *(jc.Lorentz(7), jc.Lorentz(2), jc.RotatedLorentz(5), jc.Lorentz(3)),
]


def test_split_gives_one_part_for_each_cone_that_was_passed():
    inner = jc.Product(jc.Lorentz(3), jc.Zero(1))
    cone = jc.Product(jc.Orthant(2), jc.Orthant(1), jc.Free(0), inner, inner, jc.PSD(2))
    x = np.arange(28.0).reshape(2, 14)
    for parts in cone.split(x), cone.dual.split(x), jax.jit(jc.Product.split)(cone, x):
        assert [part.shape[1] for part in parts] == [2, 1, 0, 4, 4, 3]
        assert np.array_equal(np.hstack(parts), x)
    assert jc.Product().split(np.zeros(0)) == ()
    with pytest.raises(ValueError, match=r"`vector` must have shape \(\.\.\., 14\)"):
        cone.split(x.T)


@pytest.mark.parametrize(
    "text",
    [
        "Orthant(2)",
        "Albert()",
        "Exponential().dual",
        "Product(Orthant(2), Orthant(1), Zero(0), PSD(3))",
        "Product(Power(0.3), Product(Lorentz(3), Power(0.6)), Power(0.1).dual)",
        "Product(Circular(3, 0.25), Exponential(), Circular(3, 0.5))",
    ],
)
def test_a_cone_prints_as_it_was_written(text):
    cone = eval(text, {name: getattr(jc, name) for name in jc._EXPORTS["._cones"]})
    assert repr(cone) == repr(cone.dual.dual) == text
    assert text in eqx.tree_pformat({"cone": cone})


def test_long_dual_and_traced_products_print():
    cone = jc.Product(jc.Zero(2), *[jc.Power(0.5) for _ in range(3)])
    assert repr(cone.dual) == "Product(Free(2), 3 x Power(0.5).dual)"
    seen = []
    jax.eval_shape(lambda cone: seen.append(repr(cone)), cone)
    assert seen == ["Product(Zero(2), 3 x Power(...))"]
    many = stacked(jax.vmap(jc.Power)(np.arange(1, 100) / 100), 99)
    assert repr(many).endswith("Power(0.07), Power(0.08), ...)")


def test_equal_cones_hash_equally():
    def cones(t):
        image = jc.LinearImage(t * np.eye(2), jc.Lorentz(2))
        return [jc.Circular(3, t), jc.Power(t), image, jc.Product(image, jc.Power(t))]

    assert len({*cones(0.3), *cones(0.3)}) == 4
    assert len({*cones(0.3), *cones(0.4)}) == 8
    assert len({jc.Power(0.5), jc.Power(jnp.array(0.5)), jc.Power(0.5).dual}) == 2
    assert len({jc.Circular(2, 0.0), jc.Circular(2, -0.0)}) == 1
    halves = jc.Product(jc.Orthant(1), jc.Product(jc.Orthant(1)))
    assert len({halves, jc.Product(jc.Orthant(2))}) == 1
    assert len({jc.Lorentz(3), jc.Lorentz(3), jc.Orthant(3)}) == 2


def test_blocks_of_several_sizes_act_as_they_do_alone(rng):
    cone = jc.Product(*RAGGED)
    assert padded(cone)._layout.widths == (7, 1, 1, 5)
    ends = np.cumsum([block.dim for block in RAGGED])[:-1]

    @jax.jit
    def evaluate(x):
        spread = padded(cone)._layout.spread
        spreads = [spread(x, reduce) for reduce in (jnp.max, jnp.min, jnp.mean)]
        V = jax.jacrev(cone.project)(x)
        return cone.project(x), V, jc.jordan.eigenvalues(cone, x), spreads

    x = rng.normal(size=cone.dim)
    p, V, values, spreads = evaluate(x)
    assert_allclose(p, reference.project(RAGGED, x), atol=1e-14)
    slopes = [
        reference.difference(lambda x: reference.project(RAGGED, x), x, h)
        for h in np.eye(cone.dim)
    ]
    assert_allclose(V, slopes, atol=1e-8)
    radius = np.linalg.norm(x[-2:])
    assert_allclose(values[-2:], [x[-3] - radius, x[-3] + radius])
    blocks = np.split(x, sorted([*ends, 5]))
    for found, reduce in zip(spreads, (np.max, np.min, np.mean), strict=True):
        assert_allclose(found, [reduce(block) for block in blocks for _ in block])
    x[0] = np.nan
    assert np.isfinite(evaluate(x)[0][4:]).all()


def test_the_program_hardly_grows_with_the_number_of_sizes():
    def length(sizes):
        cone = jc.Product(*map(jc.Lorentz, sizes))
        gradient = jax.grad(lambda x: cone.project(x).sum())
        return str(jax.make_jaxpr(gradient)(np.ones(cone.dim))).count(" = ")

    assert length(range(2, 10)) == length(range(2, 40)) <= 1.2 * length([5] * 8)


def test_padding_wastes_a_bounded_share():
    cone = jc.Product(jc.Lorentz(5000), jc.Lorentz(4), *[jc.Lorentz(3)] * 2000)
    assert sum(rows.size for rows in padded(cone)._layout.rows()) <= 2 * cone.dim
