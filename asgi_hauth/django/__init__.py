"""For Django projects: the middleware, the database of the settings, and a filter for querysets."""

from django.core.checks import Tags, register

from .checks import check_views
from .databases import database
from .filtering import where
from .middleware import Middleware

__all__ = ["Middleware", "database", "where"]

register(check_views, Tags.urls, Tags.security)
