from django.conf import settings
from django.db import models


class Notebook(models.Model):
    title = models.CharField(max_length=200)
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)


class Note(models.Model):
    notebook = models.ForeignKey(Notebook, models.CASCADE)
    text = models.TextField()


class Invitation(models.Model):
    """What the invited user is told of a shared notebook."""

    notebook = models.ForeignKey(Notebook, models.CASCADE)
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    role = models.CharField(max_length=20, choices={"reader": "Reader", "owner": "Co-owner"})
