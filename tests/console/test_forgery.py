import re

from asgi_hauth.console.api import CALLS
from asgi_hauth.console.pages import SCREENS

from .site import TOKEN, Client, application

KEEPER = {"subject": "keeper", "role": "warehouse-keeper", "object": "warehouse:1"}
FOREIGN = [
    {"sec-fetch-site": "cross-site"},
    {"sec-fetch-site": "same-site", "origin": "http://erp.test"},
    {"origin": "http://wiki.erp.test"},
    {"origin": "http://erp.test:8080"},
    {"origin": "http://erp.test.other.test"},
    {"origin": "null"},
    {"origin": "http://"},
]
OWN = [
    {},
    {"origin": "http://erp.test"},
    {"origin": "https://erp.test", "host": "10.0.0.1:8000", "sec-fetch-site": "same-origin"},
    {"origin": "http://erp.test", "host": "10.0.0.1:8000", "x-forwarded-host": "erp.test, inner"},
]


async def test_every_write_refuses_another_origin_even_with_the_token(director):
    forms = [name for name, screen in SCREENS.items() if screen.submit]
    calls = [f"api/{name}" for name, call in CALLS.items() if call.method == "POST"]
    for headers in FOREIGN:
        responses = [await director.post(name, data={"csrf": TOKEN}, headers=headers) for name in forms]
        responses += [await director.post(name, json={}, headers=headers) for name in calls]
        for response in responses:
            assert (response.status_code, "another site" in response.text) == (403, True), headers
            assert "<form" not in response.text


async def test_writes_from_the_consoles_own_origin_pass_behind_proxies(head, authz):
    for headers in OWN:
        await head.post("object", data={"csrf": TOKEN, **KEEPER}, headers=headers)
        assert await authz.grants(subject="keeper"), headers
        assert (await head.post("api/revoke", json=KEEPER, headers=headers)).json() == {"changed": True}


async def test_a_form_needs_the_token_of_its_cookie(app, authz):
    for cookie, sent in [(TOKEN, ""), (TOKEN, "0" * 64), (TOKEN, "é"), (None, ""), (None, TOKEN), ("x", "x")]:
        response = await Client(app, "south-head", token=cookie).submit("object", **KEEPER, csrf=sent)
        assert response.status_code == 403
    await Client(app, "south-head").page("object", **KEEPER, csrf=TOKEN)
    assert not await authz.grants(subject="keeper")


async def test_a_form_from_one_worker_is_accepted_by_another(app, authz, authorizers):
    page = await Client(app, "south-head", "https://erp.test/access/", token=None).page("object", **KEEPER)
    token = re.search(r'name="csrf" value="(\w+)"', page.text)[1]
    assert page.headers["set-cookie"] == f"hauth_csrf={token}; HttpOnly; SameSite=lax; Secure"
    other = Client(application(authorizers()), "south-head", token=token)
    await other.submit("object", **KEEPER, csrf=token)
    assert await authz.grants(subject="keeper")


async def test_every_kind_of_answer_has_the_strict_policy(head):
    addresses = ["", "object?object=branch:4", "api/subtrees", "api/x", "x/y", "static/console.js"]
    for address in addresses:
        headers = (await head.get(address)).headers
        policy = headers["content-security-policy"]
        assert "default-src 'none'" in policy
        assert "frame-ancestors 'none'" in policy
        assert set(re.findall(r" ([^ ;]+)(?:;|$)", policy)) == {"'none'", "'self'"}
        assert headers["x-content-type-options"] == "nosniff"
        assert (headers["cache-control"] == "no-store") != address.startswith("static/")
