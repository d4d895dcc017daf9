import codecs

import pytest

from lundberg.compiler.lowering.model import lower
from lundberg.dsl import limits
from lundberg.dsl.diagnostics import InvalidModel
from lundberg.dsl.parser import parse
from lundberg.dsl.source import Source

MODEL = """# Prämie – in €
time continuous
param Prämie = 1.25
walk U = 10
drift U = Prämie
rate 1: U -= 2 * Exponential(mean=1)
query ruin = P(ever U <= -1)
"""
PASTED = MODEL.replace("-", "−").replace("<=", " ≤").replace("*", "×").replace(" ", "\u00a0")


@pytest.mark.parametrize(
    "data",
    [
        *(MODEL.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        codecs.BOM_UTF16_BE + MODEL.encode("utf-16-be"),
        codecs.BOM_UTF8 + MODEL.encode("utf-8-sig"),
        *(MODEL.replace("\n", ending).encode() for ending in ("\r\n", "\r", "\r\r\n", " \t\n")),
        MODEL.replace(" ", "\t").encode(),
        MODEL.rstrip().encode(),
        MODEL.encode() + b"\x1a",
        PASTED.encode(),
        MODEL.encode().replace("ä".encode(), "ä".encode("cp1252"), 2),
    ],
    ids=range(17),
)
def test_a_model_as_people_save_it(tmp_path, data):
    path = tmp_path / "model.rare"
    path.write_bytes(data)
    assert lower(parse(Source.read(path))) == lower(parse(Source(MODEL)))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"PK\x03\x04 a word processor's file", "not a plain text file"),
        (bytes(100), "not a plain text file"),
        (b"\x81\x8d\xff", "not a plain text file"),
        (b"#" * (limits.MODEL_BYTES + 1), "limit of 1,000,000 bytes"),
        (MODEL.replace("10", "10\0\0").encode(), "line 4 has a NUL"),
        (None, "there is no file"),
    ],
    ids=range(6),
)
def test_a_file_that_is_no_model(tmp_path, data, words):
    path = tmp_path / "model.rare"
    if data is not None:
        path.write_bytes(data)
    with pytest.raises(InvalidModel, match=words):
        Source.read(path)


def test_a_folder_is_no_model(tmp_path):
    with pytest.raises(InvalidModel, match="is a folder"):
        Source.read(tmp_path)
