-- Finds the relations that a schema change concerns, and keeps track of them between changes.

-- Every replicated table and materialized view, as the last schema change left it.
CREATE TABLE chorus.known_relation (
    relid oid PRIMARY KEY,
    -- Its key space, which outlives a RENAME or DROP by one statement.
    space text NOT NULL,
    columns smallint NOT NULL,
    -- The last transaction that claimed the whole table.
    claimed xid8
);

-- An author's search_path, spelled so that it means the same for any role.
CREATE FUNCTION chorus.path_of(author name, settings jsonb) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN replace(settings ->> 'search_path', '"$user"', quote_ident(author));

-- The relation that a name means to an author.
CREATE FUNCTION chorus.find_relation(parts text[], author name, settings jsonb) RETURNS oid
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    path text := chorus.path_of(author, settings);
    schemas name[] := ARRAY[parts[cardinality(parts) - 1]];
BEGIN
    IF cardinality(parts) = 1 THEN
        -- Nothing that the path could redefine is used while it is in force.
        path := pg_catalog.set_config('search_path', path, true);
        schemas := pg_catalog.current_schemas(true);
        path := pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    END IF;
    RETURN (
        SELECT c.oid
        FROM unnest(schemas) WITH ORDINALITY AS s (name, rank)
        JOIN pg_namespace AS n
            ON n.nspname = s.name OR s.name = 'pg_temp' AND n.oid = pg_my_temp_schema()
        JOIN pg_class AS c ON c.relnamespace = n.oid AND c.relname = parts[cardinality(parts)]::name
        WHERE has_schema_privilege(author, n.oid, 'USAGE') OR n.oid = pg_my_temp_schema()
        ORDER BY rank
        LIMIT 1);
END
$$;

CREATE FUNCTION chorus.qualified_name(relation oid) RETURNS text
LANGUAGE sql STABLE
RETURN (pg_identify_object('pg_class'::regclass, relation, 0)).identity;

-- The given tables with their partitions and children, at any depth.
CREATE FUNCTION chorus.with_descendants(tables oid[]) RETURNS oid[]
LANGUAGE sql STABLE
RETURN ARRAY(
    WITH RECURSIVE family (relid) AS (
        SELECT unnest(tables)
        UNION
        SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = relid
    )
    SELECT relid FROM family
);

-- The relations on which this transaction holds a lock, with the strongest kind:
-- 'writers' if it keeps writers out, 'schema' if only other DDL, else 'none'.
CREATE FUNCTION chorus.locked_relations() RETURNS TABLE (relid oid, excludes text)
LANGUAGE sql
BEGIN ATOMIC
    SELECT relation, max(CASE
        WHEN mode IN ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock', 'SIReadLock')
            THEN 'none'
        WHEN mode = 'ShareUpdateExclusiveLock' THEN 'schema'
        ELSE 'writers' END COLLATE "C")
    FROM pg_locks
    WHERE locktype = 'relation' AND pid = pg_backend_pid() AND relation >= 16384
    GROUP BY relation;
END;

-- Those of the relations whose rows replicate, in a fixed order.
CREATE FUNCTION chorus.replicated_among(relations oid[]) RETURNS oid[]
LANGUAGE sql STABLE
RETURN ARRAY(
    SELECT c.oid
    FROM pg_class AS c
    WHERE c.oid IN (SELECT unnest(relations)) AND c.relkind IN ('r', 'p', 'm')
        AND (SELECT chorus.is_user_schema(nspname) FROM pg_namespace WHERE oid = c.relnamespace)
    ORDER BY c.oid
);

-- An interrupted REINDEX CONCURRENTLY leaves a copy of an index on one node. It must not outlive
-- the original, or it would refuse rows that the other nodes accept.
CREATE FUNCTION chorus.drop_reindex_leftovers(tables oid[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    leftover regclass;
BEGIN
    FOR leftover IN
        SELECT oid FROM pg_index JOIN pg_class ON oid = indexrelid
        WHERE indrelid = ANY (tables) AND relkind = 'i' AND NOT indisvalid
            AND relname ~ '_cc(new|old)\d*$'
    LOOP
        EXECUTE format('DROP INDEX %s', leftover);
    END LOOP;
END
$$;

-- Brings capture and chorus.known_relation up to date after a schema change. NULL stands for all
-- relations.
CREATE FUNCTION chorus.refresh_relations(relations oid[], after_drop boolean) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF after_drop THEN
        DELETE FROM chorus.known_relation WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = relid);
        DELETE FROM chorus.tables WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = rel);
        PERFORM chorus.drop_reindex_leftovers(relations);
    END IF;
    IF relations IS NULL THEN
        PERFORM chorus.watch_all();
        relations := chorus.replicated_among(
            ARRAY(SELECT oid FROM pg_class WHERE relkind IN ('r', 'p', 'm')));
    ELSE
        -- Watching a table takes in its descendants.
        PERFORM chorus.watch(oid) FROM unnest(relations) AS oid
        WHERE NOT EXISTS (
            SELECT FROM pg_inherits WHERE inhrelid = oid AND inhparent = ANY (relations));
    END IF;
    INSERT INTO chorus.known_relation AS k
    SELECT oid, chorus.table_space(oid), relnatts, pg_current_xact_id()
    FROM pg_class
    WHERE oid = ANY (relations)
    ON CONFLICT (relid) DO UPDATE SET space = excluded.space, columns = excluded.columns
        WHERE (k.space, k.columns) <> (excluded.space, excluded.columns);
END
$$;
