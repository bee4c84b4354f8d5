"""The flag --moves of the experiments, which adds a user's moves to the sampler."""

import argparse
import importlib.util
import sys
from collections.abc import Sequence

from tmjax import InputError, Move
from tmjax.base.files import with_home
from tmjax.mcmc.move import as_moves


def add_flag(parser: argparse.ArgumentParser) -> None:
    meaning = "moves of your own to add: each a Move, a function or a list of them in a Python file"
    parser.add_argument("--moves", nargs="+", default=[], metavar="FILE.py:NAME", help=meaning)


def load_moves(places: Sequence[str]) -> list[Move]:
    """Run each file, and take the named move or moves from it."""
    moves = []
    for place in places:
        file, _, name = place.rpartition(":")
        path = with_home(file)
        found = (
            importlib.util.spec_from_file_location(f"own_moves_{path.stem}", path) if path.is_file() else None
        )
        if found is None or found.loader is None:
            raise InputError(
                f"--moves takes a Python file and a name in it, like mine.py:jump, not {place!r}."
            )
        module = sys.modules[found.name] = importlib.util.module_from_spec(found)
        found.loader.exec_module(module)
        if not hasattr(module, name):
            raise InputError(f"{path} defines no {name!r}. Give --moves the name of a move in it.")
        moves += as_moves(getattr(module, name))
    return moves
