"""The benchmark's models at small sizes, against Clarabel and its finite differences."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from bench._models import MODELS, Model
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
GROUPS = {
    "quadratic": [*MODELS][:6],
    "second-order": ["risk_budget"],
    "semidefinite": ["max_cut"],
    "nonsymmetric": ["logistic", "capped_softmax", "trading"],
}
"""The models of a group are solved side by side in one problem, which compiles once."""


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ERRORS)
@pytest.mark.parametrize("group", GROUPS)
def test_value_and_gradient(group, dtype, rng):
    models = [MODELS[name](rng, 4, **SIZES.get(name, {})) for name in GROUPS[group]]
    objectives = [model.problem.objective for model in models]
    cost = sum(o.expr if isinstance(o, cp.Minimize) else -o.expr for o in objectives)
    constraints = [rule for model in models for rule in model.problem.constraints]
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cost), constraints),
        [parameter for model in models for parameter in model.values],
        [model.output for model in models],
    )

    def loss(values):
        outputs, solution = layer.solve(*jax.tree.leaves(values))
        return sum(map(Model.loss, models, outputs)), (outputs, solution.success)

    values = [[v.astype(dtype) for v in model.values.values()] for model in models]
    results = jax.jit(jax.grad(loss, has_aux=True))(values)
    gradients, (outputs, success) = jax.device_get(results)
    assert success.all() and outputs[0].dtype == dtype
    for name, model, *found in zip(
        GROUPS[group], models, outputs, gradients, strict=True
    ):
        errors = np.max([model.errors(lane, *found) for lane in range(4)], axis=0)
        np.testing.assert_array_less(errors, ERRORS[dtype], name)
