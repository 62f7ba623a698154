import dataclasses
import enum
import uuid

import pytest

from asgi_hauth import Authorizer, ConfigurationError, Entity, Group, InvalidInput, Model, Principal

from .company import ENTITIES, MODEL


def entity(name="a", **options):
    return Entity(name, **{"table": "t", "actions": ["view"], **options})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: Model(entity("branch"), entity(parent={"brunch": "b"})),
            "Unknown parent 'brunch'.*'branch'",
        ),
        (
            lambda: Model(entity(parent={"b": "b"}), entity("b", parent={"a": "a"})),
            "'a', 'b' cannot reach root",
        ),
        (lambda: Model(*ENTITIES, roles={"r": ["warehouse.recieve"]}), "in role 'r'.*'warehouse.receive'"),
        (lambda: Model(*ENTITIES, roles={"r": ["receive"]}), "Unknown action 'receive'"),
        (lambda: Model(*ENTITIES, roles={"r": ["shop.*"]}), "Unknown action 'shop"),
        (lambda: Model(*ENTITIES, roles={"r": ["branch.grant"]}), "Unknown action 'branch.grant'"),
        (lambda: Model(*ENTITIES, roles={"r": "*"}), "are a list"),
        (lambda: Model(*ENTITIES, roles={"": []}), "non-empty"),
        (lambda: Model(entity(), entity()), "Two entities"),
        (lambda: Model([entity()]), "its own argument"),
        (lambda: Model(root_actions=["administer"]), "built in"),
        (lambda: entity("root"), "built in"),
        (lambda: entity("a:b"), "cannot be an entity's name"),
        (lambda: entity(actions="view"), "a list of names"),
        (lambda: entity(actions=["a.b"]), "cannot be an action"),
        (lambda: entity(actions=["grant"]), "built in"),
        (lambda: entity(parent="branch"), "maps entities to columns"),
        (lambda: entity(parent={"root": "r"}), "Leave it out"),
        (lambda: entity(parent={"b": "x", "c": "x"}), "one column for two parents"),
        (lambda: entity(table="я" * 32), "1 to 63 bytes"),
        (lambda: entity(key=""), "cannot be the key"),
        (lambda: Authorizer(MODEL, ""), "DSN is empty"),
        (lambda: Authorizer(MODEL, None), "database is a DSN"),
        (lambda: Authorizer(MODEL, "postgresql://", lease=0), "lease is a number"),
        (lambda: Authorizer(MODEL, "postgresql://", timeout=float("nan")), "timeout is a number"),
        (lambda: Authorizer(MODEL, "postgresql://", cache="redis://"), "aiocache cache"),
        (lambda: Authorizer(MODEL, "postgresql://", schema="a$$b"), "only letters"),
    ],
)
def test_mistakes_are_reported_when_built(build, message):
    with pytest.raises(ConfigurationError, match=message):
        build()


def test_entities_may_nest_in_themselves_and_in_each_other():
    assert Model(entity(parent={"a": "up"})).at_or_below("a") == {"a"}
    model = Model(entity("top"), entity(parent={"b": "b", "top": "top"}), entity("b", parent={"a": "a"}))
    assert model.at_or_below("b") == {"a", "b"}


def test_model_is_immutable():
    parents, actions = {"a": "up"}, ["a.view"]
    model = Model(entity(parent=parents), roles={"r": actions})
    parents.clear()
    actions.append("*")
    assert model.entities["a"].parent == {"a": "up"}
    assert model.roles["r"] == {"a.view"}
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.roles = {}
    with pytest.raises(TypeError):
        model.roles["r"] = ["*"]


def test_users_are_spelled_as_their_str():
    class Account(str, enum.Enum):  # noqa: UP042 - prints as Account.ONE
        ONE = "u-1"

    key = uuid.uuid4()
    assert [Principal(user).id for user in (7, key, Account.ONE)] == ["7", str(key), "u-1"]


@pytest.mark.parametrize(
    "user",
    [True, None, "", 7.0, b"u", "a\x00", "\ud800", "x" * 1025, "é" * 513, 10**5000, Group("g")],
    ids=type,
)
def test_malformed_users_are_refused(user):
    with pytest.raises(InvalidInput):
        Principal(user)


@pytest.mark.parametrize("groups", ["ops", None, [""], [7], map(str, range(2001))], ids=type)
def test_malformed_token_groups_are_refused(groups):
    with pytest.raises(InvalidInput):
        Principal("u", groups=groups)
