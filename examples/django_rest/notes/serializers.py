from rest_framework import serializers

from .models import Invitation, Note, Notebook


class NotebookSerializer(serializers.ModelSerializer):
    class Meta:
        model = Notebook
        fields = ("id", "title", "owner")
        read_only_fields = ("owner",)  # to write it is to grant access


class NoteSerializer(serializers.ModelSerializer):
    class Meta:
        model = Note
        fields = ("id", "text", "notebook")
        read_only_fields = ("notebook",)  # and so is to move a note


class InvitationSerializer(serializers.ModelSerializer):
    class Meta:
        model = Invitation
        fields = ("user", "role")
