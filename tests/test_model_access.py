"""Mistakes in what a model reads from the application's tables are errors when it is built."""

import enum
import re

import pytest

from asgi_hauth import (
    ANYONE,
    ConfigurationError,
    Entity,
    Forbid,
    FromColumn,
    FromRow,
    FromTable,
    Group,
    InvalidInput,
    Model,
    Not,
)


class Visibility(enum.StrEnum):
    PRIVATE = "private"


def model(root_grants=(), **project):
    return Model(
        Entity("org", table="orgs", actions=["belong"]),
        Entity("project", table="projects", parent={"org": "org_id"}, actions=["view"], **project),
        Entity("task", table="tasks", parent={"project": "project_id"}, actions=["edit"]),
        roles={"owner": ["*"]},
        root_grants=root_grants,
    )


def shares(**options):
    return FromTable("shares", **{"subject": "user_id", "object": "project_id", **options})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: model(grants=[FromColumn("owner_id", role="ownr")]), "Did you mean 'owner'?"),
        (lambda: model(grants=[shares(role_column="r", roles={"a": "boss"})]), "Unknown role 'boss'"),
        (lambda: model(grants=FromColumn("owner_id", role="owner")), "must be a list of FromColumn"),
        (lambda: model(grants=[FromColumn("t", role="owner", members_of="tem")]), "Unknown entity 'tem'"),
        (lambda: model(grants=[FromColumn("t", role="owner", members_of="org")]), "members=Members(...)"),
        (lambda: model(grants=[shares(role="owner", object=None)]), "needs object="),
        (lambda: model(root_grants=[shares(role="owner")]), "Leave object= out"),
        (lambda: model(root_grants=[FromColumn("id", role="owner")]), "must be a list of FromTable"),
        (lambda: shares(), "either role=, or role_column="),
        (lambda: shares(role="owner", role_column="r", roles={"a": "owner"}), "either role="),
        (lambda: shares(role_column="r"), "together with roles="),
        (lambda: shares(role_column="r", roles={None: "owner"}), "A value is a bool"),
        (lambda: FromRow("ann", role="owner", when={"a": 1}), "use FromColumn"),
        (lambda: FromRow(ANYONE, role="owner", when={}), "is empty"),
        (lambda: model(private="is_private"), "maps columns to values"),
        (lambda: model(private={"level": []}), "lists 0 values"),
        (lambda: model(private={"level": 1.5}), "add a generated column"),
        (lambda: model(private={"level": "a\0"}), "A value is a bool"),
        (lambda: model(private={"level": [Not(1)]}), "Write Not([...])"),
        (lambda: model(private={"level": Visibility.PRIVATE}), "Pass its .name or its .value"),
        (lambda: Forbid("project.view"), "must be a list"),
        (lambda: Forbid([]), "names no action"),
        (lambda: model(forbid=[Forbid(["view"])]), "'project.*', 'project.view'"),
        (lambda: model(forbid=[Forbid(["administer"])]), "cannot be forbidden"),
        (lambda: model(forbid=[Forbid(["org.belong"])]), "never asked on a project"),
        (lambda: model(forbid=[Forbid(["*"], unless="org.belongs")]), "Did you mean 'org.belong'"),
        (lambda: model(forbid=[Forbid(["*"], unless="task.edit")]), "could exempt nobody"),
    ],
)
def test_a_mistake_is_named_with_its_fix(build, message):
    with pytest.raises(ConfigurationError, match=re.escape(message)):
        build()


def test_a_group_of_an_object_is_distinct_and_has_one_spelling():
    assert Group("members", of=("team", 1)) == Group("members", of="team:1") != Group("members")
    for of in ("root", "", 7, ("team", None), ("team", True), "team:\0"):
        with pytest.raises(InvalidInput, match="of= is an object"):
            Group("members", of=of)
