"""Dataset files, as editors save them and as people mistype them."""

import codecs

import pytest

from analyzer_service.api import descriptions
from apexdp import InvalidInput
from apexdp.v1 import source_pb2
from gateway.dataset_files import reader
from gateway.dataset_files.source_section import folder_of
from tests.harness import ROOT

TEXT = """name = "visits"
[source]
path = "visits.csv"
[budget]
epsilon = 0.3
[columns]
"Größe" = { type = "number", min = 0, max = 2.5 }
"""


def read(folder, content):
    (folder / "v.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return reader.read(folder / "v.toml")


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "  # é\n \n").rstrip(),
    ],
)
def test_how_it_was_saved_changes_nothing(tmp_path, content):
    request = read(tmp_path, content)
    assert request == read(tmp_path, TEXT)
    assert (request.source.path, request.epsilon) == (str(tmp_path / "visits.csv"), "0.3")


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("name", "```toml\nname", "line 1.*code fence"),
        ("epsilon =", "epsilon\xa0=", "line 5.*not a plain space"),
        ('"visits"', "\u201cvisits\u201d", "straight quotes"),
        ("visits.csv", r"C:\Users\me\visits.csv", "single quotes"),
        ('"visits"', "visits", '"quotes" around a text'),
        ('"Größe"', "Größe", '"quotes" around the name'),
        ('"Größe"', "body height", '"quotes" around the name'),
        ("[columns]", '# [person]\nid = "mrn"\n[columns]', r"go under \[person\]"),
        ("0.3", "0,3", "decimal point"),
        ("0.3", '"0.3"', "a number, without quotes"),
        ("0.3", "1e9999999999999999999", "not valid TOML"),
        ("[budget]", "header = False\n[budget]", "small letters"),
        ("[budget]", "seperator = ';'\n[budget]", "Did you mean 'separator'"),
        ("[budget]", "missing = 'NA'\n[budget]", r"must be a \[list\]"),
        ("[budget]", f"missing = [0x{'f' * 5000}]\n[budget]", "cannot be used"),
        ("[budget]", "url = 'sc://x'\n[budget]", "either path or url"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named_with_its_fix(tmp_path, right, wrong, message):
    with pytest.raises(InvalidInput, match=message):
        read(tmp_path, TEXT.replace(right, wrong, 1))


def test_a_legacy_encoding_is_refused_with_its_line(tmp_path):
    with pytest.raises(InvalidInput, match="not UTF-8 text, at line 7"):
        read(tmp_path, TEXT.encode("cp1252"))


def test_the_folder_of_a_pattern_holds_all_that_it_matches(tmp_path):
    (tmp_path / "a [1]").mkdir()
    assert folder_of(f"{tmp_path}/20*/**/*.csv") == tmp_path
    assert folder_of(f"{tmp_path}/a [1]/*.csv") == tmp_path / "a [1]"


def test_the_reference_has_every_setting_and_a_valid_example(tmp_path):
    page = (ROOT / "docs/dataset-files.md").read_text(encoding="utf-8")
    keys = {field.name.removeprefix("no_") for field in source_pb2.Source.DESCRIPTOR.fields}
    assert not [key for key in keys if f"`{key}`" not in page]
    descriptions.check(read(tmp_path, page.split("```toml")[1].split("```")[0]).dataset)
