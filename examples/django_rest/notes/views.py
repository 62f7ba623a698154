from django.db import connection, transaction
from django.utils.decorators import method_decorator
from rest_framework import mixins, viewsets
from rest_framework.decorators import action
from rest_framework.response import Response

from asgi_hauth import authenticated, requires
from asgi_hauth.django import where

from .access import authz
from .models import Note, Notebook
from .serializers import InvitationSerializer, NotebookSerializer, NoteSerializer


@authenticated
@method_decorator(requires("notebook", "view", param="pk"), name="retrieve")
@method_decorator(requires("notebook", "edit", param="pk"), name="update")
class Notebooks(mixins.CreateModelMixin, mixins.UpdateModelMixin, viewsets.ReadOnlyModelViewSet):
    serializer_class = NotebookSerializer

    def get_queryset(self):
        return Notebook.objects.filter(where(authz.blocking, self.request.user.pk, "view", "notebook"))

    def perform_create(self, serializer):
        serializer.save(owner=self.request.user)

    @action(detail=True, methods=["post"], serializer_class=NoteSerializer)
    @requires("notebook", "edit", param="pk")
    def notes(self, request, pk):
        note = self.get_serializer(data=request.data)
        note.is_valid(raise_exception=True)
        note.save(notebook=self.get_object())
        return Response(note.data, status=201)

    @action(detail=True, methods=["post"], serializer_class=InvitationSerializer)
    @requires("notebook", "grant", param="pk")
    def share(self, request, pk):
        form = self.get_serializer(data=request.data)
        form.is_valid(raise_exception=True)
        with transaction.atomic():
            invitation = form.save(notebook=self.get_object())
            sharer = authz.blocking.acting_as(request.user.pk)
            sharer.grant(invitation.user_id, invitation.role, ("notebook", pk), connection=connection)
        return Response(form.data, status=201)


@authenticated
@method_decorator(requires("note", "view", param="pk"), name="retrieve")
@method_decorator(requires("note", "edit", param="pk"), name="destroy")
class Notes(mixins.DestroyModelMixin, viewsets.ReadOnlyModelViewSet):
    serializer_class = NoteSerializer

    def get_queryset(self):
        return Note.objects.filter(where(authz.blocking, self.request.user.pk, "view", "note"))
