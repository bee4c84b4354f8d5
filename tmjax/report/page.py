"""One self-contained HTML page: the answer, then the figures, then the data and settings."""

import os
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from tmjax.base.encodings import printable
from tmjax.base.files import write_text
from tmjax.base.version import __version__
from tmjax.base.wording import with_flags
from tmjax.report import facts, panels, sentences
from tmjax.results.fit import Fit
from tmjax.results.fits import Fits


def write_report(result: Fit | Fits, path: str | os.PathLike[str]) -> list[str]:
    """Write the page, and return a warning for each figure that could not be drawn."""
    content = _sites_content(result) if isinstance(result, Fits) else _fit_content(result)
    failures = [
        f"The figure “{panel.title}” could not be drawn ({panel.failure})."
        for panel in content["panels"]
        if panel.failure
    ]
    environment = Environment(
        loader=PackageLoader("tmjax.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: (
            value if str(value).isprintable() or hasattr(value, "__html__") else printable(value)
        ),
    )
    warnings = [*map(with_flags, result.warnings), *failures]
    page = environment.get_template("report.html.jinja").render(
        content, warnings=warnings, converged=result.converged, version=__version__
    )
    write_text(path, page)
    return failures


def _notes(fit: Fit) -> list[str]:
    aside = "; ".join(f"{name} ({why})" for name, why in fit.record.set_aside.items())
    return [*map(with_flags, fit.notes), *[f"Columns set aside: {aside}."] * bool(aside)]


def _fit_content(fit: Fit) -> dict[str, Any]:
    return {
        "subject": f"{fit.record.site}: {facts.extent(fit)}" if fit.record.site else facts.extent(fit),
        "answer": sentences.answer(fit),
        "panels": panels.fit_panels(fit),
        "notes": _notes(fit),
        "tables": facts.fit_tables(fit),
        "sites": [],
    }


def _sites_content(fits: Fits) -> dict[str, Any]:
    sites = [
        {
            "name": site,
            "extent": facts.extent(fit),
            "answer": sentences.answer(fit),
            "warnings": list(map(with_flags, fit.warnings)),
            "notes": _notes(fit),
            "tables": [*facts.structure_tables(fit, brief=True), facts.variables(fit)],
        }
        for site, fit in fits.items()
    ]
    return {
        "subject": f"{len(fits)} site{'s' * (len(fits) > 1)}",
        "answer": sentences.answer_for_sites(fits),
        "panels": list(panels.sites_panels(fits)),
        "notes": [],
        "tables": [facts.sites(fits), facts.settings(next(iter(fits.values())))],
        "sites": sites,
    }
