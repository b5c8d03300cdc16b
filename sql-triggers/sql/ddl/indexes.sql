-- CREATE INDEX CONCURRENTLY, from its start step to its finish or cancel step.
--
-- Between them each node builds the index by itself, under a private name. That build only saves
-- time: a node whose build failed makes the index when it applies the finish step. The finish
-- commits only if the origin's index covers every row ordered before it.

CREATE TABLE chorus.index_build (
    -- The index's private name.
    id name PRIMARY KEY,
    relid oid NOT NULL,
    name name NOT NULL,
    origin integer NOT NULL,
    is_unique boolean NOT NULL,
    -- What follows the table's name in CREATE INDEX.
    definition text NOT NULL,
    settings jsonb NOT NULL,
    -- The rest differs between nodes. States: waiting, building, built, failed.
    state text NOT NULL DEFAULT 'waiting',
    -- The server's report, or an empty object if the build was interrupted.
    error jsonb,
    builder_pid integer,
    builder_start timestamptz,
    client_pid integer,
    client_start timestamptz
);

CREATE FUNCTION chorus.backend_start(backend integer) RETURNS timestamptz
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_stat_clear_snapshot();
    RETURN (SELECT backend_start FROM pg_stat_get_activity(backend) WHERE backend IS NOT NULL);
END
$$;

CREATE FUNCTION chorus.is_index_builder() RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('chorus.index_builder', true) IS DISTINCT FROM 'on' THEN
        RETURN false;
    END IF;
    RETURN (SELECT rolsuper FROM pg_roles WHERE rolname = session_user);
END
$$;

CREATE FUNCTION chorus.build_command(b chorus.index_build, manner text) RETURNS text
LANGUAGE sql STABLE
RETURN format('CREATE %s INDEX %s %I ON %s %s', CASE WHEN b.is_unique THEN 'UNIQUE' END,
    manner, b.id, chorus.qualified_name(b.relid), b.definition);

CREATE FUNCTION chorus.drop_command(b chorus.index_build, manner text) RETURNS text
LANGUAGE sql STABLE
RETURN format('DROP INDEX %s IF EXISTS %s.%I',
    manner, (SELECT relnamespace::regnamespace FROM pg_class WHERE oid = b.relid), b.id);

CREATE FUNCTION chorus.built_index(b chorus.index_build) RETURNS oid
LANGUAGE sql STABLE
RETURN (
    SELECT indexrelid FROM pg_index JOIN pg_class ON oid = indexrelid
    WHERE indrelid = b.relid AND relname = b.id
);

-- Other DDL would meet the private index on some nodes and not on others.
CREATE FUNCTION chorus.require_no_index_build(anywhere boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    b chorus.index_build;
BEGIN
    SELECT * INTO b FROM chorus.index_build
    WHERE anywhere OR relid IN (SELECT relid FROM chorus.locked_relations())
    LIMIT 1;
    IF FOUND THEN
        RAISE serialization_failure USING
            MESSAGE = format('index "%s" is being built concurrently', b.name),
            HINT = format('Try again when it is done. To give the build up, drop index %I.', b.id);
    END IF;
END
$$;

CREATE FUNCTION chorus.register_build(step jsonb) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
    INSERT INTO chorus.index_build (id, relid, name, origin, is_unique, definition, settings)
    VALUES (step ->> 'id', (step ->> 'table')::regclass, step ->> 'name',
        (step -> 'origin')::integer, (step -> 'unique')::boolean, step ->> 'definition',
        step -> 'settings');
END;

-- Ends this node's build and removes what it made.
CREATE FUNCTION chorus.undo_build(b chorus.index_build) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    patience_ms constant integer := 60000;
BEGIN
    IF b.state = 'building' AND chorus.backend_start(b.builder_pid) = b.builder_start THEN
        PERFORM pg_terminate_backend(b.builder_pid, patience_ms);
    END IF;
    EXECUTE chorus.drop_command(b, '');
END
$$;

CREATE FUNCTION chorus.discard_build(build name) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    b chorus.index_build;
BEGIN
    DELETE FROM chorus.index_build WHERE id = build RETURNING * INTO b;
    IF FOUND THEN
        PERFORM chorus.undo_build(b);
        PERFORM chorus.refresh_relations(ARRAY[b.relid], false);
    END IF;
END
$$;

-- Gives the index its real name. While the build runs this fails with SQLSTATE CH101: the applier
-- must wait outside its transaction, since the build waits for every older one.
CREATE FUNCTION chorus.adopt_build(build name) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    b chorus.index_build;
    command text;
    path text;
BEGIN
    DELETE FROM chorus.index_build WHERE id = build RETURNING * INTO STRICT b;
    IF b.state IN ('waiting', 'building') THEN
        RAISE SQLSTATE 'CH101' USING MESSAGE = 'the index is still being built', DETAIL = b.id;
    ELSIF b.state = 'failed' THEN
        PERFORM chorus.undo_build(b);
        command := chorus.build_command(b, '');
        PERFORM chorus.use_build_settings(b.settings, true);
        EXECUTE command;
        path := pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    END IF;
    EXECUTE format('ALTER INDEX %s RENAME TO %I', chorus.built_index(b)::regclass, b.name);
    PERFORM chorus.refresh_relations(ARRAY[b.relid], false);
END
$$;

CREATE FUNCTION chorus.use_build_settings(settings jsonb, locally boolean) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
    SELECT set_config(key, value, locally) FROM jsonb_each_text(settings);
END;

-- The builder's first call. Returns its statements, or NULL if there is nothing for it to do.
CREATE FUNCTION chorus.begin_build(build name) RETURNS text[]
LANGUAGE plpgsql AS $$
DECLARE
    b chorus.index_build;
    commands text[];
BEGIN
    UPDATE chorus.index_build
    SET state = 'building', builder_pid = pg_backend_pid(),
        builder_start = chorus.backend_start(pg_backend_pid())
    WHERE id = build AND state = 'waiting'
    RETURNING * INTO b;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    commands := ARRAY[
        chorus.drop_command(b, 'CONCURRENTLY'), chorus.build_command(b, 'CONCURRENTLY')];
    PERFORM chorus.use_build_settings(b.settings || '{"chorus.index_builder": "on",
        "session_replication_role": "replica", "statement_timeout": "0", "lock_timeout": "0"}',
        false);
    RETURN commands;
END
$$;

CREATE FUNCTION chorus.end_build(build name, was text, failure jsonb) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
    UPDATE chorus.index_build
    SET state = CASE WHEN failure IS NULL THEN 'built' ELSE 'failed' END, error = failure
    WHERE id = build AND state = was;
END;

-- The backend that is building the index, if any. One that died has failed.
CREATE FUNCTION chorus.builder_of(build name) RETURNS integer
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.end_build(id, state, '{}')
    FROM chorus.index_build
    WHERE id = build AND state = 'building'
        AND chorus.backend_start(builder_pid) IS DISTINCT FROM builder_start;
    RETURN (SELECT builder_pid FROM chorus.index_build WHERE id = build AND state = 'building');
END
$$;

-- A row from another node, which had no such index yet, may not fit one that is being built here.
-- The row wins. Returns whether there was an index that could be to blame.
CREATE FUNCTION chorus.abandon_builds(failure jsonb) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    b chorus.index_build;
    any_index boolean := false;
    previous text := chorus.begin_internal();
BEGIN
    FOR b IN
        SELECT * FROM chorus.index_build AS i WHERE chorus.built_index(i) IS NOT NULL
            AND coalesce(failure ->> 'constraint' = id, true)
        FOR UPDATE
    LOOP
        PERFORM chorus.undo_build(b);
        UPDATE chorus.index_build SET state = 'failed', error = failure WHERE id = b.id;
        any_index := true;
    END LOOP;
    PERFORM chorus.end_internal(previous);
    RETURN any_index;
END
$$;

-- The builds that started on this node and that no client waits for any more.
CREATE FUNCTION chorus.orphaned_builds() RETURNS SETOF name
LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
    SELECT id FROM chorus.index_build
    WHERE origin = (SELECT node FROM chorus.node)
        AND NOT coalesce(chorus.backend_start(client_pid) = client_start, false);
END
$$;

-- The hook that runs when a node starts: no client waits any more, and builds start over.
CREATE FUNCTION chorus.ddl_recover() RETURNS void
LANGUAGE sql
BEGIN ATOMIC
    SELECT pg_terminate_backend(builder_pid) FROM chorus.index_build
    WHERE state = 'building' AND chorus.backend_start(builder_pid) = builder_start;
    UPDATE chorus.index_build
    SET client_pid = NULL, state = CASE state WHEN 'building' THEN 'waiting' ELSE state END;
END;

-- Dropping the private index gives a build up, even if its origin is gone for good.
CREATE FUNCTION chorus.cancel_dropped_build(frame chorus.ddl_frame) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    build name;
BEGIN
    IF frame.tag = 'DROP INDEX' AND jsonb_array_length(frame.dropped) = 1 THEN
        SELECT id INTO build FROM chorus.index_build WHERE id = frame.dropped -> 0 ->> 'name';
    END IF;
    IF build IS NOT NULL THEN
        PERFORM chorus.record_cancel(build);
    END IF;
    RETURN build IS NOT NULL;
END
$$;

CREATE FUNCTION chorus.record_cancel(build name) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.record_step(jsonb_build_object('kind', 'ddl_index_cancel', 'id', build));
    PERFORM chorus.record_key('ddl', 'exclusive', 'begin');
    PERFORM chorus.discard_build(build);
END
$$;
