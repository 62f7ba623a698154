-- The listening connection, and the register of workers.

-- name: notify
SELECT pg_notify($1, $2)

-- name: last_tree_change
-- A restore brings another cluster's transaction ids, which may lie far ahead of ours.
SELECT coalesce((SELECT transaction_id::text FROM @schema@.tree_changes t
                 WHERE t.transaction_id < pg_snapshot_xmax(pg_current_snapshot())
                 ORDER BY t.transaction_id DESC LIMIT 1), '0')

-- name: trigger_state
SELECT state FROM @schema@.trigger_state

-- name: durable_here
-- Survives a crash of this server, and waits for a standby only where the server's own setting does.
set_config('synchronous_commit',
           coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'local'), true)

-- name: heartbeat
-- An upsert: a writer removes the registration of a worker that stayed silent for a whole lease.
WITH registered AS (
    INSERT INTO @schema@.workers SELECT $1, $2, $3, $4::bigint FROM @schema@.trigger_state
    -- A restore can set the barriers back, and we would seem to have acknowledged the coming ones.
    WHERE state = $6 AND $4::bigint <= coalesce(pg_sequence_last_value('@schema@.barriers'), 0)
    ON CONFLICT (id) DO UPDATE SET beat = excluded.beat, acknowledged = excluded.acknowledged
    RETURNING beat
)
SELECT pg_notify($5, beat::text), @durable_here@ FROM registered

-- name: acknowledge
WITH unchanged AS MATERIALIZED (SELECT FROM @schema@.trigger_state WHERE state = $3),
     acknowledged AS (UPDATE @schema@.workers SET acknowledged = $2 FROM unchanged WHERE id = $1)
SELECT set_config('synchronous_commit', 'off', true) FROM unchanged

-- name: deregister
DELETE FROM @schema@.workers WHERE id = ANY ($1::text[]) RETURNING set_config('synchronous_commit', 'off', true)

-- name: listener_settings
-- Only heartbeats need to be durable, so the other writes turn synchronous_commit off for themselves.
SET default_transaction_isolation = 'read committed'; SET jit = off; SET plan_cache_mode = force_generic_plan

-- name: limit_silence
-- The server keeps every notification until each listener has read it, so it must drop a frozen one.
SELECT set_config('idle_session_timeout', $1, false), set_config('tcp_user_timeout', $1, false)

-- name: barrier_channel
-- Secret, since any role may NOTIFY, and a forged barrier would be acknowledged ahead of its time.
SELECT '@channel@_' || secret FROM @schema@.installation

-- name: raise_barrier
-- Durable, so that a crash cannot hand out a number that a worker has acknowledged already.
WITH barrier AS MATERIALIZED (
    SELECT n, pg_notify('@channel@_' || secret, n::text), @durable_here@
    FROM nextval('@schema@.barriers') n, @schema@.installation
)
SELECT n, id, lease, beat FROM barrier, @schema@.workers

-- name: workers_behind
SELECT id FROM @schema@.workers WHERE acknowledged < $1

-- name: remove_silent_workers
DELETE FROM @schema@.workers WHERE (id, beat) IN (SELECT * FROM unnest($1::text[], $2::bigint[]))
