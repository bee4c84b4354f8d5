"""Doing what a message says, as a user would."""

import re
import shlex

import pytest

from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare
from tmjax.errors import InputError


def first_remedy(message):
    """The options of the first sentence that gives a flag with its value."""
    for sentence in re.split(r"(?<=[.;]) (?=[A-Z]|if )|, or ", message):
        if found := re.findall(r"--[\w-]+ ('[^']*'|\S+) \((\w+)=", sentence):
            options = {name: shlex.split(value)[0] for value, name in found}
            return options | dict.fromkeys(re.findall(r"Leave out --[\w-]+ \((\w+)=", message))
    raise AssertionError(f"No remedy in: {message}")


def followed(source, series=False, **options):
    """The records once the error's first remedy is taken, and that remedy."""
    with pytest.raises(InputError) as raised:
        prepare(source, DataOptions(**options), series=series)
    remedy = first_remedy(str(raised.value))
    return prepare(source, DataOptions(**options | remedy), series=series), remedy


def kinds(record):
    return [caution.kind for caution in record.cautions]
