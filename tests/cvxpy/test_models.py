"""The benchmark's models at small sizes, against Clarabel and its finite differences."""

import jax
import numpy as np
import pytest

from bench._models import MODELS
from jaxcone.cvxpy import CvxpyLayer

SIZES = {
    "mpc": {"states": 4, "inputs": 2, "horizon": 12},
    "portfolio": {"assets": 60, "factors": 4},
    "lasso": {"rows": 20, "features": 15},
    "denoise": {"length": 60},
    "shortest_path": {"side": 6},
    "risk_budget": {"assets": 25},
    "max_cut": {"order": 5},
    "logistic": {"rows": 15, "features": 4},
    "capped_softmax": {"classes": 20},
    "trading": {"assets": 10},
}
ERRORS = {np.float64: (1e-5, 1e-3), np.float32: (1e-3, 1e-2)}
"""In the output and in the gradient. Those for float64 are Clarabel's own."""


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ERRORS)
@pytest.mark.parametrize("name", MODELS)
def test_value_and_gradient(name, dtype, rng):
    model = MODELS[name](rng, 4, **SIZES.get(name, {}))
    layer = CvxpyLayer(model.problem, [*model.values], [model.output])

    def loss(values):
        (outputs,), solution = layer.solve(*values)
        return model.loss(outputs), (outputs, solution.success)

    values = [value.astype(dtype) for value in model.values.values()]
    results = jax.jit(jax.grad(loss, has_aux=True))(values)
    gradients, (outputs, success) = jax.device_get(results)
    assert success.all() and outputs.dtype == dtype
    for lane in range(4):
        np.testing.assert_array_less(
            model.errors(lane, outputs, gradients), ERRORS[dtype]
        )
