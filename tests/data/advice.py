"""Doing what a message says, as a user would."""

import ast
import re

import pytest

from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare
from tmjax.errors import InputError


def first_remedy(message):
    """The options of the first sentence that gives a keyword with its value."""
    for sentence in re.split(r"(?<=[.;]) (?=[A-Z]|if )|, or ", message):
        if found := re.findall(r"`(\w+)=([^`]+)`", sentence):
            options = {name: ast.literal_eval(value) for name, value in found}
            return options | dict.fromkeys(re.findall(r"Leave out `(\w+)=", message))
    raise AssertionError(f"No remedy in: {message}")


def followed(source, series=False, **options):
    """The records once the error's first remedy is taken, and that remedy."""
    with pytest.raises(InputError) as raised:
        prepare(source, DataOptions(**options), series=series)
    remedy = first_remedy(str(raised.value))
    return prepare(source, DataOptions(**options | remedy), series=series), remedy


def kinds(record):
    return [caution.kind for caution in record.cautions]
