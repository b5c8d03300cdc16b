-- What a table's columns are made of, what code it runs, and how its values become text.

-- A type and all types inside it: of domains, arrays, ranges and composites.
CREATE FUNCTION chorus.types_within(outermost oid) RETURNS TABLE (type pg_type, is_leaf boolean)
LANGUAGE plpgsql STABLE ROWS 5 AS $$
DECLARE
    parts oid[];
    part oid;
BEGIN
    SELECT * INTO type FROM pg_type WHERE oid = outermost;
    IF type.typtype = 'c' THEN
        parts := ARRAY(SELECT DISTINCT atttypid FROM pg_attribute
                       WHERE attrelid = type.typrelid AND attnum > 0 AND NOT attisdropped);
    ELSIF type.typtype IN ('r', 'm') THEN
        parts := ARRAY(SELECT rngsubtype FROM pg_range WHERE outermost IN (rngtypid, rngmultitypid));
    ELSIF type.typtype = 'd' THEN
        parts := ARRAY[type.typbasetype];
    ELSIF type.typsubscript = 'array_subscript_handler'::regproc THEN
        parts := ARRAY[type.typelem];
    END IF;
    is_leaf := parts IS NULL;
    RETURN NEXT;
    FOREACH part IN ARRAY coalesce(parts, '{}') LOOP
        RETURN QUERY SELECT * FROM chorus.types_within(part);
    END LOOP;
END
$$;

CREATE FUNCTION chorus.table_types(rel regclass) RETURNS TABLE (type pg_type, is_leaf boolean)
LANGUAGE plpgsql STABLE ROWS 5 AS $$
BEGIN
    RETURN QUERY SELECT * FROM chorus.types_within((SELECT reltype FROM pg_class WHERE oid = rel));
END
$$;

CREATE FUNCTION chorus.base_type(type oid) RETURNS oid
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT CASE typtype WHEN 'd' THEN chorus.base_type(typbasetype) ELSE oid END
            FROM pg_type WHERE oid = type);
END
$$;

-- Whether a type's values are OIDs, which differ between nodes, and print as names.
CREATE FUNCTION chorus.is_reference(type pg_type) RETURNS boolean
LANGUAGE sql STABLE
RETURN (type).typnamespace = 'pg_catalog'::regnamespace AND (type).typname ~ '^(reg|aclitem$)';

CREATE FUNCTION chorus.table_checks(rel regclass) RETURNS SETOF oid
LANGUAGE plpgsql STABLE ROWS 5 AS $$
BEGIN
    RETURN QUERY
        SELECT oid FROM pg_constraint WHERE conrelid = rel AND contype = 'c'
        UNION
        SELECT k.oid FROM chorus.table_types(rel) t JOIN pg_constraint k ON k.contypid = (t.type).oid
        WHERE k.contype = 'c' AND k.connamespace <> 'chorus'::regnamespace;
END
$$;

-- The functions, other than built-in ones, that writing a row calls directly: for checks, indexes,
-- generated columns and partition keys.
CREATE FUNCTION chorus.table_functions(rel regclass) RETURNS TABLE (function pg_proc, in_check boolean)
LANGUAGE plpgsql STABLE ROWS 5 AS $$
BEGIN
    RETURN QUERY
        SELECT p, caller.catalog = 'pg_constraint'::regclass
        FROM (
            SELECT 'pg_constraint'::regclass, chorus.table_checks(rel)
            UNION ALL SELECT 'pg_class', indexrelid FROM pg_index WHERE indrelid = rel
            UNION ALL SELECT 'pg_class', pg_partition_ancestors(rel)
            UNION ALL SELECT 'pg_attrdef', d.oid FROM pg_attrdef d
                JOIN pg_attribute a ON a.attrelid = d.adrelid AND a.attnum = d.adnum
                WHERE d.adrelid = rel AND a.attgenerated <> ''
        ) caller (catalog, id)
        JOIN pg_depend d ON d.classid = caller.catalog AND d.objid = caller.id
        JOIN pg_proc p ON p.oid = CASE d.refclassid
            WHEN 'pg_proc'::regclass THEN d.refobjid
            WHEN 'pg_operator'::regclass THEN (SELECT oprcode FROM pg_operator WHERE oid = d.refobjid)
        END;
END
$$;

-- SET clauses under which values of these types print, and read back, the same way everywhere.
-- Each clause costs time on every row, so the common types get only those that they need.
CREATE FUNCTION chorus.format_clauses(types regtype[]) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    common CONSTANT regtype[] := '{bool, int2, int4, int8, numeric, text, varchar, bpchar, uuid,
        json, jsonb, inet, cidr, tsvector, anyenum, date, time, timestamp, timestamptz, interval,
        float4, float8, bytea}';
BEGIN
    RETURN (
        SELECT coalesce(string_agg(' SET ' || clause, ''), '')
        FROM (VALUES
            ('DateStyle = ISO, MDY', '{date, timestamp, timestamptz}'::regtype[]),
            ('TimeZone = ''UTC''', '{timestamptz}'),
            ('IntervalStyle = postgres', '{interval}'),
            ('extra_float_digits = 3', '{float4, float8}'),
            ('bytea_output = hex', '{bytea}'),
            ('lc_monetary = ''C''', '{}'),
            ('quote_all_identifiers = off', '{}'),
            ('standard_conforming_strings = on', '{}')
        ) setting (clause, needed_by)
        WHERE types && needed_by OR (types <@ common) IS NOT TRUE);
END
$$;

CREATE FUNCTION chorus.pin_formats(function regproc) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('ALTER FUNCTION %s %s', function::regprocedure, chorus.format_clauses(NULL));
END
$$;

SELECT chorus.pin_formats('chorus.query_as_owner');
