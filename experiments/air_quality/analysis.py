"""One fit of the study, and the folder that keeps it."""

import hashlib
import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import tmjax
from tmjax.base.files import write_text
from tmjax.errors import InputError, TmjaxWarning


@dataclass(frozen=True)
class Analysis:
    """
    Attributes:
        name: starts the names of its files.
        kind: the paper's steps for many "sites", for one "site", or for the "aqi" at one site.
        credit: printed on each figure.
        files: what it reads.
        options: of `tmjax.fit`.
        read: from the files to the data, where they need renaming or a selection.
        choose: options that take reading the files to find.
        maps: the groups of variables whose dependence is mapped, beside α0.
        baselines: the dates of the return levels.
    """

    name: str
    kind: Literal["sites", "site", "aqi"]
    credit: str
    files: Sequence[Path]
    options: dict[str, Any]
    read: Callable[[Path], Any] | None = None
    choose: partial[dict[str, Any]] | None = None
    maps: Sequence[Sequence[str]] = ()
    baselines: Sequence[str] = ()

    def fit(self, folder: Path, overrides: dict[str, Any]) -> Path:
        """Return the path of the saved fit of these files and options, and make it first if there is none."""
        if absent := [path for path in self.files if not path.is_file()]:
            raise InputError(f"{self.name} needs {absent[0]}. Check the folder, or leave it out with --only.")
        options = self.options | overrides
        sizes = {path.name: path.stat().st_size for path in self.files}
        rule = {"choose": self.choose.args} if self.choose else {}
        recipe = json.dumps(
            {"files": sizes, "options": options} | rule, sort_keys=True, default=lambda p: p.name
        )
        path = folder / f"{self.name}-{hashlib.sha256(recipe.encode()).hexdigest()[:10]}.nc"
        if not path.exists():
            data = list(self.files) if self.read is None else self.read(self.files[0])
            with warnings.catch_warnings():
                # They stay in the fit, and go into the study's tables.
                warnings.simplefilter("ignore", TmjaxWarning)
                result = tmjax.fit(data, **options | (self.choose() if self.choose else {}))
            # Ctrl-C returns the draws so far, which must not pass for the finished fit on resuming.
            if any(caution.kind == "interrupted" for caution in result.cautions):
                raise KeyboardInterrupt
            result.save(path)
            write_text(path.with_suffix(".json"), recipe + "\n")
        return path
