-- Applies the steps that schema changes recorded. All of this runs in the applier.

CREATE FUNCTION chorus.named_relations(names jsonb) RETURNS oid[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT name::regclass::oid FROM jsonb_array_elements_text(names) AS name);

-- Users' event triggers have fired at the origin. The replica role silences the ordinary ones;
-- this disables the rest, and returns the statements that enable them again.
CREATE FUNCTION chorus.silence_event_triggers() RETURNS text[]
LANGUAGE plpgsql AS $$
DECLARE
    t record;
    undo text[] := '{}';
BEGIN
    FOR t IN
        SELECT evtname, evtenabled FROM pg_event_trigger JOIN pg_proc AS p ON p.oid = evtfoid
        WHERE evtenabled IN ('A', 'R') AND pronamespace <> 'chorus'::regnamespace
    LOOP
        EXECUTE format('ALTER EVENT TRIGGER %I DISABLE', t.evtname);
        undo := undo || format('ALTER EVENT TRIGGER %I ENABLE %s',
            t.evtname, CASE t.evtenabled WHEN 'A' THEN 'ALWAYS' ELSE 'REPLICA' END);
    END LOOP;
    RETURN undo;
END
$$;

-- Deletes tables' rows as their owners, firing nothing. TRUNCATE would trip over foreign keys.
CREATE FUNCTION chorus.empty_tables(names jsonb, settings jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    t record;
    undo text[];
BEGIN
    FOR t IN SELECT oid, relowner FROM pg_class WHERE oid = ANY (chorus.named_relations(names)) LOOP
        undo := chorus.set_aside(t.oid, rights => true);
        PERFORM chorus.run_as(t.relowner, 'DELETE FROM ONLY ' || chorus.qualified_name(t.oid),
            jsonb_build_object(
                'search_path', chorus.trusted_path(t.oid, settings ->> 'search_path')));
        PERFORM chorus.put_back(undo);
    END LOOP;
END
$$;

CREATE FUNCTION chorus.run_statement(step jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    role oid := quote_ident(step ->> 'role')::regrole;
    -- A body was checked at the origin, where it may have seen temporary tables.
    settings jsonb := step -> 'settings' || '{"check_function_bodies": "off"}';
    detail text;
BEGIN
    -- These meet no temporary object, and in a subtransaction a new enum's values stay unusable.
    IF step ->> 'tag' = 'CREATE TYPE'
        OR step ->> 'tag' = 'ALTER TYPE' AND step ->> 'sql' !~* '\mattribute\M'
    THEN
        PERFORM chorus.run_as(role, step ->> 'sql', settings);
        RETURN;
    END IF;
    LOOP
        BEGIN
            PERFORM chorus.run_as(role, step ->> 'sql', settings);
            RETURN;
        EXCEPTION WHEN dependent_objects_still_exist OR feature_not_supported THEN
            GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
            IF NOT chorus.drop_temporary_obstacles(sqlerrm || ' ' || detail) THEN
                RAISE;
            END IF;
        END;
    END LOOP;
END
$$;

CREATE FUNCTION chorus.replay_statement(step jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.empty_tables(step -> 'empty_before', step -> 'settings');
    -- The origin has checked these, under a lock that let writers go on. Checking again would hold
    -- up the applier, and could only fail.
    UPDATE pg_constraint SET convalidated = true
    FROM jsonb_to_recordset(step -> 'validated') AS v ("table" text, name name)
    WHERE conrelid = v."table"::regclass AND conname = v.name AND NOT convalidated;
    UPDATE pg_class SET relname = relname
    WHERE oid IN (
        SELECT "table"::regclass FROM jsonb_to_recordset(step -> 'validated') AS v ("table" text));

    PERFORM chorus.run_statement(step);

    UPDATE pg_attribute
    SET atthasmissing = true, attmissingval = array_in(textout(v.value), atttypid, atttypmod)
    FROM jsonb_to_recordset(step -> 'values') AS v ("table" text, "column" name, value text)
    WHERE attrelid = v."table"::regclass AND attname = v."column";
    PERFORM chorus.empty_tables(step -> 'empty_after', step -> 'settings');
    PERFORM chorus.globals_after_replay(step ->> 'sql');
    PERFORM chorus.refresh_relations(
        CASE WHEN NOT step @> '{"refresh_all": true}'
            THEN chorus.named_relations(step -> 'refresh') END,
        step @> '{"dropped": true}');
END
$$;

-- Gathers a materialized view's shipped rows, in a table that does not outlive the transaction.
CREATE FUNCTION chorus.keep_view_rows(lines jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF to_regclass('chorus.view_rows') IS NULL THEN
        CREATE UNLOGGED TABLE chorus.view_rows (line text);
    END IF;
    INSERT INTO chorus.view_rows SELECT jsonb_array_elements_text(lines);
END
$$;

-- Nothing but REFRESH can write to a materialized view. So for one REFRESH its query is exchanged
-- for one that reads the shipped rows. The server runs that as the view's owner.
CREATE FUNCTION chorus.fill_view(step jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target regclass := step ->> 'view';
    original pg_node_tree := (SELECT ev_action FROM pg_rewrite WHERE ev_class = target);
    refresh text := format('REFRESH MATERIALIZED VIEW %s %s',
        CASE WHEN (step -> 'concurrently')::boolean THEN 'CONCURRENTLY' END, target);
    path text := step ->> 'path';
BEGIN
    GRANT SELECT ON chorus.view_rows TO PUBLIC;
    EXECUTE format('CREATE VIEW chorus.view_source AS SELECT (parsed).* FROM'
        ' (SELECT line::varchar::%s FROM chorus.view_rows OFFSET 0) AS lines (parsed)',
        target);
    PERFORM chorus.set_view_query(target, ev_action)
    FROM pg_rewrite WHERE ev_class = 'chorus.view_source'::regclass;
    -- The functions in the view's indexes may rely on the author's path.
    path := set_config('search_path', 'pg_catalog, ' || coalesce(nullif(path, ''), '""'), true);
    EXECUTE refresh;
    path := pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    PERFORM chorus.set_view_query(target, original);
    DROP TABLE chorus.view_rows CASCADE;
END
$$;

CREATE FUNCTION chorus.set_view_query(target oid, query pg_node_tree) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    UPDATE pg_rewrite SET ev_action = query WHERE ev_class = target;
    -- This makes the server read the rule again.
    UPDATE pg_class SET relname = relname WHERE oid = target;
END
$$;

CREATE FUNCTION chorus.apply_ddl_step(step jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    undo text[] := chorus.silence_event_triggers();
    sql text;
BEGIN
    CASE step ->> 'kind'
        WHEN 'ddl' THEN PERFORM chorus.replay_statement(step);
        WHEN 'ddl_view_rows' THEN PERFORM chorus.keep_view_rows(step -> 'rows');
        WHEN 'ddl_view_fill' THEN PERFORM chorus.fill_view(step);
        WHEN 'ddl_index_start' THEN PERFORM chorus.register_build(step);
        WHEN 'ddl_index_finish' THEN PERFORM chorus.adopt_build(step ->> 'id');
        WHEN 'ddl_index_cancel' THEN PERFORM chorus.discard_build(step ->> 'id');
    END CASE;
    FOREACH sql IN ARRAY undo LOOP
        EXECUTE sql;
    END LOOP;
END
$$;
