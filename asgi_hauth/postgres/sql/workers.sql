-- The listening connection, and the register of workers.

-- name: notify
SELECT pg_notify($1, $2)

-- name: last_tree_change
SELECT coalesce((SELECT transaction_id::text FROM @schema@.tree_changes t ORDER BY t.transaction_id DESC LIMIT 1), '0')

-- name: trigger_state
SELECT state FROM @schema@.trigger_state

-- name: heartbeat
-- An upsert: a writer removes the registration of a worker that stayed silent for a whole lease.
WITH registered AS (
    INSERT INTO @schema@.workers SELECT $1, $2, $3, $4 FROM @schema@.trigger_state WHERE state = $6
    ON CONFLICT (id) DO UPDATE SET beat = excluded.beat, acknowledged = excluded.acknowledged
    RETURNING beat
)
SELECT pg_notify($5, beat::text), set_config('synchronous_commit', 'on', true) FROM registered

-- name: acknowledge
WITH unchanged AS MATERIALIZED (SELECT FROM @schema@.trigger_state WHERE state = $3),
     acknowledged AS (UPDATE @schema@.workers SET acknowledged = $2 FROM unchanged WHERE id = $1)
SELECT true FROM unchanged

-- name: deregister
DELETE FROM @schema@.workers WHERE id = ANY ($1::text[])

-- name: listener_settings
-- Only heartbeats need to be durable, and they say so themselves.
SET default_transaction_isolation = 'read committed'; SET synchronous_commit = off

-- name: limit_silence
-- The server keeps every notification until each listener has read it, so it must drop a frozen one.
SELECT set_config('idle_session_timeout', $1, false), set_config('tcp_user_timeout', $1, false)

-- name: barrier_channel
-- Secret, since any role may NOTIFY, and a forged barrier would be acknowledged ahead of its time.
SELECT '@channel@_' || secret FROM @schema@.installation

-- name: raise_barrier
-- Durable, so that a crash cannot hand out a number that a worker has acknowledged already.
WITH barrier AS MATERIALIZED (
    SELECT n, pg_notify('@channel@_' || secret, n::text), set_config('synchronous_commit', 'on', true)
    FROM nextval('@schema@.barriers') n, @schema@.installation
)
SELECT n, id, lease, beat FROM barrier, @schema@.workers

-- name: workers_behind
SELECT id FROM @schema@.workers WHERE acknowledged < $1

-- name: remove_silent_workers
DELETE FROM @schema@.workers WHERE (id, beat) IN (SELECT * FROM unnest($1::text[], $2::bigint[]))
