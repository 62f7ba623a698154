from config import settings as example

from asgi_hauth import public

globals().update({name: value for name, value in vars(example).items() if name.isupper()})

ROOT_URLCONF = "more_urls"
ALLOWED_HOSTS = ["*"]
HAUTH_RULES = {"GET /ruled": public}
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
