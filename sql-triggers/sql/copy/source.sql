-- Reads the database for another node, in a REPEATABLE READ transaction that is never committed.

-- The relations whose rows are copied.
CREATE VIEW chorus.copied AS
SELECT c.oid::regclass AS rel, c.relkind = 'm' AS is_view
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE (c.relkind = 'r' OR c.relkind = 'm' AND c.relispopulated)
    AND (chorus.is_user_schema(n.nspname) OR c.oid = 'chorus.requests'::regclass);

-- Rows travel as record text, so every node must have a table's columns in this order.
CREATE FUNCTION chorus.column_names(rel oid) RETURNS name[]
LANGUAGE sql STABLE
RETURN ARRAY(
    SELECT attname FROM pg_attribute WHERE attrelid = rel AND attnum > 0 AND NOT attisdropped
    ORDER BY attnum);

-- A restored child has its parents' columns first, though they may have gained some since it was
-- made. Returns the definitions of its columns if that would change their order.
CREATE FUNCTION chorus.reordered_columns(rel oid) RETURNS text
LANGUAGE sql STABLE
RETURN (
    SELECT string_agg(concat(
        quote_ident(attname), ' ', format_type(atttypid, atttypmod),
        ' COLLATE ' || nullif(attcollation, 0)::regcollation), ', ' ORDER BY attnum)
    FROM pg_attribute a, LATERAL (
        SELECT min(ARRAY[inhseqno, p.attnum]) AS place
        FROM pg_inherits JOIN pg_attribute p ON p.attrelid = inhparent AND p.attname = a.attname
        WHERE inhrelid = rel) inherited
    WHERE attrelid = rel AND attnum > 0 AND NOT attisdropped
        AND NOT (SELECT relispartition FROM pg_class WHERE oid = rel)
    HAVING array_agg(attnum ORDER BY attnum) <> array_agg(attnum ORDER BY place, attnum));

-- What must be alike on two servers for rows, keys and statements to mean the same.
CREATE FUNCTION chorus.server_traits() RETURNS text
LANGUAGE sql STABLE
RETURN (
    SELECT format('PostgreSQL %s, encoding %s, collation %s, character classes %s',
        current_setting('server_version_num')::int / 10000, getdatabaseencoding(),
        coalesce(to_jsonb(d) ->> 'datlocale', to_jsonb(d) ->> 'daticulocale',
                 lower(replace(datcollate, '-', ''))),
        lower(replace(datctype, '-', '')))
    FROM pg_database d WHERE datname = current_database());

-- All that the receiver needs besides the output of pg_dump and the rows.
CREATE FUNCTION chorus.manifest() RETURNS jsonb
LANGUAGE plpgsql AS $$
BEGIN
    RETURN jsonb_build_object(
        'traits', chorus.server_traits(),
        'has public', to_regnamespace('public') IS NOT NULL,
        'extensions', (SELECT jsonb_object_agg(extname, extversion) FROM pg_extension),
        'roster', (SELECT value FROM chorus.roster),
        'globals', ARRAY(
            SELECT jsonb_build_object('kind', kind, 'key', key, 'value', value)
            FROM chorus.current_globals()
            WHERE NOT chorus.is_our_global((kind, key, NULL, NULL, NULL, value))),
        'tables', ARRAY(
            SELECT jsonb_build_object('name', rel::text, 'columns', chorus.column_names(rel),
                                      'reordered', chorus.reordered_columns(rel))
            FROM chorus.copied),
        'sequences', ARRAY(
            SELECT jsonb_build_object(
                'name', s.id::regclass::text, 'state', to_jsonb(s),
                'marks', ARRAY(
                    SELECT to_jsonb(m) FROM chorus.sequence_marks m
                    WHERE m.id = s.id AND m.generation = s.generation),
                -- Where all nodes were last told to go on.
                'moved', (
                    SELECT max(m.ceiling) FROM chorus.sequence_marks m JOIN chorus.node USING (node)
                    WHERE m.id = s.id AND m.generation = s.generation AND m.ceiling <= m.reached))
            FROM chorus.sequences s),
        'builds', ARRAY(
            SELECT jsonb_build_object(
                'id', id, 'table', relid::regclass::text, 'name', name, 'origin', origin,
                'unique', is_unique, 'definition', definition, 'settings', settings)
            FROM chorus.index_build));
END
$$;

-- Makes the function that reads, and locks what it will read: neither TRUNCATE nor a rewrite
-- respects a snapshot.
--
-- Even planning a scan can run the functions of a table's indexes. So scans are opened by a role
-- that can only read, and that no other transaction ever sees.
CREATE FUNCTION chorus.begin_reading() RETURNS void
LANGUAGE plpgsql SET lock_timeout = '10s' AS $body$
DECLARE
    reader CONSTANT name := 'chorus_reader_' || pg_backend_pid();
    previous CONSTANT text := chorus.begin_internal();
    target regclass;
BEGIN
    EXECUTE format('CREATE ROLE %I BYPASSRLS IN ROLE pg_read_all_data', reader);
    CREATE FUNCTION pg_temp.open_scan(query text) RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER AS $$
    DECLARE
        scan refcursor := 'scan';
    BEGIN
        OPEN scan NO SCROLL FOR EXECUTE query;
    END
    $$;
    PERFORM chorus.lend('pg_temp.open_scan'::text::regproc, reader::text::regrole, NULL);
    PERFORM chorus.end_internal(previous);
    FOR target IN SELECT rel FROM chorus.copied ORDER BY 1 LOOP
        PERFORM chorus.open_rows(target::text);
        EXECUTE 'CLOSE scan';
    END LOOP;
END
$body$;

-- Opens the cursor "scan" over a relation's rows. Its caller has pinned the formats.
CREATE FUNCTION chorus.open_rows(name text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE 'SELECT pg_temp.open_scan($1)' USING format(
        'SELECT pg_catalog.convert_to(pg_catalog.record_out(t.*)::text, %L) FROM ONLY %s t',
        getdatabaseencoding(), name);
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', false);
END
$$;

-- Pins, for the session, the settings that decide how values are printed.
CREATE FUNCTION chorus.pin_session_formats() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE replace(chorus.format_clauses(NULL), ' SET ', '; SET ');
END
$$;

-- Whether a copy must give way to a backend that waits for it. A firm one gives way only to the
-- applier: it cancels statements that would queue all others behind them, and lets the rest wait.
CREATE FUNCTION chorus.must_give_way(reader int, firm boolean) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    waiter record;
BEGIN
    FOR waiter IN
        SELECT pid, usename, wait_event FROM pg_stat_activity
        WHERE CASE WHEN wait_event_type = 'Lock' THEN reader = ANY (pg_blocking_pids(pid)) END
    LOOP
        IF NOT firm OR waiter.usename = 'chorus_applier' THEN
            RETURN true;
        ELSIF waiter.wait_event = 'relation' THEN
            PERFORM pg_cancel_backend(waiter.pid);
        END IF;
    END LOOP;
    RETURN false;
END
$$;
