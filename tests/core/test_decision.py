"""The warm twin of the decision gives the same answer as the decision itself."""

import math
import random
from collections import Counter

import pytest

from asgi_hauth import Principal
from asgi_hauth.core.decision import decide
from asgi_hauth.core.facts import Facts, Roles, SubjectGrants, UserFacts
from asgi_hauth.core.subjects import tags_of
from asgi_hauth.engine.local_cache import LocalCache
from asgi_hauth.engine.subject_cache import with_groups

from ..company import MODEL

GROUPS = ["group:a", "group:b", "group:c"]
ROLES = [(name, True, ()) for name in MODEL.roles] + [("sharer", False, ["grant", "warehouse.view"])]
NOW = 100.0


def random_facts(rng):
    parents = {}
    for key in range(8):
        parents[f"warehouse:{key}"] = rng.choice(["root", *parents])
    facts = Facts(parents, roles=Roles(MODEL, ROLES))
    for subject in ["user:u", "user:v", "everyone", *GROUPS]:
        held = facts.subjects[subject] = SubjectGrants()
        for obj in rng.sample(["root", *parents], rng.randint(0, 2)):
            roles = rng.sample([*facts.roles.actions, "unknown"], rng.randint(1, 2))
            held.grants[obj] = tuple((role, rng.choice([NOW - 1, NOW, NOW + 1, math.inf])) for role in roles)
        if subject != "everyone":
            held.groups = frozenset(rng.sample(GROUPS, rng.randint(0, 1)))
    return facts


@pytest.mark.parametrize("seed", range(5))
async def test_the_warm_twin_agrees_with_the_decision(seed):
    rng, answers = random.Random(seed), Counter()
    for _ in range(100):
        facts, cache = random_facts(rng), LocalCache(1000)
        await cache.remember(facts, ())
        for user in ("u", "v", Principal("u", groups=["b"])):
            tags = tags_of(user if isinstance(user, Principal) else Principal(user))
            subjects, _ = with_groups(tags, facts.subjects.get)
            own = UserFacts(facts.parents, subjects, facts.roles, NOW)
            for obj in facts.parents:
                name = rng.choice(["view", "receive", "grant", "administer"])
                expected = bool(decide(own, facts.roles.asked("warehouse", name), obj))
                assert cache.decide(user, name, await cache.parents.get(obj), NOW) is expected
                answers[expected] += 1
    assert min(answers[True], answers[False]) > 200
