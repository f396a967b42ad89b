"""JAX's compilation cache, in the user's own folder."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

MAX_BYTES = 2**28


@contextmanager
def cached(wanted: bool) -> Iterator[None]:
    """Keep compiled programs between commands. A cache that fails costs only time."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    def configure(settings: dict) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    settings = {
        "jax_compilation_cache_dir": _folder() if wanted else None,
        "jax_compilation_cache_max_size": MAX_BYTES,
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}
    configure(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
            yield
    finally:
        configure(before)


def _folder() -> str | None:
    """The cache's folder, unless others could write to it: its files are run as code."""
    try:
        folder = Path(
            os.environ.get("JAXCONE_CACHE_DIR")
            or platformdirs.user_cache_dir("jaxcone", appauthor=False)
        )
        folder = folder.absolute() / "programs"
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # RuntimeError: the user has no home folder
        return None
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        return None
    return str(folder)
