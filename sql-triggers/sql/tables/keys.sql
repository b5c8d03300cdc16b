-- Writes the SQL that computes a row's certification keys.
--
-- A claim is a tag, a space and a hash. Values that a constraint holds equal must hash alike on
-- every node. Unequal ones may: that only causes a false conflict.
--
--   tag  claim                    space              used for
--   r    exclusive since commit   the table's        the row itself
--   n    shared since commit      the table's        a new row in a table without a key
--   u    exclusive since commit   the constraint's   an immediate unique or exclusion constraint
--   b    exclusive since begin    the constraint's   a deferrable one; a referenced key that goes
--   c    shared since begin       the constraint's   a referenced key that a row starts to need
--
-- A tag in upper case has no hash, and claims its whole space.

CREATE TYPE chorus.key_rule AS (
    tag text,
    space text,
    -- Whether a row claims the value that it gives up, and the value that it takes.
    leaving boolean,
    entering boolean,
    -- The columns that the value depends on.
    columns name[],
    -- SQL for the hash, which is null if the row claims nothing, and what stands for the row in it.
    hash text,
    source text,
    -- That SQL may run users' code.
    runs_code boolean
);

-- Whether an operator is the equality that its type's hash function agrees with.
CREATE FUNCTION chorus.is_equality(operator oid) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM pg_amop o
        JOIN pg_opclass c ON c.opcfamily = o.amopfamily AND c.opcintype = o.amoplefttype
        JOIN pg_am m ON m.oid = o.amopmethod
        WHERE o.amopopr = operator AND c.opcdefault
            AND (m.amname, o.amopstrategy) IN (('btree', 3), ('hash', 1)));
END
$$;

-- Whether the type has a hash function, and one that gives the same on every node.
CREATE FUNCTION chorus.hashes_alike(hashed oid) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM chorus.types_within(hashed) t
               WHERE (t.type).typtype = 'e' OR chorus.is_reference(t.type)) THEN
        RETURN false;
    END IF;
    EXECUTE format('SELECT hash_record_extended(ROW(NULL::%s), 0)', format_type(hashed, -1));
    RETURN true;
EXCEPTION WHEN undefined_function THEN
    RETURN false;
END
$$;

-- Whether equal values of the type always have equal text.
CREATE FUNCTION chorus.prints_alike(printed oid) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN NOT EXISTS (
        SELECT FROM chorus.types_within(printed) t
        WHERE CASE WHEN t.is_leaf THEN NOT (
            (t.type).typtype = 'e' OR chorus.is_reference(t.type)
            OR (t.type).typname IN ('bool', 'int2', 'int4', 'int8', 'oid', 'money', 'bit', 'varbit',
                'text', 'varchar', 'name', 'bytea', 'uuid', 'date', 'time', 'timestamp',
                'timestamptz', 'tsvector', 'ltree')
        ) ELSE EXISTS (
            SELECT FROM pg_collation WHERE NOT collisdeterministic AND (
                oid = (t.type).typcollation
                OR oid IN (SELECT attcollation FROM pg_attribute WHERE attrelid = (t.type).typrelid))
        ) END);
END
$$;

CREATE FUNCTION chorus.image(value record) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN record_out(value);
END
$$;

SELECT chorus.pin_formats('chorus.image');

-- SQL for one field of a hashed record: `value`, of type `given`, as `equality` compares it in a
-- column of type `stored`. Null if equal values cannot be made to hash alike, which leaves it out.
CREATE FUNCTION chorus.key_field(
    value text, given oid, stored oid, equality oid, collating oid, OUT field text, OUT casts boolean)
LANGUAGE plpgsql AS $$
DECLARE
    compared oid := chorus.base_type(stored);
    inexact CONSTANT text :=
        (SELECT oid::regcollation FROM pg_collation WHERE oid = collating AND NOT collisdeterministic);
    pair regtype[];
BEGIN
    casts := false;
    IF chorus.is_equality(equality) IS NOT TRUE THEN
        RETURN;
    END IF;
    SELECT CASE WHEN operand.typtype = 'p' OR chorus.is_reference(own) THEN own.oid ELSE operand.oid END
    INTO compared
    FROM pg_operator o JOIN pg_type operand ON operand.oid = o.oprleft, pg_type own
    WHERE o.oid = equality AND own.oid = compared;

    -- The types within each of these groups hash alike, and a cast between integers could overflow.
    pair := ARRAY[chorus.base_type(given), compared];
    IF NOT (pair[1] = pair[2] OR pair <@ '{int2, int4, int8}' OR pair <@ '{float4, float8}'
            OR pair <@ '{text, varchar}' OR pair <@ '{inet, cidr}') THEN
        value := format('(%s)::%s', value, format_type(compared, -1));
        casts := true;
    END IF;

    IF (SELECT typtype = 'p' FROM pg_type WHERE oid = compared) THEN
        RETURN;
    ELSIF chorus.hashes_alike(compared) THEN
        field := CASE WHEN (SELECT typcollation = 0 FROM pg_type WHERE oid = compared) THEN value
                      ELSE format('(%s) COLLATE %s', value, coalesce(inexact, '"C"')) END;
    ELSIF inexact IS NULL AND chorus.prints_alike(compared) THEN
        field := format('chorus.image(ROW(%s)) COLLATE "C"', value);
    END IF;
END
$$;

CREATE FUNCTION chorus.hash_sql(fields text[], conditions text[]) RETURNS text
LANGUAGE sql STABLE
RETURN format('CASE WHEN %s THEN hash_record_extended(ROW(%s), 0) END',
              array_to_string('true'::text || conditions, ' AND '), array_to_string(fields, ', '));

-- The key columns of an index. `name` is null for an expression.
CREATE FUNCTION chorus.index_columns(index oid)
RETURNS TABLE (place int, name name, definition text, type oid, equality oid, collating oid)
LANGUAGE plpgsql STABLE ROWS 2 AS $$
BEGIN
    RETURN QUERY
        SELECT n, a.attname,
               coalesce(chorus.quoted(a.attname), '(' || pg_get_indexdef(index, n, false) || ')'),
               coalesce(a.atttypid, CASE c.opckeytype WHEN 0 THEN stored.atttypid ELSE c.opcintype END),
               CASE WHEN i.indisexclusion
                   THEN (SELECT conexclop[n] FROM pg_constraint
                         WHERE conrelid = i.indrelid AND conindid = index AND conexclop IS NOT NULL)
                   ELSE (SELECT amopopr FROM pg_amop
                         WHERE amopfamily = c.opcfamily AND amopstrategy = 3
                             AND amoplefttype = c.opcintype AND amoprighttype = c.opcintype)
               END,
               i.indcollation[n - 1]
        FROM pg_index i
        CROSS JOIN generate_series(1, i.indnkeyatts) n
        JOIN pg_opclass c ON c.oid = i.indclass[n - 1]
        JOIN pg_attribute stored ON stored.attrelid = index AND stored.attnum = n
        LEFT JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[n - 1]
        WHERE i.indexrelid = index
        ORDER BY n;
END
$$;

-- The index that tells a table's rows apart at all times, if there is one. Only a constraint's will
-- do: an index that is built concurrently appears at a different moment on each node.
CREATE FUNCTION chorus.identity_index(rel regclass) RETURNS oid
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT k.conindid FROM pg_constraint k
        WHERE k.conrelid = rel AND k.contype IN ('p', 'u')
            AND NOT k.condeferrable AND k.conexclop IS NULL
            AND NOT EXISTS (SELECT FROM pg_attribute
                            WHERE attrelid = rel AND attnum = ANY (k.conkey) AND NOT attnotnull)
            AND NOT EXISTS (SELECT FROM pg_constraint
                            WHERE conrelid = rel AND contype = 'n' AND NOT convalidated
                                AND conkey && k.conkey)
        ORDER BY k.contype, k.conkey
        LIMIT 1);
END
$$;

-- The rule of a unique index or an exclusion constraint, for the row in the variable `source`.
CREATE FUNCTION chorus.index_rule(index pg_index, source text) RETURNS chorus.key_rule
LANGUAGE plpgsql AS $$
DECLARE
    predicate CONSTANT text := pg_get_expr(index.indpred, index.indrelid);
    mentioned CONSTANT int2[] := (index.indkey::int2[])[0:index.indnkeyatts - 1] || ARRAY(
        SELECT number[1]::int2
        FROM regexp_matches(concat(index.indexprs, index.indpred), ':varattno (\d+)', 'g') number);
    whole_row CONSTANT boolean := concat(index.indexprs, index.indpred) ~ ':varattno 0 ';
    computed CONSTANT boolean := index.indexprs IS NOT NULL OR predicate IS NOT NULL;
    prefix CONSTANT text := CASE WHEN computed THEN '' ELSE source || '.' END;
    rule chorus.key_rule;
BEGIN
    rule.tag := CASE WHEN index.indexrelid = chorus.identity_index(index.indrelid) THEN 'r'
                     WHEN index.indimmediate THEN 'u' ELSE 'b' END;
    rule.leaving := NOT index.indisexclusion;
    rule.entering := true;
    rule.source := source;
    rule.columns := ARRAY(
        SELECT attname FROM pg_attribute
        WHERE attrelid = index.indrelid AND attnum > 0 AND NOT attisdropped
            AND (whole_row OR attnum = ANY (mentioned))
        ORDER BY attnum);

    -- The space is named by definition, as indexes' names may differ between nodes for a while.
    SELECT concat_ws(' ', 'index', chorus.table_space(index.indrelid),
                     string_agg(c.definition, ',' ORDER BY c.place), predicate),
           chorus.hash_sql(array_agg(f.field ORDER BY c.place), ARRAY[
               '(' || predicate || ')',
               CASE WHEN NOT index.indnullsnotdistinct THEN
                   format('num_nulls(%s) = 0', string_agg(prefix || c.definition, ', ' ORDER BY c.place))
               END]),
           computed OR bool_or(f.casts)
    INTO rule.space, rule.hash, rule.runs_code
    FROM chorus.index_columns(index.indexrelid) c,
         chorus.key_field(prefix || c.definition, c.type, c.type, c.equality, c.collating) f;

    IF computed THEN
        rule.hash := format('(SELECT %s FROM (SELECT %s) %I)', rule.hash,
            (SELECT string_agg(format('%s.%2$s AS %2$s', source, chorus.quoted(name)), ', ')
             FROM unnest(rule.columns) name),
            (SELECT relname FROM pg_class WHERE oid = index.indrelid));
    END IF;
    RETURN rule;
END
$$;

-- The rule of a foreign key, on its referencing or its referenced side. Both sides hash the value
-- as the referenced index compares it, in a space that all partitions of that table share.
CREATE FUNCTION chorus.reference_rule(link pg_constraint, referencing boolean, source text)
RETURNS chorus.key_rule
LANGUAGE plpgsql AS $$
DECLARE
    rule chorus.key_rule;
BEGIN
    rule.tag := CASE WHEN referencing THEN 'c' ELSE 'b' END;
    rule.leaving := NOT referencing;
    rule.entering := referencing;
    rule.source := source;
    SELECT concat_ws(' ', 'reference',
                     chorus.table_space(coalesce(pg_partition_root(link.confrelid), link.confrelid)),
                     string_agg(chorus.quoted(parent.attname), ',' ORDER BY parent.attname)),
           array_agg(own.attname ORDER BY parent.attname),
           chorus.hash_sql(array_agg(f.field ORDER BY parent.attname),
                           ARRAY[format('num_nulls(%s) = 0', string_agg(value, ', ' ORDER BY value))]),
           bool_or(f.casts)
    INTO rule.space, rule.columns, rule.hash, rule.runs_code
    FROM unnest(link.conkey, link.confkey) pair (child_number, parent_number)
    JOIN pg_attribute parent ON parent.attrelid = link.confrelid AND parent.attnum = parent_number
    JOIN pg_attribute own
        ON own.attrelid = CASE WHEN referencing THEN link.conrelid ELSE link.confrelid END
        AND own.attnum = CASE WHEN referencing THEN child_number ELSE parent_number END
    JOIN chorus.index_columns(link.conindid) c ON c.name = parent.attname
    CROSS JOIN concat(source, '.', chorus.quoted(own.attname)) value
    CROSS JOIN chorus.key_field(value, own.atttypid, parent.atttypid, c.equality, c.collating) f;
    RETURN rule;
END
$$;

-- The foreign keys that reference a table. pg_constraint has no index for that.
CREATE FUNCTION chorus.references_to(rel regclass) RETURNS SETOF pg_constraint
LANGUAGE plpgsql STABLE ROWS 2 AS $$
BEGIN
    RETURN QUERY
        SELECT * FROM pg_constraint k
        WHERE k.confrelid = rel AND k.contype = 'f' AND k.oid = ANY (ARRAY(
            SELECT objid FROM pg_depend
            WHERE refclassid = 'pg_class'::regclass AND refobjid = rel
                AND classid = 'pg_constraint'::regclass));
END
$$;

-- A digest of all that a table's rules take from other tables.
CREATE FUNCTION chorus.links_digest(rel regclass) RETURNS bytea
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN sha256(chorus.to_bytes(ARRAY(
        SELECT (conindid, chorus.table_space(coalesce(pg_partition_root(confrelid), confrelid)), ARRAY(
            SELECT (attname, atttypid, attcollation) FROM pg_attribute
            WHERE attrelid = confrelid AND attnum = ANY (confkey) ORDER BY attnum))::text
        FROM pg_constraint WHERE conrelid = rel AND contype = 'f'
        UNION SELECT conindid::text FROM chorus.references_to(rel)
        ORDER BY 1)::text));
END
$$;

CREATE FUNCTION chorus.key_rules(rel regclass) RETURNS chorus.key_rule[]
LANGUAGE plpgsql AS $$
DECLARE
    -- No name or constant of a user's can hold this.
    source CONSTANT text := 'row_' || gen_random_uuid();
BEGIN
    RETURN ARRAY(
        SELECT chorus.index_rule(i, source) FROM pg_index i
        WHERE indrelid = rel AND indislive AND (indisunique OR indisexclusion)
        UNION SELECT chorus.reference_rule(k, true, source) FROM pg_constraint k
        WHERE conrelid = rel AND contype = 'f'
        UNION SELECT chorus.reference_rule(k, false, source) FROM pg_constraint k
        WHERE oid IN (SELECT min(oid) FROM chorus.references_to(rel) GROUP BY conindid)
        ORDER BY 1);
END
$$;
