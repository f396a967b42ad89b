import gc
import os
from pathlib import Path
from unittest import mock

import jax
import jaxlib.version
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


# The tests are small, so they wait on the compiler and not on the compiled code.
_FAST_COMPILER = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
# XLA's older CPU emitters compile these programs three times as fast, and no core is
# free to compile a part of one. An unknown flag aborts the process, hence the version.
if jaxlib.version.__version__.startswith("0.10."):
    _FAST_COMPILER["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        + os.environ.get("XLA_FLAGS", "")
    )


def pytest_addoption(parser):
    parser.addoption(
        "--default-compiler",
        action="store_true",
        help="keep XLA's optimisations, which reorder arithmetic, as users have them",
    )


def pytest_configure(config):
    # Tracing makes millions of objects, and the collector would take a tenth of the time.
    gc.set_threshold(50_000, 20, 100)
    if not config.getoption("--default-compiler"):
        jax.config.update("jax_disable_most_optimizations", True)
        # XLA reads its flags once, so the commands and notebooks that tests start in
        # other processes get the compiler that users get.
        with mock.patch.dict(os.environ, _FAST_COMPILER):
            jax.jit(lambda: 0)()


@pytest.fixture
def compiler(request):
    """The environment variables that give another process the compiler of this one."""
    return {} if request.config.getoption("--default-compiler") else _FAST_COMPILER


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def on_cpu():
    """For a test of what only a CPU does, on a machine that may have an accelerator."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def set_cores(monkeypatch):
    """Trace programs as on a machine with the given number of cores.

    Its jaxlib splits LAPACK's batches among them, as those up to 0.11.0 do.
    """

    def pretend(count):
        monkeypatch.setattr("jaxcone._backend.platforms.cores", lambda: count)
        monkeypatch.setattr("jaxcone._backend.lapack._splits_batches", lambda: True)
        jax.clear_caches()

    return pretend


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
