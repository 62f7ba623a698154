from asgiref.sync import async_to_sync
from config.urls import urlpatterns as example
from django.contrib.auth import get_user_model
from django.http import HttpResponse
from django.urls import path
from django.utils.deprecation import MiddlewareMixin
from django.views.decorators.cache import cache_page
from ninja import NinjaAPI
from ninja.security import HttpBearer, django_auth
from rest_framework.authentication import SessionAuthentication, TokenAuthentication
from rest_framework.authtoken.models import Token
from rest_framework.response import Response
from rest_framework.views import APIView

from asgi_hauth import authorize, blocking, public, requires, user_of

VIEW = requires("notebook", "view")
authentications = []


@VIEW
def plain(request, id):
    return HttpResponse(blocking.user_of(request))


@VIEW
async def awaited(request, id):
    return HttpResponse(await user_of(request))


@public
def asks(request, id):
    blocking.authorize(request, "view", ("notebook", id))
    return HttpResponse(blocking.user_of(request))


@public
async def awaits(request, id):
    await authorize(request, "view", ("notebook", id))
    return HttpResponse(await user_of(request))


def bare(request, **ids):
    return HttpResponse("bare")


class CountedTokens(TokenAuthentication):
    def authenticate(self, request):
        authentications.append(request.path)
        return super().authenticate(request)


@VIEW
class Echo(APIView):
    authentication_classes = (CountedTokens, SessionAuthentication)

    def get(self, request, id):
        by = type(request.successful_authenticator).__name__
        return Response([request.user.pk, blocking.user_of(request), by])

    def post(self, request, id):
        return Response(request.data["text"])


class Impersonating(Echo):
    def perform_authentication(self, request):
        request.user = get_user_model().objects.get(pk=request.query_params["as"])


class ImpersonatingLate(Echo):
    def initial(self, request, id):
        super().initial(request, id=id)
        request.user = get_user_model().objects.get(pk=request.query_params["as"])


class ImpersonatingAsync(Echo):
    async def initial(self, request):
        request.user = await get_user_model().objects.aget(pk=request.query_params["as"])

    def dispatch(self, request, id):
        request = self.initialize_request(request)
        async_to_sync(self.initial)(request)
        return HttpResponse(request.user.pk)


class ChangingItsAuth(Echo):
    def initial(self, request, id):
        super().initial(request, id=id)
        request.auth = Token.objects.get(user=request.query_params["as"])


class TokensOnlyAfterAll(Echo):
    def dispatch(self, request, id):
        self.authentication_classes = (TokenAuthentication,)
        return super().dispatch(request, id=id)


@public
class Asks(APIView):
    def get(self, request, id):
        blocking.authorize(request, "view", ("notebook", id))
        return Response(blocking.user_of(request))


class Bearer(HttpBearer):
    def authenticate(self, request, token):
        authentications.append(request.path)
        return getattr(Token.objects.filter(key=token).first(), "user", None)


class AsyncBearer(HttpBearer):
    async def authenticate(self, request, token):
        authentications.append(request.path)
        return await get_user_model().objects.filter(auth_token__key=token).afirst()


class AnyText(HttpBearer):
    def authenticate(self, request, token):
        return token


api = NinjaAPI(docs_url=None, openapi_url=None, auth=[Bearer(), django_auth])


@api.get("/sync/{id}")
@VIEW
def operation(request, id: int):
    return [request.auth.pk, blocking.user_of(request)]


@api.get("/async/{id}", auth=AsyncBearer())
@VIEW
async def async_operation(request, id: int):
    return [request.auth.pk, await user_of(request)]


@api.get("/text/{id}", auth=AnyText())
@VIEW
def text_operation(request, id: int):
    return request.auth


@api.get("/asks/{id}")
@public
def asking_operation(request, id: int):
    blocking.authorize(request, "view", ("notebook", id))
    return [request.auth.pk, blocking.user_of(request)]


class OtherUrls(MiddlewareMixin):
    urlpatterns = (path("plain/<int:id>", bare), path("other/<int:id>", plain))

    def process_request(self, request):
        request.urlconf = OtherUrls


urlpatterns = [
    *example,
    path("plain/<int:id>", plain),
    path("awaited/<int:id>", awaited),
    path("asks/<int:id>", asks),
    path("awaits/<int:id>", awaits),
    path("ruled", bare),
    path("rest/<int:id>", Echo.as_view()),
    path("rest/cached/<int:id>", cache_page(60)(Echo.as_view())),
    path("rest/impersonating/<int:id>", Impersonating.as_view()),
    path("rest/late/<int:id>", ImpersonatingLate.as_view()),
    path("rest/async/<int:id>", ImpersonatingAsync.as_view()),
    path("rest/auth/<int:id>", ChangingItsAuth.as_view()),
    path("rest/tokens/<int:id>", TokensOnlyAfterAll.as_view()),
    path("rest/asks/<int:id>", Asks.as_view()),
    path("ninja/", api.urls),
]
