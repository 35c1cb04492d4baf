"""Turns the bytes of a user's file into text."""

import math

import charset_normalizer

# Latin-1 decodes any bytes, so some encoding always fits. Other code pages are left out: a file of
# numbers has too few letters to tell them from Windows-1252.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_UNMARKED_UTF16 = ["utf_16_le", "utf_16_be"]


def decode(content: bytes, encoding: str | None = None, *, unmarked_utf16: bool = False) -> str:
    r"""Decode a file with the user's encoding, or else with the one that charset-normalizer finds.

    The library knows UTF-8, UTF-16 and UTF-32 by their byte-order marks. For a file with no mark
    it takes UTF-8 if the bytes are valid in it, and otherwise Windows-1252 or Latin-1. It rejects
    nothing, so the caller must recognise a binary file.

    Args:
        content: The whole file.
        encoding: The name of a Python codec, such as "cp1251".
        unmarked_utf16: Whether the file may be UTF-16 with no byte-order mark. Nearly any bytes
            are valid as that, so the library must then judge samples of the text by how natural
            they look. It can misjudge a file of a few lines that is mostly symbols.

    Raises:
        LookupError, UnicodeError: If `encoding` is unknown, or does not fit the bytes.

    Example:
        >>> decode(b"ann\xe9e"), decode(b"ann\xc3\xa9e")
        ('année', 'année')
    """
    if encoding:
        return content.decode(encoding)
    # With an empty sample, only the mark and the validity of the bytes decide.
    matches = charset_normalizer.from_bytes(
        content,
        steps=32 if unmarked_utf16 else 1,
        chunk_size=12 if unmarked_utf16 else 0,
        threshold=math.inf,
        cp_isolation=_ENCODINGS + _UNMARKED_UTF16 if unmarked_utf16 else _ENCODINGS,
        preemptive_behaviour=False,
    )
    return str(matches[0])
