import io
import re
import zipfile

import openpyxl
import pytest
import xlwt

import poolreg as pr


def saved(book):
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def workbook(rows, merged=(), **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells_range in merged:
        book.active.merge_cells(cells_range)
    for place, value in cells.items():
        book.active[place] = value
    return saved(book)


def open_document(rows):
    names = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"'
        for n in ("office", "table", "text")
    )
    cell = '<table:table-cell office:value-type="string" {}><text:p>{}</text:p></table:table-cell>'
    body = "".join(
        "<table:table-row>"
        + "".join(cell.format(*c) if c else "<table:covered-table-cell/>" for c in row)
        + "</table:table-row>"
        for row in rows
    )
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {names} xmlns:calcext="c"><office:body><office:spreadsheet>'
            f'<table:table table:name="s">{body}</table:table></office:spreadsheet></office:body>'
            "</office:document-content>",
        )
    return io.BytesIO(file.getvalue())


def test_merged_cells_are_filled():
    rows = [["Week 12"], [], [None, "pool", "age", "ct", "ng"], [], [None, 1, 20, "pos", 0],
            [None, None, 30], [None, 2, 40, "neg"], [None, None, 50]]  # fmt: skip
    merged = ["A1:E1", "B3:B4", "C3:C4", "D3:D4", "E3:E4", "B5:B6", "D5:D6", "B7:B8", "D7:E8"]
    assert pr.read_table(workbook(rows, merged)).fillna("").to_dict("list") == {
        "pool": [1, 1, 2, 2],
        "age": [20, 30, 40, 50],
        "ct": ["pos", "pos", "neg", "neg"],
        "ng": ["0", "", "neg", "neg"],
    }


def test_other_formats_fill_and_report():
    old = xlwt.Workbook()
    sheet = old.add_sheet("s")
    for k, name in enumerate(["pool", "result"]):
        sheet.write(0, k, name)
    sheet.write_merge(1, 2, 0, 0, "a")
    sheet.write(1, 1, "pos")
    sheet.row(2).set_cell_error(1, "#REF!")
    rows = [[("", "pool"), ("", "result")], [('table:number-rows-spanned="2"', "a"), ("", "pos")],
            [None, ('office:string-value="" calcext:value-type="error"', "#REF!")]]  # fmt: skip
    for file in saved(old), open_document(rows):
        with pytest.warns(pr.FitWarning, match="cell B3"):
            assert pr.read_table(file).pool.tolist() == ["a", "a"]


def uncalculated():
    """As from a program that saves 0 for every formula."""
    source = zipfile.ZipFile(workbook([["pool", "result"], [1, 1], [2, "=B2"]]))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name in source.namelist():
            archive.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", source.read(name)))
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    ("value", "cell"), [("#REF!", "B3"), ("=B2", "B3"), ("#DIV/0!", "A3"), (None, "B3")]
)
def test_a_failed_cell_is_reported(value, cell):
    file = (
        workbook([["pool", "result"], [1, 1], [2, 0]], **{cell: value}) if value else uncalculated()
    )
    with pytest.warns(pr.FitWarning, match=f"cell {cell}"):
        frame = pr.read_table(file)
    with pytest.raises(pr.DataError, match=f"cell {cell}"):
        pr.PooledData.from_individuals(frame, pool="pool", result="result")


@pytest.mark.parametrize("decimal", [",", None])
def test_numeric_cells_have_no_decimal_mark(decimal):
    frame = pr.read_table(
        workbook([["x", "y"], [1.234, 0.5], ["2,5", 3], ["#N/A", 1]]), decimal=decimal
    )
    assert frame.fillna(-1).to_dict("list") == {"x": [1.234, 2.5, -1], "y": [0.5, 3, 1]}


@pytest.mark.parametrize("cell", ["Z1048576", "XFD1048576"])
def test_a_stray_cell_far_away(cell):
    rows = [["x", "y"], [1, 2], [3, 4]]
    assert pr.read_table(workbook(rows, **{cell: " "})).x.tolist() == [1, 3]
    with pytest.raises(pr.DataError, match="1048576"):
        pr.read_table(workbook(rows, **{cell: "x"}))


def test_a_stray_cell_is_blamed_only_if_the_sheet_is_too_large():
    rows = [["x", "y"], [1, 2], [3, 4]]
    with pytest.raises(pr.DataError, match="stray value far away, in cell CV1000001"):
        pr.read_table(workbook(rows, CV1000001="x"))  # 100 cells more than calamine reads
    with zipfile.ZipFile(workbook(rows)) as whole, zipfile.ZipFile(cut := io.BytesIO(), "w") as out:
        for name in set(whole.namelist()) - {"xl/_rels/workbook.xml.rels"}:
            out.writestr(name, whole.read(name))
    with pytest.raises(pr.DataError, match="cannot be opened"):
        pr.read_table(io.BytesIO(cut.getvalue()))
