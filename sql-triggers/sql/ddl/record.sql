-- Turns a finished DDL statement into steps and keys of the writeset, or refuses it.

-- `extras` tell the applier what to do around the statement: see chorus.replay_statement().
CREATE FUNCTION chorus.record_statement(
    sql text, author name, settings jsonb, extras jsonb DEFAULT '{}'
) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.record_step(extras || jsonb_build_object(
        'kind', 'ddl', 'sql', sql, 'role', author, 'settings', settings));
    PERFORM chorus.record_key('ddl', 'exclusive', 'begin');
END
$$;

CREATE FUNCTION chorus.is_own_schema(name text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN name IN ('chorus', 'chorus_tables');

CREATE FUNCTION chorus.is_own_trigger(name text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN name ~ '^chorus_(insert|update|delete|truncate)$';

CREATE FUNCTION chorus.refuse_own_object() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    RAISE feature_not_supported USING
        MESSAGE = 'the schemas chorus and chorus_tables, and the capture triggers, '
            || 'belong to pgchorus',
        HINT = 'Only "pgchorus setup" and "pgchorus teardown" change them.';
END
$$;

CREATE FUNCTION chorus.refuse_own_objects(frame chorus.ddl_frame) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    -- A table's generated functions go with it, or with its owner.
    IF frame.dropped @> '[{"schema": "chorus"}]'
        OR frame.dropped @> '[{"original": true, "ours": true}]' AND frame.tag <> 'DROP OWNED'
        OR EXISTS (
            SELECT
            FROM pg_event_trigger_ddl_commands() AS c
            LEFT JOIN pg_trigger AS t ON c.classid = 'pg_trigger'::regclass AND t.oid = c.objid
            WHERE chorus.is_own_schema(c.schema_name)
                OR c.object_type = 'schema' AND chorus.is_own_schema(c.object_identity)
                OR chorus.is_own_trigger(t.tgname) OR t.tgfoid = 'chorus.never'::regproc)
    THEN
        PERFORM chorus.refuse_own_object();
    ELSIF EXISTS (
        SELECT FROM pg_event_trigger_ddl_commands()
        WHERE object_type = 'table' AND NOT chorus.is_user_schema(schema_name::name))
    THEN
        PERFORM chorus.refuse_ddl('a table in a system schema', 'Put it in a schema of your own.');
    END IF;
END
$$;

CREATE FUNCTION chorus.refuse_tablespaces(relations oid[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_class WHERE oid = ANY (relations) AND reltablespace <> 0) THEN
        PERFORM chorus.refuse_ddl('a relation in a tablespace',
            'A tablespace exists on one server only. Use the database''s default tablespace.');
    END IF;
END
$$;

-- Refuses a statement on permanent objects that no other node could repeat.
CREATE FUNCTION chorus.require_replayable(frame chorus.ddl_frame) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF frame.place = 'inner' THEN
        PERFORM chorus.refuse_ddl('a schema change made while another one is under way',
            'Run it as a statement of its own, or from a ddl_command_end event trigger.');
    ELSIF frame.sql IS NULL THEN
        PERFORM chorus.refuse_ddl('a schema change inside a function in LANGUAGE sql',
            'Write the function in PL/pgSQL, or send the statement itself.');
    ELSIF frame.tag LIKE '% EXTENSION'
        AND frame.captured <> pg_stat_get_xact_tuples_inserted('chorus.captured'::regclass)
    THEN
        PERFORM chorus.refuse_ddl('an extension script that writes to existing tables',
            'Drop the extension and create it in the version you want.');
    END IF;
    PERFORM chorus.refuse_temporary_dependencies(frame.xid);
    IF frame.sql ~* '\mtablespace\M' OR current_setting('default_tablespace') <> '' THEN
        PERFORM chorus.refuse_tablespaces(ARRAY(
            SELECT oid FROM pg_class AS c
            WHERE chorus.wrote(frame, c.xmin, c.cmin) AND relpersistence <> 't'));
    END IF;
END
$$;

-- Whether the statement can spoil rows that others are writing to tables it has not locked, as
-- renaming a schema or an enum value does.
CREATE FUNCTION chorus.reaches_beyond_locks(frame chorus.ddl_frame, tables oid[]) RETURNS boolean
LANGUAGE sql STABLE
RETURN CASE
    WHEN frame.tag IN ('CREATE FUNCTION', 'CREATE AGGREGATE')
        THEN frame.sql ~* '\mreplace\M' AND EXISTS (
            SELECT FROM pg_event_trigger_ddl_commands() JOIN pg_proc AS p ON p.oid = objid
            WHERE prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype, 'void'::regtype))
    WHEN frame.tag ~ '^ALTER (?!.*(TABLE|VIEW))' AND frame.sql !~ '--'
        AND frame.sql ~* '\sowner\s+to\s+("[^"]+"|\w+)[\s;]*$' THEN false
    WHEN frame.tag = 'ALTER TYPE' THEN frame.sql ~* '\m(rename|attribute|set)\M'
    -- A row type may be the type of another table's column.
    WHEN frame.tag ~ '^(ALTER (FOREIGN )?TABLE|(ALTER|CREATE) (MATERIALIZED )?VIEW)$' THEN EXISTS (
        SELECT
        FROM pg_class AS c
        JOIN pg_type AS t ON t.oid = c.reltype
        JOIN pg_depend AS d
            ON d.refclassid = 'pg_type'::regclass AND d.refobjid IN (t.oid, t.typarray)
        WHERE c.oid = ANY (tables || ARRAY(SELECT objid FROM pg_event_trigger_ddl_commands()))
            AND d.deptype = 'n' AND d.classid IN ('pg_class'::regclass, 'pg_type'::regclass))
    ELSE frame.tag !~ ('^(CREATE|COMMENT|GRANT|REVOKE|REFRESH|SECURITY|ALTER DEFAULT)'
        || '|^\w+ (TABLE|INDEX|SEQUENCE|(MATERIALIZED )?VIEW|TRIGGER|POLICY|RULE|STATISTICS'
        || '|PROCEDURE|PUBLICATION|SERVER|USER MAPPING)$')
END;

-- The relations whose capture may need renewing after the statement.
CREATE FUNCTION chorus.changed_relations(frame chorus.ddl_frame) RETURNS oid[]
LANGUAGE sql
RETURN chorus.replicated_among(CASE
    WHEN frame.tag IN ('COMMENT', 'SECURITY LABEL', 'REFRESH MATERIALIZED VIEW') THEN '{}'
    WHEN frame.dropped <> '[]' OR frame.tag ~ ' (EXTENSION|TYPE|DOMAIN)$'
        THEN ARRAY(SELECT relid FROM chorus.locked_relations() WHERE excludes <> 'none')
    ELSE chorus.with_descendants(ARRAY(
        SELECT coalesce(indrelid, conrelid, objid)
        FROM pg_event_trigger_ddl_commands()
        LEFT JOIN pg_index ON classid = 'pg_class'::regclass AND indexrelid = objid
        LEFT JOIN pg_constraint AS c ON classid = 'pg_constraint'::regclass AND c.oid = objid
        WHERE classid IN ('pg_class'::regclass, 'pg_constraint'::regclass)
        UNION ALL
        -- A detached partition is no longer a descendant.
        SELECT relid FROM chorus.locked_relations()
        WHERE frame.sql ~* '\mdetach\M' AND excludes <> 'none'))
END);

-- The tables whose columns, indexes or checks use, at any depth, what the statement changed. Its
-- name is built into their generated code.
CREATE FUNCTION chorus.dependent_relations() RETURNS oid[]
LANGUAGE sql STABLE
RETURN chorus.replicated_among(ARRAY(
    WITH RECURSIVE users (class, object) AS (
        SELECT classid, objid FROM pg_event_trigger_ddl_commands()
        UNION
        SELECT next.* FROM users, LATERAL (
            SELECT classid, objid FROM pg_depend WHERE (refclassid, refobjid) = (class, object)
            UNION ALL
            -- An index, check or default stands for its table or domain.
            SELECT refclassid, refobjid FROM pg_depend
            WHERE (classid, objid) = (class, object) AND deptype IN ('a', 'i')
                AND refclassid IN ('pg_class'::regclass, 'pg_type'::regclass)
        ) AS next
    )
    SELECT object FROM users WHERE class = 'pg_class'::regclass));

-- Claims every table that the transaction has locked against writers, under the name by which
-- other nodes' writers know it. That covers whatever the statement checked or dropped: PostgreSQL
-- locks both sides of a new foreign key, a default partition, and the users of a domain.
CREATE FUNCTION chorus.claim_locked_tables() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    space text;
BEGIN
    FOR space IN
        UPDATE chorus.known_relation AS k SET claimed = pg_current_xact_id()
        WHERE k.relid = ANY (ARRAY(
                SELECT relid FROM chorus.locked_relations() WHERE excludes = 'writers'))
            AND k.claimed IS DISTINCT FROM pg_current_xact_id()
        RETURNING k.space
    LOOP
        PERFORM chorus.record_key(space, 'exclusive', 'commit');
    END LOOP;
END
$$;

-- The relations with a column of regclass or its kin, or of a domain or array over one.
CREATE FUNCTION chorus.relations_with_references() RETURNS oid[]
LANGUAGE sql STABLE
RETURN ARRAY(
    WITH RECURSIVE kin (type) AS (
        SELECT t.oid FROM pg_type AS t
        WHERE t.typnamespace = 'pg_catalog'::regnamespace AND t.typname LIKE 'reg%'
        UNION
        SELECT t.oid FROM kin JOIN pg_type AS t ON type = greatest(t.typelem, t.typbasetype)
    )
    SELECT attrelid FROM pg_attribute WHERE attrelid >= 16384 AND atttypid IN (TABLE kin));

-- Defeats those who are writing rows that the statement could spoil although it has not locked
-- their tables. Writers of other tables go on.
CREATE FUNCTION chorus.claim_definitions(frame chorus.ddl_frame, tables oid[], wide boolean)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    renames boolean := frame.sql ~* '\m(rename|schema)\M';
    spoiled oid[] := '{}';
BEGIN
    IF wide THEN
        -- What a function's body uses is recorded nowhere.
        spoiled := chorus.dependent_relations()
            || ARRAY(SELECT rel FROM chorus.tables WHERE runs_code);
    ELSIF frame.tag = 'ALTER INDEX' AND renames THEN
        -- An index's keys go by its name.
        spoiled := tables;
    END IF;
    IF frame.dropped <> '[]' OR renames AND frame.tag LIKE 'ALTER %' THEN
        -- Values of regclass and its kin travel as names.
        spoiled := spoiled || chorus.relations_with_references();
    END IF;
    PERFORM chorus.record_key('definition ' || space, 'exclusive', 'never')
    FROM chorus.known_relation
    WHERE relid = ANY (spoiled);
END
$$;

-- The statement as other nodes must run it, or NULL if it leaves them nothing to do.
CREATE FUNCTION chorus.text_to_replay(frame chorus.ddl_frame, tables oid[]) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    sql text := frame.sql;
BEGIN
    IF frame.tag LIKE 'DROP %' AND frame.tag <> 'DROP OWNED' THEN
        IF frame.dropped @> '[{"original": true, "temporary": true}]' THEN
            RETURN chorus.permanent_drop(frame);
        END IF;
    ELSIF frame.tag IN ('GRANT', 'REVOKE') THEN
        IF pg_my_temp_schema() <> 0 OR sql ~* 'chorus' THEN
            sql := chorus.permanent_grant(frame);
        END IF;
    ELSE
        sql := chorus.without_temporary_sources(frame, sql);
        IF frame.tag ~ ' TABLE$' AND sql ~* '\mvalues\M' THEN
            sql := chorus.spell_out_bound(frame, sql, tables || ARRAY(
                SELECT inhparent FROM pg_inherits WHERE inhrelid = ANY (tables)));
        END IF;
    END IF;
    RETURN chorus.spell_out_session_user(frame, sql);
END
$$;

CREATE FUNCTION chorus.qualified_names(relations oid[]) RETURNS text[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT chorus.qualified_name(oid) FROM unnest(relations) AS oid);

-- What the applier needs to reproduce an ALTER's data without computing it.
CREATE FUNCTION chorus.data_extras(
    frame chorus.ddl_frame, tables oid[], shipped oid[], clock boolean
) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_strip_nulls(jsonb_build_object(
    'empty_before', chorus.qualified_names(shipped),
    'values', (
        SELECT jsonb_agg(jsonb_build_object(
            'table', chorus.qualified_name(relid), 'column', name, 'value', value))
        FROM chorus.computed_columns(frame, tables, clock)
        WHERE relid <> ALL (shipped)),
    'validated', (
        SELECT jsonb_agg(jsonb_build_object(
            'table', chorus.qualified_name(conrelid), 'name', conname))
        FROM pg_constraint AS c
        WHERE frame.sql ~* '\mvalidate\M' AND conrelid = ANY (tables) AND contype IN ('c', 'f')
            AND convalidated AND chorus.wrote(frame, c.xmin, c.cmin))));

-- NULL stands for all relations.
CREATE FUNCTION chorus.relations_to_refresh(frame chorus.ddl_frame, tables oid[], wide boolean)
RETURNS oid[]
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT wide OR frame.tag LIKE 'DROP %' THEN
        RETURN tables;
    ELSIF frame.tag ~ ' (TYPE|DOMAIN|FUNCTION|ROUTINE|AGGREGATE|TABLE|VIEW)$' THEN
        RETURN chorus.replicated_among(tables || chorus.dependent_relations());
    END IF;
    RETURN NULL;
END
$$;

-- Records a statement that other nodes run from its text.
CREATE FUNCTION chorus.record_replayed(frame chorus.ddl_frame) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    tables oid[] := chorus.changed_relations(frame);
    sql text := chorus.text_to_replay(frame, tables);
    wide boolean := chorus.reaches_beyond_locks(frame, tables);
    clock boolean := chorus.has_clock_literal(frame);
    refreshed oid[] := chorus.relations_to_refresh(frame, tables, wide);
    shipped oid[] := '{}';
    extras jsonb := '{}';
BEGIN
    IF sql IS NULL THEN
        RETURN;
    END IF;
    PERFORM chorus.require_no_index_build(wide);
    IF frame.tag IN ('ALTER TABLE', 'ALTER DOMAIN') THEN
        shipped := chorus.tables_to_ship(frame, tables, clock);
        extras := chorus.data_extras(frame, tables, shipped, clock);
        frame.settings := frame.settings || chorus.custom_settings(sql);
    ELSIF frame.tag ~ ' (FUNCTION|PROCEDURE|ROUTINE)$' THEN
        frame.settings := frame.settings || chorus.settings_from_current(frame);
    ELSIF frame.tag LIKE '% EXTENSION' THEN
        shipped := ARRAY(
            SELECT oid FROM pg_class
            WHERE oid = ANY (tables) AND relkind = 'r'
                AND NOT EXISTS (SELECT FROM chorus.known_relation WHERE relid = oid));
        extras := jsonb_build_object('empty_after', chorus.qualified_names(shipped));
    END IF;

    PERFORM chorus.claim_locked_tables();
    PERFORM chorus.claim_definitions(frame, tables, wide);
    -- Shipped rows come from the transaction's snapshot, which may be older than its locks.
    PERFORM chorus.record_key(space, 'exclusive', 'begin')
    FROM chorus.known_relation
    WHERE relid = ANY (shipped) AND current_setting('transaction_isolation') !~ '^read';

    PERFORM chorus.globals_after_ddl(sql);
    PERFORM chorus.record_statement(sql, frame.author, frame.settings, extras || jsonb_build_object(
        'tag', frame.tag, 'refresh', chorus.qualified_names(refreshed),
        'refresh_all', refreshed IS NULL, 'dropped', frame.dropped <> '[]'));
    IF clock THEN
        PERFORM chorus.ship_clock_constants(frame);
    END IF;
    PERFORM chorus.refresh_relations(refreshed, frame.dropped <> '[]');
    PERFORM chorus.capture_all(oid) FROM unnest(shipped) AS oid;
END
$$;

-- Whether the statement changed nothing but temporary objects, or nothing at all.
CREATE FUNCTION chorus.stays_local(frame chorus.ddl_frame) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    temporary boolean;
BEGIN
    IF frame.tag = 'DROP OWNED' THEN
        RETURN false;
    ELSIF frame.tag LIKE 'DROP %' THEN
        RETURN NOT frame.dropped @> '[{"original": true, "temporary": false}]';
    ELSIF frame.tag IN ('GRANT', 'REVOKE') AND frame.sql IS NOT NULL THEN
        RETURN pg_my_temp_schema() <> 0 AND chorus.permanent_grant(frame) IS NULL;
    END IF;
    SELECT bool_and(CASE
        WHEN objid IS NULL OR pg_my_temp_schema() = 0 THEN false
        ELSE chorus.is_temporary_object(classid, objid) END)
    INTO temporary
    FROM pg_event_trigger_ddl_commands();
    -- IF EXISTS and IF NOT EXISTS report no command when they skip.
    RETURN coalesce(temporary, frame.sql ~* '\mexists\M', true);
END
$$;

CREATE FUNCTION chorus.record_ddl(frame chorus.ddl_frame) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    relation oid;
BEGIN
    IF frame.place = 'direct' THEN
        PERFORM chorus.refuse_direct_ddl();
    END IF;
    PERFORM chorus.refuse_own_objects(frame);
    SELECT objid INTO relation FROM pg_event_trigger_ddl_commands() LIMIT 1;
    IF frame.place <> 'inner'
        AND frame.tag IN ('CREATE TABLE AS', 'SELECT INTO', 'CREATE MATERIALIZED VIEW')
    THEN
        PERFORM chorus.ship_relation(relation);
    ELSIF frame.place <> 'inner' AND frame.tag = 'REFRESH MATERIALIZED VIEW' THEN
        PERFORM chorus.require_no_index_build(false);
        PERFORM chorus.ship_refresh(relation, frame);
    ELSIF NOT chorus.cancel_dropped_build(frame) THEN
        PERFORM chorus.require_replayable(frame);
        PERFORM chorus.record_replayed(frame);
    END IF;
END
$$;
