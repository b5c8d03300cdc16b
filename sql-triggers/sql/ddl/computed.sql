-- Data that a schema change computes is computed once, at its origin, and shipped.

-- Whether an expression might give another result on another node. A function that a user has
-- declared IMMUTABLE is not taken at its word.
CREATE FUNCTION chorus.is_unsteady(expression pg_node_tree) RETURNS boolean
LANGUAGE sql STABLE
RETURN coalesce(expression::text ~ 'SQLVALUEFUNCTION|NEXTVALUEEXPR|COERCEVIAIO', false) OR EXISTS (
    SELECT
    FROM regexp_matches(expression::text, ':(?:op)?funcid (\d+)', 'g') AS call
    JOIN pg_proc AS p ON p.oid = call[1]::oid
    JOIN pg_language AS l ON l.oid = p.prolang
    WHERE p.provolatile <> 'i' OR p.oid >= 16384 AND l.lanname NOT IN ('c', 'internal')
);

-- Whether each USING in an ALTER TABLE is a mere cast of a column to a plain type, as migration
-- tools write it. Any other expression leaves no trace in the catalogs to be judged by.
CREATE FUNCTION chorus.converts_plainly(sql text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN regexp_replace(sql,
    '\musing\s+("[^"]+"|(?!current_|local|session_|system_|user\M)\w+)\s*::\s*'
    || '(smallint|int[248]?|integer|bigint|numeric|decimal|real|double precision|float[48]?|text'
    || '|varchar|character varying|bool|boolean|uuid|jsonb?)(\s*\([\d\s,]+\))?\s*(,|;|$)',
    '', 'gi') !~* '\musing\M';

-- The columns that the statement added and filled with something unsteady. `value` is set if all
-- rows share one value, kept in the catalog, and it is enough to correct that on other nodes.
CREATE FUNCTION chorus.computed_columns(frame chorus.ddl_frame, tables oid[], clock boolean)
RETURNS TABLE (relid oid, name name, value text)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT a.attrelid, a.attname, CASE
        WHEN a.atthasmissing AND a.atttypid < 16384
            AND (NOT a.attnotnull OR t.typcategory = 'D')
            AND NOT EXISTS (
                SELECT FROM pg_depend
                WHERE refclassid = 'pg_class'::regclass
                    AND (refobjid, refobjsubid) = (a.attrelid, a.attnum)
                    AND (classid, objid) IS DISTINCT FROM ('pg_attrdef'::regclass, d.oid)
                    AND NOT EXISTS (
                        SELECT FROM pg_constraint AS c WHERE c.oid = objid AND c.contype = 'n'))
        THEN a.attmissingval::text END
    FROM chorus.known_relation AS k
    JOIN pg_class AS c ON c.oid = k.relid AND c.relkind = 'r'
    JOIN pg_attribute AS a ON a.attrelid = k.relid AND a.attnum > k.columns
    JOIN pg_type AS t ON t.oid = a.atttypid
    LEFT JOIN pg_attrdef AS d ON (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
    WHERE k.relid = ANY (tables)
        AND (a.attidentity <> '' OR clock AND d.oid IS NOT NULL
            OR chorus.is_unsteady(coalesce(d.adbin, t.typdefaultbin))
            -- The same statement may have replaced the default that filled the column.
            OR frame.sql ~* '\mset\s+default\M'
                AND (a.atthasmissing OR k.relid = ANY (frame.rewritten))
            OR t.typtype = 'd' AND k.relid = ANY (frame.rewritten));
END;

-- The tables that other nodes empty before they replay the statement, and then get in full.
CREATE FUNCTION chorus.tables_to_ship(frame chorus.ddl_frame, tables oid[], clock boolean)
RETURNS oid[]
LANGUAGE sql STABLE
RETURN ARRAY(
    WITH RECURSIVE shipped (relid) AS (
        SELECT relid FROM chorus.computed_columns(frame, tables, clock) WHERE value IS NULL
        UNION
        SELECT unnest(frame.rewritten) WHERE NOT chorus.converts_plainly(frame.sql)
        UNION
        -- Rows that passed a new check here might fail it there, or later.
        SELECT conrelid
        FROM pg_constraint AS c
        WHERE conrelid = ANY (tables) AND chorus.wrote(frame, c.xmin, c.cmin) AND convalidated
            AND frame.sql ~* '\m(add|type)\M' AND chorus.is_unsteady(conbin)
        UNION
        SELECT unnest(tables)
        WHERE frame.tag = 'ALTER DOMAIN' AND EXISTS (
            SELECT FROM pg_constraint AS c
            WHERE conrelid = 0 AND chorus.wrote(frame, c.xmin, c.cmin) AND convalidated
                AND chorus.is_unsteady(conbin))
        UNION
        -- A foreign key cannot be checked again while only its parent is empty.
        SELECT unnest(chorus.with_descendants(ARRAY[conrelid]))
        FROM shipped JOIN pg_constraint AS c ON confrelid = relid
        WHERE chorus.wrote(frame, c.xmin, c.cmin)
    )
    SELECT oid FROM pg_class
    WHERE oid = ANY (chorus.replicated_among(ARRAY(SELECT relid FROM shipped))) AND relkind = 'r'
);

-- Custom settings that the statement, or a function it might call, reads by name.
CREATE FUNCTION chorus.custom_settings(sql text) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
    SELECT coalesce(jsonb_object_agg(name, current_setting(name)), '{}')
    FROM (
        SELECT DISTINCT lower(call[1]) AS name
        FROM (
            SELECT sql
            UNION ALL
            SELECT coalesce(pg_get_function_sqlbody(oid), prosrc)
            FROM pg_proc
            WHERE oid >= 16384 AND provolatile <> 'v'
        ) AS sources (source),
        regexp_matches(source, 'current_setting\s*\(\s*''(\w+\.[\w.]+)''', 'gi') AS call
    ) AS names
    WHERE name !~ '^chorus\.' AND current_setting(name, true) IS NOT NULL
        AND 'NO_SHOW_ALL' = ANY (pg_settings_get_flags(name))
);

-- The settings that a routine takes over with SET ... FROM CURRENT.
CREATE FUNCTION chorus.settings_from_current(frame chorus.ddl_frame) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
    SELECT coalesce(jsonb_object_agg(option_name, option_value), '{}')
    FROM pg_event_trigger_ddl_commands() JOIN pg_proc AS p ON p.oid = objid,
        pg_options_to_table(proconfig)
    WHERE frame.sql ~* '\mfrom\s+current\M' AND NOT frame.settings ? option_name
        AND option_name NOT IN ('role', 'session_authorization')
);

-- The clauses that follow the columns in CREATE TABLE, CREATE VIEW and their like.
CREATE FUNCTION chorus.storage_clauses(relation oid) RETURNS text
LANGUAGE sql STABLE
RETURN (
    SELECT concat_ws(' ',
        (SELECT 'USING ' || quote_ident(amname) FROM pg_am WHERE pg_am.oid = c.relam),
        (SELECT 'WITH (' || string_agg(format('%s%I = %L',
                CASE WHEN o.oid <> c.oid THEN 'toast.' END, option_name, option_value), ', ') || ')'
            FROM pg_class AS o, pg_options_to_table(o.reloptions)
            WHERE o.oid IN (c.oid, c.reltoastrelid)))
    FROM pg_class AS c
    WHERE c.oid = relation
);

-- Ships a materialized view's rows, in steps of about half a megabyte.
CREATE FUNCTION chorus.ship_view_rows(view_oid oid, concurrent boolean, path text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    step_bytes constant integer := 512 * 1024;
    name text := chorus.qualified_name(view_oid);
    line text;
    lines text[] := '{}';
    size bigint := 0;
BEGIN
    FOR line IN
        SELECT * FROM chorus.query_as_owner(
            view_oid, format('SELECT record_out(v.*)::text FROM %s AS v', name))
    LOOP
        lines := lines || line;
        size := size + octet_length(line) + 4;
        IF size >= step_bytes THEN
            PERFORM chorus.record_step(jsonb_build_object('kind', 'ddl_view_rows', 'rows', lines));
            lines := '{}';
            size := 0;
        END IF;
    END LOOP;
    PERFORM chorus.record_step(jsonb_build_object('kind', 'ddl_view_rows', 'rows', lines));
    PERFORM chorus.record_step(jsonb_build_object(
        'kind', 'ddl_view_fill', 'view', name, 'concurrently', concurrent, 'path', path));
END
$$;

CREATE FUNCTION chorus.ship_refresh(view_oid oid, frame chorus.ddl_frame) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    c record;
BEGIN
    SELECT relispopulated, relowner INTO c FROM pg_class WHERE oid = view_oid;
    IF c.relispopulated THEN
        -- This only writes rows, so a long refresh need not keep others from changing the schema.
        PERFORM chorus.record_key(chorus.table_space(view_oid), 'exclusive', 'begin');
        PERFORM chorus.record_key('definition ' || chorus.table_space(view_oid), 'read', 'begin');
        -- Only a refresh that is not concurrent writes the view's own catalog row.
        PERFORM chorus.ship_view_rows(view_oid,
            (SELECT NOT chorus.wrote(frame, xmin, cmin) FROM pg_class WHERE oid = view_oid),
            chorus.path_of(frame.author, frame.settings));
    ELSE
        PERFORM chorus.claim_locked_tables();
        PERFORM chorus.record_statement(
            format('REFRESH MATERIALIZED VIEW %s WITH NO DATA', chorus.qualified_name(view_oid)),
            pg_get_userbyid(c.relowner), chorus.ddl_settings());
    END IF;
END
$$;

-- Replicates a table or materialized view that was made from a query, without the query's run.
CREATE FUNCTION chorus.ship_relation(relation oid) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    c record;
    name text := chorus.qualified_name(relation);
    sql text;
BEGIN
    SELECT xmin, * INTO c FROM pg_class WHERE oid = relation;
    PERFORM chorus.refuse_temporary_dependencies(c.xmin);
    PERFORM chorus.refuse_tablespaces(ARRAY[relation]);
    IF c.relkind = 'm' THEN
        sql := format('CREATE MATERIALIZED VIEW %s %s AS %s WITH NO DATA',
            name, chorus.storage_clauses(relation), rtrim(pg_get_viewdef(relation), ';'));
    ELSE
        sql := format('CREATE %s TABLE %s (%s) %s',
            CASE c.relpersistence WHEN 'u' THEN 'UNLOGGED' END,
            name, chorus.column_definitions(relation), chorus.storage_clauses(relation));
    END IF;
    PERFORM chorus.globals_after_ddl(sql);
    PERFORM chorus.record_statement(sql, pg_get_userbyid(c.relowner), chorus.ddl_settings(),
        jsonb_build_object('refresh', ARRAY[name]));
    PERFORM chorus.refresh_relations(ARRAY[relation], false);
    IF c.relkind = 'r' THEN
        PERFORM chorus.capture_all(relation);
    ELSIF c.relispopulated THEN
        PERFORM chorus.ship_view_rows(relation, false, 'pg_catalog');
    END IF;
END
$$;

-- EXPLAIN ANALYZE of CREATE TABLE AS fires no event trigger. Its lock gives it away.
CREATE FUNCTION chorus.ship_unseen_relations() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    unseen oid[];
    previous text;
BEGIN
    IF pg_stat_get_xact_tuples_inserted('pg_class'::regclass) = 0 THEN
        RETURN;
    END IF;
    unseen := ARRAY(
        SELECT oid
        FROM unnest(chorus.replicated_among(ARRAY(
            SELECT relid FROM chorus.locked_relations() WHERE excludes = 'writers'))) AS oid
        WHERE NOT EXISTS (SELECT FROM chorus.known_relation WHERE relid = oid));
    IF unseen <> '{}' THEN
        PERFORM chorus.globals_before_ddl();
        previous := chorus.begin_internal();
        PERFORM chorus.ship_relation(oid) FROM unnest(unseen) AS oid;
        PERFORM chorus.end_internal(previous);
    END IF;
END
$$;

-- A literal such as 'now' becomes a constant when the statement is parsed. Defaults and views are
-- then set again with the origin's constant; any other definition is refused.
CREATE FUNCTION chorus.ship_clock_constants(frame chorus.ddl_frame) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    -- The date and time types, and their arrays and ranges.
    pattern constant text := ':consttype (1082|1083|1114|1184|1266|1115|118[235]|1270|3908|3910'
        || '|3912|453[345]) [^}]*:constisnull false';
    definition record;
BEGIN
    FOR definition IN
        WITH trees (xmin, cmin, tree, correction) AS (
            SELECT d.xmin, d.cmin, adbin::text, CASE WHEN attgenerated = '' THEN
                format('ALTER TABLE ONLY %s ALTER %I SET DEFAULT %s',
                    adrelid::regclass, attname, pg_get_expr(adbin, adrelid)) END
            FROM pg_attrdef AS d JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
            WHERE d.xmin = frame.xid
            UNION ALL
            SELECT xmin, cmin, concat(ev_qual, ev_action), CASE WHEN ev_type = '1' THEN
                format('CREATE OR REPLACE VIEW %s %s AS %s', ev_class::regclass,
                    chorus.storage_clauses(ev_class), pg_get_viewdef(ev_class)) END
            FROM pg_rewrite WHERE xmin = frame.xid
            UNION ALL SELECT xmin, cmin, conbin::text, NULL FROM pg_constraint
            UNION ALL SELECT xmin, cmin, concat(indexprs, indpred), NULL FROM pg_index
            UNION ALL SELECT xmin, cmin, concat(polqual, polwithcheck), NULL FROM pg_policy
            UNION ALL SELECT xmin, cmin, tgqual::text, NULL FROM pg_trigger
            UNION ALL SELECT xmin, cmin, concat(proargdefaults, prosqlbody), NULL FROM pg_proc
            UNION ALL SELECT xmin, cmin, typdefaultbin::text, NULL FROM pg_type
            UNION ALL SELECT xmin, cmin, partexprs::text, NULL FROM pg_partitioned_table
        )
        SELECT correction FROM trees
        WHERE chorus.wrote(frame, xmin, cmin) AND (correction IS NOT NULL OR tree ~ pattern)
    LOOP
        IF definition.correction IS NULL THEN
            PERFORM chorus.refuse_ddl('a definition that holds a literal such as ''now''',
                'Each node would read its own clock. Write the date itself, or call now().');
        END IF;
        PERFORM chorus.record_statement(definition.correction, frame.author, chorus.ddl_settings());
    END LOOP;
END
$$;
