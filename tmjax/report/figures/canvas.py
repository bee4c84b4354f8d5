"""What all figures share: axes, colours and users' text. Nothing here changes a Matplotlib setting."""

from collections.abc import Iterable, Mapping, Sequence
from os.path import commonprefix
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.text import Text

from tmjax.base.encodings import printable
from tmjax.base.validation import whole_number
from tmjax.errors import InputError
from tmjax.results.fit import Fit
from tmjax.results.fits import Fits
from tmjax.results.result import Result, is_nested

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, YELLOW = COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7"),
    *("#E69F00", "#56B4E9", "#F0E442"),
)
INK, GREY, PALE = "#222222", "#6E6E6E", "#D9D9D9"
_DASHES = ("-", (0, (5, 2)), (0, (5, 1.5, 1, 1.5)), (0, (1, 1.2)))
# The width of a journal's page in inches, and two type sizes in points.
WIDTH, TEXT, SMALL = 7.0, 9.0, 8.0
LEGEND: dict[str, Any] = {"frameon": False, "fontsize": SMALL}

Rank = int | Literal["auto"] | None
Look = dict[str, Any]
AxesOrFigure = Axes | Figure | None
SeveralAxes = Sequence[Axes] | np.ndarray | AxesOrFigure


def colour(number: int) -> str:
    """Return the colour of a line by its number. Yellow is skipped, since it is too faint."""
    return COLOURS[number % (len(COLOURS) - 1)]


def line_style(number: int) -> dict[str, Any]:
    return {"color": colour(number), "linestyle": _DASHES[(number + number // 12) % len(_DASHES)]}


def one_axes(ax: AxesOrFigure, width: float, height: float) -> Axes:
    return several_axes(ax, 1, 1, width, height)[0]


def several_axes(ax: SeveralAxes, count: int, columns: int, width: float, row_height: float) -> np.ndarray:
    """Return the caller's axes, or make them on the caller's empty Figure or on a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure()
    if isinstance(ax, Figure) and not ax.axes:
        rows = -(-count // columns)
        ax.set_size_inches(width, rows * row_height + 0.4 * (rows > 1))
        ax.set_layout_engine("constrained")
        grid = ax.add_gridspec(rows, columns)
        ax = [ax.add_subplot(grid[number]) for number in range(count)]
    axes = np.ravel(np.array(ax, object))
    if len(axes) != count or not all(isinstance(one, Axes) for one in axes):
        raise InputError(
            f"This figure needs {count} Matplotlib axes in ax=. Give that many, or an empty Figure, or None."
        )
    return axes


def plain(words: object, most: int = 28) -> str:
    """Shorten a user's text in the middle, and escape it so that Matplotlib reads no mathematics in it."""
    text = printable(words)
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
    # Legends leave out a label that starts with an underscore.
    text = f" {text}" if text.startswith("_") else text
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def labels(names: Iterable[str], most: int = 28) -> dict[str, str]:
    """Map each name to its `plain` label. Long names that would look alike keep the part that differs."""
    alike: dict[str, list[str]] = {}
    for name in (short := dict.fromkeys(names, "")):
        alike.setdefault(plain(name, most), []).append(name)
    for label, group in alike.items():
        start = commonprefix(group).rfind(" ") + 1  # noqa: RUF071
        rests = [
            plain(f"…{name[start:][: most - 2]}" + "…" * (len(name) - start > most - 2), most)
            for name in group
        ]
        if len(set(rests)) < len(group):
            rests = [f"{label} #{number}" for number in range(1, len(group) + 1)]
        short.update(zip(group, rests if len(group) > 1 else [label], strict=True))
    return short


def brief_list(names: Sequence[str], among: Sequence[str], room: int = 30) -> str:
    """List as many names as fit in about `room` characters, and count the rest."""
    shown = list(map(labels(among, 20).__getitem__, names))
    while len(shown) > 1 and len(", ".join(shown)) > room - 8 * (len(shown) < len(names)):
        shown.pop()
    return ", ".join(shown) + (f" +{len(names) - len(shown)} more" if len(shown) < len(names) else "")


def chosen_rank(fit: Fit, rank: Rank) -> int | None:
    """Check `fit` and `rank`, and resolve "auto" to the best tree, or to None, which means all draws.

    All draws are the default at any depth, where no single tree need have many.
    """
    require_fit(fit)
    if rank == "auto":
        return None if is_nested(fit) else 1
    if rank is not None:
        whole_number(rank, "rank=", most=len(fit.sample.trees.labels))
    return rank


def inches(texts: Iterable[str], size: float = SMALL) -> float:
    """Estimate the width of the longest label."""
    return max(map(len, texts), default=0) * size * 0.63 / 72


def finish(ax: Axes, xlabel: str = "", ylabel: str = "", title: str = "") -> Axes:
    ax.set_xlabel(xlabel, fontsize=TEXT)
    ax.set_ylabel(ylabel, fontsize=TEXT)
    ax.set_title(title, fontsize=TEXT, loc="left")
    ax.tick_params(labelsize=SMALL, length=3, width=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[:].set_linewidth(0.6)
    if mpl.rcParams["text.usetex"]:
        for text in ax.findobj(Text):
            text.set_usetex(False)
    return ax


def legend_beside(ax: Axes, **options: Any) -> None:
    look = LEGEND | {"title_fontsize": SMALL} | options
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, **look)


def colour_bar(ax: Axes, colours: ScalarMappable, label: str, width: float) -> None:
    """Add a colour bar beside axes that are about `width` inches wide, and as tall as they are."""
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1 + 0.12 / width, 0, 0.12 / width, 1)))
    bar.set_label(label, fontsize=TEXT)
    bar.ax.tick_params(labelsize=SMALL, length=2, width=0.6)
    bar.ax.spines[:].set_linewidth(0.4)


def require_fit(fit: object) -> None:
    if isinstance(fit, Fits):
        raise InputError(f"This figure is of one site. Choose it first, as in fits[{next(iter(fit))!r}].")
    if not isinstance(fit, Fit):
        raise InputError(
            f"This figure needs the draws that tmjax.fit or tmjax.load returns, not a {type(fit).__name__}."
        )


def require_result(fit: object) -> None:
    """Refuse anything but a fit or a tally. This is for the figures that need no draws."""
    if not isinstance(fit, Result):
        require_fit(fit)


def chosen_variables(wanted: Sequence[str], known: Sequence[str]) -> list[str]:
    names = [wanted] if isinstance(wanted, str) else [str(name) for name in wanted]
    if not names or not set(names) <= set(known):
        raise InputError(f"variables={wanted!r} cannot be drawn here. Choose from: {', '.join(known)}.")
    return list(dict.fromkeys(names))


def require_sites(fits: object) -> None:
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("This figure is of several sites. Give it what tmjax.fit returns with by=.")
