"""A Celery app whose authorizer was used before the workers were forked."""

import json
import multiprocessing
import os

from celery import Celery, signals
from redis import Redis

from asgi_hauth import Authorizer

from ..company import MODEL
from .waiting import KEEPER, LONG_LEASE, PATIENCE_SECONDS, RECEIVES

# No result backend: its results reconnect when they are collected, long after Redis has stopped.
app = Celery(broker=os.environ["BROKER"])
authz = Authorizer(MODEL, os.environ["DSN"], timeout=10, lease=LONG_LEASE)
authz.blocking.check(*RECEIVES)
both_workers = multiprocessing.Barrier(2)


def report(result):
    with Redis.from_url(os.environ["BROKER"]) as redis:
        redis.rpush("reports", json.dumps([os.getpid(), result]))


@app.task(name="check")
def check():
    both_workers.wait(PATIENCE_SECONDS)
    report([authz.blocking.check(*RECEIVES) for _ in range(8)])


@app.task(name="revoke")
def revoke():
    report(authz.blocking.revoke(*KEEPER))


@signals.worker_process_shutdown.connect
def give_up_the_lease(**_):
    authz.blocking.close()
