from asgi_hauth import Authorizer, Entity, FromColumn, Model
from asgi_hauth.django import database

owner = FromColumn("owner_id", role="owner")
model = Model(
    Entity("notebook", table="notes_notebook", actions=["view", "edit"], grants=[owner]),
    Entity("note", table="notes_note", parent={"notebook": "notebook_id"}, actions=["view", "edit"]),
    roles={"owner": ["*"], "reader": ["notebook.view", "note.view"]},
)
authz = Authorizer(model, database())
