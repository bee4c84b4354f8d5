"""Keep compiled programs between runs of a command."""

import os
from pathlib import Path

from platformdirs import user_cache_path

_MOST_BYTES = 2**30


def use_compilation_cache(wanted: bool = True) -> Path | None:
    """Point JAX at the user's cache folder, unless TMJAX_NO_CACHE is set or JAX has a folder already."""
    import jax

    if not wanted or os.environ.get("TMJAX_NO_CACHE", "0") not in ("", "0"):
        jax.config.update("jax_enable_compilation_cache", False)
        return None
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
    folder = user_cache_path("tmjax") / "jax"
    try:
        # Cached programs are executed, so only the folder's owner may write there.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    return folder
