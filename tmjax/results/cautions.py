"""The cautions and notes that a result derives from its run and its settings. They are never saved."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tmjax.base.wording import EXTEND, counted, flag
from tmjax.cautions import Caution
from tmjax.data.record import Record
from tmjax.mcmc.bagging import FIRST_DRAWS
from tmjax.mcmc.output.bagged import FEWEST_RESAMPLES
from tmjax.mcmc.output.diagnostics import STUCK, Diagnostics
from tmjax.mcmc.presets import SAMPLERS
from tmjax.mcmc.run.outcome import OWN_CODE_MAY_FAIL, Run
from tmjax.mcmc.run.stopping import first_check
from tmjax.model.likelihood_kinds import FINITE_BLOCKS, uses_times

# The bias in α is about 0.01 or less once a block has this many rows, and this many for each pair.
_LONG_BLOCK, _ROWS_FOR_A_PAIR = 300, 4
# From this gap on, one chain has nearly always what another has nearly never.
_STUCK_GAP = 0.9
_ENOUGH_TRIES = 100
# The sampler in the settings of a fit from `Fit.from_states`.
OWN_SAMPLER = "own"


def own_prior_name(settings: Mapping[str, Any]) -> str | None:
    """Name the user's code in a fit's prior, if there is any."""
    return settings.get("log_factor") or settings.get("prior_class")


def own_code_notes(settings: Mapping[str, Any]) -> Iterator[str]:
    """Say which parts of the model and the sampler were the user's own."""
    if settings.get("sampler") == OWN_SAMPLER:
        yield "The draws come from a sampler of your own, and are taken to begin after its warm-up."
    if name := own_prior_name(settings):
        yield f"The prior is one of your own, {name}."
    if name := settings.get("log_likelihood"):
        yield (
            f"The likelihood is one of your own, {name}. Checks and predictions read each draw as a nested "
            "logistic model, and its probabilities are only as well calibrated as that likelihood."
        )


def sampling_cautions(
    diagnostics: Diagnostics, settings: Mapping[str, Any], run: Mapping[str, Any], outcome: Run | None
) -> Iterator[Caution]:
    """Yield the cautions about how the sampling went, the gravest first."""
    if not diagnostics.converged:
        cap = f" within the cap of {run['draws']:,} draws" if run["stopped"] == "cap" else ""
        sentences = [
            f"The chains have not converged{cap}, so do not trust these probabilities: "
            f"{'; '.join(diagnostics.problems)}.",
            *_how_far(diagnostics),
            *_remedies(diagnostics, settings, outcome),
        ]
        yield Caution("not_converged", " ".join(sentences))
    if run["stopped"] == "interrupted":
        go_on = f" Go on with {EXTEND}." if outcome and diagnostics.converged else ""
        yield Caution("interrupted", f"Sampling was interrupted after {run['draws']:,} draws a chain.{go_on}")
    if (resamples := settings.get("bootstrap", FEWEST_RESAMPLES)) < FEWEST_RESAMPLES:
        text = f"With only {resamples} resamples, probabilities are rough and intervals too narrow."
        yield Caution("few_resamples", f"{text} Use {flag('bootstrap', 200)}.")
    if settings["chains"] == 1 and "bootstrap" not in settings:
        remedy = "Give several" if settings["sampler"] == OWN_SAMPLER else f"Use {flag('chains', 4)}"
        yield Caution("one_chain", f"One chain cannot show that it is stuck in one mode. {remedy}.")
    if run["precision"] != settings["precision"]:
        yield Caution("precision", "This data is too large or too extreme for float32, so float64 was used.")
    if run.get("untested_jax"):
        yield Caution("untested_jax", run["untested_jax"])
    for move in run["moves"]:
        if move["invalid"]:
            text = (
                f"Move {move['move']} made {move['invalid']:,} proposals with a NaN ratio or an invalid "
                "partition, which were rejected. Test it with tmjax.check_move."
            )
            has_code = own_prior_name(settings) or settings.get("log_likelihood")
            yield Caution("invalid_move", f"{text} {OWN_CODE_MAY_FAIL}" if has_code else text)
        elif settings["tree"] is not None and move["move"] in settings["moves"] and _never_accepted(move):
            text = (
                f"Move {move['move']} was never accepted. With a fixed {flag('tree')} it may change only α's."
            )
            yield Caution("unused_option", text)


def _never_accepted(move: Mapping[str, Any]) -> bool:
    return move["proposed"] >= _ENOUGH_TRIES and not move["accepted"]


def _how_far(diagnostics: Diagnostics) -> Iterator[str]:
    """Give the figures that tell slow chains from stuck ones."""
    if diagnostics.gap:
        yield (
            f"The gap between chains is {diagnostics.gap:.2f} at its largest and {diagnostics.mean_gap:.2f} "
            f"in the mean, and the Monte Carlo error of a probability is at most {diagnostics.mc_error:.2g}."
        )


def _remedies(diagnostics: Diagnostics, settings: Mapping[str, Any], outcome: Run | None) -> Iterator[str]:
    if settings["sampler"] == OWN_SAMPLER:
        yield "Run the chains for longer, and leave out their warm-up."
        return
    is_papers = not SAMPLERS[settings["sampler"]].guided_moves
    if is_papers:
        yield f"Use {flag('sampler', 'auto')}, which moves between modes."
    if outcome is None:
        yield f"{'Or fit' if is_papers else 'Fit'} again with more {flag('draws')}."
        return
    more = outcome.length * (diagnostics.growth - 1)
    is_bagged = "bootstrap" in settings
    more = max(
        more,
        outcome.length / 2,
        (FIRST_DRAWS if is_bagged else first_check(outcome.state.plan)) - outcome.length,
    )
    time = f" and {_about(more * outcome.seconds)}" if outcome.seconds else ""
    yield f"{'Or go' if is_papers else 'Go'} on with {EXTEND}."
    yield f"If the chains are only slow, that needs about {_rounded(more):,} more draws{time}."
    if is_bagged:
        ladder = "" if is_papers else f", or if they are stuck in separate modes with {flag('rungs', 4)}"
        yield f"If that does not help, fit again with a {flag('warmup')} above {outcome.warmup:,}{ladder}."
    elif diagnostics.gap > _STUCK_GAP or (diagnostics.table.note == STUCK).any():
        ladder = "" if is_papers else f": then fit with more {flag('rungs')}, or fewer {flag('columns')}"
        yield f"If the gap stays near 1, they are stuck in separate modes{ladder}."


def _rounded(number: float) -> int:
    """Keep one digit, which is all that such an estimate is worth."""
    return int(float(f"{max(number, 1):.0e}"))


def _about(seconds: float) -> str:
    for unit, length, from_ in (("day", 86_400, 2), ("hour", 3600, 1.5), ("minute", 60, 1)):
        if seconds >= from_ * length:
            return counted(_rounded(seconds / length), unit)
    return "less than a minute"


def short_block_cautions(record: Record, likelihood: str) -> Iterator[Caution]:
    """Yield a caution if the blocks are so short that the Stephenson–Tawn likelihood is biased."""
    if not uses_times(likelihood) or likelihood == FINITE_BLOCKS or record.times is None:
        return
    if record.block is None and record.block_rows is None:
        return  # the times came with a user's own draws, and tell only which maxima fell together
    # Format 1 did not save the blocks' lengths, but the latest time of a maximum is close to one.
    rows = record.times.max() + 1 if record.block_rows is None else np.median(record.block_rows)
    size = len(record.variables)
    if rows < max(_LONG_BLOCK, _ROWS_FOR_A_PAIR * size * (size - 1) / 2):
        text = (
            f"The blocks are short for the Stephenson–Tawn likelihood: in {rows:.0f} rows even independent "
            f"maxima fall together once in {rows:.0f} blocks, and it reads that as dependence. So α is "
            "too low, and probabilities of joint extremes can be many times too high. Use "
            f"{flag('likelihood', FINITE_BLOCKS)}, or {flag('likelihood', 'full')}."
        )
        yield Caution("short_blocks", text)
