"""Print to a terminal or a pipe. Users' names are printed as text, never as markup or control codes."""

from dataclasses import dataclass
from typing import IO

from rich import box
from rich.console import Console, ConsoleOptions, RenderResult
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text

from tmjax.base.encodings import printable, spelled_for
from tmjax.base.wording import for_terminal


@dataclass(frozen=True)
class Words:
    """Pieces of styled text. Symbols that the console's encoding lacks are spelled out when it is printed."""

    pieces: tuple[tuple[str, str], ...]

    def __add__(self, other: "Words") -> "Words":
        return Words(self.pieces + other.pieces)

    def _spelled(self, options: ConsoleOptions) -> Text:
        return Text.assemble(*((spelled_for(words, options.encoding), style) for words, style in self.pieces))

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        yield self._spelled(options)

    def __rich_measure__(self, console: Console, options: ConsoleOptions) -> Measurement:
        return Measurement.get(console, options, self._spelled(options))


def text(words: object, style: str = "") -> Words:
    shown = "\n".join(map(printable, str(words).split("\n")))
    return Words(((shown, style),))


def plain_console(file: IO[str] | None = None, stderr: bool = False) -> Console:
    return Console(file=file, stderr=stderr, markup=False, emoji=False, highlight=False)


def say(console: Console, *lines: str, style: str = "") -> None:
    for line in lines:
        console.print(text(line, style), soft_wrap=True)


def print_warning(words: str, console: Console | None = None) -> None:
    console = console or plain_console(stderr=True)
    console.print(text("Warning: ", "bold yellow") + text(for_terminal(words)), soft_wrap=True)


def new_table(*headers: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for header in headers:
        table.add_column(text(header), overflow="fold")
    return table
