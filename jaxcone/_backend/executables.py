"""Keep executables between processes, so that a later one neither traces nor compiles.

JAX's own persistent cache knows a program by its lowered form, so it cannot save the
tracing. Here a program is known by its function, the structure and shapes of its
arguments, and everything else on which tracing and compiling depend. Only the command
turns this on.
"""

import contextlib
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from .._arrays import is_traced
from .platforms import cores, is_on_cpu

_LIBRARIES = ("equinox", "lineax", "numpy", "scipy")
_JAX_CACHE = "jax_enable_compilation_cache"


class Store(Protocol):
    """Bytes by name. It may forget, but returns nothing other than what it was given."""

    def get(self, name: str) -> bytes | None: ...

    def put(self, name: str, content: bytes) -> None: ...


_compilers: list["_Compiler"] = []
"""The last one is in force, in every thread."""
_tracing = ContextVar("tracing", default=False)
"""Whether a call is part of a program that is being compiled."""


def launch(function: Callable, jitted: Any, argument: Any) -> Any:
    """`jitted(argument)`, for the jitted form of a function of this package."""
    if not _compilers or _tracing.get() or is_traced(argument):
        return jitted(argument)
    return _compilers[-1].executable(function, jitted, argument)(argument)


@contextlib.contextmanager
def keeping_executables(
    store: Store | None,
    compiling: Callable[[], AbstractContextManager],
    *,
    optimise: bool,
) -> Iterator[None]:
    """A context in which `launch` takes executables from a store, and adds new ones.

    Args:
        store: Where to keep them, if anywhere. What it returns is run as code.
        compiling: Gives a context that is entered for as long as a program compiles.
        optimise: Whether the time to run matters more than the time to compile.
    """
    # An executable is tied to the devices that it was compiled for.
    store = store if jax.device_count() == 1 else None
    options = {} if optimise or not is_on_cpu(()) else cheap_options()
    _compilers.append(_Compiler(store, compiling, options))
    # An executable from JAX's own cache loses its kernels when it is serialised again.
    enabled = jax.config.values[_JAX_CACHE]
    _use_jax_cache(enabled and store is None)
    try:
        yield
    finally:
        _compilers.pop()
        _use_jax_cache(enabled)


def _use_jax_cache(enabled: bool) -> None:
    jax.config.update(_JAX_CACHE, enabled)
    compilation_cache.reset_cache()


class _Compiler:
    def __init__(
        self,
        store: Store | None,
        compiling: Callable[[], AbstractContextManager],
        options: dict[str, Any],
    ):
        self._store, self._compiling, self._options = store, compiling, options
        self._setting = b"" if store is None else repr((_setting(), options)).encode()
        self._ready: dict[tuple, Callable] = {}

    def executable(self, function: Callable, jitted: Any, argument: Any) -> Callable:
        leaves, structure = jax.tree.flatten(argument)
        call = function, structure, tuple(map(jax.typeof, leaves))
        placed = call, tuple(getattr(leaf, "sharding", None) for leaf in leaves)
        if placed not in self._ready:
            name = self._name(*call)
            found = self._load(name, argument)
            if found is None:
                found = self._compile(jitted, argument)
                self._save(name, found)
            self._ready[placed] = found
        return self._ready[placed]

    def _compile(self, jitted: Any, argument: Any) -> jax.stages.Compiled:
        token = _tracing.set(True)
        try:
            with self._compiling():
                return jitted.lower(argument).compile(self._options)
        finally:
            _tracing.reset(token)

    def _name(self, function: Callable, structure: Any, types: tuple) -> str | None:
        """A digest of the call, or None if another process could not recognise it."""
        try:
            call = pickle.dumps((function.__module__, function.__qualname__, structure))
        except (pickle.PicklingError, AttributeError, TypeError):
            return None
        return hashlib.sha256(self._setting + call + repr(types).encode()).hexdigest()

    # Whatever goes wrong in keeping an executable, it can be compiled instead.

    def _load(self, name: str | None, argument: Any) -> Callable | None:
        content = self._store.get(name) if self._store and name else None
        if not content:
            return None
        # JAX binds its LAPACK kernels when it first lowers a call to one.
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))
        with contextlib.suppress(Exception):
            code, results = pickle.loads(content)
            arguments = jax.tree.structure(((argument,), {}))
            return serialize_executable.deserialize_and_load(code, arguments, results)

    def _save(self, name: str | None, compiled: jax.stages.Compiled) -> None:
        if self._store and name:
            with contextlib.suppress(Exception):
                code, _, results = serialize_executable.serialize(compiled)
                _Pickler(content := io.BytesIO()).dump((code, results))
                if pickle.loads(content.getvalue())[1] == results:
                    self._store.put(name, content.getvalue())


class _Pickler(pickle.Pickler):
    """Stores a tree's structure as such a tree: Equinox's markers do not survive."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, jax.tree_util.PyTreeDef):
            return jax.tree.structure, (obj.unflatten([0] * obj.num_leaves),)
        return NotImplemented


def cheap_options() -> dict[str, Any]:
    """Options under which XLA compiles sooner for a CPU, and its kernels run slower."""
    options = {
        "xla_backend_optimization_level": 0,
        "xla_llvm_disable_expensive_passes": True,
    }
    if jaxlib.version.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False  # Later versions have no others.
    return options


def _setting() -> tuple:
    """All but the call that decides an executable: code, configuration and machine."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    device = jax.devices()[0]
    return (
        source.hexdigest(),
        sys.version,
        jax.__version__,
        jaxlib.version.__version__,
        [*map(importlib.metadata.version, _LIBRARIES)],
        sorted(jax.config.values.items()),
        os.environ.get("XLA_FLAGS"),
        device.client.platform_version,
        device.device_kind,
        _processor(),
        cores(),
    )


def _processor() -> Any:
    """The instruction set, or where it is not listed, the name of the machine."""
    with contextlib.suppress(OSError):
        listing = Path("/proc/cpuinfo").read_text()
        if found := re.search(r"^(?:flags|Features)\s*:(.*)", listing, re.M):
            return found[1]
    return platform.node(), platform.machine()
