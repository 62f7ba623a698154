import ast
import re
from pathlib import Path

import httpx2

from .company import TABLES

ROOT = Path(__file__).parents[1]


async def test_readme_code_guards_its_route(db, dsn, monkeypatch):
    await db.execute(TABLES)
    monkeypatch.setenv("DATABASE_URL", dsn)
    setting_up, granting = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    names = {}
    exec(setting_up, names)

    async def signed_in(scope, receive, send):
        await names["app"]({**scope, "user": "u-17"}, receive, send)

    transport = httpx2.ASGITransport(signed_in)
    async with names["authz"], httpx2.AsyncClient(transport=transport, base_url="http://test") as client:
        await eval(compile(granting, "README.md", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), names)
        assert (await client.post("/warehouses/1/receipts")).json() == {"received_at": 1}
        assert (await client.post("/warehouses/2/receipts")).status_code == 403


def test_links_between_pages_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
