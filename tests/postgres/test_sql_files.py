import re
from collections import Counter
from importlib.resources import files

from asgi_hauth.postgres.statements import named_queries


def test_no_two_queries_share_a_name():
    found = [file for file in files("asgi_hauth.postgres").joinpath("sql").iterdir() if file.is_file()]
    names = [name for file in found for name in re.findall(r"^-- name: (.*)", file.read_text("utf-8"), re.M)]
    assert Counter(names) == dict.fromkeys(named_queries(), 1)
