APP = """
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.routing import Route
from asgi_hauth import Authorizer, HAuthMiddleware, public, requires
from tests.company import MODEL

@requires("warehouse", "view")
async def item(request): ...

async def plain(request): ...

def build(rules={"GET /health": public}):
    guard = Middleware(HAuthMiddleware, authorizer=Authorizer(MODEL, lambda: None), rules=rules)
    routes = [Route("/warehouses/{warehouse_id}/items/{item_id}", item), Route("/health", plain)]
    return Starlette(routes=routes, middleware=[guard])

app, leaky, naked = build(), build(None), Starlette()
factory = lambda: build()
"""


async def test_routes_are_listed_with_guards_and_unchecked_ids(bare):
    module = bare.module(APP)
    item, health = await bare.json("routes", f"{module}:app")
    assert (item["guards"], item["unchecked"]) == (['requires("warehouse", "view")'], ["item_id"])
    assert (health["path"], health["guards"]) == ("/health", ["public"])
    assert "item_id" in (await bare("routes", f"{module}:factory", "--factory")).stdout.splitlines()[2][-20:]


async def test_route_without_a_guard_fails_the_command(bare):
    printed = (await bare("routes", f"{bare.module(APP)}:leaky", status=1)).stdout
    assert "NOTHING" in printed
    assert "GET /health: This route" in printed


async def test_what_is_not_a_guarded_app_is_an_error(bare):
    module = bare.module(APP)
    assert "no HAuthMiddleware" in await bare.error("routes", f"{module}:naked")
    assert "--factory" in await bare.error("routes", f"{module}:factory")
    assert "not an ASGI application" in await bare.error("routes", f"{module}:MODEL")


async def test_an_annotation_that_no_route_leads_to_is_listed(bare):
    module = bare.module(APP + '\n@requires("branch", "view")\ndef forgotten(): ...\n')
    line = f'requires("branch", "view") on {module}.forgotten'
    assert line in (await bare("routes", f"{module}:app")).stdout
    assert line in (await bare("routes", f"{module}:app", "--json")).stderr
