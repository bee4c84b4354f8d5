"""What the commands that sample do before and after it."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def job(distributed: bool, cache: bool) -> Iterator[bool]:
    """Join the other hosts if there are any, and yield whether this is the one that prints and saves."""
    import jax

    from tmjax.base.cache import use_compilation_cache
    from tmjax.mcmc.run.hosts import join_job

    if distributed:
        join_job()
    use_compilation_cache(cache)
    yield jax.process_index() == 0
    if distributed:
        # Otherwise the hosts wait for each other as they exit, and JAX aborts the first if it saves slowly.
        jax.distributed.shutdown()
