"""Sample the sites of a fit, new or carried on, and lose no draws to a signal or to the end of a job."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NoReturn

import jax
from threadpoolctl import threadpool_limits

from tmjax.base.interrupts import StopRequests
from tmjax.base.wording import EXTEND, IN_COMMAND
from tmjax.checkpoint import Checkpoint
from tmjax.errors import InputError
from tmjax.mcmc.bagging import sample_resamples
from tmjax.mcmc.datasets import sample_datasets
from tmjax.mcmc.move import Move
from tmjax.mcmc.output.superchains import superchain_count
from tmjax.mcmc.run.bagged_run import BaggedRun
from tmjax.mcmc.run.choice import Choice
from tmjax.mcmc.run.devices import on_cpu, place
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.run.outcome import Goal, Run, Runs
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Progress
from tmjax.mcmc.target import space_of
from tmjax.model.families.choice import families_of
from tmjax.model.native import untested_jax_notice
from tmjax.model.priors import Prior
from tmjax.posterior.families import draw_families
from tmjax.posterior.inputs import Inputs
from tmjax.report.progress import announce
from tmjax.results.loading import result_of
from tmjax.results.site import Site


@dataclass
class SiteSampler:
    """The sampling stage of a fit.

    Attributes:
        sites: without outcomes for a new fit, and with them for one that goes on.
        plan, prior, moves, fixed_trees: as in `sample_datasets`.
        progress: as in `tmjax.fit`.
        checkpoint: where to save on the way. Of several hosts, the first alone does.
        changed: the settings that were given anew for sites that go on.
    """

    sites: Sequence[Site]
    plan: Plan
    prior: Prior
    moves: Sequence[Move]
    fixed_trees: Sequence[Any] | None
    progress: bool | None
    checkpoint: Checkpoint | None
    changed: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._hosts = Hosts(place(self.plan.engine).devices)
        self._leads = jax.process_index() == 0
        self._latest: Callable[[], Runs] | None = None
        self._stop = StopRequests(self._answer, sigterm=self.checkpoint is not None)
        self._choice: Choice
        self._data: list[Any]

    def result(self, report: Progress) -> Any:
        """Sample, and return a `Fit`, a `Tally` or `Fits`.

        Raises:
            KeyboardInterrupt: after Ctrl-C before the first draw.
            SystemExit: after SIGTERM, once the checkpoint is written.
        """
        with self._stop.taken() as stop:
            if self._hosts.several:
                stop.hold()  # they must stop at the same point, which is after a chunk
            try:
                runs = self._sample(report)
                stop.hold()
            except KeyboardInterrupt:
                stop.hold()
                if self._latest is None:
                    raise SystemExit(stop.status) if stop.terminated else KeyboardInterrupt from None
                runs = self._latest()
            if self.checkpoint:
                stop.terminated = bool(self._hosts.gather(stop.terminated).any())
            sites, result = self._sites_after(runs), None
            # SIGTERM leaves no time to work out the result, but may also come while that is done.
            if any(run.length for run in runs) and not stop.terminated:
                self._save_before_summaries(sites)
                result = result_of(sites)
            if result is None or stop.terminated:
                self._save_and_leave(sites, together=result is None)
            return result

    def _sample(self, report: Progress) -> Runs:
        first = self.sites[0]
        earlier = [site.outcome for site in self.sites if site.outcome]
        shared = [first.settings.get(name) for name in ("depth", "tree", "moves", "log_factor", "family")]
        request = repr((self.plan, self.prior, shared, first.keep_draws, [run.length for run in earlier]))
        self._data = self._hosts.common(self._data_of_sites(report), request)
        if self.checkpoint and self._leads:
            self.checkpoint.begin()
        run: Any = partial(sample_datasets, keep_draws=first.keep_draws)
        return (sample_resamples if "bootstrap" in first.settings else run)(
            self._data,
            self.plan,
            self.prior,
            space_of(first.settings["depth"]),
            moves=self.moves,
            fixed_trees=self.fixed_trees,
            progress=report,
            announce=self._note_choice,
            earlier=earlier,
            after_chunk=self._after_chunk,
        )

    def _data_of_sites(self, report: Progress) -> list[Any]:
        """Return each site's data set, or with the bootstrap the list of its resamples."""
        inputs = [Inputs(site.record, site.margins, site.settings) for site in self.sites]
        if not (count := self.sites[0].settings.get("bootstrap")):
            return [own.dataset for own in inputs]
        families = [families_of(site.settings, site.families) for site in self.sites]
        phase, total = "scoring the pairs" if families[0] else "resampling the data", count * len(inputs)
        report(phase, 0, total)
        resamples: list[list[Any]] = [[] for _ in inputs]
        with threadpool_limits(1, "blas"):
            for own, its_families, made in zip(inputs, families, resamples, strict=True):
                for resample in own.resamples(its_families):
                    made.append(resample)
                    report(phase, 1, total)
        return resamples

    def _note_choice(self, choice: Choice) -> None:
        if choice.why and self.plan.engine and not (self.sites[0].settings | self.changed)["engine"]:
            choice = choice._replace(why=f"Sampling with the {self.plan.engine} engine, as the run began.")
        self._choice = choice
        announce(choice.why, self.progress)

    def _after_chunk(self, latest: Callable[[], Runs]) -> None:
        self._latest = latest
        if self.checkpoint:
            self.checkpoint.save_if_due(lambda: self._sites_after(latest()))
        if self._hosts.gather(self._stop.requested).any():
            raise KeyboardInterrupt

    def _answer(self) -> None:
        doing = "saved" if self.checkpoint else "kept"
        always = self._leads and (self.checkpoint is not None or IN_COMMAND.get())
        announce(f"Stopping. Any draws so far are being {doing}; please wait.", always or self.progress)

    def _save_before_summaries(self, sites: Sequence[Site]) -> None:
        """Make a long or interrupted run's draws safe at once. Any failure is left to the final save."""
        if self.checkpoint and self._leads:
            interrupted = any(site.run["stopped"] == "interrupted" for site in sites)
            with suppress(InputError):
                if interrupted or self.checkpoint.saves:
                    self.checkpoint.save_all(sites)

    def _save_and_leave(self, sites: Sequence[Site], *, together: bool) -> NoReturn:
        """End without a result. If all hosts do so `together`, they wait, or the first would be aborted."""
        checkpoint, stop = self.checkpoint, self._stop
        try:
            if checkpoint and self._leads and self._is_worth_saving(sites, checkpoint):
                checkpoint.save_all(sites)
                command = EXTEND if IN_COMMAND.get() else f"tmjax.load({str(checkpoint.path)!r}).extend()"
                with suppress(OSError):  # the terminal may have gone with the job
                    announce(f"The run is saved in {checkpoint.path}. Go on with {command}.", True)
        finally:
            if checkpoint and together:
                self._hosts.gather(0)
        raise SystemExit(stop.status) if stop.terminated else KeyboardInterrupt

    def _is_worth_saving(self, sites: Sequence[Site], checkpoint: Checkpoint) -> bool:
        """A new run that is stopped at once replaces no results, and after Ctrl-C leaves nothing behind."""
        if checkpoint.saves or self.sites[0].outcome or any(site.run["draws"] for site in sites):
            return True
        return self._stop.terminated and not checkpoint.path.exists()

    def _sites_after(self, runs: Runs) -> list[Site]:
        return [self._site_after(*parts) for parts in zip(self.sites, runs, self._data, strict=True)]

    def _site_after(self, site: Site, run: Run, data: Any) -> Site:
        settings = site.settings
        if site.outcome and run.stopped != "interrupted" and run.state.chains is site.outcome.state.chains:
            return site  # it had no further to go
        if site.outcome:
            settings = _settings_for(run.goal, settings | self.changed)
        if isinstance(run, BaggedRun) and run.length and "family" in settings:
            space = space_of(settings["depth"])
            run = run.with_families(draw_families(run.draws.states, data, space, settings["seed"]))
        return site._replace(
            settings=settings, run=_describe(run, self._choice), outcome=run, prior=self.prior
        )


def _settings_for(goal: Goal, settings: dict[str, Any]) -> dict[str, Any]:
    """Give a run that goes on the settings of an unbroken run to the same end."""
    asked = Plan(sampler=settings["sampler"], draws=settings["draws"]).fixed_draws
    draws = settings["draws"] if goal.draws == asked else goal.draws
    return settings | {"draws": draws, "max_draws": settings["max_draws"] and goal.cap}


def _describe(run: Run, choice: Choice) -> dict[str, Any]:
    """Record how the sampling went, as `fit.run` shows it."""
    placement, has_chains = choice.placement, run.state.chains is not None
    return {
        "stopped": run.stopped,
        "warmup": run.warmup if has_chains else None,
        "draws": run.length,
        "powers": run.powers if has_chains else None,
        "precision": run.precision if has_chains else None,
        "engine": placement.engine,
        "device": placement.devices[0].device_kind,
        "why": choice.why,
        "superchains": superchain_count(run.state.plan.chains) or None,
        "untested_jax": untested_jax_notice() if on_cpu(placement.devices) else None,
        "moves": run.moves,
    }
