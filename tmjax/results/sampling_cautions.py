"""What needs attention in the way that a run went."""

from collections.abc import Iterator, Mapping
from typing import Any

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.mcmc.output.diagnostics import Diagnostics
from tmjax.mcmc.presets import SAMPLERS


def sampling_cautions(
    diagnostics: Diagnostics, settings: Mapping[str, Any], run: Mapping[str, Any]
) -> Iterator[Caution]:
    """The gravest first."""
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
