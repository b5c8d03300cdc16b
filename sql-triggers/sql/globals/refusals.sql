-- Refuses changes to stored data that no trigger sees and that do not replicate.
--
-- The session's statistics give the first hint. They also count attempts that were rolled back,
-- and the session's earlier transactions, so each hint is checked against the catalog itself.

CREATE FUNCTION chorus.writes_to(catalog oid) RETURNS bigint
LANGUAGE sql
RETURN pg_stat_get_xact_tuples_inserted(catalog) + pg_stat_get_xact_tuples_updated(catalog)
    + pg_stat_get_xact_tuples_deleted(catalog);

-- Whether this transaction wrote a row that it can see.
CREATE FUNCTION chorus.is_own_row(row_xmin xid) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    top bigint := pg_current_xact_id()::text;
    -- Subtransactions are numbered after their parent.
    later bigint := (row_xmin::text::bigint - top) & 4294967295;
BEGIN
    IF later >= 2147483648 THEN
        RETURN false;
    END IF;
    BEGIN
        RETURN pg_xact_status((top + later)::text::xid8) = 'in progress';
    EXCEPTION WHEN invalid_parameter_value THEN
        RETURN false; -- A frozen row, whose number only seems to lie ahead.
    END;
END
$$;

-- Deleted rows leave nothing to find, so they are counted when the node starts.
CREATE UNLOGGED TABLE chorus.large_object_count (objects bigint NOT NULL, pages bigint NOT NULL);

CREATE FUNCTION chorus.count_large_objects() RETURNS void
LANGUAGE sql AS $$
    DELETE FROM chorus.large_object_count;
    INSERT INTO chorus.large_object_count
    VALUES ((SELECT count(*) FROM pg_largeobject_metadata), (SELECT count(*) FROM pg_largeobject));
$$;

CREATE FUNCTION chorus.refuse_large_objects() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_largeobject_metadata WHERE chorus.is_own_row(xmin))
        OR EXISTS (SELECT FROM pg_largeobject WHERE chorus.is_own_row(xmin))
        OR EXISTS (
            SELECT FROM chorus.large_object_count
            WHERE objects > (SELECT count(*) FROM pg_largeobject_metadata) OR pages > (SELECT count(*) FROM pg_largeobject))
    THEN
        RAISE feature_not_supported USING
            MESSAGE = 'pgchorus cannot replicate changes to large objects',
            HINT = 'Store the data in a bytea column.';
    END IF;
END
$$;

CREATE FUNCTION chorus.refuse_server_changes() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    here oid := (SELECT oid FROM pg_database WHERE datname = current_database());
    what text;
BEGIN
    SELECT changed.what INTO what FROM (
        SELECT 'another database', xmin FROM pg_database WHERE oid <> here
        UNION ALL
        SELECT 'another database', xmin FROM pg_db_role_setting WHERE setdatabase NOT IN (0, here)
        UNION ALL
        SELECT 'another database or a tablespace', xmin FROM pg_shdescription
        WHERE classoid <> 'pg_authid'::regclass AND objoid <> here
        UNION ALL
        SELECT 'a tablespace', xmin FROM pg_tablespace
        UNION ALL
        SELECT 'the security label of a role or database', xmin FROM pg_shseclabel
    ) AS changed (what, row_xmin)
    WHERE chorus.is_own_row(row_xmin);
    IF FOUND THEN
        RAISE feature_not_supported USING
            MESSAGE = 'pgchorus cannot replicate changes to ' || what,
            HINT = 'Run the statement directly on each server.';
    END IF;
END
$$;

-- INSERT, UPDATE and DELETE keep their lock on a catalog. Some DDL does too, so this tells them
-- apart only until the transaction's first schema change.
CREATE FUNCTION chorus.refuse_catalog_writes() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    written oid[];
    catalog regclass;
BEGIN
    IF current_setting('chorus.changed_catalogs', true) = 'on' THEN
        RETURN;
    END IF;
    written := ARRAY(SELECT id FROM unnest(chorus.guarded_catalogs()) AS id WHERE chorus.writes_to(id) > 0);
    IF written = '{}' THEN
        RETURN;
    END IF;
    SELECT relation INTO catalog FROM pg_locks
    WHERE pid = pg_backend_pid() AND relation = ANY (written) AND mode = 'RowExclusiveLock';
    IF NOT FOUND THEN
        RETURN;
    END IF;
    -- RESET ALL forgets the setting above, but not a recorded schema change.
    IF NOT EXISTS (
        SELECT FROM chorus.captured WHERE xid = pg_current_xact_id() AND substr(entry, 1, 1) = 'S')
    THEN
        RAISE feature_not_supported USING
            MESSAGE = format('pgchorus cannot replicate a direct write to %s', catalog),
            HINT = 'Use the DDL statement that makes this change.';
    END IF;
END
$$;

-- The catalogs that only DDL may write, as a constant. Statistics are each server's own, and the
-- shared catalogs and large objects have checks of their own.
DO $$
BEGIN
    EXECUTE format('CREATE FUNCTION chorus.guarded_catalogs() RETURNS oid[] LANGUAGE sql IMMUTABLE RETURN %L::oid[]',
        ARRAY(
            SELECT oid FROM pg_class
            WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind = 'r' AND NOT relisshared
                AND relname !~ '^pg_(statistic$|statistic_ext_data$|largeobject)'));
END
$$;
