"""Turns the bytes of a user's file into text."""

import chardet

# Other code pages are left out, since a file of numbers has too few letters to tell them from
# Windows-1252. Read as that, they keep their numbers, and only their accented letters are wrong.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def decode(content: bytes, encoding: str | None = None) -> str:
    r"""Decode a file with the user's encoding, or else with the one that chardet finds.

    Without `encoding` nothing is rejected, so the caller must recognise a binary file.

    Args:
        content: The whole file.
        encoding: The name of a Python codec, such as "cp1251".

    Raises:
        LookupError, UnicodeError: If `encoding` is unknown, or does not fit the bytes.

    Example:
        >>> decode(b"ann\xe9e"), decode(b"ann\xc3\xa9e")
        ('année', 'année')
    """
    if encoding:
        return content.decode(encoding)
    # The zeros with which some programs pad a file would pass for UTF-16. A byte-order mark has
    # up to four bytes, and may end in zeros.
    length = max(len(content.rstrip(b"\0")), 4)
    found = chardet.detect(content, max_bytes=length, include_encodings=_ENCODINGS)
    return content.decode(found["encoding"] or "cp1252", errors="replace")
