import pytest

from pfjax.files.text import decode

# Short texts with more symbols than letters, on which a judgement by looks goes wrong.
TEXTS = ["", "é", "%@#$%^&*\ny=[1;2]';", "«PIB»\n€0.09", "ÉTÉ \u2013 ¿Qué?", "1\u00a0234 ±½"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-32"])
def test_text_comes_back_exactly(encoding):
    assert [decode(text.encode(encoding)) for text in TEXTS] == TEXTS


def test_one_accent_decides_wherever_it_is_in_a_long_file():
    text = "1.5,2.5\n" * 100_000 + "é\n" + "1.5,2.5\n" * 1000
    for encoding in ("utf-8", "cp1252"):
        assert decode(text.encode(encoding)) == text


def test_any_bytes_become_text():
    text = decode(bytes(range(256)))
    assert len(text) == 256 and text[:128] == "".join(map(chr, range(128)))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("padding", [0, 1, 2, 40])
def test_padding_does_not_change_the_encoding_found(encoding, padding):
    text = "date,Größe\n1959Q1,-1.5\n" + "\0" * padding
    assert decode(text.encode(encoding)) == text


def test_a_named_encoding_is_obeyed():
    assert decode("é".encode(), "cp1252") == "Ã©"
    with pytest.raises(UnicodeError):
        decode(b"\xe9", "utf-8")
