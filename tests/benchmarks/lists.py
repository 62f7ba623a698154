"""`where()` beside the query that one would write by hand for the same rows."""

from .measure import interleaved, ratio, timed

BY_HAND = {
    "folder": "WHERE d.parent_id = $1",
    "department": """JOIN folder f ON f.id = d.parent_id JOIN project p ON p.id = f.parent_id
                     WHERE p.parent_id = $1""",
    "branch": """JOIN folder f ON f.id = d.parent_id JOIN project p ON p.id = f.parent_id
                 JOIN department e ON e.id = p.parent_id WHERE e.parent_id = $1""",
    "root": "",
}
ENDINGS = {"first 50": "ORDER BY d.id LIMIT 50", "full list": "ORDER BY d.id"}


def documents_under(workload, obj):
    if obj.startswith("document"):
        return [int(obj.split(":")[1])]
    return [key for child in workload.children.get(obj, ()) for key in documents_under(workload, child)]


async def compare(workload, authz, level, ending):
    obj, key = ("root", []) if level == "root" else (f"{level}:1", [1])
    await authz.grant(f"lister-{level}", "viewer", obj)
    expected = sorted(documents_under(workload, obj))[: 50 if "LIMIT" in ending else None]
    assert expected

    async def ours():
        sql, args = await authz.where(f"lister-{level}", "view", "document", alias="d")
        return await workload.db.fetch(f"SELECT d.id, d.title FROM document d WHERE {sql} {ending}", *args)

    async def by_hand():
        return await workload.db.fetch(
            f"SELECT d.id, d.title FROM document d {BY_HAND[level]} {ending}", *key
        )

    def contender(query):
        async def run():
            seconds, rows = await timed(query())
            assert [row[0] for row in rows] == expected
            return seconds

        return run

    rounds = 201 if len(expected) < 1000 else 31 if len(expected) < 10_000 else 5
    times = await interleaved(rounds, {"ours": contender(ours), "by hand": contender(by_hand)})
    await authz.revoke(f"lister-{level}", "viewer", obj)
    return times["ours"], times["by hand"]


async def beside_handwritten(workload):
    async with workload.authorizer(lease=30) as authz:
        for level in BY_HAND:
            for part, ending in ENDINGS.items():
                name = f"{workload.sizes['document']:,} documents, grant on {level}, {part}"
                yield ratio(name, *await compare(workload, authz, level, ending), at_most=2)
