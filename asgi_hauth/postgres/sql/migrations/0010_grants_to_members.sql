-- Stored grants to the members of an object.

-- For a grant to the members of an object, whose subject is 'members:<object>': that object. The foreign key
-- lets a REPEATABLE READ delete notice such a grant, as that of `object` does.
ALTER TABLE @schema@.grants
    ADD owner text COLLATE "C" REFERENCES @schema@.anchors ON UPDATE CASCADE ON DELETE CASCADE;
CREATE INDEX ON @schema@.grants (owner) WHERE owner IS NOT NULL;

-- An object whose members hold a grant has an anchor too, so those grants go and move with the ones on it.
CREATE OR REPLACE FUNCTION @schema@.drop_objects(entity_name text, objects text[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF @schema@.any_anchored(entity_name, objects) THEN
        WITH on_them AS (DELETE FROM @schema@.grants WHERE object = ANY (objects) RETURNING *),
             to_members AS (
                 DELETE FROM @schema@.grants
                 WHERE subject = ANY (ARRAY(SELECT 'members:' || o FROM unnest(objects) o)) RETURNING *)
        INSERT INTO @schema@.history (kind, subject, role, object, anchor, before)
        SELECT 'drop', subject, role, object, (SELECT id FROM @schema@.anchors WHERE object = dropped.object),
               @schema@.terms(expires, author)
        FROM (TABLE on_them UNION ALL TABLE to_members) dropped ORDER BY id;
        DELETE FROM @schema@.anchors WHERE object = ANY (objects);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION @schema@.rekey_object(entity_name text, old_object text, new_object text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    e @schema@.entities;
    arrived boolean;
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
    UPDATE @schema@.anchors SET object = new_object WHERE object = old_object;
    -- The foreign key has done this, unless session_replication_role switched it off.
    UPDATE @schema@.grants SET object = new_object WHERE object = old_object;
    UPDATE @schema@.grants SET subject = 'members:' || new_object, owner = new_object
    WHERE subject = 'members:' || old_object;
    INSERT INTO @schema@.history (kind, subject, role, object, anchor, before, after)
    SELECT 'rekey', subject, role, object, (SELECT id FROM @schema@.anchors WHERE object = g.object),
           jsonb_build_object(field, old_object), jsonb_build_object(field, new_object)
    FROM (SELECT *, 'object' AS field FROM @schema@.grants WHERE object = new_object
          UNION ALL
          SELECT *, 'members_of' FROM @schema@.grants WHERE subject = 'members:' || new_object) g
    ORDER BY id, field;
END $$;
