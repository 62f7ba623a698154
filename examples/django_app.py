"""Django in one file, with a function view and a class-based one.

From the repository's root, with DATABASE_URL and JWT_SECRET set:

    python -m examples.warehouses
    uvicorn examples.django_app:app
    curl -H "Authorization: Bearer $(python -m examples.jwt_sign_in keeper)" http://127.0.0.1:8000/warehouses/1
"""

from django.conf import settings
from django.core.asgi import get_asgi_application
from django.http import HttpRequest, HttpResponse, HttpResponseBadRequest, JsonResponse
from django.urls import path
from django.views import View

from asgi_hauth import HAuthMiddleware, authorize, public, requires

from .jwt_sign_in import identify
from .warehouses import authz

settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["127.0.0.1", "localhost"])


@public
def health(request: HttpRequest) -> HttpResponse:
    return HttpResponse("ok")


@requires("warehouse", "view")
def show(request: HttpRequest, warehouse_id: int) -> HttpResponse:
    return JsonResponse({"warehouse": warehouse_id})


class Transfers(View):
    @requires("warehouse", "issue")
    async def post(self, request: HttpRequest, warehouse_id: int) -> HttpResponse:
        try:
            to = int(request.GET["to"])
        except (KeyError, ValueError):
            return HttpResponseBadRequest()
        await authorize(request, "receive", ("warehouse", to))  # this id is in the query
        return JsonResponse({"from": warehouse_id, "to": to})


urlpatterns = [
    path("health", health),
    path("warehouses/<int:warehouse_id>", show),
    path("warehouses/<int:warehouse_id>/transfers", Transfers.as_view()),
]

app = HAuthMiddleware(get_asgi_application(), authz, identify=identify, challenge="Bearer")
