"""Bytes become the text that was saved."""

import random
import subprocess
import sys

import pytest

from cednode.errors import BadInput
from cednode.testbed.networks import import_graph
from cednode.text import open_text
from tests.support import cednode

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]


def text_of(tmp_path, content, declared=None):
    (tmp_path / "file").write_bytes(content)
    with open_text(tmp_path / "file", declared) as file:
        return file.read()


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize("word", ["plain", "17.5°C", "£5", "größe", "µg/m³", "“niño”", "1\xa0234"])
def test_a_short_table(tmp_path, encoding, word):
    text = f"reading,y\n{word},1\n2,0\n"
    assert text_of(tmp_path, text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1,2\n" * 100_000 + "Köln,3\n",
        "a,y\n" + "\0" * 301 + "\nKöln,3\n" * 40,
        "a\x01y\n1\x012\n\x1a",
        "a,y\n1,café",
        "",
    ],
    ids=["late", "after zeros", "controls", "last byte", "empty"],
)
def test_what_could_mislead(tmp_path, encoding, text):
    assert text_of(tmp_path, text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8-sig", "utf-16"])
def test_only_a_byte_order_mark_overrules_the_job(tmp_path, encoding):
    assert text_of(tmp_path, "да,1\n".encode(encoding), "cp1251") == "да,1\n"


def test_a_binary_file(tmp_path):
    with pytest.raises(BadInput, match="not a text file"):
        text_of(tmp_path, random.Random(0).randbytes(500))


def test_xml_names_its_own_encoding(tmp_path):
    text = (
        '<?xml version="1.0" encoding="KOI8-R"?><graphml><graph><node id="Омск"/></graph></graphml>'
    )
    (tmp_path / "net").write_bytes(text.encode("koi8-r"))
    assert import_graph(tmp_path / "net", False)[0].nodes == ("Омск",)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-32", "utf-16-le", "utf-32-be"])
def test_a_power_cut_in_a_wide_encoding(tmp_path, encoding):
    text = "reading,y\n1,2\n" + "\0" * 8 + "\n3,4\n5,6\n"
    assert text_of(tmp_path, text.encode(encoding)) == text


def test_plain_files_do_not_load_the_detector(tmp_path):
    cednode("init", tmp_path / "new")
    script = (
        "import sys, pathlib, cednode.job, cednode.results.summary as summary;"
        "summary.Overview(cednode.job.load_job(pathlib.Path(sys.argv[1])));"
        "sys.exit('chardet' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "new/job.yaml"], check=True)
