"""`tmjax report`: the HTML page of a saved fit."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from tmjax.base.files import expanded
from tmjax.errors import InputError

_SIGNATURE = b'<meta name="generator" content="tmjax '


def report_command(
    saved: Annotated[
        Path,
        typer.Argument(
            metavar="FIT", callback=expanded, help="The folder of `fit --out`, or a saved .nc file."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", callback=expanded, help="An .html file or a folder. By default beside the fit."
        ),
    ] = None,
    site: Annotated[str | None, typer.Option(help="Report this one of many sites in full.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write the answer, figures, data and settings of a saved fit as one HTML page."""
    from tmjax.base.cache import use_compilation_cache
    from tmjax.base.wording import SAVED_AT, listing
    from tmjax.report.console import plain_console, say
    from tmjax.results.fits import Fits
    from tmjax.results.loading import load_draws

    if out and out.suffix.lower() in (".pdf", ".png", ".docx"):
        raise InputError(f"The report is HTML, unlike {out}. Give --out an .html file or a folder.")
    SAVED_AT.set(saved)
    result, file = load_draws(saved), saved / "fit.nc" if saved.is_dir() else saved
    name = "report" if file.name == "fit.nc" else file.stem
    if site is not None:
        if not isinstance(result, Fits):
            raise InputError(f"{saved} holds a single fit. Leave out --site.")
        if site not in result:
            raise InputError(
                f"--site names {site!r}, which is not in {saved}. Choose from: {listing(result, 60)}."
            )
        # The site's number tells apart names that differ only in characters that a file name drops.
        words = "-".join(re.findall(r"[A-Za-z0-9]+", site))[:60]
        name += f"-{list(result).index(site) + 1}-{words}".rstrip("-")
        result = result[site]
    path = out if out and out.suffix.lower() in (".html", ".htm") else (out or file.parent) / f"{name}.html"
    use_compilation_cache()
    try:
        # Our own page beside a fit may be replaced unasked, since it was made from that fit.
        if path.exists() and not overwrite and (out or not is_our_page(path)):
            raise InputError(f"{path} exists. Choose another --out, or add --overwrite.")
        _write(result, path)
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror or error}. Choose another --out."
        ) from None
    say(plain_console(), f"Wrote {path}.")


def is_our_page(page: Path) -> bool:
    return page.is_file() and _SIGNATURE in page.read_bytes()[:500]


def remove_reports(folder: Path) -> None:
    for page in [folder / "report.html", *filter(is_our_page, folder.glob("report-*.html"))]:
        page.unlink(missing_ok=True)


def save_report(result: Any, folder: Path) -> None:
    """Write the report of `--out`. The fit is saved by now, so a failure here is only a warning."""
    from tmjax.report.console import print_warning

    try:
        _write(result, folder / "report.html")
    except Exception as error:
        print_warning(
            f"The fit is saved, but report.html could not be written ({type(error).__name__}: {error}). "
            f"Try again with `tmjax report {folder}`."
        )


def _write(result: Any, path: Path) -> None:
    from tmjax.report.console import print_warning
    from tmjax.report.page import write_report

    for warning in write_report(result, path):
        print_warning(warning)
