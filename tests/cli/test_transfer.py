from datetime import UTC, datetime
from pathlib import Path

from asgi_hauth import EVERYONE, Group

KEEPER = "warehouse-keeper"


async def stored(authz):
    return {(grant.subject, grant.role, grant.object, grant.expires) for grant in await authz.grants()}


async def test_export_imports_back_unchanged_and_only_once(hauth, authz, db):
    expires = datetime(2090, 1, 2, 3, 4, 5, 6, UTC)
    subjects = ["=1+1", "Zoë", " ann ", "everyone", "group:ops", Group("@ops"), EVERYONE]
    await authz.grant_many((subject, KEEPER, "branch:5", expires) for subject in subjects)
    before = await stored(authz)
    await hauth("export", "grants.csv")
    assert Path("grants.csv").read_bytes() == b"\xef\xbb\xbf" + (await hauth("export")).stdout_bytes
    await db.execute("DELETE FROM hauth.grants")
    assert "Would import 7 rows: 7 new" in (await hauth("import", "grants.csv", "--dry-run")).stdout
    assert await stored(authz) == set()
    assert (await hauth.json("import", "grants.csv"))["changed"] == 7
    assert (await hauth.json("import", "grants.csv"))["changed"] == 0
    assert await stored(authz) == before
    assert "Cannot write" in await hauth.error("export", "no/such/folder.csv")


async def test_one_run_names_every_bad_row_and_grants_nothing(hauth, authz):
    lines = [
        "Access list",
        "subject,role,object,expires",
        f"ann,{KEEPER},branch:5,",
        f"bob,{KEEPER},branch:5,soon",
        "",
        "cat,warehouse-keper,branch:5,",
        f"dan,{KEEPER},branch:9,",
        f"eve,{KEEPER},branch:05,",
        f"fay,{KEEPER},branch:5,2001-01-01Z",
        f"ann,{KEEPER},branch:5,2090-01-01Z",
        f",{KEEPER},branch:5,",
    ]
    printed = await hauth.error("import", "-", input="\n".join(lines))
    assert "Line 6: Unknown role 'warehouse-keper'. Did you mean" in printed
    assert "Line 7: 'branch:9' does not exist.\n" in printed
    report = await hauth.json("import", "-", input="\n".join(lines), status=2)
    assert [problem["line"] for problem in report["problems"]] == [4, 6, 7, 8, 9, 10, 11]
    await hauth.error("import", "-", input="\n".join(lines[:4]))  # a row that is bad in the file alone
    assert await stored(authz) == set()


async def test_each_doubt_names_the_option_that_settles_it(hauth, authz):
    Path("old.csv").write_bytes(
        f"Subject;Role;Object;Expires;Note\nZoë;{KEEPER};root;01/02/2090;x".encode("cp1252")
    )
    options = []
    for option, value in [
        ("--encoding", "cp1252"),
        ("--ignore-column", "Note"),
        ("--date-order", "dmy"),
        ("--timezone", "Europe/Berlin"),
    ]:
        assert option in await hauth.error("import", "old.csv", *options)
        options += [option, value]
    await hauth("import", "old.csv", *options)
    assert await stored(authz) == {("Zoë", KEEPER, "root", datetime(2090, 1, 31, 23, tzinfo=UTC))}
    assert "not a time zone" in await hauth.error("import", "old.csv", "--timezone", "../Berlin")


async def test_progress_bar_shows_on_a_terminal_only(hauth, authz):
    file = f"subject,role,object\nann,{KEEPER},root"
    assert (await hauth("import", "-", input=file)).stderr == ""
    terminal = {"FORCE_COLOR": "1", "TERM": "xterm"}
    assert "1/1" in (await hauth("import", "-", input=file, env=terminal)).stderr


async def test_oversized_file_is_refused(hauth, monkeypatch):
    monkeypatch.setattr("asgi_hauth.cli.transfer.MAX_FILE_BYTES", 2**20)
    assert "at most 1 MiB" in await hauth.error("import", "-", input=b"x" * (2**20 + 1))
