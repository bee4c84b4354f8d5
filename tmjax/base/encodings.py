"""Plain words for symbols that an output cannot show, as when Windows pipes it in cp1252."""

import codecs

_WORDS = {
    **{"α": "alpha", "χ": "chi", "θ": "theta", "₀": "0", "ₖ": "_k", "é": "e"},
    **{"·": "*", "×": "x", "±": "+/-", "≤": "<=", "≥": ">=", "½": "1/2"},
    **{"–": "-", "…": "...", "“": '"', "”": '"', "\xa0": " "},
}
# The name of the error handler, for `encode` and for streams.
PLAIN_WORDS = "tmjax.plain_words"


def _plain_words(error: UnicodeError) -> tuple[str, int]:
    """Any other character is escaped, so that two of the user's names never look the same."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    words = (_WORDS.get(symbol) or symbol.encode("ascii", "backslashreplace").decode() for symbol in lacking)
    return "".join(words), error.end


codecs.register_error(PLAIN_WORDS, _plain_words)


def printable(words: object) -> str:
    """Users' text on one line, with control codes escaped."""
    return "".join(c if c.isprintable() or c == "\xa0" else repr(c)[1:-1] for c in str(words))


def spelled_for(words: str, encoding: str) -> str:
    """The text as it will come out, so that a table can be laid out by its true width."""
    return words.encode(encoding, PLAIN_WORDS).decode(encoding)
