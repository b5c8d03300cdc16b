-- Writes the function that captures a table's changes, with its names and keys built in.
--
-- It is called from the WHEN clause of an AFTER trigger, which PostgreSQL evaluates as soon as the
-- row is written. Triggers themselves fire later, and not in the order of writing.

-- SQL for whether an update changed any of these columns, bit for bit.
CREATE FUNCTION chorus.changed_sql(columns name[], old text DEFAULT 'old', new text DEFAULT 'new')
RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT format('pg_catalog.record_image_ne(ROW(%s), ROW(%s))',
                      string_agg(old || '.' || name, ', ' ORDER BY name),
                      string_agg(new || '.' || name, ', ' ORDER BY name))
        FROM (SELECT DISTINCT chorus.quoted(unnest(columns))) listed (name));
END
$$;

CREATE FUNCTION chorus.bytes_sql(value bytea) RETURNS text
LANGUAGE sql STABLE
RETURN format('%L::bytea', '\x' || encode(value, 'hex'));

-- A claim up to its hash.
CREATE FUNCTION chorus.claim_head(tag text, space text) RETURNS bytea
LANGUAGE sql STABLE
RETURN chorus.to_bytes(tag)
    || CASE tag WHEN 'r' THEN '' ELSE substr(sha256(chorus.to_bytes(space)), 1, 8) END;

-- SQL for the claims of an insert, a delete and an update, by those rules that do or do not run
-- users' code. Each starts with ||, or is empty.
CREATE FUNCTION chorus.claims_sql(
    rules chorus.key_rule[], with_code boolean,
    OUT inserted text, OUT deleted text, OUT updated text)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    claim CONSTANT text := E'\n || coalesce(%s || int8send(%s), '''')';
    rule chorus.key_rule;
    head text;
    sql text;
    leaves text;
    enters text;
BEGIN
    SELECT '', '', '' INTO inserted, deleted, updated;
    FOREACH rule IN ARRAY rules LOOP
        CONTINUE WHEN rule.runs_code <> with_code;
        head := chorus.bytes_sql(chorus.claim_head(rule.tag, rule.space));
        sql := format(claim, head, rule.hash);
        leaves := CASE WHEN rule.leaving THEN replace(sql, rule.source, 'old') ELSE '' END;
        enters := CASE WHEN rule.entering THEN replace(sql, rule.source, 'new') ELSE '' END;
        inserted := inserted || enters;
        deleted := deleted || leaves;
        -- The row itself is claimed by every update, and any other value only when it changes.
        IF rule.tag = 'r' THEN
            updated := updated || leaves;
            leaves := '';
        END IF;
        updated := updated || format(E'\n || CASE WHEN %s THEN ''''::bytea %s ELSE '''' END',
                                     chorus.changed_sql(rule.columns), leaves || enters);
    END LOOP;
END
$$;

-- The body of the function that computes, as the table's owner, the claims that need users' code.
-- Where that code fails for the owner, the row claims those constraints whole. Null if there is none.
CREATE FUNCTION chorus.keys_body(rules chorus.key_rule[]) RETURNS text
LANGUAGE plpgsql STABLE AS $body$
DECLARE
    claims CONSTANT record := chorus.claims_sql(rules, true);
    whole CONSTANT bytea := (
        SELECT string_agg(chorus.claim_head(upper(tag), space), '') FROM unnest(rules) WHERE runs_code);
BEGIN
    RETURN CASE WHEN whole IS NOT NULL THEN format($$
        #variable_conflict use_column
        BEGIN
            IF pass[1] IS NULL THEN RETURN chorus.deny(); END IF;
            IF op = 'i' THEN RETURN ''::bytea %s; END IF;
            IF op = 'd' THEN RETURN ''::bytea %s; END IF;
            RETURN ''::bytea %s;
        EXCEPTION WHEN OTHERS THEN
            RETURN %s;
        END$$, claims.inserted, claims.deleted, claims.updated, chorus.bytes_sql(whole)) END;
END
$body$;

-- Statements that refuse a value of regclass or its kin which another node could not read back.
CREATE FUNCTION chorus.reference_checks_sql(rel regclass) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT coalesce(string_agg(
            format('PERFORM chorus.require_shared(new.%s);', chorus.quoted(attname)), ' '
            ORDER BY attnum), '')
        FROM pg_attribute
        WHERE attrelid = rel AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v'
            AND chorus.base_type(atttypid) = ANY ('{regclass, regtype, regproc, regprocedure,
                regoper, regoperator, regnamespace}'::regtype[]));
END
$$;

CREATE FUNCTION chorus.require_shared(reference anyelement) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    kind CONSTANT regtype := chorus.base_type(pg_typeof(reference));
    catalog CONSTANT regclass := CASE
        WHEN kind::text LIKE 'regproc%' THEN 'pg_proc'
        WHEN kind::text LIKE 'regoper%' THEN 'pg_operator'
        ELSE 'pg_' || substr(kind::text, 4) END;
    named record;
    readable boolean;
BEGIN
    SELECT * INTO named FROM pg_identify_object(catalog, reference::oid, 0);
    IF named.identity IS NOT NULL THEN
        EXECUTE format('SELECT to_%s($1) IS NOT NULL', kind) INTO readable USING concat(reference);
        IF NOT readable OR coalesce(named.schema, named.name) ~ '^pg_(temp|toast)' THEN
            RAISE feature_not_supported USING
                MESSAGE = format('pgchorus cannot replicate the %s value %s', kind, reference),
                HINT = 'Other nodes must be able to find exactly one permanent object by that name.';
        END IF;
    END IF;
END
$$;

CREATE FUNCTION chorus.capture_body(
    rel regclass, rules chorus.key_rule[], runs_code boolean) RETURNS text
LANGUAGE plpgsql STABLE AS $body$
DECLARE
    name CONSTANT bytea := chorus.to_bytes(chorus.table_space(rel));
    claims record := chorus.claims_sql(rules, false);
    head text := chorus.bytes_sql(name || '\x00'::bytea);
    moving CONSTANT name[] := ARRAY(
        SELECT unnest(columns) FROM unnest(rules) WHERE tag IN ('r', 'u')
        UNION SELECT attname FROM pg_attribute
        WHERE attrelid = rel AND attidentity = 'a' AND NOT attisdropped);
    on_new_row text := chorus.reference_checks_sql(rel);
    owner_claims text := '';
BEGIN
    IF NOT EXISTS (SELECT FROM unnest(rules) WHERE tag = 'r') THEN
        -- Without a key, a stored row is known by its text, and new rows never conflict.
        claims.inserted := claims.inserted || ' || ''n''::bytea || int8send(0)';
        claims.deleted := claims.deleted || ' || ''r''::bytea || int8send(hashtextextended(was, 0))';
        claims.updated := claims.updated || ' || ''r''::bytea || int8send(hashtextextended(was, 0))';
    END IF;
    IF runs_code THEN
        head := head || $$ || chorus.to_bytes(
            replace(replace(path, '"$user"', '$user'), '$user', chorus.quoted(writer)))$$;
    END IF;
    IF (SELECT relpersistence = 'u' FROM pg_class WHERE oid = rel) THEN
        on_new_row := on_new_row || format('PERFORM chorus.note_filled(%L);', rel::oid);
    END IF;
    IF EXISTS (SELECT FROM unnest(rules) rule WHERE rule.runs_code) THEN
        owner_claims := format($$
            more := chorus_tables.keys_%s(pass, op, old, new);
            PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
            entry := entry || more;$$, rel::oid);
    END IF;
    RETURN format($$
        DECLARE
            was text COLLATE "C";
            entry bytea;
            more bytea;
        BEGIN
            IF pass[1] IS NULL THEN
                RETURN chorus.deny();
            ELSIF op = 'i' THEN
                %3$s
                entry := 'i'::bytea || %1$s || int2send(0::int2)
                    || chorus.to_bytes(record_out(new)::text) || %2$s %4$s;
            ELSIF op = 'u' THEN
                %3$s
                was := record_out(old)::text;
                entry := CASE WHEN %7$s THEN 'm'::bytea ELSE 'u' END || %1$s || %2$s
                    || chorus.to_bytes(was) || %2$s
                    || chorus.to_bytes(record_out(new)::text) || %2$s %5$s;
            ELSIF op = 'd' THEN
                was := record_out(old)::text;
                entry := 'd'::bytea || %1$s || %2$s || chorus.to_bytes(was) || int2send(0::int2) %6$s;
            ELSE
                RETURN chorus.record(%8$s);
            END IF; %9$s
            RETURN chorus.record(entry);
        END$$,
        head, chorus.bytes_sql('\x00'), on_new_row, claims.inserted, claims.updated, claims.deleted,
        chorus.changed_sql(moving), chorus.bytes_sql('t'::bytea || name), owner_claims);
END
$body$;
