"""The Starlette, FastAPI and consulting firm examples, as their users meet them."""

import contextlib
import importlib
import os
import re
import secrets
import shlex
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx2
import jwt
import pytest
from starlette.testclient import TestClient

from asgi_hauth import Group

ROOT = Path(__file__).parent.parent
SECRET = secrets.token_hex(32)
BAD_NAMES = [
    b"{",
    b"[]",
    b"\xff",
    b'{"name": 7}',
    b'{"name": ""}',
    rb'{"name": "\u0000"}',
    rb'{"name": "\ud800"}',
]


def token(user, key=SECRET, algorithm="HS256", **changes):
    claims = {"sub": user, "aud": "hauth-examples", "exp": datetime.now(UTC) + timedelta(hours=1), **changes}
    return jwt.encode({name: value for name, value in claims.items() if value is not None}, key, algorithm)


def bearer(text):
    return {"Authorization": f"Bearer {text}"}


class Running:
    def __init__(self, module, client):
        self.authz = module.authz
        self.client = client

    def grant(self, *grant):
        self.client.portal.call(self.authz.grant, *grant)

    def ask(self, user, request, groups=None, /, **body):
        headers = bearer(token(user, groups=groups))
        return self.client.request(*request.split(), headers=headers, json=body or None)

    def status(self, *args, **body):
        return self.ask(*args, **body).status_code

    def names(self, user, path):
        return [row["name"] for row in self.ask(user, f"GET {path}").json()]


@pytest.fixture
def environment(dsn, monkeypatch):
    monkeypatch.setenv("DATABASE_URL", dsn)
    monkeypatch.setenv("JWT_SECRET", SECRET)


@pytest.fixture
def start(environment):
    with contextlib.ExitStack() as stack:

        def start(name):
            # Imported afresh, since an example reads its database's address on import.
            sys.modules.pop(f"examples.{name}", None)
            module = importlib.import_module(f"examples.{name}")
            return Running(module, stack.enter_context(TestClient(module.app)))

        yield start


@pytest.fixture
def stores(start):
    stores = start("starlette_app")
    stores.grant("director", "full-access", "root")
    for branch in ("North", "South"):
        assert stores.status("director", "POST /branches", name=branch) == 201
    for branch, name in ((1, "Depot"), (2, "Yard"), (2, "Quay")):
        assert stores.status("director", f"POST /branches/{branch}/warehouses", name=name) == 201
    stores.grant("south-keeper", "warehouse-keeper", "branch:2")
    return stores


@pytest.fixture
def library(start):
    """Folder 1 holds folder 2. Documents 1, 2 and 3 are in the folders of the same number."""
    library = start("fastapi_app")
    library.grant("director", "full-access", "root")
    for number, (name, parent) in enumerate([("Plans", None), ("Drafts", 1), ("Payroll", None)], 1):
        assert library.status("director", "POST /folders", name=name, parent_id=parent) == 201
        assert library.status("director", f"POST /folders/{number}/documents", name=f"In {name}") == 201
    library.grant("planner", "editor", "folder:1")
    return library


@pytest.fixture
def firm(start):
    firm = start("consulting_firm")
    firm.grant("owner", "administrator", "root")
    firm.grant(Group("engineers"), "project-starter", "root")
    assert firm.status("billing-lead", "POST /projects", ["engineers"], name="Billing") == 201
    assert firm.status("search-lead", "POST /projects", ["engineers"], name="Search") == 201
    return firm


def command(docstring, pattern):
    program, *arguments = shlex.split(re.search(pattern, docstring)[0])
    return [Path(sys.executable).with_name(program), *arguments]


@pytest.mark.parametrize("name", ["starlette_app", "fastapi_app", "consulting_firm"])
def test_commands_in_the_docstring_work(environment, name):
    docstring = (ROOT / "examples" / f"{name}.py").read_text().split('"""')[1]
    body, path = re.search(r"curl .* --json '(.*)' http://127.0.0.1:8000(.*)", docstring).groups()
    serve = [*command(docstring, r"uvicorn .*"), "--port", "0"]
    with subprocess.Popen(serve, cwd=ROOT, stderr=subprocess.PIPE, text=True) as server:
        try:
            url = next(found[0] for line in server.stderr if (found := re.search(r"http://[\d.:]+", line)))
            printed = subprocess.check_output(command(docstring, r"python -m [^)]*"), cwd=ROOT, text=True)
            headers = {**bearer(printed.strip()), "Content-Type": "application/json"}
            with httpx2.Client(base_url=url, headers=headers, trust_env=False, timeout=30) as client:
                assert client.post(path, content=body).status_code == 403
                subprocess.run(command(docstring, r"hauth grant .*"), cwd=ROOT, check=True)
                assert client.post(path, content=body).status_code == 201
        finally:
            server.terminate()


@pytest.mark.parametrize("secret", [{}, {"JWT_SECRET": "short"}])
def test_sign_in_refuses_to_start_without_a_long_secret(secret):
    others = {name: value for name, value in os.environ.items() if name != "JWT_SECRET"}
    arguments = [sys.executable, "-m", "examples.jwt_sign_in", "director"]
    done = subprocess.run(arguments, cwd=ROOT, env=others | secret, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("Set JWT_SECRET")


def test_only_a_valid_token_signs_in(stores):
    invalid = [
        "nonsense",
        token("director", key=secrets.token_hex(32)),
        token("director", key=None, algorithm="none"),
        token("director", exp=datetime.now(UTC) - timedelta(minutes=1)),
        token("director", exp=None),
        token("director", aud="another-service"),
        token("director", groups="engineers"),
        token(None),
        token(""),
        token("a\x00"),
    ]
    for headers in [{}, {"Authorization": b"Bearer \xff"}, *map(bearer, invalid)]:
        response = stores.client.get("/warehouses", headers=headers)
        assert (response.status_code, response.headers["WWW-Authenticate"]) == (401, "Bearer"), headers
    assert stores.status("idp/é 42", "GET /warehouses") == 200


def test_keeper_works_in_their_own_branch_only(stores):
    assert stores.ask("south-keeper", "POST /warehouses/2/receipts").json()["pallets"] == 1
    assert stores.status("south-keeper", "POST /warehouses/1/receipts") == 403
    assert stores.status("south-keeper", "POST /branches/2/warehouses", name="Shed") == 403
    assert stores.status("south-keeper", "POST /branches", name="East") == 403


def test_warehouse_list_is_filtered_and_names_the_allowed_actions(stores):
    rows = stores.ask("south-keeper", "GET /warehouses").json()
    assert [(row["name"], row["branch"], row["actions"]) for row in rows] == [
        ("Quay", "South", ["receive", "view"]),
        ("Yard", "South", ["receive", "view"]),
    ]
    assert stores.names("director", "/warehouses") == ["Depot", "Quay", "Yard"]
    assert stores.names("stranger", "/warehouses") == []


def test_only_an_administrator_learns_that_a_row_is_missing(stores):
    for request in ("POST /warehouses/99/receipts", "POST /branches/99/warehouses"):
        assert stores.status("director", request, name="Shed") == 404
        assert stores.status("south-keeper", request, name="Shed") == 403
    assert stores.status("director", f"POST /warehouses/{2**31}/receipts") == 403


@pytest.mark.parametrize(
    ("example", "user", "path"),
    [
        ("stores", "director", "/branches"),
        ("library", "director", "/folders"),
        ("firm", "owner", "/projects"),
    ],
)
def test_bad_names_are_refused(request, example, user, path):
    client = request.getfixturevalue(example).client
    headers = {**bearer(token(user)), "Content-Type": "application/json"}
    for body in [*BAD_NAMES, b'{"name": NaN}', b"[" * 100_000]:
        assert client.post(path, content=body, headers=headers).status_code in (400, 422), body[:30]


def test_document_list_covers_nested_folders_and_is_paged(library):
    assert library.names("planner", "/documents") == ["In Plans", "In Drafts"]
    assert library.names("planner", "/documents?limit=1") == ["In Plans"]
    assert library.names("planner", "/documents?after=1") == ["In Drafts"]
    assert library.names("stranger", "/documents") == []
    assert [library.status("planner", f"GET /documents/{key}") for key in (1, 2, 3)] == [200, 200, 403]


def test_api_docs_are_public_and_show_the_refusal(library):
    assert library.client.get("/docs").status_code == 200
    paths = library.client.get("/openapi.json").json()["paths"]
    assert "403" in paths["/documents/{document_id}"]["get"]["responses"]


def test_folder_named_in_a_body_is_checked(library):
    statuses = {2: 201, 3: 403, None: 403, 99: 403, 2**63: 403}
    for parent, status in statuses.items():
        assert library.status("planner", "POST /folders", name="New", parent_id=parent) == status
    assert library.status("director", "POST /folders", name="New", parent_id=99) == 404


def test_move_takes_authority_at_both_ends_and_changes_who_can_read(library):
    library.grant("draft-reader", "reader", "folder:2")
    assert library.status("planner", "PUT /documents/1/folder", folder_id=3) == 403
    assert library.status("planner", "PUT /documents/3/folder", folder_id=1) == 403
    assert library.status("draft-reader", "GET /documents/1") == 403
    assert library.status("planner", "PUT /documents/1/folder", folder_id=2) == 204
    assert library.status("draft-reader", "GET /documents/1") == 200


def test_creator_leads_the_new_project_and_no_other(firm):
    assert firm.names("billing-lead", "/projects") == ["Billing"]
    assert firm.status("billing-lead", "GET /projects/1/staff") == 200
    assert firm.status("billing-lead", "GET /projects/2/staff") == 403
    assert firm.status("visitor", "POST /projects", name="Mine") == 403


async def test_project_is_not_created_if_its_lead_cannot_be_granted(firm, db):
    await db.execute("ALTER TABLE hauth.grants ADD CHECK (role <> 'lead') NOT VALID")
    assert firm.status("owner", "POST /projects", name="Doomed") == 503
    assert firm.names("owner", "/projects") == ["Billing", "Search"]


def test_lead_staffs_their_own_project(firm):
    for user, role in (("coder", "developer"), ("checker", "tester")):
        assert firm.status("billing-lead", "POST /projects/1/staff", user=user, role=role) == 204
    assert firm.ask("coder", "POST /projects/1/builds").json()["builds"] == 1
    assert firm.ask("checker", "POST /projects/1/approvals").json()["approved_build"] == 1
    assert firm.status("coder", "POST /projects/1/approvals") == 403
    assert firm.status("checker", "POST /projects/1/builds") == 403
    assert firm.status("coder", "POST /projects/2/builds") == 403
    staff = firm.ask("owner", "GET /projects/1/staff").json()["grants"]
    assert "user 'coder' has role 'developer' on 'project:1', given by 'billing-lead'" in staff

    assert firm.status("billing-lead", "DELETE /projects/1/staff?user=coder&role=developer") == 204
    assert firm.status("coder", "POST /projects/1/builds") == 403


def test_nobody_hands_out_more_than_they_hold(firm):
    firm.grant("coder", "developer", "project:1")
    assert firm.status("billing-lead", "POST /projects/2/staff", user="coder", role="developer") == 403
    assert firm.status("billing-lead", "POST /projects/1/staff", user="coder", role="administrator") == 403
    assert firm.status("billing-lead", "DELETE /projects/2/staff?user=search-lead&role=lead") == 403
    assert firm.status("coder", "POST /projects/1/staff", user="friend", role="developer") == 403


def test_manager_takes_on_support_staff_for_a_time(firm):
    assert firm.status("owner", "POST /contracts", name="Hosting") == 201
    assert firm.status("owner", "POST /contracts/1/staff", user="hosting-manager", role="manager") == 204
    cover = {"user": "cover", "role": "support", "expires": "2999-01-01T00:00:00Z"}
    assert firm.status("hosting-manager", "POST /contracts/1/staff", **cover) == 204
    assert firm.ask("cover", "POST /contracts/1/support-calls").json()["support_calls"] == 1
    assert "until 2999-01-01" in firm.ask("hosting-manager", "GET /contracts/1/staff").text
    # Contract 1 and project 1 share only their number.
    assert firm.status("billing-lead", "GET /contracts/1") == 403
    assert firm.status("hosting-manager", "GET /projects/1/staff") == 403


def test_administrator_defines_a_role_that_leads_can_hand_out(firm):
    assert firm.status("billing-lead", "PUT /roles/observer", actions=["project.view"]) == 403
    assert firm.status("owner", "PUT /roles/observer", actions=["project.view"]) == 204
    assert firm.status("billing-lead", "POST /projects/1/staff", user="client", role="observer") == 204
    assert firm.names("client", "/projects") == ["Billing"]
    assert firm.status("client", "POST /projects/1/builds") == 403


def test_mistakes_in_staffing_are_explained(firm):
    mistakes = [
        ("POST /projects/1/staff", {"user": "coder", "role": "developr"}, 422, "Did you mean 'developer'"),
        ("POST /projects/1/staff", {"user": "", "role": "tester"}, 422, "non-empty"),
        ("POST /projects/99/staff", {"user": "coder", "role": "tester"}, 422, "project:99"),
        (
            "POST /projects/1/staff",
            {"user": "x", "role": "tester", "expires": "2001-01-01T00:00Z"},
            422,
            "past",
        ),
        ("GET /projects/1/staff?after=-1", {}, 422, "after"),
        ("PUT /roles/observer", {"actions": ["project.veiw"]}, 422, "project.view"),
        ("PUT /roles/lead", {"actions": ["project.view"]}, 409, "fixed in code"),
    ]
    for request, body, status, words in mistakes:
        response = firm.ask("owner", request, **body)
        assert response.status_code == status, request
        assert words in response.json()["detail"]
