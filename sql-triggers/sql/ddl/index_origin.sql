-- The calls that a session makes for a client's CREATE or DROP INDEX CONCURRENTLY.

-- Shortens a name to a number of bytes, between characters.
CREATE FUNCTION chorus.clip(name text, bytes integer) RETURNS text
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    WHILE octet_length(name) > bytes LOOP
        name := left(name, -1);
    END LOOP;
    RETURN name;
END
$$;

-- The name that PostgreSQL would give to an index like `model` on the table.
CREATE FUNCTION chorus.default_index_name(relation oid, model oid) RETURNS name
LANGUAGE plpgsql STABLE AS $$
DECLARE
    t record;
    columns text := (
        SELECT string_agg(attname, '_' ORDER BY attnum) FROM pg_attribute WHERE attrelid = model);
    attempt integer := 0;
    label text;
    room integer;
    table_room integer;
    candidate name;
BEGIN
    SELECT relname::text, relnamespace INTO t FROM pg_class WHERE oid = relation;
    LOOP
        label := concat('idx', nullif(attempt, 0));
        room := current_setting('max_identifier_length')::integer - length(label) - 2;
        -- The longer part is shortened first.
        table_room := least(
            octet_length(t.relname), greatest(room - octet_length(columns), (room + 1) / 2));
        candidate := concat_ws('_',
            chorus.clip(t.relname, table_room), chorus.clip(columns, room - table_room), label);
        EXIT WHEN NOT EXISTS (
            SELECT FROM pg_class WHERE (relname, relnamespace) = (candidate, t.relnamespace));
        attempt := attempt + 1;
    END LOOP;
    RETURN candidate;
END
$$;

-- Raises what the server would, but only for the concurrent form.
CREATE FUNCTION chorus.check_concurrent_drop(t chorus.token[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM unnest(t) AS each WHERE chorus.bare(each) = ',') THEN
        RAISE feature_not_supported
            USING MESSAGE = 'DROP INDEX CONCURRENTLY does not support dropping multiple objects';
    ELSIF EXISTS (SELECT FROM unnest(t) AS each WHERE n > 4 AND chorus.bare(each) = 'cascade'
        AND chorus.bare(t[n - 1]) NOT IN ('.', 'exists'))
    THEN
        RAISE feature_not_supported
            USING MESSAGE = 'DROP INDEX CONCURRENTLY does not support CASCADE';
    END IF;
END
$$;

-- Whether the author may build an index of that name on the relation in the background. If not,
-- the plain statement either does the job or gets the server's own error.
CREATE FUNCTION chorus.can_build(relation oid, name name, author name) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM pg_class AS c
    WHERE oid = ANY (chorus.replicated_among(ARRAY[relation]))
        AND pg_has_role(author, relowner, 'USAGE')
        AND has_schema_privilege(author, relnamespace, 'CREATE')
        AND NOT EXISTS (
            SELECT FROM pg_class WHERE relnamespace = c.relnamespace AND relname = can_build.name)
) AND current_setting('transaction_read_only') = 'off'
    -- These would fire for each node's build.
    AND NOT EXISTS (
        SELECT FROM pg_event_trigger JOIN pg_proc AS p ON p.oid = evtfoid
        WHERE evtenabled IN ('A', 'R') AND pronamespace <> 'chorus'::regnamespace);

-- Reads the statement. The result has `plain`, its text without CONCURRENTLY, and may have
-- `trial`, which makes the same index on an empty copy of the table.
CREATE FUNCTION chorus.prepare_index(secret bytea, statement bytea, author name, settings jsonb)
RETURNS jsonb
LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
    sql text;
    t chorus.token[];
    word integer;
    target integer;
    parts text[];
    name name;
    relation oid;
    plan jsonb;
    previous text;
BEGIN
    PERFORM chorus.require_secret(secret);
    sql := convert_from(statement, pg_client_encoding());
    t := chorus.token_list(sql, settings);
    SELECT min(n) FILTER (WHERE value = 'concurrently'), min(n) FILTER (WHERE value = 'on') + 1
    INTO word, target
    FROM unnest(t) WHERE kind = 'word';
    -- Blanks of the same length keep the positions in error messages.
    plan := jsonb_build_object('plain', chorus.splice(
        sql, t[word].start, t[word].stop, repeat(' ', t[word].stop - t[word].start - 2)));
    IF (SELECT chorus.bare(each) FROM unnest(t) each WHERE n = word - 2) = 'drop' THEN
        PERFORM chorus.check_concurrent_drop(t);
        RETURN plan;
    END IF;

    -- Anything but nothing, a name, or IF NOT EXISTS and a name is left for the server to judge.
    IF target IS NULL OR target - word NOT IN (2, 3, 6) THEN
        RETURN plan;
    END IF;
    name := CASE WHEN target - word > 2 THEN t[target - 2].value END;
    target := target + (chorus.bare(t[target]) = 'only')::integer;
    parts := chorus.name_at(t, target);
    relation := chorus.find_relation(parts, author, settings);
    IF (SELECT relkind = 'p' AND relpersistence <> 't' FROM pg_class WHERE oid = relation) THEN
        RAISE feature_not_supported USING MESSAGE = format(
            'cannot create index on partitioned table "%s" concurrently',
            parts[cardinality(parts)]);
    ELSIF NOT chorus.can_build(relation, name, author) THEN
        RETURN plan;
    END IF;

    previous := chorus.begin_internal();
    EXECUTE format('CREATE TEMPORARY TABLE chorus_trial (LIKE %s)', relation::regclass);
    EXECUTE format('ALTER TABLE pg_temp.chorus_trial OWNER TO %I', author);
    PERFORM chorus.end_internal(previous);
    RETURN plan || jsonb_build_object('table', relation, 'name', name, 'trial', chorus.splice(
        sql, t[word].start, t[target + 2 * cardinality(parts) - 2].stop,
        'ON pg_temp.chorus_trial'));
END
$$;

CREATE FUNCTION chorus.trial_definition(model oid) RETURNS text
LANGUAGE sql STABLE
RETURN substring(pg_get_indexdef(model) FROM '\.chorus_trial (USING .*)');

-- Whether other nodes can parse the index's definition as a superuser. Reading a constant of an
-- array, range or composite type may run a domain's check, which is its owner's code.
CREATE FUNCTION chorus.is_portable_index(model oid) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM pg_index JOIN pg_class ON oid = indexrelid
    WHERE oid = model AND reltablespace = 0
        AND chorus.trial_definition(model) !~ 'chorus_trial|pg_temp'
        AND NOT EXISTS (
            SELECT
            FROM regexp_matches(concat(indexprs, indpred), ':consttype (\d+)', 'g') AS constant
            JOIN pg_type AS t ON t.oid = constant[1]::oid
            JOIN pg_type AS e ON e.oid = coalesce(nullif(t.typelem, 0), t.oid)
            WHERE t.oid >= 16384 AND (e.typtype NOT IN ('b', 'e') OR e.typelem <> 0)));

-- Records the start step, if the trial made an index. The result is in the client's encoding:
-- "p" and the plain statement, or "b", the build's id, a space and the table's name.
CREATE FUNCTION chorus.start_index(secret bytea, plan jsonb, author name, settings jsonb)
RETURNS bytea
LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
    relation oid := plan ->> 'table';
    model pg_index;
    step jsonb;
    previous text;
BEGIN
    PERFORM chorus.require_secret(secret);
    SELECT * INTO model FROM pg_index WHERE indrelid = to_regclass('pg_temp.chorus_trial');
    IF relation IS NULL OR NOT chorus.is_portable_index(model.indexrelid) THEN
        RETURN convert_to('p' || (plan ->> 'plain'), pg_client_encoding());
    END IF;
    PERFORM chorus.require_no_index_build(false);
    step := jsonb_build_object(
        'kind', 'ddl_index_start',
        'id', 'chorus_build_' || replace(gen_random_uuid()::text, '-', ''),
        'table', chorus.qualified_name(relation),
        'name', coalesce(plan ->> 'name', chorus.default_index_name(relation, model.indexrelid)),
        'origin', (SELECT node FROM chorus.node),
        'unique', model.indisunique,
        'definition', chorus.trial_definition(model.indexrelid),
        -- The definition was printed under our settings. Its functions may need the author's path.
        'settings', chorus.ddl_settings() || jsonb_build_object('search_path',
            'pg_catalog, ' || coalesce(nullif(chorus.path_of(author, settings), ''), '""')));
    previous := chorus.begin_internal();
    DROP TABLE pg_temp.chorus_trial;
    PERFORM chorus.end_internal(previous);
    PERFORM chorus.record_step(step);
    PERFORM chorus.record_key('ddl', 'exclusive', 'begin');
    PERFORM chorus.register_build(step);
    UPDATE chorus.index_build
    SET client_pid = pg_backend_pid(), client_start = chorus.backend_start(pg_backend_pid())
    WHERE id = step ->> 'id';
    RETURN convert_to(format('b%s %s', step ->> 'id', step ->> 'table'), pg_client_encoding());
END
$$;

-- Runs with the client's rights and settings, so that the trial means what the statement means.
CREATE FUNCTION chorus.plan_index(secret bytea, statement bytea) RETURNS bytea
LANGUAGE plpgsql AS $$
DECLARE
    plan pg_catalog.jsonb :=
        chorus.prepare_index(secret, statement, current_user, chorus.ddl_settings());
BEGIN
    BEGIN
        EXECUTE coalesce(pg_catalog.jsonb_extract_path_text(plan, 'trial'), '');
    EXCEPTION WHEN OTHERS THEN
        -- The plain statement will report this in the client's own terms.
        NULL;
    END;
    RETURN chorus.start_index(secret, plan, current_user, chorus.ddl_settings());
END
$$;

-- Whether this node's build is done. Raises its error if it failed.
CREATE FUNCTION chorus.index_outcome(secret bytea, build bytea) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
    b chorus.index_build;
BEGIN
    PERFORM chorus.require_secret(secret);
    SELECT * INTO b FROM chorus.index_build WHERE id = encode(build, 'escape');
    IF NOT FOUND OR b.error = '{}' THEN
        RAISE serialization_failure USING MESSAGE = 'the concurrent index build was interrupted';
    ELSIF b.state = 'failed' THEN
        -- The detail is left out: it quotes a row that the client may have no right to see.
        RAISE USING ERRCODE = b.error ->> 'code', CONSTRAINT = b.name,
            MESSAGE = replace(b.error ->> 'message', b.id, b.name);
    END IF;
    RETURN b.state = 'built';
END
$$;

-- Waiting on the client's connection makes cancel requests and statement_timeout work. The build
-- waits for older snapshots, so none is kept.
CREATE PROCEDURE chorus.await_index(secret bytea, build bytea)
LANGUAGE plpgsql AS $$
BEGIN
    WHILE NOT chorus.index_outcome(secret, build) LOOP
        PERFORM pg_catalog.pg_sleep(0.02);
        COMMIT;
    END LOOP;
END
$$;

CREATE FUNCTION chorus.finish_index(secret bytea, build bytea) RETURNS bytea
LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
    b chorus.index_build;
    previous text;
BEGIN
    PERFORM chorus.index_outcome(secret, build);
    SELECT * INTO b FROM chorus.index_build WHERE id = encode(build, 'escape');
    IF (SELECT relkind FROM pg_class WHERE oid = b.relid) = 'r' THEN
        EXECUTE format('LOCK TABLE ONLY %s IN SHARE ROW EXCLUSIVE MODE', b.relid::regclass);
    ELSE
        -- No statement just locks a materialized view.
        PERFORM chorus.record_key(chorus.table_space(b.relid), 'exclusive', 'begin');
    END IF;
    -- The applier may have dropped the index while we waited for the lock.
    PERFORM chorus.index_outcome(secret, build);
    previous := chorus.begin_internal();
    PERFORM chorus.claim_locked_tables();
    PERFORM chorus.record_key('ddl', 'exclusive', 'begin');
    PERFORM chorus.record_step(jsonb_build_object('kind', 'ddl_index_finish', 'id', b.id));
    PERFORM chorus.adopt_build(b.id);
    PERFORM chorus.end_internal(previous);
    RETURN '';
END
$$;
