from asgi_hauth import Authorizer, Entity, FromColumn, Model

from .database import engine

model = Model(
    Entity(
        "notebook", table="notebook", actions=["view", "write"], grants=[FromColumn("owner_id", role="owner")]
    ),
    Entity("note", table="note", parent={"notebook": "notebook_id"}, actions=["view"]),
    roles={"owner": ["*"], "reader": ["notebook.view", "note.view"]},
)
authz = Authorizer(model, engine.url)
