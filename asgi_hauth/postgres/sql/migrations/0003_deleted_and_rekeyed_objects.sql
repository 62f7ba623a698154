-- Only a foreign key notices a grant that is newer than the snapshot, so it must not be switched off.
CREATE FUNCTION @schema@.require_foreign_keys(entity_name text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('session_replication_role') = 'replica' THEN
        RAISE feature_not_supported USING MESSAGE = format(
            'Grants on a %s cannot follow its row under session_replication_role = replica at this '
            'isolation level. Use READ COMMITTED.', entity_name);
    END IF;
END $$;

-- Whether any of the objects has an anchor. On an old snapshot, raises a serialization failure if one
-- got its first grant since.
CREATE FUNCTION @schema@.any_anchored(entity_name text, objects text[]) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    unanchored bigint;
BEGIN
    IF NOT @schema@.on_old_snapshot() THEN
        RETURN EXISTS (SELECT FROM @schema@.anchors WHERE object = ANY (objects));
    END IF;
    -- An insert, undone, and not a read: that would make unrelated SERIALIZABLE deletes abort each other.
    objects := ARRAY(SELECT o FROM unnest(objects) o WHERE octet_length(o) <= 1100);
    BEGIN
        INSERT INTO @schema@.anchors (object, entity) SELECT unnest(objects), entity_name ON CONFLICT DO NOTHING;
        GET DIAGNOSTICS unanchored = ROW_COUNT;
        RAISE SQLSTATE 'HA000';
    EXCEPTION WHEN SQLSTATE 'HA000' THEN NULL;
    END;
    IF unanchored < cardinality(objects) THEN
        PERFORM @schema@.require_foreign_keys(entity_name);
    END IF;
    RETURN unanchored < cardinality(objects);
END $$;

CREATE FUNCTION @schema@.drop_objects(entity_name text, objects text[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF @schema@.any_anchored(entity_name, objects) THEN
        WITH dropped AS (DELETE FROM @schema@.grants WHERE object = ANY (objects) RETURNING *)
        INSERT INTO @schema@.history (kind, subject, role, object, anchor, before)
        SELECT 'drop', subject, role, object, (SELECT id FROM @schema@.anchors WHERE object = dropped.object),
               @schema@.terms(expires, author)
        FROM dropped ORDER BY id;
        DELETE FROM @schema@.anchors WHERE object = ANY (objects);
    END IF;
END $$;

CREATE FUNCTION @schema@.drop_all_objects(entity_name text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM @schema@.drop_objects(
        entity_name, ARRAY(SELECT object FROM @schema@.anchors WHERE entity = entity_name));
    IF @schema@.on_old_snapshot() THEN
        PERFORM @schema@.require_foreign_keys(entity_name);
        -- The delete is undone. Its foreign key's check sees anchors newer than the snapshot.
        BEGIN
            DELETE FROM @schema@.entities WHERE name = entity_name;
            RAISE SQLSTATE 'HA000';
        EXCEPTION
            WHEN SQLSTATE 'HA000' THEN NULL;
            WHEN foreign_key_violation THEN
                RAISE serialization_failure USING MESSAGE = format(
                    'could not serialize access: a grant on a %s was made concurrently', entity_name);
        END;
    END IF;
END $$;

CREATE FUNCTION @schema@.rekey_object(entity_name text, old_object text, new_object text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    e @schema@.entities;
    arrived boolean;
    moved bigint;
BEGIN
    -- Whatever is still stored under the new key belonged to another row.
    PERFORM @schema@.drop_objects(entity_name, ARRAY[new_object]);
    IF NOT @schema@.any_anchored(entity_name, ARRAY[old_object]) THEN
        RETURN;
    END IF;
    SELECT * INTO e FROM @schema@.entities WHERE name = entity_name;
    -- A trigger on an earlier row of this statement may have deleted this one, or changed its key again.
    EXECUTE format('SELECT EXISTS (SELECT FROM %s WHERE %I = $1::%s)', e.relation, e.key_column, (
        SELECT atttypid::regtype FROM pg_attribute WHERE attrelid = e.relation AND attname = e.key_column))
    INTO arrived USING substr(new_object, length(entity_name) + 2);
    IF new_object IS NULL OR octet_length(new_object) > octet_length(entity_name) + 1025
        OR NOT (arrived OR row_security_active(e.relation))
    THEN
        PERFORM @schema@.drop_objects(entity_name, ARRAY[old_object]);
        RETURN;
    END IF;
    UPDATE @schema@.anchors SET object = new_object WHERE object = old_object RETURNING id INTO moved;
    -- The foreign key has done this, unless session_replication_role switched it off.
    UPDATE @schema@.grants SET object = new_object WHERE object = old_object;
    INSERT INTO @schema@.history (kind, subject, role, object, anchor, before, after)
    SELECT 'rekey', subject, role, object, moved,
           jsonb_build_object('object', old_object), jsonb_build_object('object', new_object)
    FROM @schema@.grants WHERE object = new_object ORDER BY id;
END $$;
