"""The code of the manual's pages, block by block, so that tests can hold each recipe to a known answer."""

import re

import jax

from tests.support import ROOT


def blocks_of(page):
    text = (ROOT / "docs" / "tasks" / page).read_text(encoding="utf-8")
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def recipe(*marks):
    """Run the shared lines of extending.md, and then the blocks that hold these marks. Call it under x64."""
    shared, *blocks = blocks_of("extending.md")
    assert jax.config.jax_enable_x64
    namespace = {"__name__": "manual"}
    # The setting must not outlive the test.
    exec(shared.replace('jax.config.update("jax_enable_x64", True)', ""), namespace)
    for mark in marks:
        (block,) = [block for block in blocks if mark in block]
        exec(block, namespace)
    return namespace


def inverted_logistic():
    """The family of families.md."""
    namespace = {"__name__": "manual"}
    exec(blocks_of("families.md")[0], namespace)
    return namespace["InvertedLogistic"]()
