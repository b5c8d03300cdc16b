-- What setup reports, and the digest by which nodes know that they started from the same data.

-- Facts are spelled so that they do not vary with OIDs, the order of rows, or the server's version.
CREATE FUNCTION chorus.facts() RETURNS SETOF text
LANGUAGE plpgsql AS $$
DECLARE
    schemas CONSTANT oid[] := ARRAY(SELECT oid FROM pg_namespace WHERE chorus.is_user_schema(nspname));
    tables CONSTANT regclass[] := ARRAY(SELECT rel FROM chorus.replicated);
    stored regclass;
BEGIN
    -- Hashes depend on the machine's byte order, and keys are hashes.
    RETURN NEXT concat_ws(' ', getdatabaseencoding(), hashtextextended('pgchorus' COLLATE "C", 0));
    RETURN QUERY
        SELECT (oid::regnamespace)::text FROM unnest(schemas) oid
        UNION ALL
        -- A GRANT to a role that one server lacks could not be applied there.
        SELECT 'role ' || rolname FROM pg_roles WHERE rolname !~ '^(pg_|chorus)'
        UNION ALL
        SELECT (oid::regclass, relkind, pg_get_expr(relpartbound, oid), ARRAY(
            SELECT (attname, format_type(atttypid, atttypmod), attnotnull, attgenerated)
            FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
            ORDER BY attnum))::text
        FROM pg_class c WHERE relnamespace = ANY (schemas) AND relkind NOT IN ('i', 'I')
        UNION ALL
        SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indrelid = ANY (tables)
        UNION ALL
        SELECT (conrelid::regclass, conname, pg_get_constraintdef(oid))::text FROM pg_constraint
        WHERE conrelid = ANY (tables) AND contype NOT IN ('n', 't') AND conparentid = 0
        UNION ALL
        SELECT (enumtypid::regtype, array_agg(enumlabel ORDER BY enumsortorder))::text
        FROM pg_enum JOIN pg_type t ON t.oid = enumtypid WHERE typnamespace = ANY (schemas)
        GROUP BY enumtypid
        UNION ALL
        SELECT oid::regprocedure::text FROM pg_proc WHERE pronamespace = ANY (schemas);

    FOR stored IN SELECT rel FROM chorus.replicated WHERE relkind = 'r' LOOP
        RETURN QUERY SELECT (stored, digest)::text FROM chorus.query_as_owner(stored, format(
            'SELECT sum(hashtextextended(record_out(t.*)::text COLLATE "C", 0))::text FROM ONLY %s t',
            stored)) digest;
    END LOOP;
END
$$;

SELECT chorus.pin_formats('chorus.facts');

CREATE FUNCTION chorus.fingerprint() RETURNS bytea
LANGUAGE sql
RETURN (
    SELECT substr(sha256(string_agg(digest, '' ORDER BY digest)), 1, 16)
    FROM chorus.facts() fact, sha256(chorus.to_bytes(fact)) digest);

CREATE FUNCTION chorus.summary() RETURNS text
LANGUAGE sql STABLE
RETURN (
    SELECT concat_ws(E'\n',
        'Replicated tables: ' || count(*),
        'Without a key, so updates and deletes are slower to apply: '
            || string_agg(rel::text, ', ' ORDER BY rel::text)
               FILTER (WHERE chorus.identity_index(rel) IS NULL),
        'Unlogged, so a node takes a new copy if its server crashes while they hold rows: '
            || string_agg(rel::text, ', ' ORDER BY rel::text) FILTER (WHERE relpersistence = 'u'),
        'Warning: the advisory locks that these routines take hold on one node only: '
            || chorus.locking_routines(),
        'Starting data, which must be the same on every node: '
            || (SELECT encode(fingerprint, 'hex') FROM chorus.node))
    FROM chorus.replicated WHERE relkind = 'r');
