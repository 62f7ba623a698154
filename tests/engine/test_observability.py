"""status(), logging and OpenTelemetry."""

import asyncio
import logging
import subprocess
import sys

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from asgi_hauth import ConfigurationError, Denied
from asgi_hauth.postgres.workers import LISTENER_NAME
from asgi_hauth.telemetry import instrument

from .waiting import KEEPER, LONG_LEASE, RECEIVES, backends, logged, until, warm
from .web import GUARDED


class Collector:
    def __init__(self):
        self._spans, self._metrics = InMemorySpanExporter(), InMemoryMetricReader()
        tracers = TracerProvider(shutdown_on_exit=False)
        tracers.add_span_processor(SimpleSpanProcessor(self._spans))
        meters = MeterProvider([self._metrics], shutdown_on_exit=False)
        self.providers = {"tracer_provider": tracers, "meter_provider": meters}

    def spans(self):
        return self._spans.get_finished_spans()

    def points(self, name, schema="hauth"):
        [resource] = self._metrics.get_metrics_data().resource_metrics
        [scope] = [
            found for found in resource.scope_metrics if found.scope.attributes["hauth.schema"] == schema
        ]
        [metric] = [metric for metric in scope.metrics if metric.name == name]
        return metric.data.data_points


@pytest.fixture
async def observed(writer, authorizers):
    authorizer, collector = authorizers(lease=LONG_LEASE), Collector()
    instrument(authorizer, **collector.providers)
    await authorizer.connect()
    return authorizer, collector


async def test_status_reports_connection_lease_size_and_hit_rate(writer, authorizers):
    authorizer = authorizers(lease=LONG_LEASE)
    await authorizer.connect()
    status = await authorizer.status()
    assert (status.connected, status.lease_held, status.cache_size, status.hit_rate) == (True, True, 0, 0)
    for _ in range(4):
        await authorizer.check(*RECEIVES)
    status = await authorizer.status()
    # The warehouse and its branch; Ann and everyone.
    assert (status.cached_objects, status.cached_subjects, status.hit_rate) == (2, 2, 0.75)


async def test_status_does_not_raise_before_install(authorizers):
    status = await authorizers().status()
    assert (status.connected, status.lease_held) == (False, False)


async def test_losing_and_regaining_the_lease_are_logged(reader, db, caplog):
    caplog.set_level(logging.INFO, "asgi_hauth")
    [listener] = await backends(db, LISTENER_NAME)
    await db.execute("SELECT pg_terminate_backend($1)", listener)
    await until(lambda: logged(caplog, "Caching is on"))
    assert [(record.name, record.levelname) for record in logged(caplog, "Caching is")] == [
        ("asgi_hauth.lease", "WARNING"),
        ("asgi_hauth.lease", "INFO"),
    ]


async def test_worker_that_does_not_acknowledge_is_logged(writer, db, caplog):
    await db.execute("INSERT INTO hauth.workers VALUES ('dead', 0.05, 1, 0)")
    await writer.sync()
    assert len(logged(caplog, "1 worker(s) did not acknowledge")) == 1


async def test_denial_is_logged_with_user_and_object_and_an_allow_is_not(reader, clients, caplog):
    caplog.set_level(logging.INFO, "asgi_hauth")
    for path in GUARDED, "/warehouses/3":
        await clients(reader).get(path)
    [record] = [record for record in caplog.records if record.name.startswith("asgi_hauth")]
    assert all(word in record.getMessage() for word in ("Denied", "ann", "receive", "warehouse:3"))


async def test_spans_give_the_outcome_and_name_no_user_or_object(observed, clients):
    authorizer, collector = observed
    await clients(authorizer).get(GUARDED)
    await authorizer.check(user="ann", action="issue", obj="warehouse:3")
    with pytest.raises(Denied):
        await authorizer.acting_as("ann").revoke(*KEEPER)
    await authorizer.revoke(*KEEPER)
    assert [(span.name, dict(span.attributes), span.status.is_ok) for span in collector.spans()] == [
        ("hauth.check", {"hauth.action": "receive", "hauth.outcome": "allowed"}, True),
        ("hauth.check", {"hauth.action": "issue", "hauth.outcome": "denied"}, True),
        ("hauth.revoke", {"hauth.outcome": "Denied"}, False),
        ("hauth.revoke", {"hauth.outcome": "ok"}, True),
    ]
    assert not any(span.events for span in collector.spans())


async def test_each_blocking_call_has_one_span_warm_or_not(observed):
    authorizer, collector = observed
    for _ in range(6):
        await asyncio.to_thread(authorizer.blocking.check, *RECEIVES)
    with pytest.raises(Denied):
        await asyncio.to_thread(authorizer.blocking.acting_as("ann").revoke, *KEEPER)
    outcomes = [(span.name, span.attributes["hauth.outcome"]) for span in collector.spans()]
    assert outcomes == [*[("hauth.check", "allowed")] * 6, ("hauth.revoke", "Denied")]


async def test_check_that_is_replaced_after_instrumenting_is_not_bypassed(writer):
    async def refuse(user, action, obj):
        return False

    instrument(writer)
    writer.check = refuse
    assert not await asyncio.to_thread(writer.blocking.check, *RECEIVES)


async def test_metrics_count_calls_and_follow_the_cache(observed):
    authorizer, collector = observed
    for _ in range(3):
        await authorizer.check(*RECEIVES)
    [calls] = collector.points("hauth.call.duration")
    assert (calls.count, calls.attributes) == (3, {"hauth.call": "check", "hauth.outcome": "allowed"})
    names = "hauth.cache.hits", "hauth.cache.misses", "hauth.cache.size", "hauth.lease.held"
    assert [collector.points(name)[0].value for name in names] == [2, 1, 4, 1]


async def test_each_schema_has_metrics_of_its_own(observed, authorizers):
    first, collector = observed
    instrument(authorizers(schema="second"), **collector.providers)
    await warm(first)
    assert [collector.points("hauth.lease.held", schema)[0].value for schema in ("hauth", "second")] == [1, 0]


async def test_instrumenting_twice_is_refused(observed):
    with pytest.raises(ConfigurationError, match="once"):
        instrument(observed[0])


def test_telemetry_is_loaded_only_on_request_and_names_its_extra_if_that_is_missing():
    program = """
import sys, asgi_hauth
assert "asgi_hauth.telemetry" not in sys.modules
sys.modules["opentelemetry"] = None
import asgi_hauth.telemetry
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "Install asgi-hauth[otel]" in done.stderr
