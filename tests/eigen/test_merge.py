import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxcone as jc
from jaxcone._eigen.merge import Pairs, is_interior, merge


@pytest.mark.slow
def test_merging_in_stages_matches_a_plain_sweep(rng):
    merge_rows = jax.jit(lambda pairs: merge(pairs, 20)[0])
    for _ in range(20):
        values, radii = rng.uniform(0, 1, 40), rng.uniform(0.01, 0.04, 40)
        hits = rng.integers(0, 3, 40)
        groups = []
        for i in sorted(np.flatnonzero(hits), key=lambda i: values[i] - radii[i]):
            if not groups or values[i] - radii[i] > max((values + radii)[groups[-1]]):
                groups.append([])
            groups[-1].append(i)
        best = [group[np.argmin(radii[group])] for group in groups]

        def part(mask, columns=(values, radii, hits)):
            values, radii, hits = columns
            low, high = values - radii, values + radii
            return Pairs(values, values[:, None], low, high, radii, hits * mask)

        mask = rng.random(40) < 0.5
        staged = merge_rows(merge_rows(part(mask)).joined(merge_rows(part(~mask))))
        for merged in merge_rows(part(True)), staged:
            assert_array_equal(merged.vectors[merged.hits > 0, 0], values[best])
            assert_array_equal(
                merged.hits[: len(best)], [hits[g].sum() for g in groups]
            )


@pytest.mark.parametrize(
    ("other", "x", "inside"),
    [
        (jc.Free(1), [1, 0.3, 0], True),
        (jc.Free(1), [1, np.tan(0.3), -1], False),
        (jc.Zero(1), [1, 0.1, 0], False),
    ],
)
def test_the_interior_of_a_cone_without_an_algebra(other, x, inside):
    cone = jc.Product(jc.Circular(2, 0.3), other)
    assert (
        jax.jit(is_interior, static_argnums=2)(cone, x / np.linalg.norm(x), 1e-9)
        == inside
    )
