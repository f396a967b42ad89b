import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests are small, so they wait on the compiler and not on the compiled code.
jax.config.update("jax_disable_most_optimizations", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    """The folder of public test problems; without it the test is skipped."""
    folder = os.environ.get("JAXCONE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXCONE_DATA to the folder of public test problems")
    return Path(folder)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables exhaust the memory maps of one process."""
    yield
    jax.clear_caches()
