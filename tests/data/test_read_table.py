import io

import numpy as np
import pandas as pd
import pytest

import poolreg as pr

CLEAN = "pool,site,age,ct,result\n007,Zürich,23,31.5,pos\n7,Genève,41,,-\n7,Bern,35,1250.25,-\n"
RIGHT = pd.DataFrame(
    {
        "pool": ["007", "7", "7"],
        "site": ["Zürich", "Genève", "Bern"],
        "age": [23, 41, 35],
        "ct": [31.5, np.nan, 1250.25],
        "result": ["pos", "-", "-"],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **options):
    return pr.read_table(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
        ),
        *(CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\n\n", ",,\n", "\n,,,,\n"]),
        *(CLEAN.replace(",", separator) for separator in ["\t", ";", "|", " , ", "\xa0,"]),
        *(
            CLEAN.replace(",,", f",{word},")
            for word in ["NA", "n/a", "#N/A", "NULL", ".", "-", " "]
        ),
        CLEAN.replace("ü", "u\u0308"),
        GERMAN,
        GERMAN.replace("1250", "1.250"),
        "sep=;\n" + GERMAN,
        "Weekly report, laboratory 3\nExported;2024\n\n" + GERMAN,
        "Weekly report,,,,\nPrinted,12,,,\n" + CLEAN,
        CLEAN.replace("1250.25", '"1,250.25"').replace("007", '"=""007"""'),
        CLEAN.replace("Bern", ' "Bern" ').rstrip(),
    ],
)
def test_ordinary_variants(content):
    pd.testing.assert_frame_equal(read(content), RIGHT)


def test_excel(tmp_path):
    path = tmp_path / "plate.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        RIGHT.to_excel(book, sheet_name="data", index=False, startrow=3, startcol=1)
        book.sheets["data"]["A1"] = "Weekly report"
    pd.testing.assert_frame_equal(pr.read_table(path), RIGHT)
    with pd.ExcelWriter(path, engine="openpyxl", mode="a") as book:
        pd.DataFrame({"x": [1.234, 2.345]}).to_excel(book, sheet_name="more", index=False)
    with pytest.raises(pr.DataError, match="'data' and 'more'"):
        pr.read_table(path)
    assert pr.read_table(path, sheet="more").x.tolist() == [1.234, 2.345]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("x\ty\n1,5\t2,5\n", [1.5]),
        ("x,y\n1.234,1\n", [1.234]),
        ("x;y\n1,234;1\n", [1.234]),
        ("x;y\n1.234;0,5\n", [1234]),
        ('"","x"\n"1",−2e3\n', [-2000]),
        ("x,,z\n1,2,3\n4,5,6\n", [1, 4]),
        (
            "x,y\n12345678901234567891,1\n12345678901234567892,1\n",
            ["12345678901234567891", "12345678901234567892"],
        ),
        ("x,y\nNone,a\nmild,b\n", ["None", "mild"]),
    ],
)
def test_values(content, values):
    assert read(content).x.tolist() == values


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        ("x;y\n1.234;1\n", "'1.234' on line 2", {"decimal": "."}),
        ("x,y\n1,Москва\n".encode("cp1251"), "Line 2.*encoding", {"encoding": "cp1251"}),
        ("1,2\n3,4\n5,6\n", "No header", {"header_line": 1}),
        ("x,y\n1,2\n1,2,5\n1,2\n3,4\n5,6\n", "Line 3 has more cells", None),
        ("x,x\n1,2\n", "two columns 'x'", None),
        ('x,y\n"1,2\n3,4\n', "quotation mark", None),
        ("x;y\n1,5;1\n2,5;1\n3.5;1\n", "'3.5' on line 4", None),
        ("x,y\n", "no rows", None),
        ("trap,n\na,2\nb,3\nTotal,5\n", "Line 4 is labelled 'Total'", None),
        ("\n", "empty", None),
        (b"PK\x03\x04 and no more", "cannot be opened", None),
    ],
)
def test_ambiguous_files_name_the_cause(content, message, option):
    with pytest.raises(pr.DataError, match=message):
        read(content)
    assert option is None or len(read(content, **option))


def test_a_stray_word_is_reported_twice():
    with pytest.warns(pr.FitWarning, match="'age' has 'refused' on line 3"):
        frame = read(CLEAN.replace("41", "refused"))
    with pytest.raises(pr.DataError, match="'refused' in row 1"):
        pr.glm("~ age", pr.PooledData.from_individuals(frame, pool="pool", result="result"))
