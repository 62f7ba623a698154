"""As an installed app, this package is imported in time for the system checks."""

from django.apps import AppConfig


class HAuthConfig(AppConfig):  # type: ignore[misc]
    """It has no models. The default label would be "django"."""

    name = "asgi_hauth.django"
    label = "asgi_hauth"
