"""Package attributes that are imported on first use."""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def lazy_attributes(
    package: str, names: Mapping[str, Sequence[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's `__getattr__` and `__dir__`, given the names that each of its modules provides."""
    homes = {name: module for module, provided in names.items() for name in provided}

    def attribute(name: str) -> Any:
        if name in homes:
            return getattr(import_module(f"{package}.{homes[name]}"), name)
        if any(module.partition(".")[0] == name for module in names):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    # A module that is listed with no names, such as `plot`, is itself a public attribute.
    offered = sorted([*homes, *(module for module, provided in names.items() if not provided)])
    return attribute, lambda: list(offered)
