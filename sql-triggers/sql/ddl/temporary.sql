-- Keeps temporary objects out of the statements that other nodes replay.

CREATE FUNCTION chorus.is_temporary_object(class oid, object oid) RETURNS boolean
LANGUAGE sql STABLE
RETURN (
    SELECT coalesce(o.schema, a.object_names[1], '') ~ '^pg_temp(_\d+)?$'
        AND (o.schema IS NOT NULL
            OR o.type IN ('schema', 'trigger', 'rule', 'policy', 'default value'))
    FROM pg_identify_object(class, object, 0) AS o,
        pg_identify_object_as_address(class, object, 0) AS a
);

-- The temporary relation that the tokens from `i` on name, if any.
CREATE FUNCTION chorus.temporary_relation(frame chorus.ddl_frame, t chorus.token[], i integer)
RETURNS oid
LANGUAGE sql
RETURN (
    SELECT oid FROM pg_class
    WHERE relpersistence = 't'
        AND oid = (SELECT chorus.find_relation(chorus.name_at(t, i), frame.author, frame.settings))
);

-- Event triggers are not told the objects of a GRANT or REVOKE, so they are read from its text.
-- Returns the statement without the temporary ones, or NULL if it has no others.
CREATE FUNCTION chorus.permanent_grant(frame chorus.ddl_frame) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    source bytea := chorus.to_bytes(frame.sql);
    t chorus.token[] := chorus.token_list(frame.sql, frame.settings);
    first integer := 1 + (SELECT min(n) FROM unnest(t) WHERE (kind, value) = ('word', 'on'));
    class text := 'table';
    item integer;
    depth integer := 0;
    kept text[] := '{}';
BEGIN
    IF chorus.bare(t[first]) = 'all' THEN
        class := 'schema';
        first := first + 4;
    ELSIF chorus.bare(t[first + 1]) NOT IN (',', '.', 'to', 'from') THEN
        class := chorus.bare(t[first]);
        first := first + 1;
    END IF;
    item := first;
    FOR i IN first..cardinality(t) LOOP
        depth := depth + CASE chorus.bare(t[i]) WHEN '(' THEN 1 WHEN ')' THEN -1 ELSE 0 END;
        CONTINUE WHEN depth > 0 OR chorus.bare(t[i]) NOT IN (',', 'to', 'from');
        IF chorus.is_own_schema(t[item].value)
            AND (class = 'schema' OR chorus.bare(t[item + 1]) = '.')
        THEN
            PERFORM chorus.refuse_own_object();
        END IF;
        IF NOT (t[item].value ~ '^pg_temp(_\d+)?$'
            OR class IN ('table', 'sequence')
                AND chorus.temporary_relation(frame, t, item) IS NOT NULL
            OR class IN ('type', 'domain') AND i = item + 1 AND EXISTS (
                SELECT FROM pg_type
                WHERE typnamespace = pg_my_temp_schema() AND typname = t[item].value))
        THEN
            kept := kept || chorus.bytes_text(source, t[item].start, t[i - 1].stop);
        END IF;
        IF t[i].value <> ',' THEN
            RETURN chorus.splice(
                frame.sql, t[first].start, t[i - 1].stop, nullif(array_to_string(kept, ', '), ''));
        END IF;
        item := i + 1;
    END LOOP;
    RETURN frame.sql;
END
$$;

CREATE FUNCTION chorus.refuse_temporary_source() RETURNS void
LANGUAGE sql
RETURN chorus.refuse_ddl('a permanent object that is defined by way of a temporary one',
    'Temporary objects exist on one node only. Use a permanent object, and drop it afterwards.');

CREATE FUNCTION chorus.refuse_temporary_dependencies(row_xmin xid) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF pg_my_temp_schema() <> 0 AND EXISTS (
        WITH written AS MATERIALIZED (
            SELECT * FROM pg_depend WHERE xmin = row_xmin AND refobjid >= 16384 AND deptype <> 'i'
        )
        SELECT FROM written
        WHERE chorus.is_temporary_object(refclassid, refobjid)
            AND NOT chorus.is_temporary_object(classid, objid)
            AND coalesce((pg_identify_object(classid, objid, 0)).schema, '') !~ '^pg_toast')
    THEN
        PERFORM chorus.refuse_temporary_source();
    END IF;
END
$$;

-- Handles the uses of temporary objects that leave no dependency behind.
CREATE FUNCTION chorus.without_temporary_sources(frame chorus.ddl_frame, sql text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    t chorus.token[];
    source oid;
    last integer;
BEGIN
    IF pg_my_temp_schema() = 0 OR sql !~* 'pg_temp|\mlike\M|%\s*type' THEN
        RETURN sql;
    END IF;
    t := chorus.token_list(sql, frame.settings);
    FOR i IN REVERSE cardinality(t)..3 LOOP
        IF chorus.bare(t[i - 1]) = 'like' AND chorus.bare(t[i - 2]) IN ('(', ',') THEN
            source := chorus.temporary_relation(frame, t, i);
            CONTINUE WHEN source IS NULL;
            last := CASE chorus.bare(t[i + 1]) WHEN '.' THEN i + 2 ELSE i END;
            IF chorus.bare(t[last + 1]) NOT IN (',', ')') THEN
                PERFORM chorus.refuse_temporary_source();
            END IF;
            sql := chorus.splice(
                sql, t[i - 1].start, t[last].stop, chorus.column_definitions(source));
        ELSIF chorus.bare(t[i + 1]) = '.' AND t[i].kind <> 'string'
            AND (t[i].value ~ '^pg_temp(_\d+)?$' OR chorus.bare(t[i + 3]) = '%'
                AND chorus.temporary_relation(frame, ARRAY[t[i]], 1) IS NOT NULL)
        THEN
            PERFORM chorus.refuse_temporary_source();
        END IF;
    END LOOP;
    RETURN sql;
END
$$;

-- One DROP may name temporary and permanent objects. Other nodes get only the permanent ones.
CREATE FUNCTION chorus.permanent_drop(frame chorus.ddl_frame) RETURNS text
LANGUAGE sql STABLE
RETURN (
    SELECT format('%s %s CASCADE', frame.tag, string_agg(d ->> 'identity', ', '))
    FROM jsonb_array_elements(frame.dropped) AS d
    WHERE (d -> 'original')::boolean AND NOT (d -> 'temporary')::boolean
);

-- On another node, a client's temporary object may depend on what a replayed statement changes.
-- Drops those that the error names, or else temporary children of permanent tables, which the
-- error does not name. Returns whether there were any.
CREATE FUNCTION chorus.drop_temporary_obstacles(complaint text) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    obstacle record;
BEGIN
    SELECT o.type, o.identity INTO obstacle
    FROM pg_namespace AS n
    JOIN pg_depend AS d ON (d.refclassid, d.refobjid) = ('pg_namespace'::regclass, n.oid)
    CROSS JOIN pg_identify_object(d.classid, d.objid, 0) AS o
    WHERE pg_is_other_temp_schema(n.oid)
        AND (strpos(complaint, n.nspname || '.' || split_part(substr(
                o.identity, strpos(o.identity, '.') + 1), '(', 1)) > 0
            OR strpos(complaint, 'column "' || o.name || '.') > 0
            OR complaint ~ 'temporary tables of other sessions' AND EXISTS (
                SELECT FROM pg_inherits JOIN pg_class AS parent ON parent.oid = inhparent
                WHERE inhrelid = d.objid AND parent.relpersistence <> 't'))
    ORDER BY length(o.identity) DESC
    LIMIT 1;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    EXECUTE format('DROP %s %s CASCADE', obstacle.type, obstacle.identity);
    RETURN true;
END
$$;
