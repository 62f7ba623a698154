import csv
import io
import re
import tracemalloc
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from asgi_hauth import EVERYONE, Grant, Group, InvalidInput
from asgi_hauth.cli.decoding import decode
from asgi_hauth.cli.moments import Calendar
from asgi_hauth.cli.sheet import MAX_ROW_CHARACTERS, read_sheet, write_sheet
from asgi_hauth.model import storable

PLAIN = "subject,role,object\nZoë,keeper,branch:5\n"
BERLIN = ZoneInfo("Europe/Berlin")


def read(text, **options):
    return read_sheet(text, Calendar(), **options)


@pytest.mark.parametrize(
    "data",
    [
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(PLAIN.replace(",", separator).encode() for separator in (";", "\t", "|", " , ")),
        *(PLAIN.replace("\n", ending).encode() for ending in ("\r\n", "\r", "\r\r\n", ",,\n\n,,\n")),
        f'sep=,\n"Access, 2030",,\n\n{PLAIN}\x1a'.encode(),
        f"{PLAIN}\ufeff{PLAIN[:20]}".encode(),
        ',Object,"ROLE", Subject ,Subject Type,Expires\n,branch:5,keeper,"Zoë\xa0",USER,Never'.encode(),
        "subject,role,object,subject_type,expires\nZoë,keeper,branch:5".encode(),
    ],
)
def test_forms_that_spreadsheets_save_read_alike(data):
    sheet = read(decode(data, None))
    assert (list(sheet.rows.values()), sheet.problems) == ([("Zoë", "keeper", "branch:5", None)], {})


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (PLAIN.encode("cp1252"), None, "Line 2 is not UTF-8.*--encoding"),
        (PLAIN.encode("utf-16")[:-1], None, "damaged"),
        (PLAIN.encode(), "klingon", "not a text encoding"),
        (PLAIN.encode(), "hex", "not a text encoding"),
        (b"PK\x03\x04", None, "workbook"),
        (b"", None, "no header"),
        (b"title\nuser,role,object\n", None, "line 2 has no column 'subject'"),
        (b"subject,role,object,expiry\n", None, "Did you mean 'expires'.*--ignore-column 'expiry'"),
        (b"subject,role,object,Role\n", None, "'role' twice"),
    ],
)
def test_unreadable_file_is_refused_with_the_cause(data, encoding, message):
    with pytest.raises(InvalidInput, match=message):
        read(decode(data, encoding))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1.23457E+17,r,root", "altered by a spreadsheet"),
        ("17.0,r,root", "altered by a spreadsheet"),
        ('"1,017",r,root', "altered by a spreadsheet"),
        ("1.017,r,root", "altered by a spreadsheet"),
        ("１０１７,r,root", "altered by a spreadsheet"),
        ("NULL,r,root", "altered by a spreadsheet"),
        ("#N/A,r,root", "altered by a spreadsheet"),
        ("Zo\ufffd,r,root", "altered by a spreadsheet"),
        ("'t Hooft,r,root", "apostrophe"),
        ("an\u200bn,r,root", "invisible"),
        ('"ann,r,root\nbob",r,root', "line break"),
        ("a" * 200_000 + ",r,root", "not valid CSV"),
        ('ann,r,root,user,"\nbob,r,root', "quote left open"),
        ("Smith,Ann,r,root,,,x", "has no header"),
        (",r,root", "subject is empty"),
        ("ann,r", "object is empty"),
        ("ann,r,root,everyone", "Leave it empty"),
        ("ann,r,root,team", "Unknown subject_type"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_doubtful_row_is_refused_at_its_first_line(row, message):
    sheet = read(f"subject,role,object,subject_type,expires\n\n{row}\n")
    assert (sheet.rows, list(sheet.problems)) == ({}, [3])
    assert message in sheet.problems[3]


def test_only_a_column_named_as_such_is_ignored():
    assert list(read("subject,Note,role,object\nann,hi,r,root", ignored=["note"]).rows) == [2]
    with pytest.raises(InvalidInput, match="cannot be ignored"):
        read(PLAIN, ignored=["Expires"])


def test_no_row_is_lost_to_an_open_quote_or_a_header_sorted_down():
    text = 'ann,r,root\nsubject,role,object,note\nbob,r,root,"hi\ncat,r,root,"x"\ndan,r,root'
    sheet = read(text, ignored=["note"])
    assert (list(sheet.problems), list(sheet.rows)) == ([1, 3], [5])


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr("asgi_hauth.cli.sheet.MAX_GRANTS_AT_ONCE", 2)
    with pytest.raises(InvalidInput, match="at most 2 rows"):
        read(PLAIN + "a,r,root\nbad\n")


@settings(max_examples=300, deadline=None)
@given(st.text("=+-@'\"\\;,\t\r\n x0E1.#", min_size=1) | st.text(min_size=1).filter(storable))
@example("a;=1+1")
@example("007")
@example("\\x41 ")
@example("everyone")
def test_exported_ids_cannot_run_and_come_back_unchanged(text):
    expires = datetime(2090, 1, 2, 3, 4, 5, 6, UTC)
    rows = [(subject, text, f"doc:{text}", expires) for subject in (text, Group(text), EVERYONE)]
    written = write_sheet(Grant(1, *row, None, expires) for row in rows)
    assert list(read(decode(written.encode(), None)).rows.values()) == rows
    for delimiter in ",;\t":
        for record in csv.reader(io.StringIO(written), delimiter=delimiter):
            assert not any(re.match(r'[\s"]*[-=+@]|0\d+$', cell) for cell in record)


@pytest.mark.parametrize(
    ("text", "order", "expected"),
    [
        ("2030-03-01T18:00:00.5Z", None, "2030-03-01T18:00:00.500000+00:00"),
        ("2030-03-01 18:00:00-05", None, "2030-03-01T18:00:00-05:00"),
        ("2030-03-01 18:00 GMT+0530", None, "2030-03-01T18:00:00+05:30"),
        ("2030/7/1", "dmy", "2030-07-01T00:00:00+02:00"),
        ("20300301", None, "2030-03-01T00:00:00+01:00"),
        ("25.03.2030 9:05", None, "2030-03-25T09:05:00+01:00"),
        ("3/25/2030 12:30\u202fAM", None, "2030-03-25T00:30:00+01:00"),
        ("02/02/2030", None, "2030-02-02T00:00:00+01:00"),
        ("01/02/2030", "dmy", "2030-02-01T00:00:00+01:00"),
        ("1/2/30", "mdy", "2030-01-02T00:00:00+01:00"),
        ("1-Mar-30", None, "2030-03-01T00:00:00+01:00"),
        ("Friday, March 1st, 2030 6:00 pm", None, "2030-03-01T18:00:00+01:00"),
    ],
)
def test_usual_date_spellings(text, order, expected):
    assert Calendar(order, BERLIN).read(text).isoformat() == expected


@pytest.mark.parametrize(
    ("text", "calendar", "message"),
    [
        ("01/02/2030 UTC", Calendar(), "2030-01-02 or 2030-02-01. Pass --date-order dmy or mdy"),
        ("30-03-25 UTC", Calendar(), "--date-order dmy or ymd"),
        ("2030-03-01", Calendar(), "--timezone"),
        ("25/03/2030 UTC", Calendar("mdy"), "not a real date and time in the order mdy"),
        ("2030-02-30 UTC", Calendar(), "not a real date"),
        ("2030-03-01 13:00 pm UTC", Calendar(), "not a real date"),
        ("2030-03-31 02:30", Calendar(zone=BERLIN), "clocks change"),
        ("2030-10-27 02:30", Calendar(zone=BERLIN), "clocks change"),
        ("2030-03-01 18:00 CST", Calendar(zone=BERLIN), "not a date that we can read"),
        ("March 2030", Calendar(zone=BERLIN), "not a date that we can read"),
        ("47543", Calendar(zone=BERLIN), "Format the column as dates"),
    ],
)
def test_doubtful_dates_are_refused(text, calendar, message):
    with pytest.raises(ValueError, match=message):
        calendar.read(text)


@pytest.mark.parametrize("above_header", [False, True])
@pytest.mark.parametrize("piece", [",", "ab,", "😀", '"a\n",'], ids=ascii)
def test_very_wide_row_is_refused_without_being_read(piece, above_header):
    row = piece * (20 if above_header and "\n" in piece else 10_000_000)
    row = row.replace("a\n", "a" * 100_000 + "\n") if len(row) < 1000 else row
    data = (f"{row}\n{PLAIN}" if above_header else f"{PLAIN}{row}\n").encode()
    tracemalloc.start()
    try:
        with pytest.raises(InvalidInput, match=f"line {1 if above_header else 3} is too long.*250,000"):
            read(decode(data, None))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 8_000_000


def test_row_at_the_limit_is_read():
    row = "ann,r,root".ljust(MAX_ROW_CHARACTERS - 1, ",") + "\n"
    assert list(read(PLAIN + row * 2).rows) == [2, 3, 4]


@pytest.mark.parametrize(("encoding", "bad"), [("utf-8-sig", b"\xff"), ("utf-16", b"\x00\xdc")])
@pytest.mark.parametrize("rows", [0, 30_000])
def test_bad_byte_is_reported_at_its_line(encoding, bad, rows):
    data = (PLAIN + "Zoë,r,root\r\n" * rows).encode(encoding) + bad * 4
    with pytest.raises(InvalidInput, match=f"Line {rows + 3} is not .* byte 0x{bad[0]:02x}"):
        decode(data, None)
