"""Plain words for symbols that an output cannot show, as when Windows pipes it in cp1252."""

import codecs

_WORDS = {
    **{"α": "alpha", "χ": "chi", "θ": "theta", "₀": "0", "ₖ": "_k", "é": "e"},
    **{"·": "*", "×": "x", "±": "+/-", "≤": "<=", "≥": ">=", "½": "1/2"},
    **{"–": "-", "…": "...", "“": '"', "”": '"', "\xa0": " "},
}
# This names the error handler, to be given as `errors` to `encode` or to a stream.
PLAIN_WORDS = "tmjax.plain_words"


def _plain_words(error: UnicodeError) -> tuple[str, int]:
    """Spell out the known symbols, and escape any others so that two different names never look alike."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    words = (_WORDS.get(symbol) or symbol.encode("ascii", "backslashreplace").decode() for symbol in lacking)
    return "".join(words), error.end


codecs.register_error(PLAIN_WORDS, _plain_words)


def printable(words: object) -> str:
    """Return a user's text on one line, with its control codes escaped."""
    return "".join(c if c.isprintable() or c == "\xa0" else repr(c)[1:-1] for c in str(words))


def spelled_for(words: str, encoding: str) -> str:
    """Return the text as this encoding will print it, so that a table can be laid out by its true width."""
    return words.encode(encoding, PLAIN_WORDS).decode(encoding)
