-- What is remembered while a schema change runs.

-- One row for each DDL statement under way; none is ever committed. The setting
-- chorus.ddl_frame holds the innermost row's address. Anyone can change a setting, but no other
-- address leads to a row, and a statement that has lost its frame fails.
CREATE UNLOGGED TABLE chorus.ddl_frame (
    parent text NOT NULL,
    -- The command tag, or 'internal' while pgchorus runs DDL of its own.
    tag text NOT NULL,
    -- 'top', 'nested' (in a function), 'inner' (in another DDL statement), 'script' (in an
    -- extension's script) or 'direct' (on a connection that does not come from the proxy).
    place text NOT NULL,
    author name,
    settings jsonb,
    -- NULL if the server does not reveal it.
    sql text,
    -- Where the statement began: see chorus.wrote().
    xid xid,
    command bigint,
    -- Whether rows were written while the statement ran is told by this counter.
    captured bigint,
    dropped jsonb NOT NULL DEFAULT '[]',
    rewritten oid[] NOT NULL DEFAULT '{}'
);

CREATE FUNCTION chorus.refuse_ddl(what text, hint text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    RAISE feature_not_supported USING MESSAGE = 'pgchorus cannot replicate ' || what, HINT = hint;
END
$$;

-- The settings on which the meaning of a statement's text depends. This runs under the author's
-- search_path, so every name is qualified.
CREATE FUNCTION chorus.ddl_settings() RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
    SELECT pg_catalog.jsonb_object_agg(name, pg_catalog.current_setting(name))
    FROM pg_catalog.unnest(ARRAY[
        'search_path', 'DateStyle', 'IntervalStyle', 'TimeZone', 'timezone_abbreviations',
        'standard_conforming_strings', 'backslash_quote', 'array_nulls', 'transform_null_equals',
        'quote_all_identifiers', 'extra_float_digits', 'bytea_output', 'xmlbinary', 'xmloption',
        'lc_monetary', 'lc_numeric', 'lc_time', 'default_text_search_config', 'row_security',
        'default_table_access_method', 'default_toast_compression', 'maintenance_work_mem'
    ]) AS name
);

CREATE FUNCTION chorus.frame_address() RETURNS tid
LANGUAGE sql STABLE
RETURN nullif(current_setting('chorus.ddl_frame', true), '')::tid;

-- Frames are found by address, since a scan would make SERIALIZABLE transactions that only create
-- temporary tables fail each other.
CREATE FUNCTION chorus.current_frame() RETURNS chorus.ddl_frame
LANGUAGE plpgsql SET enable_seqscan = off SET enable_tidscan = on AS $$
DECLARE
    address tid := chorus.frame_address();
BEGIN
    RETURN (SELECT f FROM chorus.ddl_frame AS f WHERE f.ctid = address);
END
$$;

-- Adds to the innermost frame.
CREATE FUNCTION chorus.amend_frame(more_dropped jsonb, more_rewritten oid[]) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off SET enable_tidscan = on AS $$
DECLARE
    address tid := chorus.frame_address();
BEGIN
    UPDATE chorus.ddl_frame
    SET xid = xmin,
        command = coalesce(command, cmin::text::bigint),
        dropped = dropped || more_dropped,
        rewritten = rewritten || more_rewritten
    WHERE ctid = address
    RETURNING ctid INTO STRICT address;
    PERFORM set_config('chorus.ddl_frame', address::text, true);
END
$$;

CREATE FUNCTION chorus.push_frame(tag text, place text, author name, settings jsonb, sql text)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    address tid;
BEGIN
    INSERT INTO chorus.ddl_frame (parent, tag, place, author, settings, sql, captured)
    VALUES (coalesce(chorus.frame_address()::text, ''), tag, place, author, settings, sql,
        pg_stat_get_xact_tuples_inserted('chorus.captured'::regclass))
    RETURNING ctid INTO address;
    PERFORM set_config('chorus.ddl_frame', address::text, true);
    PERFORM chorus.amend_frame('[]', '{}');
END
$$;

CREATE FUNCTION chorus.pop_frame(expected_tag text) RETURNS chorus.ddl_frame
LANGUAGE plpgsql SET enable_seqscan = off SET enable_tidscan = on AS $$
DECLARE
    address tid := chorus.frame_address();
    frame chorus.ddl_frame;
BEGIN
    DELETE FROM chorus.ddl_frame WHERE ctid = address RETURNING * INTO frame;
    IF frame.tag IS DISTINCT FROM expected_tag THEN
        PERFORM chorus.refuse_ddl('a statement during which chorus.ddl_frame was changed',
            'Do not set or reset that parameter in code that a schema change calls.');
    END IF;
    PERFORM set_config('chorus.ddl_frame', frame.parent, true);
    RETURN frame;
END
$$;

-- Whether the frame's statement wrote the catalog row with these system columns.
CREATE FUNCTION chorus.wrote(frame chorus.ddl_frame, row_xmin xid, row_cmin cid) RETURNS boolean
LANGUAGE sql STABLE
RETURN row_xmin = frame.xid AND row_cmin::text::bigint >= frame.command;

-- DDL that a superuser runs from here to end_internal() is not replicated, and users' ordinary
-- event triggers do not see it. Pass the result to end_internal().
CREATE FUNCTION chorus.begin_internal() RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    previous text := current_setting('session_replication_role');
BEGIN
    PERFORM chorus.push_frame('internal', 'inner', NULL, NULL, NULL);
    -- Changing this setting discards every cached plan, so it is done only when it matters.
    IF EXISTS (SELECT FROM pg_event_trigger WHERE evtenabled = 'O') THEN
        PERFORM set_config('session_replication_role', 'replica', true);
    END IF;
    RETURN previous;
END
$$;

CREATE FUNCTION chorus.end_internal(previous text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.pop_frame('internal');
    IF previous <> current_setting('session_replication_role') THEN
        PERFORM set_config('session_replication_role', previous, true);
    END IF;
END
$$;
