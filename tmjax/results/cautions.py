"""The cautions that a result derives from its run and its settings. They are not saved, but made afresh."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.data.record import Record
from tmjax.mcmc.output.diagnostics import Diagnostics
from tmjax.mcmc.presets import SAMPLERS
from tmjax.model.likelihood_kinds import FINITE_BLOCKS, uses_times

# The bias in α is about 0.01 or less once a block has this many rows, and this many for each pair.
_LONG_BLOCK, _ROWS_FOR_A_PAIR = 300, 4


def sampling_cautions(
    diagnostics: Diagnostics, settings: Mapping[str, Any], run: Mapping[str, Any]
) -> Iterator[Caution]:
    """Yield the cautions about how the sampling went, the gravest first."""
    if not diagnostics.converged:
        cap = f" within the cap of {run['draws']:,} draws" if run["stopped"] == "cap" else ""
        text = (
            f"The chains have not converged{cap}, so do not trust these probabilities: "
            f"{'; '.join(diagnostics.problems)}. {_remedy(settings['sampler'], run['stopped'])}"
        )
        yield Caution("not_converged", text)
    if run["stopped"] == "interrupted":
        yield Caution("interrupted", f"Sampling was interrupted after {run['draws']:,} draws a chain.")
    if settings["chains"] == 1:
        yield Caution(
            "one_chain", f"One chain cannot show that it is stuck in one mode. Use {flag('chains', 4)}."
        )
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
            yield Caution("invalid_move", text)


def _remedy(sampler: str, stopped: str) -> str:
    if not SAMPLERS[sampler].guided_moves:
        return f"Use {flag('sampler', 'auto')}, which moves between modes."
    if stopped == "cap":
        return f"Run longer with {flag('draws')}, or fit fewer variables with {flag('columns')}."
    return f"Run longer, or leave out {flag('draws')} to run until they agree."


def short_block_cautions(record: Record, likelihood: str) -> Iterator[Caution]:
    """Yield a caution if the blocks are so short that the Stephenson–Tawn likelihood is biased."""
    if not uses_times(likelihood) or likelihood == FINITE_BLOCKS or record.times is None:
        return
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
