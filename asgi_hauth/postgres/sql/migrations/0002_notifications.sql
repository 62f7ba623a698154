-- A notification is a letter, a transaction id where the tree changed, a colon and a name:
-- o one object, e a whole entity, s one subject, S all subjects, r the roles, i the installation.

CREATE FUNCTION @schema@.announce_objects(entity text, counter text, objects text[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    mine xid8 := pg_current_xact_id();
    so_far text := coalesce(nullif(current_setting(counter, true), ''), '0');
    total integer;
BEGIN
    IF so_far = 'all' THEN
        RETURN;
    ELSIF so_far = '0' THEN
        INSERT INTO @schema@.tree_changes VALUES (mine) ON CONFLICT DO NOTHING;
        IF random() < 0.01 AND NOT @schema@.on_old_snapshot() THEN
            DELETE FROM @schema@.tree_changes WHERE transaction_id IN (
                SELECT transaction_id FROM @schema@.tree_changes
                WHERE transaction_id < mine FOR UPDATE SKIP LOCKED);
        END IF;
    END IF;
    total := so_far::integer + cardinality(objects);
    IF objects IS NULL OR total > 500 OR EXISTS (SELECT FROM unnest(objects) o WHERE octet_length(o) > 7000) THEN
        PERFORM pg_notify('@channel@', 'e' || mine || ':' || entity), set_config(counter, 'all', true);
    ELSE
        PERFORM pg_notify('@channel@', 'o' || mine || ':' || o) FROM unnest(objects) o WHERE o IS NOT NULL;
        PERFORM set_config(counter, total::text, true);
    END IF;
END $$;

CREATE FUNCTION @schema@.announce_subjects(subjects text[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF cardinality(subjects) > 500 THEN
        PERFORM pg_notify('@channel@', 'S:');
    ELSE
        PERFORM pg_notify('@channel@', 's:' || subject) FROM unnest(subjects) subject;
    END IF;
END $$;

-- Triggers on our own tables, so that a repair made in plain SQL reaches the workers too.
CREATE FUNCTION @schema@.grants_changed() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM @schema@.announce_subjects(ARRAY(SELECT DISTINCT subject FROM changed LIMIT 501));
    RETURN NULL;
END $$;

CREATE FUNCTION @schema@.memberships_changed() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM @schema@.announce_subjects(ARRAY(SELECT DISTINCT member FROM changed LIMIT 501));
    RETURN NULL;
END $$;

CREATE FUNCTION @schema@.announce() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('@channel@', TG_ARGV[0]);
    RETURN NULL;
END $$;

DO $$
DECLARE
    ours text;
BEGIN
    FOREACH ours IN ARRAY ARRAY['grants', 'memberships'] LOOP
        EXECUTE format($ddl$
            CREATE TRIGGER inserted AFTER INSERT ON @schema@.%1$s REFERENCING NEW TABLE AS changed
                EXECUTE FUNCTION @schema@.%1$s_changed();
            CREATE TRIGGER updated_to AFTER UPDATE ON @schema@.%1$s REFERENCING NEW TABLE AS changed
                EXECUTE FUNCTION @schema@.%1$s_changed();
            CREATE TRIGGER updated_from AFTER UPDATE ON @schema@.%1$s REFERENCING OLD TABLE AS changed
                EXECUTE FUNCTION @schema@.%1$s_changed();
            CREATE TRIGGER deleted AFTER DELETE ON @schema@.%1$s REFERENCING OLD TABLE AS changed
                EXECUTE FUNCTION @schema@.%1$s_changed();
            CREATE TRIGGER truncated AFTER TRUNCATE ON @schema@.%1$s
                EXECUTE FUNCTION @schema@.announce('S:');
            -- A delete under session_replication_role = replica drops grants, and must say so.
            ALTER TABLE @schema@.%1$s ENABLE ALWAYS TRIGGER inserted, ENABLE ALWAYS TRIGGER updated_to,
                ENABLE ALWAYS TRIGGER updated_from, ENABLE ALWAYS TRIGGER deleted, ENABLE ALWAYS TRIGGER truncated;
        $ddl$, ours);
    END LOOP;
END $$;

CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON @schema@.roles
    FOR EACH ROW EXECUTE FUNCTION @schema@.announce('r:');
ALTER TABLE @schema@.roles ENABLE ALWAYS TRIGGER changed;

-- Changes whenever one of our triggers is dropped, made again, disabled or enabled, or its table is
-- renamed: after any of these, something may have happened that no worker heard of.
CREATE VIEW @schema@.trigger_state AS
SELECT coalesce(bit_xor(hashtextextended(tgrelid::regclass || ' ' || oid || ' ' || xmin, 0)), 0)::text AS state
FROM pg_trigger,
     CAST(ARRAY['@schema@.grants'::regclass, '@schema@.memberships'::regclass, '@schema@.roles'::regclass] AS oid[]) own
WHERE tgrelid = ANY (ARRAY(SELECT relation::oid FROM @schema@.entities) || own)
  AND NOT tgisinternal AND (tgname LIKE '!@channel@%' OR tgrelid = ANY (own));
