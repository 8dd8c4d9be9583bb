import pandas as pd
import pytest

from gapless import GaplessError
from gapless.storage.spreadsheets import read_numbers, read_table, write_table

PLAIN = "region,y_um\nΔF,-1500\nsüd,2000.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(tmp_path / "t.csv", ["region", "y_um"])
        return dict(zip(table["region"], read_numbers(table, ["y_um"])["y_um"], strict=True))

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        "sep=;\r\nRegion;Y (µm);;\r\nΔF;−1500;;\r\n;;;\r\nsüd;2.000,5;;\r\n",
        'Plate 3, Monday\n\nregion, y_um\nΔF, "-1,500"\nregion, y_um\nsüd, "2,000.5"\nTotal, 500.5',
        "region;y_um\nΔF;-1\u202f500\nsüd;2,0005E+03\n",
    ],
    ids=["plain", "mac", "tabs", "european", "title and total", "spaces"],
)
def test_a_table_reads_alike_however_it_was_saved(read, content):
    assert read(content) == {"ΔF": -1500, "süd": 2000.5}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('region,y_um\na,"1,500"', r"line 2: the y_um '1,500' is ambiguous; write 1500 or 1\.5"),
        ("region;y_um\na;0,5\nb;1,500", "line 3.*ambiguous"),
        ("region;y_um\na;1.500", "ambiguous"),
        ("region,y_um\na,1,500", "line 2, has more cells"),
        ("title\nregion,y_um\n\na,5 mm", "line 4: the y_um '5 mm' is no number"),
        ("region,y_um,Y_um\na,1,2", "two columns"),
        (b"PK\3\4", "workbook"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_place(read, content, words):
    with pytest.raises(GaplessError, match=words):
        read(content)


def test_a_code_page_is_read_as_western_with_a_warning(read, caplog):
    assert read("region,y_um\n10 µM,1.125".encode("cp1252")) == {"10 µM": 1.125}
    assert "CSV UTF-8" in caplog.text


def test_words_are_written_as_no_formula_and_read_back_whole(read, tmp_path):
    words = ["=1+1", "-food", "@home", "é"]
    write_table(pd.DataFrame({"region": words, "y_um": -1, "+ATR": None}), tmp_path / "w.csv")
    data = (tmp_path / "w.csv").read_bytes()
    assert data.decode().startswith("\ufeffregion,y_um,'+ATR\n'=1+1,-1,\n'-food,-1,\n'@home")
    assert read(data) == dict.fromkeys(words, -1)
