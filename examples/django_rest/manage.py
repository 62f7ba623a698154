"""Django with REST framework: notebooks that their owners share, and the notes in them.

From this directory, with DATABASE_URL naming an empty database and SECRET_KEY set:

    python manage.py migrate
    python manage.py createsuperuser --username writer --email "" --no-input
    python manage.py drf_create_token writer
    python manage.py runserver

    curl -H "Authorization: Token $TOKEN" --json '{"title": "Plans"}' http://127.0.0.1:8000/notebooks/
    curl -H "Authorization: Token $TOKEN" http://127.0.0.1:8000/notebooks/

`pytest` runs its tests, in a database of their own.
"""

import os
import sys

from django.core.management import execute_from_command_line

if __name__ == "__main__":
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "config.settings")
    execute_from_command_line(sys.argv)
