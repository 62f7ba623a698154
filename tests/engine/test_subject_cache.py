"""The index of groups' grants never outlives what it was built from, however small the cache."""

import math
import random

import pytest

from asgi_hauth.core.facts import SubjectGrants
from asgi_hauth.engine.subject_cache import SubjectCache, with_groups

GROUPS = ["everyone", *(f"group:{number}" for number in range(6))]


def random_holder(rng):
    grants = {f"a:{key}": (("role", math.inf),) for key in rng.sample(range(30), rng.choice([0, 2, 12, 20]))}
    return SubjectGrants(grants, frozenset(rng.sample(GROUPS[1:], rng.randint(0, 2))))


@pytest.mark.parametrize("capacity", [60, 90, 120, 1000])
def test_effective_groups_always_match_the_stored_groups(capacity):
    rng, cache, answered = random.Random(capacity), SubjectCache(capacity), 0
    stored = {group: random_holder(rng) for group in GROUPS}
    for _ in range(20_000):
        group = rng.choice(GROUPS)
        if rng.random() < 0.03:
            stored[group] = random_holder(rng)
            cache.evict(group)
            continue
        true, _ = with_groups(["everyone", group], stored.get)
        reach = cache.effective_groups(frozenset([group]))
        if reach is None:
            for subject, holder in true.items():
                cache.add(subject, holder)
        else:
            answered += 1
            seen = {(obj, g) for obj, held in cache.group_grants.items() for g in held.keys() & reach}
            assert seen == {(obj, g) for g, holder in true.items() for obj in holder.grants}
    assert answered > 1000
