-- Sets aside, for a moment, what would stop a certified row or make it take effect twice.
--
-- The catalogs are edited directly and restored within the same transaction. So no other backend
-- ever sees the difference, and no table is locked against its readers.

-- Users' triggers that fire even in the replica role.
CREATE VIEW chorus.insistent_triggers AS
SELECT tgrelid, tgtype FROM pg_trigger
WHERE tgenabled IN ('A', 'R') AND tgfoid <> 'chorus.never'::regproc;

-- Sets one column of one catalog row, and returns the statement that undoes it.
CREATE FUNCTION chorus.edit_catalog(catalog regclass, condition text, field name, value text)
RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    edit CONSTANT text := 'UPDATE %s SET %I = %L WHERE %s';
    was text;
BEGIN
    EXECUTE format('SELECT %I::text FROM %s WHERE %s', field, catalog, condition) INTO STRICT was;
    EXECUTE format(edit, catalog, field, value, condition);
    IF was = '{}' THEN
        -- An empty list of privileges has one dimension, which no literal gives. A column's default has.
        RETURN format('UPDATE %s SET %I = acldefault(''c'', 0) WHERE %s', catalog, field, condition);
    END IF;
    RETURN format(edit, catalog, field, was, condition);
END
$$;

CREATE FUNCTION chorus.put_back(undo text[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    FOR step IN REVERSE cardinality(undo)..1 LOOP
        EXECUTE undo[step];
    END LOOP;
END
$$;

-- The CHECK constraints of a table and of the domains in its columns.
CREATE FUNCTION chorus.set_aside_checks(rel regclass) RETURNS text[]
LANGUAGE plpgsql AS $$
BEGIN
    RETURN ARRAY(
        SELECT chorus.edit_catalog('pg_constraint', 'oid = ' || id, 'contype', 't')
        FROM unnest(ARRAY(SELECT chorus.table_checks(rel))) id
    ) || chorus.edit_catalog('pg_class', 'oid = ' || rel::oid, 'relchecks', '0');
END
$$;

-- Lets an owner use its table, although it gave up its privileges or never had them.
CREATE FUNCTION chorus.set_aside_rights(rel regclass, owner oid) RETURNS text[]
LANGUAGE plpgsql AS $$
BEGIN
    RETURN ARRAY(
        SELECT chorus.edit_catalog('pg_class', 'oid = ' || oid, 'relacl', NULL)
        FROM pg_class
        WHERE oid = rel AND NOT (
            SELECT bool_and(has_table_privilege(owner, rel, privilege))
            FROM unnest('{SELECT, INSERT, UPDATE, DELETE}'::text[]) privilege)
    ) || ARRAY(
        SELECT chorus.edit_catalog('pg_namespace', 'oid = ' || oid, 'nspacl',
            (coalesce(nspacl, acldefault('n', nspowner))
             || makeaclitem(owner, nspowner, 'USAGE', false))::text)
        FROM pg_namespace
        WHERE NOT has_schema_privilege(owner, oid, 'USAGE') AND chorus.is_user_schema(nspname)
            AND oid IN (SELECT (t.type).typnamespace FROM chorus.table_types(rel) t)
    ) || ARRAY(
        SELECT chorus.edit_catalog('pg_proc', 'oid = ' || oid, 'proacl',
            (proacl || makeaclitem(owner, proowner, 'EXECUTE', false))::text)
        FROM pg_proc
        WHERE NOT has_function_privilege(owner, oid, 'EXECUTE') AND NOT prosecdef
            AND oid IN (SELECT (f.function).oid FROM chorus.table_functions(rel) f WHERE NOT in_check)
    );
END
$$;

-- Always sets aside forced row security, and the rules and triggers that even a replica obeys.
-- Returns what chorus.put_back needs.
CREATE FUNCTION chorus.set_aside(rel regclass, rights boolean DEFAULT false, checks boolean DEFAULT false)
RETURNS text[]
LANGUAGE plpgsql AS $$
DECLARE
    undo text[] := '{}';
    seen record;
    flag name;
BEGIN
    SELECT relowner, ARRAY[
        CASE WHEN relforcerowsecurity AND relrowsecurity THEN 'relforcerowsecurity' END,
        CASE WHEN relhasrules AND EXISTS (
            SELECT FROM pg_rewrite WHERE ev_class = c.oid AND ev_enabled IN ('A', 'R')
        ) THEN 'relhasrules' END,
        CASE WHEN c.oid IN (SELECT tgrelid FROM chorus.insistent_triggers WHERE tgrelid = rel)
        THEN 'relhastriggers' END
    ] AS flags INTO seen
    FROM pg_class c WHERE oid = rel;

    FOREACH flag IN ARRAY array_remove(seen.flags, NULL) LOOP
        undo := undo || chorus.edit_catalog('pg_class', 'oid = ' || rel::oid, flag, 'false');
    END LOOP;
    IF rights THEN
        undo := undo || chorus.set_aside_rights(rel, seen.relowner);
    END IF;
    IF checks THEN
        undo := undo || chorus.set_aside_checks(rel);
    END IF;
    RETURN undo;
END
$$;

-- Lets an update give a GENERATED ALWAYS identity column the value that it got at the origin.
CREATE FUNCTION chorus.set_aside_identities(rel regclass) RETURNS text[]
LANGUAGE plpgsql AS $$
BEGIN
    RETURN ARRAY(
        SELECT chorus.edit_catalog(
            'pg_attribute', format('attrelid = %s AND attnum = %s', attrelid, attnum),
            'attidentity', 'd')
        FROM pg_attribute WHERE attrelid = rel AND attidentity = 'a' AND NOT attisdropped);
END
$$;
