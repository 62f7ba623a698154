"""The example whose own tables hold all of its access."""

import asyncio
import functools
import json
import re
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest

from .test_examples import ROOT, command, environment, start  # noqa: F401, fixtures

NAME = {"name": "New"}


@pytest.fixture
def tracker(start):  # noqa: F811
    """After the docstring's two requests: the founder's org 1 and project 1. A clerk is a member too."""
    app = start("tracker")
    requests = re.findall(r"--json '(.*)' http://127.0.0.1:8000(.*)", sys.modules["examples.tracker"].__doc__)
    assert [app.status("founder", f"POST {path}", **json.loads(body)) for body, path in requests] == [
        201,
        201,
    ]
    assert app.status("founder", "PUT /orgs/1/members", user="clerk", role="member") == 200
    return app


def test_command_in_the_docstring_names_the_column(tracker):
    explain = command(sys.modules["examples.tracker"].__doc__, r"hauth explain .*")
    assert "from column projects.owner_id" in subprocess.check_output(explain, cwd=ROOT, text=True)


def test_owner_and_assignee_columns_give_access(tracker):
    assert tracker.status("clerk", "PATCH /projects/1", **NAME) == 403
    assert tracker.status("founder", "PUT /projects/1/owner", user="clerk") == 200
    assert tracker.status("clerk", "PATCH /projects/1", **NAME) == 200

    tracker.ask("founder", "PUT /orgs/1/members", user="helper", role="member")
    assert tracker.status("clerk", "POST /projects/1/tasks", **NAME) == 201
    assert tracker.status("helper", "PATCH /tasks/1", **NAME) == 403
    assert tracker.status("clerk", "PUT /tasks/1/assignee", user="helper") == 200
    assert tracker.status("helper", "PATCH /tasks/1", **NAME) == 200


def test_only_those_who_could_grant_the_role_write_its_column(tracker):
    tracker.grant("clerk", "editor", "project:1")
    assert tracker.status("clerk", "PATCH /projects/1", name="Mine", owner_id="clerk") == 200
    assert tracker.status("clerk", "PUT /projects/1/owner", user="clerk") == 403
    assert tracker.status("clerk", "PUT /projects/1/visibility", visibility="public") == 403
    assert tracker.status("clerk", "PUT /orgs/1/members", user="clerk", role="admin") == 403

    for_a_day = functools.partial(tracker.authz.grant, expires=datetime.now(UTC) + timedelta(days=1))
    tracker.client.portal.call(for_a_day, "clerk", "owner", "project:1")
    assert tracker.status("clerk", "PUT /projects/1/owner", user="clerk") == 403


def test_visibility_decides_who_reads_and_lists(tracker):
    users = ["outsider", "clerk", "founder"]
    for visibility, readers in {
        "public": users,
        "internal": users,
        "org": users[1:],
        "private": users[2:],
    }.items():
        tracker.ask("founder", "PUT /projects/1/visibility", visibility=visibility)
        assert [user for user in users if tracker.status(user, "GET /projects/1") == 200] == readers
        assert [user for user in users if tracker.names(user, "/projects")] == readers
        assert tracker.client.get("/projects/1").status_code == (200 if visibility == "public" else 401)
        assert bool(tracker.client.get("/projects").json()) == (visibility == "public")


def test_archiving_and_deleting_can_be_undone(tracker):
    for archived, status in ((True, 403), (False, 200)):
        assert tracker.status("founder", "PUT /projects/1/archived", archived=archived) == 200
        assert tracker.status("founder", "PATCH /projects/1", **NAME) == status
    for request, status in (("DELETE /projects/1", 403), ("POST /projects/1/restore", 200)):
        assert tracker.status("founder", request) == 200
        assert tracker.status("clerk", "GET /projects/1") == status


def test_suspended_member_neither_changes_nor_shares_what_they_own(tracker):
    assert tracker.ask("clerk", "POST /orgs/1/projects", **NAME).json() == {"id": 2}
    assert tracker.status("clerk", "PATCH /projects/2", **NAME) == 200
    tracker.ask("founder", "PUT /orgs/1/members", user="clerk", role="member", suspended=True)
    assert tracker.status("clerk", "GET /projects/1") == 403
    assert tracker.status("clerk", "PATCH /projects/2", **NAME) == 403
    assert tracker.status("clerk", "PUT /projects/2/owner", user="friend") == 403


async def test_teams_and_superusers_are_read_from_their_tables(tracker, db):
    def renames():
        tracker.client.portal.call(tracker.authz.sync)
        return [tracker.status(user, "PATCH /projects/1", **NAME) for user in ("clerk", "operator")]

    assert await asyncio.to_thread(renames) == [403, 403]
    await db.execute("""
        INSERT INTO teams VALUES (7, 1);
        INSERT INTO team_members VALUES (7, 'clerk');
        UPDATE projects SET team_id = 7;
        INSERT INTO users VALUES ('operator', true);
    """)
    assert await asyncio.to_thread(renames) == [200, 200]


def test_doctor_finds_nothing(tracker):
    assert tracker.client.portal.call(tracker.authz.diagnose) == []
