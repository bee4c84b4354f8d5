"""`tmjax check`: test whether this machine's devices give right answers, and are worth using."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

from tmjax.base.gpus import installed_plugins, nvidia_gpus, nvidia_hardware, why_unseen
from tmjax.errors import InputError
from tmjax.mcmc.run.plan import Plan

if TYPE_CHECKING:
    from tmjax.mcmc.run.devices import Placement
    from tmjax.selfcheck.answers import Finding


def check_command(
    engine: Annotated[
        str | None, typer.Option(help="Check 'batched' or 'serial'; by default the one for JAX's devices.")
    ] = None,
) -> None:
    """Test this machine's devices against known answers, and time the sampler. It takes about a minute."""
    Plan(engine=engine)
    import jax

    from tmjax.base.cache import use_compilation_cache
    from tmjax.mcmc.run.devices import describe_devices, on_cpu
    from tmjax.model.native import untested_jax_notice
    from tmjax.report.console import print_warning
    from tmjax.selfcheck import answers
    from tmjax.selfcheck.speed import Speed

    use_compilation_cache()
    placement = _place(engine)
    name = describe_devices(placement.devices)
    _say(f"Checking the {placement.engine} engine on {name}, with JAX {jax.__version__}.")
    unseen = _unseen_gpu() if on_cpu() else None
    for warning in filter(None, [unseen, untested_jax_notice()]):
        print_warning(warning)

    speed = Speed()
    with jax.enable_x64(True):
        tests = answers.check_likelihood, answers.check_posterior, answers.check_repetition, speed.measure
        passes = [_report(test, placement) for test in tests]
        if not all(passes):
            other = "JAX_PLATFORMS=cpu" if not on_cpu(placement.devices) else "TMJAX_NATIVE_LOOPS=0"
            remedy = f"Try {other}, or another version of JAX."
            _say(f"WRONG: do not trust results from {name}. {remedy}", "bold red")
            raise typer.Exit(1)
        verdict = speed.verdict(placement)
    _say(f"The results on {name} are right. {verdict}", "bold")
    if unseen:
        _say("Your GPU was not tested, and fits will not use it until JAX sees it.", "bold yellow")


def _say(words: str, style: str = "") -> None:
    from tmjax.report.console import plain_console, say

    say(plain_console(), words, style=style)


def _place(engine: str | None) -> "Placement":
    import jax

    from tmjax.mcmc.run.devices import place

    try:
        devices = jax.local_devices()
    except (RuntimeError, AssertionError) as error:
        remedy = _unseen_gpu() or "No NVIDIA GPU was found. Unset JAX_PLATFORMS to use the CPU."
        raise InputError(f"JAX could not start its devices ({error or 'no back end'}). {remedy}") from None
    return place(engine, devices)


def _unseen_gpu() -> str | None:
    import jaxlib

    if not (gpus := nvidia_gpus()):
        return None
    reason = why_unseen(installed_plugins(), jaxlib.__version__, hardware=nvidia_hardware())
    return f"This machine has a GPU ({gpus[0]}), but JAX does not see it. {reason}"


def _report(test: Callable[["Placement"], "Finding"], placement: "Placement") -> bool:
    try:
        passed, sentence = test(placement)
    except RuntimeError as error:  # XLA raises this when a device or a compiler fails.
        passed, sentence = False, f"JAX failed: {str(error).splitlines()[0]}"
    _say(f"  {'ok    ' if passed else 'FAILED'}  {sentence}")
    return passed
