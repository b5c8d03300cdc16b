-- What the proxy must know of the catalog to tell, from a statement's text, which tables it reaches.

-- Users' functions that can run SQL. An aggregate can, through the functions that it is made of.
CREATE VIEW chorus.user_code AS
SELECT p.oid, p.proname::text AS name, p.pronargs, p.pronargdefaults, p.prosrc AS source,
       p.prosrc ~* '\mfor\s+(no\s+key\s+update|update|key\s+share|share)\M'
           OR p.prosrc ~* '\mlock\s+(table\M|only\M|[\w".]+\s*([;,]|in\M|nowait\M))'
           OR strpos(p.prosqlbody::text, ':hasForUpdate true') > 0 AS locks
FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang JOIN pg_namespace n ON n.oid = p.pronamespace
WHERE p.oid >= 16384 AND (l.lanname NOT IN ('c', 'internal') OR p.prokind = 'a')
    AND n.nspname NOT IN ('chorus', 'chorus_tables');

-- Whether an operator, a cast or a domain runs such code, which no name in a statement shows.
CREATE FUNCTION chorus.has_nameless_code() RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM chorus.user_code f
    JOIN pg_depend d ON d.refclassid = 'pg_proc'::regclass AND d.refobjid = f.oid
    WHERE d.classid IN ('pg_operator'::regclass, 'pg_cast'::regclass, 'pg_type'::regclass)
        OR d.classid = 'pg_constraint'::regclass
            AND d.objid IN (SELECT oid FROM pg_constraint WHERE contypid <> 0));

-- The functions that `row.name` can call.
CREATE FUNCTION chorus.field_functions() RETURNS SETOF text
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT DISTINCT name FROM chorus.user_code WHERE pronargs >= 1 AND pronargs - pronargdefaults <= 1;
END;

-- A table's identity columns, if the key of a row can be computed from constants in a statement.
CREATE FUNCTION chorus.plain_key(rel regclass, OUT columns text[], OUT types text[])
LANGUAGE plpgsql STABLE AS $$
BEGIN
    SELECT array_agg(c.name::text ORDER BY c.place), array_agg(kind.type ORDER BY c.place)
    INTO columns, types
    FROM chorus.index_columns(chorus.identity_index(rel)) c
    LEFT JOIN (VALUES ('int2'::regtype, 'int8'), ('int4', 'int8'), ('int8', 'int8'),
                      ('text', 'text'), ('varchar', 'text'), ('uuid', 'uuid')) kind (stored, type)
        ON kind.stored = chorus.base_type(c.type)
        AND NOT EXISTS (SELECT FROM pg_collation WHERE oid = c.collating AND NOT collisdeterministic)
    HAVING every(kind.type IS NOT NULL);
END
$$;

-- One row for each relation of the users'. src/outline.rs explains the columns.
CREATE FUNCTION chorus.outline()
RETURNS TABLE (
    id oid, name text, space bytea, parts oid[], checked oid[], cascades oid[], hides_reads boolean,
    hides_writes boolean, is_table boolean, shows_addresses boolean, key_columns text[], key_types text[])
LANGUAGE sql STABLE SET jit = off AS $$
    WITH used (rel, catalog, object, by_query) AS (
        SELECT user_.rel, d.refclassid, d.refobjid, user_.by_query
        FROM (
            SELECT ev_class, 'pg_rewrite'::regclass, oid, ev_type = '1' FROM pg_rewrite WHERE oid >= 16384
            UNION ALL SELECT adrelid, 'pg_attrdef', oid, false FROM pg_attrdef
            UNION ALL SELECT conrelid, 'pg_constraint', oid, false FROM pg_constraint WHERE contype = 'c'
        ) user_ (rel, catalog, object, by_query)
        JOIN pg_depend d ON d.classid = user_.catalog AND d.objid = user_.object
    ), edge (rel, kind, other) AS (
        SELECT rel, 'part', object FROM used WHERE by_query AND catalog = 'pg_class'::regclass
        UNION SELECT inhparent, 'part', inhrelid FROM pg_inherits
        UNION SELECT conrelid, 'checked', confrelid FROM pg_constraint WHERE contype = 'f'
        UNION SELECT confrelid,
                     CASE WHEN confupdtype IN ('a', 'r') AND confdeltype IN ('a', 'r') THEN 'checked'
                          ELSE 'cascades' END,
                     conrelid
        FROM pg_constraint WHERE contype = 'f'
    ), edges AS (
        SELECT rel, array_agg(other) FILTER (WHERE kind = 'part') AS parts,
               array_agg(other) FILTER (WHERE kind = 'checked') AS checked,
               array_agg(other) FILTER (WHERE kind = 'cascades') AS cascades
        FROM edge WHERE other <> rel GROUP BY rel
    )
    SELECT c.oid, c.relname::text,
           CASE WHEN c.relkind IN ('r', 'p', 'm') THEN chorus.to_bytes(chorus.table_space(c.oid)) END,
           coalesce(e.parts, '{}'), coalesce(e.checked, '{}'), coalesce(e.cascades, '{}'),
           c.relrowsecurity OR c.relkind IN ('f', 'S') OR c.relkind = 'v'
               AND c.oid IN (SELECT rel FROM used WHERE by_query AND catalog = 'pg_proc'::regclass),
           c.oid IN (
               SELECT rel FROM used JOIN chorus.user_code f ON f.oid = object
               WHERE catalog = 'pg_proc'::regclass
               UNION ALL SELECT ev_class FROM pg_rewrite WHERE ev_type <> '1'
               UNION ALL SELECT tgrelid FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
               WHERE NOT tgisinternal AND p.pronamespace <> 'chorus'::regnamespace),
           c.relkind IN ('r', 'p'),
           c.relkind IN ('r', 'p') AND c.oid NOT IN (SELECT attrelid FROM pg_attribute WHERE attacl IS NOT NULL),
           coalesce(k.columns, '{}'), coalesce(k.types, '{}')
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = c.relnamespace
    LEFT JOIN edges e ON e.rel = c.oid
    CROSS JOIN chorus.plain_key(c.oid) k
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND chorus.is_user_schema(n.nspname)
$$;

-- The words and quoted names of a function's source, in lower case.
CREATE FUNCTION chorus.words_of(source text) RETURNS SETOF text
LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
    SELECT DISTINCT lower(coalesce(word[1], word[2]) COLLATE "C")
    FROM regexp_matches(source, '"([^"\n]+)"|([\w$]+)', 'g') word;
END;

-- The functions and relations, in lower case, whose use may lock rows or tables.
CREATE FUNCTION chorus.locking_names() RETURNS SETOF text
LANGUAGE sql STABLE SET jit = off AS $$
    WITH RECURSIVE names (catalog, object, name) AS (
        SELECT tableoid, oid, lower(relname::text) FROM pg_class
        UNION ALL SELECT tableoid, oid, lower(proname::text) FROM pg_proc WHERE oid >= 16384
    ), needs (catalog, object, used_catalog, used_object) AS (
        SELECT 'pg_class'::regclass, tgrelid, 'pg_proc'::regclass, tgfoid FROM pg_trigger
        UNION ALL SELECT 'pg_class', inhparent, 'pg_class', inhrelid FROM pg_inherits
        UNION ALL SELECT 'pg_class', confrelid, 'pg_class', conrelid FROM pg_constraint
        WHERE contype = 'f' AND NOT (confupdtype IN ('a', 'r') AND confdeltype IN ('a', 'r'))
        UNION ALL SELECT 'pg_class', rel, refclassid, refobjid
        FROM (
            SELECT ev_class, tableoid, oid FROM pg_rewrite WHERE oid >= 16384
            UNION ALL SELECT adrelid, tableoid, oid FROM pg_attrdef
            UNION ALL SELECT conrelid, tableoid, oid FROM pg_constraint WHERE contype = 'c'
            UNION ALL SELECT polrelid, tableoid, oid FROM pg_policy
        ) part (rel, catalog, object)
        JOIN pg_depend ON classid = catalog AND objid = object
        UNION ALL SELECT classid, objid, refclassid, refobjid
        FROM chorus.user_code f JOIN pg_depend ON classid = 'pg_proc'::regclass AND objid = f.oid
    ), uses (name, used) AS MATERIALIZED (
        SELECT lower(name), chorus.words_of(source) COLLATE "C" FROM chorus.user_code
        UNION SELECT own.name, used.name
        FROM needs JOIN names own USING (catalog, object)
        JOIN names used ON (used.catalog, used.object) = (used_catalog, used_object)
    ), locking (name) AS (
        SELECT lower(name) FROM chorus.user_code WHERE locks
        UNION SELECT lower(relname::text) FROM pg_rewrite r JOIN pg_class c ON c.oid = ev_class
        WHERE r.oid >= 16384 AND strpos(ev_action::text, ':hasForUpdate true') > 0
        UNION SELECT uses.name FROM locking JOIN uses ON used = locking.name
    )
    SELECT name FROM locking
$$;
