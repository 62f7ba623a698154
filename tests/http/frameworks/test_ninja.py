import re
from typing import Annotated

import pytest
from asgiref.sync import async_to_sync
from django.test import override_settings
from django.urls import path
from pydantic import AfterValidator, field_validator

from asgi_hauth import authenticated, authorize, public, requires

from ..apps import django_with
from ..client import (
    ADMIN,
    ANYONE,
    KEEPERS,
    SOUTH,
    USERS,
    allowed,
    call,
    guarded,
    started,
    startup_error,
    status,
)
from ..pages import ADMINISTER, VIEW

django_with([])  # django-ninja reads the settings as it is imported

from ninja import NinjaAPI, Path, Router, Schema  # noqa: E402

SKU = requires("sku", "view")


def serve(api, authz, prefix="", **options):
    return guarded(django_with([path(prefix, api.urls)]), authz, **options)


async def test_each_operation_has_its_own_annotations_and_those_of_its_routers(authz):
    api, branch, stock = authenticated(NinjaAPI()), Router(), VIEW(Router())

    @api.get("/w/{id}")
    @VIEW
    def read(request, id: int): ...

    @requires("warehouse", "create")
    @api.api_operation(["PUT", "PATCH"], "/w/{id}")
    async def write(request, id: int): ...

    @api.get("/health")
    @public
    def health(request): ...

    @stock.get("/stock")
    @public
    def count(request): ...

    @branch.get("/about")
    def about(request): ...

    branch.add_router("/w/{int:warehouse_id}", stock)
    api.add_router("/b/{int:branch_id}", branch)
    admin = ADMINISTER(Router())
    admin.add_router("/b", branch)
    api.add_router("/admin", admin, url_name_prefix="admin")
    expected = {
        "/w/1": KEEPERS,
        "PUT /w/1": SOUTH,
        "patch /w/1": SOUTH,
        "/health": ANYONE,
        "/openapi.json": USERS,
        "/b/5/about": USERS,
        "/b/5/w/1/stock": KEEPERS,
        "/b/4/w/1/stock": set(),
        "/admin/b/about": ADMIN,
        "/admin/b/w/1/stock": ADMIN,
    }
    async with started(serve(api, authz)) as app:
        assert {request: await allowed(app, request) for request in expected} == expected
        assert await status(app, "DELETE /w/1") == 405


async def test_start_up_names_each_operation_that_has_no_guard(authz):
    api = NinjaAPI(openapi_url=None)

    @api.get("/x")
    def read(request): ...

    @api.delete("/x")
    def remove(request): ...

    message = await startup_error(serve(api, authz, rules={"GET /x": public}))
    assert re.findall(r"^  (.*) \(.*\.(\w+)\) has no", message, re.M) == [("DELETE /x", "remove")]
    assert '"DELETE /x": authenticated' in message


class Stripped(Schema):
    sku_id: str

    @field_validator("sku_id")
    @classmethod
    def strip(cls, value):
        return value.lstrip("0")


@pytest.mark.parametrize("how", ["int", "validator", "schema"])
async def test_the_object_checked_is_the_one_that_the_operation_gets(authz, how):
    def by_int(request, sku_id: int):
        return sku_id

    def by_validator(request, sku_id: Annotated[str, AfterValidator(lambda text: text.lstrip("0"))]):
        return int(sku_id)

    def by_schema(request, values: Path[Stripped]):
        return int(values.sku_id)

    api = NinjaAPI(openapi_url=None)
    api.get("/s/{sku_id}")(SKU({"int": by_int, "validator": by_validator, "schema": by_schema}[how]))
    async with started(serve(api, authz)) as app:
        # The south holds '007', and the north holds '7'.
        assert await allowed(app, "/s/007", users=["south", "north", "both"]) == {"both"}
        assert (await call(app, "/s/007", "both")).text == "7"
        assert await allowed(app, "/s/8") == SOUTH


async def test_an_id_that_the_operation_takes_from_the_query_fails_start_up(authz):
    api = NinjaAPI(openapi_url=None)

    @api.get("/stock")
    @VIEW
    def stock(request, warehouse_id: int): ...

    assert "from elsewhere" in await startup_error(serve(api, authz, "w/<int:warehouse_id>/"))


@pytest.mark.parametrize("debug", [False, True])
async def test_a_refusal_from_an_operation_is_the_usual_403(authz, debug):
    api = NinjaAPI(openapi_url=None)

    @api.get("/ask")
    @authenticated
    def ask(request):
        async_to_sync(authorize)(request, "view", "warehouse:1")

    app = serve(api, authz)
    with override_settings(DEBUG=debug):
        assert await allowed(app, "/ask") == KEEPERS
