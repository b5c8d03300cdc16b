-- The event triggers, and the calls with which the proxy brackets a client's DDL statement.

CREATE FUNCTION chorus.refuse_direct_ddl() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    RAISE feature_not_supported USING
        MESSAGE = 'this database is replicated: change its schema through the pgchorus proxy',
        HINT = 'Connect to a pgchorus node, not to its PostgreSQL server.';
END
$$;

-- Only the proxy can have this computed, and it holds for one text in one transaction.
CREATE FUNCTION chorus.announcement(statement text) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT encode(sha256(digest || sha256(chorus.to_bytes(
            concat_ws(' ', pg_backend_pid(), extract(epoch FROM now()), statement)))), 'hex')
        FROM chorus.secret);
END
$$;

-- The spaces to reserve for a statement that names these relations, or none if all are temporary.
CREATE FUNCTION chorus.spaces_to_reserve(statement text, names text[], author name, settings jsonb)
RETURNS text[]
LANGUAGE plpgsql AS $$
DECLARE
    name text;
    relations oid[] := '{}';
BEGIN
    FOREACH name IN ARRAY names LOOP
        BEGIN
            relations := relations || chorus.find_relation(parse_ident(name), author, settings);
        EXCEPTION WHEN invalid_parameter_value THEN
            -- The names are only a hint. The server will judge the statement.
            relations := relations || 0::oid;
        END;
    END LOOP;
    IF names <> '{}' AND cardinality(names) = (
        SELECT count(*) FROM unnest(relations) AS r JOIN pg_class ON oid = r
        WHERE relpersistence = 't')
    THEN
        RETURN '{}';
    END IF;
    relations := chorus.with_descendants(ARRAY(
        SELECT coalesce(indrelid, c.oid)
        FROM pg_class AS c LEFT JOIN pg_index ON indexrelid = c.oid
        WHERE c.oid = ANY (relations) AND (pg_has_role(author, relowner, 'USAGE')
            OR has_table_privilege(author, c.oid, 'TRUNCATE, REFERENCES, TRIGGER'))));
    -- Dropping or retyping one end of a foreign key locks the other.
    IF statement ~* '\m(drop|type|cascade|partition)\M' THEN
        relations := relations || chorus.with_descendants(ARRAY(
            SELECT unnest(ARRAY[conrelid, confrelid]) FROM pg_constraint
            WHERE contype = 'f' AND ARRAY[conrelid, confrelid] && relations));
    END IF;
    RETURN ARRAY(
        SELECT 'ddl' WHERE statement !~* '^\s*(truncate|refresh)\M'
        UNION ALL
        SELECT space FROM chorus.known_relation WHERE relid = ANY (relations));
END
$$;

-- `statement` and `names` are in the client's encoding; each name is followed by a zero byte.
-- The result is a JSON object in UTF-8.
CREATE FUNCTION chorus.announce(
    secret bytea, statement bytea, names bytea, author name, settings jsonb
) RETURNS bytea
LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
    -- A transaction snapshot is older than whatever the proxy then waits for.
    untouched boolean := pg_current_xact_id_if_assigned() IS NULL
        AND current_setting('transaction_isolation') ~ '^read';
    sql text;
    list text[] := '{}';
    stop integer;
BEGIN
    PERFORM chorus.require_secret(secret);
    sql := convert_from(statement, pg_client_encoding());
    WHILE names <> '' LOOP
        stop := position(decode('00', 'hex') IN names);
        list := list || convert_from(substr(names, 1, stop - 1), pg_client_encoding());
        names := substr(names, stop + 1);
    END LOOP;
    PERFORM set_config('chorus.announced', chorus.announcement(sql), true);
    PERFORM chorus.globals_before_ddl();
    RETURN convert_to(jsonb_build_object(
        'untouched', untouched,
        'reserve', ARRAY(
            SELECT encode(chorus.to_bytes(space), 'hex')
            FROM unnest(chorus.spaces_to_reserve(sql, list, author, settings)) AS space
            WHERE current_setting('transaction_read_only') = 'off'))::text, 'UTF8');
END
$$;

CREATE FUNCTION chorus.conclude(secret bytea) RETURNS bytea
LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
    PERFORM chorus.require_secret(secret);
    PERFORM set_config('chorus.announced', '', true);
    PERFORM chorus.globals_conclude();
    RETURN '';
END
$$;

-- A SECURITY DEFINER function cannot see its caller, so this trigger fires just before
-- chorus.on_ddl_start() and leaves it the author's role and settings.
CREATE FUNCTION chorus.note_author() RETURNS event_trigger
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_catalog.set_config('chorus.ddl_author',
        pg_catalog.jsonb_build_array(current_user, chorus.ddl_settings())::pg_catalog.text, true);
END
$$;

-- Whether this backend's DDL is none of the event triggers' business.
CREATE FUNCTION chorus.ignores_ddl(tag text) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    RETURN tag = 'REINDEX' OR chorus.is_applier() OR chorus.is_index_builder();
END
$$;

-- Statements that reach other servers, or commit as they go, cannot be undone when they end.
-- An announced concurrent one is in a transaction block, and the server refuses it.
CREATE FUNCTION chorus.refuse_at_start(tag text, place text, sql text, settings jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF tag LIKE '% SUBSCRIPTION' THEN
        PERFORM chorus.refuse_ddl('subscriptions', 'Send the rows through a pgchorus node.');
    ELSIF tag = 'IMPORT FOREIGN SCHEMA' THEN
        PERFORM chorus.refuse_ddl(tag,
            'Each node would ask the foreign server again. Use CREATE FOREIGN TABLE.');
    ELSIF place = 'direct' AND tag IN ('CREATE INDEX', 'DROP INDEX', 'ALTER TABLE')
        AND sql ~* 'concurrently'
        AND EXISTS (
            SELECT FROM chorus.tokens(sql, settings) AS t WHERE chorus.bare(t) = 'concurrently')
    THEN
        PERFORM chorus.refuse_direct_ddl();
    END IF;
END
$$;

CREATE FUNCTION chorus.on_ddl_start() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET lc_messages = 'C' AS $$
DECLARE
    noted jsonb := current_setting('chorus.ddl_author');
    outer_frame chorus.ddl_frame;
    malformed regtype;
    stack text;
    callers text;
    place text;
    sql text;
BEGIN
    IF chorus.ignores_ddl(tg_tag) THEN
        RETURN;
    END IF;
    outer_frame := chorus.current_frame();
    IF outer_frame.tag = 'internal' THEN
        IF NOT (SELECT rolsuper FROM pg_roles WHERE rolname = noted ->> 0) THEN
            PERFORM chorus.refuse_ddl('a schema change made by an index expression',
                'Run it as a statement of its own.');
        END IF;
        RETURN;
    END IF;

    GET DIAGNOSTICS stack = PG_CONTEXT;
    stack := regexp_replace(stack, '^[^\n]*\n?', '');
    IF outer_frame.tag LIKE '% EXTENSION' OR outer_frame.place = 'script' THEN
        place := 'script';
    ELSIF outer_frame.tag IS NOT NULL THEN
        place := 'inner';
    ELSIF stack = '' THEN
        sql := current_query();
        place := CASE current_setting('chorus.announced', true)
            WHEN chorus.announcement(sql) THEN 'top' ELSE 'direct' END;
    ELSE
        place := 'nested';
        BEGIN
            -- The conversion fails outside any query of ours, which would be the one left out.
            SELECT '('::text INTO malformed;
        EXCEPTION WHEN syntax_error THEN
            GET STACKED DIAGNOSTICS callers = PG_EXCEPTION_CONTEXT;
        END;
        sql := chorus.nested_statement(
            stack, regexp_replace(callers, '^[^\n]*\n[^\n]*\n?', ''), tg_tag, noted -> 1);
    END IF;

    PERFORM chorus.refuse_at_start(tg_tag, place, sql, noted -> 1);
    IF place IN ('top', 'nested') THEN
        PERFORM chorus.globals_before_ddl();
        PERFORM chorus.ship_unseen_relations();
    END IF;
    PERFORM chorus.push_frame(tg_tag, place, (noted ->> 0)::name, noted -> 1, sql);
END
$$;

CREATE FUNCTION chorus.on_ddl_drop() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
    IF chorus.ignores_ddl(tg_tag) OR (chorus.current_frame()).tag = 'internal' THEN
        RETURN;
    END IF;
    PERFORM chorus.amend_frame(coalesce(jsonb_agg(jsonb_build_object(
        'original', original,
        'temporary', is_temporary OR object_type IN ('trigger', 'rule', 'policy')
            AND address_names[1] ~ '^pg_temp(_\d+)?$',
        'identity', object_identity,
        'schema', schema_name,
        'name', object_name,
        'ours', chorus.is_own_schema(coalesce(schema_name, object_name))
                AND (schema_name IS NOT NULL OR object_type = 'schema')
            OR object_type = 'trigger' AND chorus.is_own_trigger(address_names[3])
        )), '[]'), '{}')
    FROM pg_event_trigger_dropped_objects()
    WHERE original OR normal OR schema_name = 'chorus';
END
$$;

CREATE FUNCTION chorus.on_ddl_rewrite() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
    -- The reasons that compute values: a column's default, and a column's new type.
    computing constant integer := 2 | 4;
BEGIN
    IF NOT chorus.ignores_ddl(tg_tag) AND pg_event_trigger_table_rewrite_reason() & computing <> 0
    THEN
        PERFORM chorus.amend_frame('[]', ARRAY[pg_event_trigger_table_rewrite_oid()]);
    END IF;
END
$$;

CREATE FUNCTION chorus.on_ddl_end() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
    frame chorus.ddl_frame;
    previous text;
BEGIN
    IF chorus.ignores_ddl(tg_tag) OR (chorus.current_frame()).tag = 'internal' THEN
        RETURN;
    END IF;
    frame := chorus.pop_frame(tg_tag);
    IF frame.place <> 'script' AND NOT chorus.stays_local(frame) THEN
        previous := chorus.begin_internal();
        PERFORM chorus.record_ddl(frame);
        PERFORM chorus.end_internal(previous);
    END IF;
END
$$;

-- Runs before extraction, if the transaction ran anything but plain DML.
CREATE FUNCTION chorus.ddl_before_extract() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.ship_unseen_relations();
END
$$;

-- Event triggers fire in the order of their names. Ours start last and end first, so that DDL run
-- by a user's own event trigger falls before or after the statement, not inside it.
CREATE FUNCTION chorus.ddl_setup() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    t record;
BEGIN
    PERFORM chorus.ddl_teardown();
    PERFORM chorus.refresh_relations(NULL, true);
    FOR t IN
        SELECT * FROM (VALUES
            ('~chorus_author', 'ddl_command_start', 'note_author'),
            ('~chorus_author_start', 'ddl_command_start', 'on_ddl_start'),
            ('!chorus_drop', 'sql_drop', 'on_ddl_drop'),
            ('!chorus_rewrite', 'table_rewrite', 'on_ddl_rewrite'),
            ('!chorus_locks', 'ddl_command_end', 'warn_of_local_locks'),
            ('!chorus_end', 'ddl_command_end', 'on_ddl_end')
        ) AS triggers (name, event, function)
    LOOP
        EXECUTE format('CREATE EVENT TRIGGER %I ON %s EXECUTE FUNCTION chorus.%I()',
            t.name, t.event, t.function);
        EXECUTE format('ALTER EVENT TRIGGER %I ENABLE ALWAYS', t.name);
    END LOOP;
END
$$;

CREATE FUNCTION chorus.ddl_teardown() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    name name;
BEGIN
    FOR name IN
        SELECT evtname FROM pg_event_trigger JOIN pg_proc AS p ON p.oid = evtfoid
        WHERE pronamespace = 'chorus'::regnamespace AND evtname ~ '^[~!]chorus_'
    LOOP
        EXECUTE format('DROP EVENT TRIGGER %I', name);
    END LOOP;
END
$$;
