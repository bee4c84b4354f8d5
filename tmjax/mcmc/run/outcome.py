"""What `sample` returns: each target's draws, and the state from which its run can go on."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.output.counts import Counts
from tmjax.mcmc.output.diagnostics import Diagnostics
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.state import Chain, Info
from tmjax.mcmc.target import Target

_NOT_BEGUN = "This run was interrupted before its first draw. Go on with state=run.state."
OWN_CODE_MAY_FAIL = "The cause may also be a NaN or +inf from your own prior or likelihood."


class Preparation(NamedTuple):
    """How far a run's warm-up has come, besides what its chains show.

    Attributes:
        hottest: the lowest power of the likelihood that scouts have needed so far.
        scouted: whether that is final.
        scouts: their chains, stacked, while they are under way.
        ladder: its powers, in float64 and without annealing.
        respacings: the rounds of tuning it that are over.
        totals: the `Info` of the round that is under way.
    """

    hottest: float = 1.0
    scouted: bool = False
    scouts: Chain | None = None
    ladder: tuple[float, ...] = ()
    respacings: int = 0
    totals: Info | None = None


class Goal(NamedTuple):
    """Where a run is to end. All count the draws of one chain from its first.

    Attributes:
        draws: its length, if that is fixed. Otherwise it goes on until the chains agree.
        cap: its cap, if not the default. It sets when and how strictly it is checked.
        most: where it gives up, if it was carried on; otherwise it does so at the cap.
    """

    draws: int | None = None
    cap: int | None = None
    most: int | None = None


@dataclass(frozen=True, eq=False)
class RunState:
    """All that one target's run needs in order to go on. Give it to `sample` as `state=`.

    A chain's random numbers follow from the seed, the stream, the chain's number and the iteration's.

    Attributes:
        plan: the run's options, with its seed.
        stream: the number that picks this target's random numbers.
        start: as it was given to `sample`.
        target: a checksum of the target.
        chains: every `Chain`, stacked; None if the run has not begun.
        moves: the name and the weight of each of the kernel's moves.
        preparation: how far the warm-up has come.
    """

    plan: Plan
    stream: int
    start: Any
    target: int
    chains: Chain | None = field(default=None, repr=False)
    moves: tuple[tuple[str, float], ...] = ()
    preparation: Preparation = field(default=Preparation(), repr=False)


def weighted_moves(kernel: Kernel) -> tuple[tuple[str, float], ...]:
    return tuple((move.name, float(np.float32(move.weight))) for move in kernel.moves)


def fingerprint(target: Target) -> int:
    """Compute a checksum that tells whether a state was made for this target."""
    checksum = zlib.crc32(f"{type(target.space).__name__} {type(target.engine).__name__}".encode())
    for leaf in jax.tree.leaves(target):
        checksum = zlib.crc32(np.asarray(leaf).tobytes(), checksum)
    return checksum


@dataclass(frozen=True, eq=False)
class Run:
    """The result of `sample` for one target.

    Attributes:
        state: where the run stopped. `sample(..., state=run.state)` goes on from there.
        stopped: why: "requested", "converged", "cap" or "interrupted".
        collected: what holds the draws or their counts; None if Ctrl-C came before the first draw.
        totals: the `Info` of all chains and kept iterations, summed.
        goal: where it was to end.
        seconds: about how long one more draw in all its chains takes, if that was measured.
    """

    state: RunState = field(repr=False)
    stopped: str
    collected: KeepDraws | Counts | None = field(default=None, repr=False)
    totals: Info | None = field(default=None, repr=False)
    goal: Goal = field(default=Goal(), repr=False)
    seconds: float | None = field(default=None, repr=False)

    @property
    def draws(self) -> Draws:
        """The `states` and their `log_likelihood`, in NumPy arrays by chain and draw."""
        return self._kept.joined()

    @cached_property
    def sample(self) -> Sample:
        """The draws read as trees, as in `fit.sample`, with their probabilities and Monte Carlo errors."""
        return self._kept.sample()

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Whether these draws have `converged`, with the `problems` in words and a `table` of R-hat."""
        return self._begun.diagnose()

    @property
    def length(self) -> int:
        """The number of draws in each chain."""
        return 0 if self.collected is None else self.collected.draws

    @property
    def moves(self) -> list[dict[str, Any]]:
        """For each `move`, how often it was `proposed`, `accepted` and `invalid` after the warm-up."""
        if self.totals is None:
            return []
        names = (name for name, _ in self.state.moves)
        counts = zip(names, *(map(int, values) for values in self.totals[:3]), strict=True)
        return [dict(zip(("move", "proposed", "accepted", "invalid"), row, strict=True)) for row in counts]

    @property
    def warmup(self) -> int:
        """The number of iterations that were discarded."""
        return int(self._chains.warmup[0])

    @property
    def powers(self) -> list[float]:
        """The tempering ladder, from 1 down."""
        return self._chains.powers[0, : self._chains.rungs[0]].tolist()

    @property
    def precision(self) -> str:
        """That of the target: "float64" or "float32"."""
        return self._chains.powers.dtype.name

    @property
    def _chains(self) -> Chain:
        if self.state.chains is None:
            raise InputError(_NOT_BEGUN)
        return self.state.chains

    @property
    def _begun(self) -> KeepDraws | Counts:
        if self.collected is None:
            raise InputError(_NOT_BEGUN)
        return self.collected

    @property
    def _kept(self) -> KeepDraws:
        if not isinstance(collected := self._begun, KeepDraws):
            raise InputError("This run kept only counts. To keep its draws, leave out keep_draws=False.")
        return collected


class Runs(list[Run]):
    """The result of `sample` for many targets: a list with the `Run` of each."""

    @property
    def state(self) -> list[RunState]:
        """Where each run stopped. `sample(..., state=runs.state)` goes on from there."""
        return [run.state for run in self]

    @property
    def draws(self) -> list[Draws]:
        """The draws of each. Their lengths differ if each ran until it converged."""
        return [run.draws for run in self]


def run_cautions(runs: Sequence[Run], plan: Plan, has_own_code: bool) -> Iterator[Caution]:
    """Say what needs attention in these runs, in one caution for each kind."""
    begun = {position: run for position, run in enumerate(runs) if run.length}
    go_on = "Go on with state=run, or with state=run.state for the new draws alone."
    if unsettled := [
        p for p, run in begun.items() if run.stopped != "converged" and run.diagnostics.problems
    ]:
        which = f" for {len(unsettled)} of the {len(runs)} targets, such as target {unsettled[0]}"
        problems = "; ".join(runs[unsettled[0]].diagnostics.problems)
        text = f"The chains have not converged{which if len(runs) > 1 else ''}: {problems}. {go_on}"
        yield Caution("not_converged", text)
    if any(run.stopped == "interrupted" for run in runs):
        yield Caution("interrupted", f"Sampling was interrupted. {go_on}")
    if plan.chains == 1:
        yield Caution("one_chain", "One chain cannot show that it is stuck in one mode. Use chains=4.")
    if plan.max_draws and plan.fixed_draws and all(run.goal.draws for run in runs):
        text = f"max_draws= has no effect, since the run has a fixed length of {plan.fixed_draws:,} draws."
        yield Caution("unused_option", f"{text} Leave it out.")
    faulty = {move["move"] for run in runs for move in run.moves if move["invalid"]}
    for name in sorted(faulty):
        text = f"Move {name} made proposals with a NaN ratio or an invalid state, which were rejected."
        text += " Test it with tmjax.check_move."
        yield Caution("invalid_move", f"{text} {OWN_CODE_MAY_FAIL}" if has_own_code else text)
