"""Progress bars on standard error, one for each phase of a fit."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn

from tmjax.base.wording import IN_COMMAND, for_terminal
from tmjax.mcmc.run import runner
from tmjax.report.console import plain_console, say


def _wanted(show: bool | None, console: Console) -> bool:
    return console.is_terminal or console.is_jupyter if show is None else show


def announce(sentence: str | None, show: bool | None) -> None:
    """Print a sentence during the run, if progress bars are shown."""
    console = plain_console(stderr=True)
    if sentence and _wanted(show, console):
        say(console, for_terminal(sentence) if IN_COMMAND.get() else sentence)


@contextmanager
def progress_bars(show: bool | None) -> Iterator[runner.Progress]:
    console = Console(stderr=True)
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    tasks: dict[str, TaskID] = {}
    with Progress(
        *columns, console=console, disable=not _wanted(show, console), redirect_stdout=False
    ) as bars:

        def report(phase: str, done: int, total: int) -> None:
            if total and phase not in tasks:
                tasks[phase] = bars.add_task(phase, total=0)
            if done:
                bars.advance(tasks[phase], done)
            elif total:
                # When a phase needs another round, its bar gets longer.
                planned = next(task.total for task in bars.tasks if task.id == tasks[phase])
                bars.update(tasks[phase], total=(planned or 0) + total)

        yield report
