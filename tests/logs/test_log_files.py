"""From a file of any format to cells of text."""

import bz2
import csv
import datetime
import decimal
import gzip
import io
import lzma
import random
import struct
import tarfile
import zipfile

import openpyxl
import pandas
import pyarrow
import pyarrow.ipc
import pyarrow.parquet
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from jrto._logs._files import _source, _text, readings

HEADER = ["time", "F_B", "T"]
BODY = [[f"2026-03-16 12:{minute:02}:00", f"{18 + minute}.25", f"{9 + minute / 7:.3f}"] for minute in range(12)]
CSV = "".join(",".join(row) + "\n" for row in [HEADER, *BODY]).encode()
NOON = datetime.datetime(2026, 3, 16, 12)


@pytest.fixture
def find(tmp_path):
    def call(content, encoding=None, sheet=None):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return readings(tmp_path / "log", encoding, sheet)

    return call


def by_line(reading, first_row, width, positions=None):
    found = {}
    for block in reading.blocks(first_row, width, range(width) if positions is None else positions):
        rows = zip(*(column.to_pylist() for column in block.columns), strict=True)
        found |= {line: list(row) for line, row in zip(block.lines.tolist(), rows, strict=True) if any(row)}
        found |= dict.fromkeys(block.overlong_lines, "overlong")
    return dict(sorted(found.items()))


@pytest.fixture
def read(find):
    """The rows below the first header that has these names, by line."""

    def call(content, names=HEADER, **options):
        for reading in find(content, **options):
            for at, row in enumerate(reading.head):
                if set(names) <= set(row):
                    return by_line(reading, at + 1, len(row), [row.index(name) for name in names])
        raise AssertionError("no reading has the header")

    return call


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        entry = tarfile.TarInfo("log.csv")
        entry.size = len(content)
        archive.addfile(entry, io.BytesIO(content))
    return file.getvalue()


def parquet(table):
    pyarrow.parquet.write_table(pyarrow.table(table), file := io.BytesIO())
    return file.getvalue()


def feather(table):
    table = pyarrow.table(table)
    with pyarrow.ipc.new_file(file := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    return file.getvalue()


def xlsx(rows, change=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(file := io.BytesIO())
    return file.getvalue()


def xls(rows):
    """The bare records of Excel 2."""
    record = lambda kind, data: struct.pack("<HH", kind, len(data)) + data
    content = record(0x09, struct.pack("<HH", 2, 0x10))
    for at, row in enumerate(rows):
        for column, value in enumerate(row):
            place = struct.pack("<HH3x", at, column)
            if value == "#N/A":
                content += record(5, place + b"\x2a\x01")
            elif isinstance(value, str):
                content += record(4, place + bytes([len(value)]) + value.encode())
            else:
                content += record(3, place + struct.pack("<d", value))
    return content + record(0x0A, b"")


def xlsb(rows):
    def record(kind, data=b""):
        return (bytes([kind]) if kind < 128 else bytes([kind % 128 + 128, kind // 128])) + bytes([len(data)]) + data

    wide = lambda text: struct.pack("<I", len(text)) + text.encode("utf-16-le")
    sheet = record(129) + record(148, struct.pack("<4I", 0, len(rows) - 1, 0, 2)) + record(145)
    for at, row in enumerate(rows):
        sheet += record(0, struct.pack("<I13x", at))
        for column, value in enumerate(row):
            place = struct.pack("<II", column, 0)
            if value == "#N/A":
                sheet += record(3, place + b"\x2a")
            elif isinstance(value, str):
                sheet += record(6, place + wide(value))
            else:
                sheet += record(5, place + struct.pack("<d", value))
    link = '<Relationships><Relationship Id="{}" Type="{}" Target="{}"/></Relationships>'.format
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    book = record(131) + record(143) + record(156, bytes(8) + wide("r1") + wide("S")) + record(144) + record(132)
    return zipped(
        {
            "_rels/.rels": link("r1", kinds + "officeDocument", "xl/workbook.bin"),
            "xl/workbook.bin": book,
            "xl/_rels/workbook.bin.rels": link("r1", kinds + "worksheet", "worksheets/sheet1.bin"),
            "xl/worksheets/sheet1.bin": sheet + record(146) + record(130),
        }
    )


def ods(rows, more=""):
    def cell(value):
        number = "" if isinstance(value, str) and value != "#N/A" else f' o:value="{0 if value == "#N/A" else value}"'
        return f"<t:table-cell{number}><x:p>{value}</x:p></t:table-cell>"

    filler = '<t:table-cell t:number-columns-repeated="16000"/>'
    body = "".join(f"<t:table-row>{''.join(map(cell, row))}{filler}</t:table-row>" for row in rows) + more
    body += f'<t:table-row t:number-rows-repeated="1000000">{filler}</t:table-row>'
    kinds = {"o": "office", "t": "table", "x": "text"}
    spaces = " ".join(f'xmlns:{key}="urn:oasis:names:tc:opendocument:xmlns:{kind}:1.0"' for key, kind in kinds.items())
    content = f'<o:document-content {spaces}><t:table t:name="S">{body}</t:table></o:document-content>'
    return zipped({"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": content})


def excel_xml(rows, more=""):
    kind = lambda value: "Error" if value == "#N/A" else "String" if isinstance(value, str) else "Number"
    cell = lambda value: f'<Cell><Data ss:Type="{kind(value)}">{value}</Data></Cell>'
    body = "".join(f"<Row>{''.join(map(cell, row))}</Row>" for row in rows) + more
    space = '"urn:schemas-microsoft-com:office:spreadsheet"'
    sheet = f'<Worksheet ss:Name="S"><Table>{body}</Table></Worksheet>'
    return f'\n<?xml version="1.0"?><Workbook xmlns={space} xmlns:ss={space}>{sheet}</Workbook>'.encode()


FRAME = pandas.DataFrame(BODY, columns=HEADER)
HTML = FRAME.to_html(index=False)


def drawn(left, bar, right, ruler):
    lines = [left + bar.join(f" {cell:<20}" for cell in row) + right for row in [HEADER, *BODY]]
    return "\n".join([lines[0], ruler, *lines[1:], ""])


FORMS = {
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "tar": tarred(CSV),
    "zip": zipped({"__MACOSX/._a.csv": b"\0\5", "about.pdf": b"%PDF-1", "empty": b"", "a.htm": "<html>", "a.csv": CSV}),
    "workbook in a zip": zipped({"a.xlsx": xlsx([HEADER, *BODY])}),
    "Parquet in gzip": gzip.compress(parquet(FRAME)),
    "Parquet": parquet(FRAME.set_index("time")),
    "Feather": feather(FRAME),
    "xlsx": xlsx([HEADER, *BODY]),
    "xls": xls([HEADER, *BODY]),
    "xlsb": xlsb([HEADER, *BODY]),
    "ods": ods([HEADER, *BODY]),
    "Excel 2003": excel_xml([HEADER, *BODY]),
    "HTML": HTML.encode(),
    "HTML in UTF-16": HTML.encode("utf-16"),
    "unclosed tags": HTML.replace("</td>", "").replace("</tr>", "").replace("td>", "TD>").encode(),
    "web archive": f"MIME-Version: 1.0\nContent-Type: text/html\n\n{HTML}".encode(),
    "declared separator": b"sep=~\n" + CSV.replace(b",", b"~"),
    "padding": CSV.replace(b"\n", b"\0\0\r\n") + b"\x1a" + bytes(5000),
    "formulas": "".join(",".join(f'="{cell}"' for cell in row) + "\n" for row in [HEADER, *BODY]).encode(),
    "no final line end": CSV[:-1],
    "single blanks": CSV.replace(b",", b" "),
    "runs of blanks": b"Unit 3 report\n\n# " + CSV.replace(b",", b"   "),
    "runs of tabs": CSV.replace(b"time,", b"time\t\t\t").replace(b",", b"\t"),
    "pandas": FRAME.to_string().encode(),
    "pandas without index": FRAME.to_string(index=False).encode(),
    "R": FRAME.to_csv(sep=" ", quoting=csv.QUOTE_ALL, index_label=False).encode(),
    "Markdown": drawn("|", "|", "|", "|:---|---:|---|").encode(),
    "psql": drawn("", "|", "", "-----+-----+-----").encode(),
    "box": drawn("│", "│", "│", "├────┼────┼────┤").encode(),
    "sqlcmd": drawn("", "", "", (" " + "-" * 20) * 3).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_cells(read, form):
    assert list(read(FORMS[form]).values()) == BODY


@pytest.mark.parametrize("form", FORMS)
def test_damage_gives_a_value_error_or_cells(find, form):
    generator, content = random.Random(form), FORMS[form]
    for _ in range(3):
        at = generator.randrange(len(content))
        for damaged in (content[:at], content[:at] + generator.randbytes(6) + content[at + 6 :]):
            try:
                for reading in find(damaged)[:2]:
                    assert all(len(row) == 3 or row == "overlong" for row in by_line(reading, 0, 3).values())
            except ValueError as error:
                assert any(word in str(error) for word in ("damaged", "cut short", "empty", "table", "encrypted"))


@pytest.mark.parametrize("seed", range(12))
def test_quoted_text_is_read_as_it_was_written(read, monkeypatch, seed):
    monkeypatch.setattr(_text, "_FIRST_CHARACTERS", 64)
    monkeypatch.setattr(_text, "_CHUNK_CHARACTERS", 900)
    generator = random.Random(seed)
    words = ["1.5", "", "a,b", "a;b", 'say "so"', "two\nlines", "x\n\ny", "é", "=", "a="]
    writer = csv.writer(file := io.StringIO(), delimiter=",;\t"[seed % 3], quoting=seed % 2, lineterminator="\n")
    writer.writerow(HEADER)
    expected = {}
    for at in range(150):
        row = [str(at), *generator.choices(words, k=2)]
        expected[file.getvalue().count("\n") + 1] = [cell.replace("\n", " ") for cell in row]
        writer.writerow(row)
    assert read(file.getvalue()) == expected


def test_stray_quotes_swallow_nothing(read):
    rows = read('time,F_B,T\n1,"2,3\n4,5,6\n7,8",9\n1,2\n1,2,3,4\n1,2,3,,\n')
    assert list(rows.values()) == [
        ["1", "2", "3"],
        list("456"),
        ["7", '8"', "9"],
        ["1", "2", ""],
        "overlong",
        list("123"),
    ]


def test_a_code_page_that_shows_late(read):
    rows = read(("time,F_B,T\n" + "1,a,2\n" * 40_000 + "1,Rührer,2\n").encode("cp1252"))
    assert rows[40_002] == ["1", "Rührer", "2"]


def test_padding_does_not_join_two_numbers(read):
    assert read(b"time,F_B,T\n1,2\0\0\x005,3\n")[2] == ["1", "2\ufffd5", "3"]


@pytest.mark.parametrize("form", ["single blanks", "pandas", "sqlcmd", "declared separator"])
def test_a_half_written_line_gives_no_wrong_value(read, form):
    content = FORMS[form].rstrip()
    for lost in range(1, 30):
        *rows, last = read(content[:-lost]).values()
        assert rows == BODY[: len(rows)]
        assert last in (BODY[len(rows)], ["(cut off)"] * 3), content[:-lost][-40:]


@pytest.mark.parametrize("last", ["21.5", "9.25", "18", "0"])
def test_a_short_last_number_is_not_cut_off(read, last):
    assert read(f"time,F_B,T\n1,2,21.0585\n2,2,21.057\n3,2,21.0512\n4,2,{last}")[5] == ["4", "2", last]


@pytest.mark.parametrize("seed", range(24))
def test_a_missing_cell_never_shifts_aligned_text(read, seed):
    generator = random.Random(seed)
    is_fixed = seed % 4 > 0
    names = ["time", "Feed flow" if is_fixed else "F_B", "T", "level"]
    value = lambda: "" if generator.random() < 0.1 else f"{generator.uniform(-5, 10 ** generator.randint(0, 3)):.2f}"
    body = [[f"2026-03-16 12:{at % 60:02}:00", value(), value(), value()] for at in range(generator.choice([20, 260]))]
    sides, gap = generator.choices("<>", k=4), " " * generator.randint(1, 3)
    widths = [19, 10, 8, 9] if is_fixed else [1] * 4
    line = lambda row: gap.join(f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True))
    rows = read("".join(line(row).rstrip() + "\n" for row in [names, *body]), names)
    marked = lambda row: row if is_fixed or all(row) else [row[0]] + ["#MISALIGNED"] * 3
    assert list(rows.values()) == list(map(marked, body))


@pytest.mark.parametrize("stamp", ["16.03.2026 12.30.00", "16 Mar 2026 12:30", "2026-03-16 12:30:00 +01:00"])
def test_the_words_of_a_time_do_not_make_up_for_missing_cells(read, stamp):
    rows = read(f"time F_B T\n{stamp} 1 2\n{stamp} 1\n{stamp}\n{stamp} 3 4\n")
    misaligned = [stamp, "#MISALIGNED", "#MISALIGNED"]
    assert list(rows.values()) == [[stamp, "1", "2"], misaligned, misaligned, [stamp, "3", "4"]]


def test_a_message_that_overflows_its_column(read):
    lines = ["Date       Time   F_B   T", "16.03.2026 12:30  18.2  3.1", "16.03.2026 12:35  Bad Input  3.1"]
    rows = read("\n".join([*lines, "16.03.2026 12:40        3.2", ""]), ["Time", "F_B", "T"])
    assert rows == {2: ["12:30", "18.2", "3.1"], 3: ["#MISALIGNED"] * 3, 4: ["12:40", "", "3.2"]}


def test_runs_of_tabs_are_padding_only_if_the_rows_say_so(read):
    assert read("time\t\tF_B\tT\n1\t2\t3\n4\t5\t6\n7\t8\n")[2] == ["1", "2", "3"]
    assert read("time\t\tF_B\tT\n1\tx\t3\t\n4\tx\t6\t\n")[2] == ["1", "3", ""]


def test_aligned_dates_and_clocks(read):
    assert read(
        "Date Time T\n3/16/2026 1:30:00 PM 2\n3/16/2026 1:35:00 PM\n3/16/2026 1:40:00 PM 3\n", ["Time", "T"]
    ) == {
        2: ["1:30:00 PM", "2"],
        3: ["#MISALIGNED"] * 2,
        4: ["1:40:00 PM", "3"],
    }
    with pytest.raises(AssertionError, match="no reading"):
        read("time A B Feed flow\n2026-03-16 12:30 1 2 3\n2026-03-16 12:35 1 2 3\n", ["B"])


@pytest.mark.parametrize("write", [xlsx, xls, xlsb, ods, excel_xml])
def test_error_cells_are_not_blank(read, write):
    rows = read(write([HEADER, [1, 0.1, "#N/A"], [2, "#N/A", 20260316123000], ["#N/A"] * 3]))
    assert rows == {2: ["1", f"{0.1:.17e}", "#N/A"], 3: ["2", "#N/A", "20260316123000"], 4: ["#N/A"] * 3}


def test_the_cells_of_a_sheet(read):
    def change(book):
        book.epoch = CALENDAR_MAC_1904
        book.active.merge_cells("C6:C7")
        book.active.merge_cells("D8:E8")

    rows = [
        HEADER,
        [NOON - datetime.timedelta(milliseconds=1), "=1+1", datetime.timedelta(hours=26, seconds=1)],
        [datetime.datetime(2026, 3, 17), 1, datetime.time(1, 2, 3)],
        [None, 2, None],
        [NOON, "Shutdown", None],
    ]
    assert read(xlsx([[]] * 3 + [[None, None, *row] for row in rows], change)) == {
        5: ["2026-03-16 12:00:00", "#NO VALUE", "26:00:01"],
        6: ["2026-03-17 00:00:00", "1", "01:02:03"],
        7: ["2026-03-17 00:00:00", "2", ""],
        8: ["2026-03-16 12:00:00", "Shutdown", "#MERGED"],
    }


def test_skipped_and_repeated_cells_keep_their_places(read):
    more = """<Row ss:Index="4"><Cell><Data ss:Type="DateTime">2026-03-16T12:00:00.000</Data></Cell>
        <Cell ss:Index="3" ss:Formula="=1"/></Row>"""
    assert read(excel_xml([HEADER], more)) == {4: [str(NOON), "", "#NO VALUE"]}
    more = """<t:table-row t:number-rows-repeated="2"><t:table-cell o:date-value="2026-03-16T12:00:00"/>
        <t:table-cell o:value="7" t:number-columns-repeated="2"/></t:table-row>"""
    assert read(ods([HEADER], more)) == {line: [str(NOON), "7", "7"] for line in (2, 3)}


def test_the_cells_of_a_web_page(read):
    page = """<html><meta charset="windows-1251"><style>td {}</style><table><tr><td>Title</table>
        <table><tr><th>time<th>Поток<br>A&amp;B<th>T
        <tr><td rowspan=2 x:num="46097.5">16.03.2026 12:00<td x:num="1.125">1.1<td>&nbsp;
        <tr><td>2<td>3<tr><td>4<td colspan="2">off</table>"""
    assert read(page.encode("cp1251"), ["time", "Поток A&B", "T"], sheet="2") == {
        2: ["16.03.2026 12:00", f"{1.125:.17e}", ""],
        3: ["16.03.2026 12:00", "2", "3"],
        4: ["4", "off", "#MERGED"],
    }


@pytest.mark.parametrize("write", [parquet, feather])
def test_typed_columns(read, write):
    cases = [
        (pyarrow.array([NOON], pyarrow.timestamp("ns", "Europe/Zurich")), "2026-03-16 12:00:00Z"),
        (pyarrow.array([1], pyarrow.timestamp("ns")), "1970-01-01 00:00:00.000000001"),
        ([NOON.date()], "2026-03-16"),
        ([NOON.time()], "12:00:00.000000"),
        ([datetime.timedelta(days=1, seconds=1.5)], "24:00:01.500000"),
        (pyarrow.array([0.1], pyarrow.float32()), f"{0.1:.17e}"),
        ([decimal.Decimal("1.250")], f"{1.25:.17e}"),
        ([2**62 + 1], str(2**62 + 1)),
        ([float("nan")], "NaN"),
        (pyarrow.array([" tag "]).dictionary_encode(), "tag"),
        ([[1, 2]], "[1, 2]"),
    ]
    table = {str(at): values for at, (values, _) in enumerate(cases)}
    assert read(write(table), list(table)) == {2: [text for _, text in cases]}


def test_a_null_is_missing_unless_only_changes_are_stored(read):
    table = {
        "gap": [1, 2, None, 4, 5, 6],
        "dead": [1, 2, 3, None, None, None],
        "changes": [1, None, None, 2, None, None],
    }
    columns = list(zip(*read(parquet(table), list(table)).values(), strict=True))
    assert [set(column) - set("123456") for column in columns] == [{"NaN"}, {"NaN"}, {""}]


def test_parts_are_chosen_by_name(find):
    content = zipped({"a.csv": CSV, "more/b.xlsx": FORMS["xlsx"]})
    parts = lambda sheet: {reading.part for reading in find(content, sheet=sheet)}
    assert parts(None) == {"a.csv", "more/b.xlsx/Sheet"}
    assert parts("a.csv") == {"a.csv"}
    assert parts("b.xlsx") == parts("Sheet") == {"more/b.xlsx/Sheet"}
    with pytest.raises(ValueError, match=r"no sheet 'c'.*a\.csv"):
        parts("c")


def encrypted():
    content = bytearray(zipped({"a.csv": CSV}))
    content[content.index(b"PK\1\2") + 8] |= 1
    return bytes(content)


LARGE = CSV * 3000
REFUSALS = {
    **{
        f"large {name}": (content, "unpacks to .*over the limit")
        for name, content in {
            "gzip": gzip.compress(LARGE, 1),
            "members": zipped({"a.gz": gzip.compress(LARGE[:600_000], 1), "b.gz": gzip.compress(LARGE[:600_000], 1)}),
            "Parquet": parquet({"a": ["x" * 2000] * 1000}),
        }.items()
    },
    **{f"half {name}": (FORMS[name][: len(FORMS[name]) // 2], "cut short") for name in list(FORMS)[:10]},
    "half a page": (HTML[: HTML.index("19.25") + 1], "cut short"),
    "nested": (gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV)))), "archives within archives"),
    "encrypted": (encrypted(), "encrypted"),
    "empty archive": (zipped({}), "holds no table"),
    "empty gzip": (gzip.compress(b""), "empty"),
    "only padding": (bytes(100), "empty"),
    "stray cell": (xlsx([HEADER], lambda book: book.active.cell(1_000_000, 16_000, 1)), "stray cells"),
    "PDF": (b"%PDF-1.7", "PDF"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_refusals(find, monkeypatch, case):
    monkeypatch.setattr(_source, "MOST_BYTES", 1_000_000)
    content, message = REFUSALS[case]
    with pytest.raises(ValueError, match=message):
        find(content)
