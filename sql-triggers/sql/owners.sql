-- Runs users' code with no more than their own rights.
--
-- Inside a SECURITY DEFINER function the role cannot be changed back, so users' code always runs
-- in one that belongs to them. What it can still leave behind is a search path: whoever calls it
-- must pin that again before running anything else.

CREATE FUNCTION chorus_tables.run(statement text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
    EXECUTE statement;
END
$$;

CREATE FUNCTION chorus_tables.query(statement text) RETURNS SETOF text
LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
    RETURN QUERY EXECUTE statement;
END
$$;

-- Hands one of the two functions above to a role. The caller takes it back before committing, so
-- nobody else sees this. ALTER FUNCTION would fire event triggers and stand in DROP ROLE's way.
CREATE FUNCTION chorus.lend(runner regproc, role oid, settings jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    UPDATE pg_proc
    SET proowner = role,
        proconfig = (SELECT array_agg(key || '=' || value) FROM jsonb_each_text(settings))
    WHERE oid = runner;
END
$$;

CREATE FUNCTION chorus.run_as(role oid, statement text, settings jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM chorus.lend('chorus_tables.run', role, settings);
    EXECUTE 'SELECT chorus_tables.run($1)' USING statement;
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    PERFORM chorus.lend('chorus_tables.run', to_regrole(chorus.quoted(current_user)), NULL);
END
$$;

-- Reads a table as its owner, since even planning a scan can run the functions of its indexes.
CREATE FUNCTION chorus.query_as_owner(rel regclass, statement text) RETURNS SETOF text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    undo CONSTANT text[] := chorus.set_aside(rel, rights => true);
BEGIN
    PERFORM chorus.lend('chorus_tables.query', relowner, NULL) FROM pg_class WHERE oid = rel;
    RETURN QUERY EXECUTE 'SELECT * FROM chorus_tables.query($1)' USING statement;
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    PERFORM chorus.lend('chorus_tables.query', to_regrole(chorus.quoted(current_user)), NULL);
    PERFORM chorus.put_back(undo);
END
$$;

-- An owner who could make such a function SECURITY INVOKER would get its caller's rights.
CREATE FUNCTION chorus.protect_functions() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE schema_name = 'chorus_tables')
        AND NOT chorus.is_superuser()
    THEN
        RAISE insufficient_privilege USING MESSAGE = 'only pgchorus may change this function';
    END IF;
END
$$;

CREATE EVENT TRIGGER chorus_protect_functions ON ddl_command_end
WHEN TAG IN ('CREATE FUNCTION', 'ALTER FUNCTION', 'ALTER ROUTINE')
EXECUTE FUNCTION chorus.protect_functions();
ALTER EVENT TRIGGER chorus_protect_functions ENABLE ALWAYS;

CREATE FUNCTION chorus.schemas_in(path text) RETURNS name[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM pg_catalog.set_config('search_path', path, true);
    RETURN pg_catalog.current_schemas(false);
END
$$;

-- The part of a writer's search path under which the table's owner can safely run the table's code.
-- With all of it, a writer could have the owner call a function of the writer's choosing.
CREATE FUNCTION chorus.trusted_path(rel regclass, path text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    own CONSTANT record := (SELECT c FROM pg_class c WHERE oid = rel);
    schemas CONSTANT name[] := chorus.schemas_in(
        coalesce(nullif(path, ''), own.relnamespace::regnamespace::text || ', public'));
BEGIN
    RETURN (
        SELECT concat_ws(', ', 'pg_catalog',
                         string_agg(chorus.quoted(nspname), ', ' ORDER BY place), 'pg_temp')
        FROM unnest(schemas) WITH ORDINALITY listed (nspname, place)
        JOIN pg_namespace n USING (nspname)
        WHERE chorus.is_user_schema(nspname) AND (
            n.oid = own.relnamespace
            OR nspname = 'public'
            OR pg_has_role(n.nspowner, own.relowner, 'MEMBER')
            OR n.oid IN (SELECT (f.function).pronamespace FROM chorus.table_functions(rel) f)));
END
$$;
