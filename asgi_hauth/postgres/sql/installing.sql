-- Putting our schema in, seeing what is there, and taking it out. Python fills in what stands in braces.

-- name: lock_installation
SELECT pg_advisory_xact_lock(hashtextextended('@channel@', 0));

-- name: bootstrap
DO $$
BEGIN
    IF to_regnamespace('@schema@') IS NULL THEN
        CREATE SCHEMA @schema@;
    END IF;
    IF to_regclass('@schema@.migrations') IS NULL AND NOT EXISTS (
        SELECT FROM pg_depend
        WHERE refclassid = 'pg_namespace'::regclass AND refobjid = to_regnamespace('@schema@')
          AND classid <> 'pg_default_acl'::regclass
    ) THEN
        CREATE TABLE @schema@.migrations (version integer PRIMARY KEY, applied timestamptz DEFAULT now());
    ELSIF to_regclass('@schema@.live_triggers') IS NULL THEN
        RAISE SQLSTATE 'HA001' USING MESSAGE =
            'Schema @schema@ holds other things. Pass schema= a name that is new or empty.';
    END IF;
END $$;

-- name: migration
DO $migration$
BEGIN
    IF NOT EXISTS (SELECT FROM @schema@.migrations WHERE version = {version}) THEN
        EXECUTE $script$
{script}
        $script$;
        INSERT INTO @schema@.migrations VALUES ({version});
    END IF;
END $migration$;

-- name: uninstall
DO $$
BEGIN
    IF to_regclass('@schema@.live_triggers') IS NOT NULL THEN
        PERFORM @schema@.remove_triggers(e) FROM @schema@.entities e;
        {drops}
        DROP TABLE @schema@.migrations;
        BEGIN
            DROP SCHEMA @schema@;
        EXCEPTION WHEN dependent_objects_still_exist OR insufficient_privilege THEN
            NULL;  -- somebody else keeps things there, or made it for us
        END;
    END IF;
END $$;

-- name: is_installed
SELECT to_regclass('@schema@.live_triggers') IS NOT NULL

-- name: installation
-- The statistics are reset by a crash that the postmaster survives, which its start time does not show.
SELECT concat_ws(' ', secret, extract(epoch FROM pg_postmaster_start_time()),
                 (SELECT extract(epoch FROM stats_reset) FROM pg_stat_bgwriter),
                 (SELECT state FROM @schema@.trigger_state)),
       (SELECT max(version) FROM @schema@.migrations)
FROM @schema@.installation

-- name: installed_entities
SELECT name, number, relation::oid, key_column, watched, parents::text, actions,
       (SELECT count(*) FROM @schema@.live_triggers WHERE entity = e.name) AS triggers
FROM @schema@.entities e

-- name: own_triggers
SELECT relname::text, tgname::text FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
WHERE tgrelid IN ('@schema@.grants'::regclass, '@schema@.memberships'::regclass, '@schema@.roles'::regclass)
  AND tgenabled IN ('O', 'A')
