-- Keeps each table's triggers and generated functions in step with its definition.

-- Users' event triggers must not act on our DDL. The replica role silences them, but switching to
-- it discards every cached plan, so that is done only where there are some.
CREATE FUNCTION chorus.run_own_ddl(statement text) RETURNS void
LANGUAGE plpgsql SET check_function_bodies = off SET client_min_messages = error AS $$
DECLARE
    role CONSTANT text := current_setting('session_replication_role');
BEGIN
    IF EXISTS (SELECT FROM pg_event_trigger WHERE evtenabled = 'O') THEN
        PERFORM set_config('session_replication_role', 'replica', true);
    END IF;
    EXECUTE statement;
    PERFORM set_config('session_replication_role', role, true);
END
$$;

-- Makes, replaces or (if `body` is null) drops one of a table's functions.
CREATE FUNCTION chorus.define(
    rel regclass, job text, parameters text, result regtype, clauses text, body text, owner oid)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    name CONSTANT text := format('chorus_tables.%s_%s', job, rel::oid);
    -- Sessions compile a function again only if it was replaced, which a column's new type calls for.
    source CONSTANT text := body || format(E'\n-- %s\n-- %s\n', clauses, ARRAY(
        SELECT (attnum, atttypid, atttypmod, attcollation) FROM pg_attribute
        WHERE attrelid = rel AND attnum > 0 ORDER BY attnum));
    present pg_proc;
BEGIN
    SELECT * INTO present FROM pg_proc WHERE oid = to_regproc(name);
    IF body IS NULL THEN
        IF FOUND THEN
            PERFORM chorus.run_own_ddl('DROP FUNCTION ' || name);
        END IF;
        RETURN;
    ELSIF present.prosrc = source AND present.proowner = owner AND present.prosecdef THEN
        RETURN;
    END IF;
    PERFORM chorus.run_own_ddl(format(
        'CREATE OR REPLACE FUNCTION %1$s(pass chorus.pass[], %2$s) RETURNS %3$s
         LANGUAGE plpgsql SECURITY DEFINER %4$s AS %5$L;
         ALTER FUNCTION %1$s OWNER TO %6$s',
        name, parameters, result, clauses, source, owner::regrole));
    -- Default privileges may withhold it from a table's writers.
    IF (SELECT proacl IS NOT NULL FROM pg_proc WHERE oid = to_regproc(name)) THEN
        PERFORM chorus.run_own_ddl(format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', name));
    END IF;
    -- Makes it go with its table. No command declares that for a function.
    INSERT INTO pg_depend
    VALUES ('pg_proc'::regclass, to_regproc(name), 0, 'pg_class'::regclass, rel, 0, 'a');
END
$$;

CREATE FUNCTION chorus.define_functions(rel regclass, runs_code boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    pinned CONSTANT text := 'SET search_path = pg_catalog, pg_temp';
    owner CONSTANT oid := (SELECT relowner FROM pg_class WHERE oid = rel);
    rules CONSTANT chorus.key_rule[] := chorus.key_rules(rel);
    -- A composite type can gain attributes, so it counts as an uncommon type.
    types CONSTANT regtype[] := ARRAY(
        SELECT CASE (type).typtype WHEN 'e' THEN 'anyenum'::regtype ELSE (type).oid END
        FROM chorus.table_types(rel)
        WHERE is_leaf OR (type).typrelid NOT IN (0, rel));
BEGIN
    PERFORM chorus.define(rel, 'keys', 'op "char", old record, new record', 'bytea',
        pinned || chorus.format_clauses(NULL), chorus.keys_body(rules), owner);
    PERFORM chorus.define(rel, 'capture', 'op "char", old record, new record, path text, writer name',
        'boolean', pinned || chorus.format_clauses(types),
        chorus.capture_body(rel, rules, runs_code), to_regrole(chorus.quoted(current_user)));
    PERFORM chorus.define(rel, 'write', 'images text, deletes int, updates int, moves int', 'int',
        '', chorus.writer_body(rel), owner);
    PERFORM chorus.define(rel, 'lock', 'statement text, argument jsonb', 'jsonb',
        pinned, chorus.locker_body(rel, rules), owner);
END
$$;

CREATE FUNCTION chorus.triggers_digest(rel regclass) RETURNS bytea
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT sha256(chorus.to_bytes(
            string_agg((tgname, tgtype, tgenabled, tgattr, tgqual)::text, '' ORDER BY tgname)))
        FROM pg_trigger WHERE tgrelid = rel AND tgfoid = 'chorus.never'::regproc);
END
$$;

CREATE FUNCTION chorus.define_triggers(rel regclass) RETURNS void
LANGUAGE plpgsql AS $body$
DECLARE
    statements text;
BEGIN
    SELECT concat(string_agg(format('DROP TRIGGER %I ON %s;', tgname, rel), '')) INTO statements
    FROM pg_trigger
    WHERE tgrelid = rel AND tgfoid = 'chorus.never'::regproc
        AND tgname !~ '^chorus_(insert|update|delete|truncate)$';

    SELECT statements || string_agg(format($$
        CREATE OR REPLACE TRIGGER chorus_%1$s AFTER %1$s ON %2$s FOR EACH %3$s
        WHEN (session_user <> 'chorus_applier' AND chorus_tables.capture_%4$s(
            '{t}', %5$L, %6$s, %7$s, current_setting('search_path'), current_user))
        EXECUTE FUNCTION chorus.never();
        ALTER TABLE ONLY %2$s ENABLE ALWAYS TRIGGER chorus_%1$s;$$,
        event, rel, level, rel::oid, left(event, 1), old, new), '')
    INTO statements
    FROM (VALUES
        ('insert', 'ROW', 'NULL::record', 'NEW.*'),
        ('update', 'ROW', 'OLD.*', 'NEW.*'),
        ('delete', 'ROW', 'OLD.*', 'NULL::record'),
        ('truncate', 'STATEMENT', 'NULL::record', 'NULL::record')
    ) wanted (event, level, old, new);
    PERFORM chorus.run_own_ddl(statements);
END
$body$;

-- Refuses a table whose rows another node could not store as they are stored here.
CREATE FUNCTION chorus.require_replicable(rel regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    culprit regtype;
BEGIN
    SELECT (type).oid INTO culprit FROM chorus.table_types(rel)
    WHERE (type).typnamespace = 'pg_catalog'::regnamespace
        AND (type).typname ~ '^(pg_(node_tree|ndistinct|dependencies|mcv_list|brin_.*)|gtsvector)$';
    IF FOUND THEN
        RAISE feature_not_supported USING
            MESSAGE = format('pgchorus cannot replicate table %s: type %s has no input from text',
                             rel, culprit),
            HINT = 'Store such values as text.';
    END IF;

    SELECT keyed INTO culprit
    FROM pg_partitioned_table
    CROSS JOIN unnest(partattrs::int2[], partclass::oid[]) key (number, class)
    JOIN pg_opclass c ON c.oid = class AND c.opcnamespace = 'pg_catalog'::regnamespace
    LEFT JOIN pg_attribute ON attrelid = rel AND attnum = number
    CROSS JOIN coalesce(atttypid, opcintype) keyed
    WHERE partrelid = rel AND partstrat = 'h' AND EXISTS (
        SELECT FROM chorus.types_within(keyed)
        WHERE (type).typtype = 'e' OR (type).typname = 'anyenum' OR chorus.is_reference(type));
    IF FOUND THEN
        RAISE feature_not_supported USING
            MESSAGE = format('pgchorus cannot replicate table %s: type %s hashes differently '
                             'on each server', rel, culprit),
            HINT = 'Partition the table by list, or by another column.';
    END IF;
END
$$;

CREATE FUNCTION chorus.watch_one(target chorus.replicated) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    known chorus.tables;
    fresh chorus.tables;
BEGIN
    PERFORM chorus.require_replicable(target.rel);
    SELECT * INTO known FROM chorus.tables WHERE rel = target.rel;
    SELECT target.rel, chorus.table_space(target.rel), known.triggers,
           chorus.links_digest(target.rel), count(*) > 0,
           count(*) FILTER (WHERE in_check AND (function).provolatile = 'v') > 0
    INTO fresh FROM chorus.table_functions(target.rel);

    IF target.relkind = 'r' THEN
        PERFORM chorus.define_functions(target.rel, fresh.runs_code);
        IF (chorus.triggers_digest(target.rel) = known.triggers) IS NOT TRUE THEN
            PERFORM chorus.define_triggers(target.rel);
            fresh.triggers := chorus.triggers_digest(target.rel);
        END IF;
        IF target.relpersistence = 'u' AND pg_relation_size(target.rel) > 0 THEN
            PERFORM chorus.note_filled(target.rel);
        END IF;
    END IF;
    IF fresh IS DISTINCT FROM known THEN
        DELETE FROM chorus.tables WHERE rel = target.rel;
        INSERT INTO chorus.tables SELECT fresh.*;
    END IF;
END
$$;

-- Brings up to date a table, its descendants, and the tables that they share a foreign key with.
-- Any other relation is ignored.
CREATE FUNCTION chorus.watch(rel regclass) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    family CONSTANT oid[] := ARRAY(
        WITH RECURSIVE tree (member) AS (
            SELECT rel::oid UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = member)
        SELECT member FROM tree);
    related CONSTANT oid[] := family || ARRAY(
        SELECT partner FROM (
            SELECT confrelid FROM pg_constraint WHERE contype = 'f' AND conrelid = ANY (family)
            UNION SELECT conrelid FROM unnest(family) member, chorus.references_to(member)
        ) linked (partner)
        WHERE chorus.links_digest(partner)
            IS DISTINCT FROM (SELECT links FROM chorus.tables t WHERE t.rel = partner));
BEGIN
    PERFORM chorus.watch_one(r)
    FROM (SELECT * FROM chorus.replicated r WHERE r.rel::oid = ANY (related) ORDER BY 1) r;
END
$$;

CREATE FUNCTION chorus.watch_all() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM chorus.tables WHERE rel NOT IN (SELECT r.rel FROM chorus.replicated r);
    PERFORM chorus.watch_one(r) FROM (SELECT * FROM chorus.replicated ORDER BY 1) r;
END
$$;

-- Index expressions are printed into generated code, constants included. All else that these read
-- is a few catalog rows by key, which the planner would often read whole catalogs for.
DO $$
DECLARE
    entrance text;
BEGIN
    FOREACH entrance IN ARRAY '{chorus.watch, chorus.watch_all}'::text[] LOOP
        EXECUTE format(
            'ALTER FUNCTION %s %s SET jit = off SET plan_cache_mode = force_generic_plan
             SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off',
            entrance, chorus.format_clauses(NULL));
    END LOOP;
END
$$;
