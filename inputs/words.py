"""Text from the command line."""


def as_unicode(word: str) -> str:
    """Bytes that the locale could not decode are taken as UTF-8. Left as they are, nothing could store or show them.

    Not for a path that is still to be opened.
    """
    return word.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
