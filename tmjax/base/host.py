"""Keep the small programs around the sampler on the CPU."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import jax


@contextmanager
def float64_on_host() -> Iterator[None]:
    """Make JAX compute in float64 within the block, and on the CPU even if it sees a GPU.

    Margins and summaries are made of many small steps. A GPU would take longer to compile them than a CPU
    takes to compile and run them. This way they also come out the same with and without a GPU.
    """
    with jax.enable_x64(True), ExitStack() as stack:
        # JAX compiles afresh under a default device, so none is set where the CPU is the default anyway.
        if jax.devices()[0].platform != "cpu":
            with suppress(RuntimeError):  # JAX_PLATFORMS may hide the CPU.
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield
