-- Loads what copy/source.sql read on another node, in the transaction that ran copy/wipe.sql.

-- Brings roles, grants and settings, or else event triggers, to the state in the manifest.
CREATE FUNCTION chorus.load_globals(manifest jsonb, event_triggers boolean, keep_password boolean)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    own CONSTANT pg_authid := (SELECT a FROM pg_authid a WHERE rolname = session_user);
    step jsonb;
BEGIN
    SELECT jsonb_build_object(
        'reassigned', '{}'::jsonb,
        'renamed', coalesce(jsonb_object_agg(key ->> 'name', NULL::text)
                            FILTER (WHERE kind = 'role' AND value IS NULL), '{}'),
        'items', coalesce(jsonb_agg(jsonb_build_object('kind', kind, 'key', key, 'value', value)), '[]'))
    INTO step
    FROM (
        -- The node must still be able to log in.
        SELECT kind, key, CASE WHEN keep_password AND kind = 'role' AND key ->> 'name' = own.rolname
            THEN wanted.value || jsonb_build_object('verifier', own.rolpassword) ELSE wanted.value END
        FROM jsonb_populate_recordset(NULL::chorus.global, manifest -> 'globals') wanted
        FULL JOIN chorus.current_globals() now USING (kind, key)
        WHERE (kind = 'event trigger') = event_triggers AND (
            wanted.value IS NOT NULL
            OR NOT chorus.is_our_global((kind, key, NULL, NULL, NULL, now.value))
                AND (kind <> 'role' OR now.ids[1] NOT IN (10, own.oid))
                AND ((kind, key) IN (SELECT f.kind, f.key FROM pg_temp.former_globals f)
                     OR kind = 'privilege' AND key ->> 'parameter' IS NULL
                     OR kind = 'settings' AND (key -> 'in database')::boolean))
    ) items (kind, key, value);
    PERFORM chorus.apply_globals(step);

    IF NOT (SELECT rolsuper AND rolcanlogin FROM pg_authid WHERE oid = own.oid) THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('in the cluster, role "%s" is not a superuser that can log in', own.rolname),
            HINT = 'Name another superuser in this node''s configuration.';
    END IF;
END
$$;

-- Restoring a table can call the functions in its definition. Until the schema is loaded, those of
-- ordinary roles run with their owners' rights, and not with the superuser's.
CREATE FUNCTION chorus.confine_functions() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    WITH changed AS (
        UPDATE pg_proc p SET prosecdef = true
        FROM pg_event_trigger_ddl_commands() c
        WHERE c.classid = 'pg_proc'::regclass AND p.oid = c.objid AND NOT p.prosecdef
            AND NOT (SELECT rolsuper FROM pg_roles WHERE oid = p.proowner)
        RETURNING p.oid)
    INSERT INTO pg_temp.confined SELECT oid FROM changed;
END
$$;

-- Edits pg_dump's script so that a child gets its columns in their order: for the time being, its
-- first parent is a table that has them all.
CREATE FUNCTION chorus.keep_column_order(script text, child text, columns text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    frame CONSTANT text := 'chorus.order_' || md5(child);
    clause CONSTANT text := E'\nINHERITS (';
    start CONSTANT int := greatest(
        strpos(script, format(E'--\n\nCREATE TABLE %s (\n', child)),
        strpos(script, format(E'--\n\nCREATE UNLOGGED TABLE %s (\n', child)));
    rest CONSTANT text := substr(script, start);
BEGIN
    IF start = 0 THEN
        RETURN script;
    END IF;
    RETURN concat(
        left(script, start - 1), format(E'CREATE TABLE %s (%s);\n', frame, columns),
        overlay(rest PLACING frame || ', ' FROM strpos(rest, clause) + length(clause) FOR 0),
        format(E'\nALTER TABLE %1$s NO INHERIT %2$s; DROP TABLE %2$s;\n', child, frame));
END
$$;

-- The script changes the session's settings, which the caller must then reset.
CREATE FUNCTION chorus.load_schema(manifest jsonb, script text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    t record;
BEGIN
    FOR t IN
        SELECT * FROM jsonb_to_recordset(manifest -> 'tables') AS t (name text, reordered text)
        WHERE reordered IS NOT NULL
    LOOP
        script := chorus.keep_column_order(script, t.name, t.reordered);
    END LOOP;
    IF NOT (manifest -> 'has public')::boolean THEN
        DROP SCHEMA public;
    END IF;
    CREATE TEMPORARY TABLE confined (id oid) ON COMMIT DROP;
    CREATE EVENT TRIGGER chorus_confine ON ddl_command_end WHEN TAG IN ('ALTER FUNCTION')
        EXECUTE FUNCTION chorus.confine_functions();
    ALTER EVENT TRIGGER chorus_confine ENABLE ALWAYS;
    EXECUTE script;
END
$$;

CREATE FUNCTION chorus.check_traits(manifest jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF chorus.server_traits() <> manifest ->> 'traits' THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('this database has %s, but the cluster has %s',
                             chorus.server_traits(), manifest ->> 'traits'),
            HINT = 'Create the database like the cluster''s.';
    END IF;
END
$$;

CREATE FUNCTION chorus.check_loaded_schema(manifest jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    odd record;
BEGIN
    SELECT extname, extversion, manifest -> 'extensions' ->> extname AS wanted INTO odd
    FROM pg_extension WHERE extversion <> manifest -> 'extensions' ->> extname;
    IF FOUND THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('this server installs version %s of extension "%s", but the cluster has %s',
                             odd.extversion, odd.extname, odd.wanted),
            HINT = 'Install that version here, or update the extension in the cluster.';
    END IF;
    SELECT name INTO odd FROM jsonb_to_recordset(manifest -> 'tables') AS t (name text, columns name[])
    WHERE columns <> chorus.column_names(name::regclass);
    IF FOUND THEN
        RAISE feature_not_supported USING
            MESSAGE = format('a restored copy of %s has its columns in another order', odd.name),
            HINT = 'Create that table anew in the cluster.';
    END IF;
END
$$;

-- Gives a sequence the state that it would have, had this node been a member all along.
CREATE FUNCTION chorus.load_sequence(item jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    s chorus.sequences := jsonb_populate_record(NULL::chorus.sequences, item -> 'state');
    target numeric;
BEGIN
    s.id := (item ->> 'name')::regclass;
    s := chorus.with_lanes(s);
    PERFORM chorus.set_increment(s.id, s.step * s.direction);
    s.filenode := pg_relation_filenode(s.id);
    DELETE FROM chorus.sequences WHERE id = s.id;
    INSERT INTO chorus.sequences SELECT s.*;

    DELETE FROM chorus.sequence_marks WHERE id = s.id;
    -- Other nodes' marks are kept as plain ceilings, as if they had come in writesets.
    INSERT INTO chorus.sequence_marks
    SELECT s.id, s.generation, node, max(ceiling), max(ceiling)
    FROM jsonb_populate_recordset(NULL::chorus.sequence_marks, item -> 'marks') GROUP BY node;
    SELECT greatest(ceiling, (item ->> 'moved')::numeric, s.first) INTO target
    FROM chorus.sequence_progress(s);
    PERFORM chorus.set_sequence(s, target);
    PERFORM chorus.mark_sequence(s, (chorus.read_sequence(s)).next, target);
END
$$;

-- Sets the database up while its tables are empty.
CREATE FUNCTION chorus.load_identity(
    manifest jsonb, cluster text, node int, format int, fingerprint bytea, at bigint)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    item jsonb;
BEGIN
    DROP EVENT TRIGGER chorus_confine;
    UPDATE pg_proc SET prosecdef = false WHERE oid IN (SELECT id FROM pg_temp.confined);
    PERFORM chorus.check_loaded_schema(manifest);
    FOR item IN SELECT jsonb_array_elements(manifest -> 'sequences') LOOP
        EXECUTE format('ALTER SEQUENCE %s INCREMENT BY %s', item ->> 'name',
                       (item #> '{state, declared}')::numeric * (item #> '{state, direction}')::int);
    END LOOP;

    PERFORM chorus.install(cluster, node, format);
    PERFORM chorus.ddl_teardown();
    UPDATE chorus.node SET fingerprint = load_identity.fingerprint;
    UPDATE chorus.positions SET at = load_identity.at;
    INSERT INTO chorus.roster SELECT manifest -> 'roster' WHERE manifest -> 'roster' <> 'null';
    PERFORM chorus.load_sequence(s) FROM jsonb_array_elements(manifest -> 'sequences') s;
END
$$;

-- Readies a relation for its rows, and returns what chorus.end_load needs. They were checked
-- when they were written, and must not be captured again.
CREATE FUNCTION chorus.begin_load(name text, is_view boolean) RETURNS text[]
LANGUAGE plpgsql AS $$
DECLARE
    rel CONSTANT regclass := name;
    undo text[] := '{}';
BEGIN
    IF is_view THEN
        PERFORM chorus.keep_view_rows('[]');
        RETURN undo;
    ELSIF rel = 'chorus.requests'::regclass THEN
        RETURN undo;
    END IF;
    undo := chorus.set_aside(rel, rights => true, checks => true);
    undo := undo || chorus.edit_catalog('pg_class', 'oid = ' || rel::oid, 'relhastriggers', 'false');
    -- An extension's script may have filled it.
    IF pg_relation_size(rel) > 0 THEN
        PERFORM chorus.empty_tables(jsonb_build_array(name), '{}');
    END IF;
    RETURN undo;
END
$$;

-- Rows go in as the applier's do: with no more than their owner's rights.
CREATE FUNCTION chorus.load_rows(name text, is_view boolean, images bytea[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    lines CONSTANT text[] := ARRAY(SELECT chorus.to_text(image) FROM unnest(images) image);
BEGIN
    IF is_view THEN
        INSERT INTO chorus.view_rows SELECT unnest(lines);
    ELSIF name = 'chorus.requests' THEN
        INSERT INTO chorus.requests SELECT (line::chorus.requests).* FROM unnest(lines) line;
    ELSE
        PERFORM chorus.apply_rows(name, '', lines::text, 0, 0, 0, lenient => false);
    END IF;
END
$$;

CREATE FUNCTION chorus.end_load(name text, is_view boolean, undo text[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.put_back(undo);
    IF is_view THEN
        PERFORM chorus.fill_view(jsonb_build_object(
            'view', name, 'concurrently', false, 'path', chorus.trusted_path(name::regclass, '')));
    END IF;
END
$$;

SELECT chorus.pin_formats('chorus.end_load');

CREATE FUNCTION chorus.finish_load(manifest jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.register_build(step) FROM jsonb_array_elements(manifest -> 'builds') step;
    PERFORM chorus.setup_again();
    -- Users' event triggers come last, so that they see nothing of the load.
    PERFORM chorus.load_globals(manifest, event_triggers => true, keep_password => false);
END
$$;
