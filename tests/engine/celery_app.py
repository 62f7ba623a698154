"""A Celery app whose authorizer was used before the workers were forked."""

import os

from celery import Celery, signals

from asgi_hauth import Authorizer

from ..company import MODEL
from .waiting import LONG_LEASE, RECEIVES

app = Celery(broker=os.environ["BROKER"], backend=os.environ["BROKER"])
authz = Authorizer(MODEL, os.environ["DSN"], timeout=10, lease=LONG_LEASE)
authz.blocking.check(*RECEIVES)


@app.task(name="call")
def call(name, *args):
    return os.getpid(), getattr(authz.blocking, name)(*args)


@signals.worker_process_shutdown.connect
def give_up_the_lease(**_):
    authz.blocking.close()
