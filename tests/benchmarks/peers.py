"""Other ways to answer the same question, each set up at its fastest."""

import json
from collections import defaultdict

import casbin
import cedarpy
from casbin.model import FastModel

from tests.reference import Reference

from .workload import ABOVE, ACTIONS, LEVELS, ROLES

ALLOWING = {
    (level, action): [role for role in ROLES if Reference(roles=ROLES).role_holds(role, f"{level}.{action}")]
    for level in LEVELS
    for action in ACTIONS
}
GENERIC_PLANS = {"plan_cache_mode": "force_generic_plan"}


def floor(workload):
    parents = workload.parents
    allowing = {asked: frozenset(roles) for asked, roles in ALLOWING.items()}
    grants = {user: {} for user in workload.users}
    for user, role, obj in workload.grants:
        grants[user].setdefault(obj, set()).add(role)

    def check(user, action, obj):
        held, roles = grants[user], allowing[obj.partition(":")[0], action]
        while obj is not None:
            if obj in held and not roles.isdisjoint(held[obj]):
                return True
            obj = parents.get(obj)
        return False

    return check


def cedar(workload):
    def uid(obj):
        entity, _, key = obj.partition(":")
        return {"type": entity, "id": key}

    held = {user: {role: [] for role in ROLES} for user in workload.users}
    for user, role, obj in workload.grants:
        held[user][role].append({"__entity": uid(obj)})
    objects = [{"uid": uid(obj), "attrs": {}, "parents": [uid(up)]} for obj, up in workload.parents.items()]
    users = [{"uid": uid(f"user:{user}"), "attrs": roles, "parents": []} for user, roles in held.items()]
    entities = cedarpy.Entities.from_json_str(json.dumps(objects + users))
    policies = {
        asked: cedarpy.PolicySet.from_str(
            "permit (principal, action, resource) when { "
            + " || ".join(f"resource in principal.{role}" for role in roles)
            + " };"
        )
        for asked, roles in ALLOWING.items()
    }

    def check(user, action, obj):
        entity, _, key = obj.partition(":")
        request = {
            "principal": {"type": "user", "id": user},
            "action": {"type": "Action", "id": action},
            "resource": {"type": entity, "id": key},
        }
        return cedarpy.is_authorized(request, policies[entity, action], entities).allowed

    return check


def pycasbin(workload):
    model = FastModel([0, 2])
    model.load_model_from_text("""
        [request_definition]
        r = sub, obj, act
        [policy_definition]
        p = sub, obj, act
        [role_definition]
        g = _, _
        [policy_effect]
        e = some(where (p.eft == allow))
        [matchers]
        m = r.sub == p.sub && r.act == p.act && g(r.obj, p.obj)""")
    enforcer = casbin.FastEnforcer(model, cache_key_order=[0, 2])
    actions = defaultdict(list)
    for (level, action), roles in ALLOWING.items():
        for role in roles:
            actions[role].append(f"{level}.{action}")
    # Straight into its tables: add_policy looks through all earlier rules for each new one.
    for user, role, obj in workload.grants:
        for action in actions[role]:
            model["p"]["p"].policy.append([user, obj, action])
    model["g"]["g"].policy.extend(map(list, workload.parents.items()))
    enforcer.build_role_links()

    def check(user, action, obj):
        return enforcer.enforce(user, obj, f"{obj.partition(':')[0]}.{action}")

    return check


def _join(level, roles):
    chain = LEVELS[: LEVELS.index(level) + 1]
    joins = "".join(f" JOIN {ABOVE[e]} ON {ABOVE[e]}.id = {e}.parent_id" for e in reversed(chain[2:]))
    keys = " ".join(f"WHEN '{ABOVE[e]}' THEN {e}.parent_id" for e in chain[1:])
    return f"""
        SELECT EXISTS (
            SELECT FROM {level}{joins}, own_grants g
            WHERE {level}.id = $2 AND g.who = $1 AND g.role IN ('{"', '".join(roles)}')
              AND g.key = CASE g.entity WHEN '{level}' THEN {level}.id {keys} END)"""


def sql_join(connection_or_pool):
    queries = {(level, action): _join(level, roles) for (level, action), roles in ALLOWING.items()}

    async def check(user, action, obj):
        entity, _, key = obj.partition(":")
        return await connection_or_pool.fetchval(queries[entity, action], user, int(key))

    return check


def literal_walk(connection):
    async def check(user, action, obj):
        entity, _, key = obj.partition(":")
        roles, key = ALLOWING[entity, action], int(key)
        while entity:
            held = "SELECT role FROM own_grants WHERE who = $1 AND entity = $2 AND key = $3"
            if any(row[0] in roles for row in await connection.fetch(held, user, entity, key)):
                return True
            key = await connection.fetchval(f"SELECT parent_id FROM {entity} WHERE id = $1", key)
            entity = ABOVE.get(entity)
        return False

    return check
