"""A checksum of a user's function, which changes with what it computes and not with its comments."""

import ast
import inspect
import textwrap
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

import jax
import numpy as np


def code_checksum(function: Callable[..., Any]) -> int | None:
    """Sum up the code, the numbers and arrays that it reads, and the functions of its own file that it calls.

    There is no checksum of tmjax's own functions, since a later release must still resume a folder. Nor is
    there one without a source, as for a function that was typed at the prompt.
    """
    try:
        parts = list(_parts(function, set()))
    except (OSError, TypeError, ValueError, SyntaxError):
        return None
    return zlib.crc32(repr(parts).encode()) if parts else None


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Real | np.ndarray | jax.Array):
        # In float32, so that another machine's rounding hardly ever shows.
        with suppress(TypeError, ValueError):
            yield zlib.crc32(np.asarray(value, np.float32).tobytes())
    elif isinstance(value, tuple):
        for item in value:
            yield from _parts(item, seen)
    elif isinstance(value, partial):
        given = (*value.args, *value.keywords.values())
        yield from _parts((value.func, *(tuple(x) if isinstance(x, list) else x for x in given)), seen)
    elif callable(value) and id(value) not in seen:
        seen.add(id(value))
        yield from _parts_of_code(inspect.unwrap(value), seen)


def _parts_of_code(function: Any, seen: set[int]) -> Iterator[Any]:
    if (getattr(function, "__module__", None) or "").startswith("tmjax."):
        return
    is_object = not inspect.isroutine(function)
    code = ast.parse(textwrap.dedent(inspect.getsource(type(function) if is_object else function)))
    yield ast.unparse(code)
    if is_object or inspect.ismethod(function):
        fields = getattr(getattr(function, "__self__", function), "__dict__", {})
        yield from _parts(tuple(fields.values()), seen)
        return
    yield from _parts((*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()), seen)
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    outer = function.__globals__ | {name: cell.cell_contents for name, cell in cells}
    for name in _outer_names(code):
        value = outer.get(name)
        is_foreign = callable(value) and getattr(value, "__module__", None) != function.__module__
        if not (inspect.isclass(value) or (is_foreign and not isinstance(value, partial))):
            yield from _parts(value, seen)


def _outer_names(code: ast.AST) -> list[str]:
    """List the names that the code reads and never sets."""
    names = [node for node in ast.walk(code) if isinstance(node, ast.Name)]
    own = {node.id for node in names if not isinstance(node.ctx, ast.Load)}
    own |= {node.arg for node in ast.walk(code) if isinstance(node, ast.arg)}
    return sorted({node.id for node in names} - own)
