import hashlib
import re
from collections import Counter
from importlib.resources import files

from asgi_hauth.postgres.schema.installation import FUNCTION
from asgi_hauth.postgres.statements import migrations, named_queries

# The SHA-256 of each file in release 10fd24f. A database that has run one never runs it again.
RELEASED = {
    1: "eef0f63235207e055501145e0f84dce0a42e09922636dcd7744609bd035c6076",
    2: "2d28aa07e27038bb7ffbf559d1863d64338a09be59d9b647065bdfd53847a780",
    3: "02e32f5cbd34e7e4285945fd0fad257efe7fc478ce9975175a24f19ad3844547",
    4: "bc389d44f7a47117551a6c777600d9690fc55c5c2a57adedb8bdb32c69e73f01",
}


def test_no_two_queries_share_a_name():
    found = [file for file in files("asgi_hauth.postgres").joinpath("sql").iterdir() if file.is_file()]
    names = [name for file in found for name in re.findall(r"^-- name: (.*)", file.read_text("utf-8"), re.M)]
    assert Counter(names) == dict.fromkeys(named_queries(), 1)


def test_released_migrations_keep_their_text_and_numbers():
    texts = migrations()
    assert {number: hashlib.sha256(texts[number].encode()).hexdigest() for number in RELEASED} == RELEASED


def test_every_function_is_cut_out_whole_for_repair():
    whole = "".join(migrations().values())
    defined = re.findall(r"^CREATE (?:OR REPLACE )?FUNCTION @schema@\.(\w+)", whole, re.M)
    assert [name for _, name in FUNCTION.findall(whole)] == defined


def test_migrations_are_numbered_without_gaps_or_repeats():
    folder = files("asgi_hauth.postgres").joinpath("sql", "migrations")
    numbers = sorted(int(file.name[:4]) for file in folder.iterdir())
    assert numbers == list(range(1, len(numbers) + 1))
