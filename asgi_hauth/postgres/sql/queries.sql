-- name: installation
-- The statistics are reset by a crash that the postmaster survives, which its start time does not show.
SELECT concat_ws(' ', secret, extract(epoch FROM pg_postmaster_start_time()),
                 (SELECT extract(epoch FROM stats_reset) FROM pg_stat_bgwriter),
                 (SELECT state FROM @schema@.trigger_state)),
       (SELECT max(version) FROM @schema@.migrations)
FROM @schema@.installation

-- name: installed_entities
SELECT name, relation::oid, key_column, watched,
       (SELECT count(*) FROM @schema@.live_triggers WHERE entity = e.name)
FROM @schema@.entities e

-- name: own_triggers
SELECT relname::text, tgname::text FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
WHERE tgrelid IN ('@schema@.grants'::regclass, '@schema@.memberships'::regclass, '@schema@.roles'::regclass)
  AND tgenabled IN ('O', 'A')

-- name: roles
SELECT name, fixed, actions FROM @schema@.roles

-- name: share_roles
SELECT name, fixed, actions FROM @schema@.roles WHERE name = ANY ($1::text[]) ORDER BY name FOR SHARE

-- name: lock_role
SELECT fixed, actions FROM @schema@.roles WHERE name = $1 FOR UPDATE

-- name: insert_role
WITH made AS (
    INSERT INTO @schema@.roles (name, actions, fixed) VALUES ($2, $3, false) ON CONFLICT DO NOTHING RETURNING *
)
INSERT INTO @schema@.history (actor, kind, role, after)
SELECT $1, 'set_role', name, jsonb_build_object('actions', actions) FROM made RETURNING true

-- name: update_role
WITH changed AS (UPDATE @schema@.roles SET actions = $3 WHERE name = $2 RETURNING *)
INSERT INTO @schema@.history (actor, kind, role, before, after)
SELECT $1, 'set_role', name, jsonb_build_object('actions', $4::text[]), jsonb_build_object('actions', actions)
FROM changed

-- name: delete_role
WITH gone AS (DELETE FROM @schema@.roles WHERE name = $2 RETURNING *)
INSERT INTO @schema@.history (actor, kind, role, before)
SELECT $1, 'delete_role', name, jsonb_build_object('actions', actions) FROM gone

-- name: grants_of_role
SELECT id FROM @schema@.grants WHERE role = $1

-- name: moment
SELECT clock_timestamp(), @schema@.on_old_snapshot()

-- name: lock_root
-- An update, so that a transaction on an old snapshot fails if another held this lock since.
UPDATE @schema@.anchors SET entity = entity WHERE object = 'root'

-- name: lock_actor
SELECT pg_advisory_xact_lock(hashtextextended('@channel@:' || $1, 0))

-- name: lock_anchor
SELECT FROM @schema@.anchors WHERE object = $1 FOR NO KEY UPDATE

-- name: insert_anchors
INSERT INTO @schema@.anchors (object, entity)
SELECT o, split_part(o, ':', 1) FROM unnest($1::text[]) o WHERE o <> 'root' ORDER BY o COLLATE "C"
ON CONFLICT DO NOTHING

-- name: insert_grants
WITH made AS (
    INSERT INTO @schema@.grants (subject, role, object, expires, author, lineage)
    SELECT subject, role, object, expires, $1, $2
    FROM unnest($3::text[], $4::text[], $5::text[], $6::timestamptz[]) AS wanted (subject, role, object, expires)
    ON CONFLICT (subject, object, role) DO NOTHING
    RETURNING *
)
INSERT INTO @schema@.history (actor, kind, subject, role, object, anchor, after)
SELECT author, 'grant', subject, role, object,
       (SELECT id FROM @schema@.anchors WHERE object = made.object), @schema@.terms(expires, author)
FROM made
RETURNING subject, role, object

-- name: renew_grants
-- In place: a revocation waiting for the row would miss one that was deleted and inserted again.
WITH was AS (
    SELECT g.*, wanted.expires AS wanted
    FROM unnest($3::bigint[], $4::timestamptz[]) AS wanted (id, expires) JOIN @schema@.grants g USING (id)
), renewed AS (
    UPDATE @schema@.grants g SET expires = wanted, author = $1, lineage = $2, created = clock_timestamp()
    FROM was WHERE g.id = was.id
)
INSERT INTO @schema@.history (actor, kind, subject, role, object, anchor, before, after)
SELECT $1, kind, subject, role, object, (SELECT id FROM @schema@.anchors WHERE object = was.object), before, after
FROM was, LATERAL (
    VALUES ('revoke', @schema@.terms(expires, author), NULL), ('grant', NULL, @schema@.terms(wanted, $1))
) AS entry (kind, before, after)
ORDER BY id, kind DESC

-- name: lock_grants
SELECT g.* FROM unnest($1::text[], $2::text[], $3::text[]) AS wanted (subject, role, object), LATERAL (
    SELECT @grant_columns@ FROM @schema@.grants g
    WHERE (g.subject, g.object, g.role) = (wanted.subject, wanted.object, wanted.role) FOR UPDATE
) g

-- name: delete_grants
WITH gone AS (DELETE FROM @schema@.grants WHERE id = ANY ($2::bigint[]) RETURNING *)
@record_revocations@

-- name: record_revocations
INSERT INTO @schema@.history (actor, kind, subject, role, object, anchor, before)
SELECT $1, 'revoke', subject, role, object,
       (SELECT id FROM @schema@.anchors WHERE object = gone.object), @schema@.terms(expires, author)
FROM gone ORDER BY id

-- name: delete_grant
WITH gone AS (DELETE FROM @schema@.grants WHERE (subject, role, object) = ($2, $3, $4) RETURNING *),
recorded AS (@record_revocations@)
SELECT @grant_columns@ FROM gone g

-- name: grants_held
SELECT @grant_columns@ FROM @schema@.grants g
WHERE subject = ANY ($1::text[]) AND object = ANY ($2::text[]) ORDER BY id

-- name: share_grants_held
SELECT @grant_columns@ FROM @schema@.grants g
WHERE subject = ANY ($1::text[]) AND object = ANY ($2::text[]) ORDER BY id FOR SHARE

-- name: lock_grants_of_subject
SELECT @grant_columns@ FROM @schema@.grants g WHERE subject = $1 ORDER BY id FOR UPDATE

-- name: lock_grants_descended_from
SELECT @grant_columns@ FROM @schema@.grants g WHERE $1 = ANY (lineage) ORDER BY id FOR UPDATE

-- name: memberships_above
WITH RECURSIVE above (subject) AS (
    SELECT unnest($1::text[]) COLLATE "C"
    UNION
    SELECT container FROM above JOIN @schema@.memberships ON member = subject
)
SELECT member, container FROM @schema@.memberships m
WHERE member = ANY (ARRAY(SELECT subject FROM above)) ORDER BY member, container

-- name: share_memberships
SELECT member, container FROM @schema@.memberships
WHERE (member, container) IN (SELECT * FROM unnest($1::text[], $2::text[]))
ORDER BY member, container FOR SHARE

-- name: insert_membership
WITH made AS (INSERT INTO @schema@.memberships VALUES ($2, $3) ON CONFLICT DO NOTHING RETURNING *)
INSERT INTO @schema@.history (actor, kind, subject, container, after)
SELECT $1, 'add_member', member, container, '{"member": true}' FROM made RETURNING true

-- name: delete_memberships
WITH gone AS (
    DELETE FROM @schema@.memberships WHERE member = $2 AND ($3::text IS NULL OR container = $3) RETURNING *
)
INSERT INTO @schema@.history (actor, kind, subject, container, before)
SELECT $1, 'remove_member', member, container, '{"member": true}' FROM gone RETURNING true

-- name: members
SELECT member FROM @schema@.memberships WHERE container = $1 ORDER BY member

-- name: groups
-- ';' follows ':', so the range is every subject that starts with 'group:'.
SELECT container FROM @schema@.memberships WHERE container > $1
UNION SELECT member FROM @schema@.memberships WHERE member > $1 AND member < 'group;'
UNION SELECT subject FROM @schema@.grants WHERE subject > $1 AND subject < 'group;'
ORDER BY 1 LIMIT $2

-- name: subjects_allowed
WITH RECURSIVE allowed (subject) AS (
    SELECT subject FROM @schema@.grants
    WHERE object = ANY ($1::text[]) AND role = ANY ($2::text[])
      AND (expires IS NULL OR (NOT $3 AND expires > clock_timestamp()))
    UNION
    SELECT member FROM allowed JOIN @schema@.memberships ON container = subject WHERE subject < 'user:'
)
SELECT subject FROM allowed WHERE subject > $4 AND subject < $5 ORDER BY subject LIMIT $6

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
