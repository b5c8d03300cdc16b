-- What `pgchorus verify` compares. It reads in a transaction that chorus.begin_reading has prepared.

CREATE FUNCTION chorus.is_of_extension(catalog oid, object oid) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_depend WHERE classid = catalog AND objid = object AND deptype = 'e');

-- Each object of the users' by its name, with a digest of its definition, owner and privileges.
-- Neither varies with OIDs. A node that was copied has parsed each expression's printed form, and
-- prints it with other parentheses, casts to text and aliases, so those are left out.
CREATE FUNCTION chorus.schema_digests() RETURNS TABLE (object bytea, digest bytea)
LANGUAGE sql STABLE AS $$
    WITH schemas AS (SELECT * FROM pg_namespace WHERE chorus.is_user_schema(nspname)),
    relations AS (SELECT c.* FROM pg_class c JOIN schemas n ON n.oid = c.relnamespace),
    facts (object, definition, owner, acl) AS (
        SELECT 'schema ' || quote_ident(nspname), '', nspowner, coalesce(nspacl, acldefault('n', nspowner))
        FROM schemas
        UNION ALL
        SELECT 'relation ' || oid::regclass,
               (relkind, relpersistence, relrowsecurity, relforcerowsecurity, pg_get_partkeydef(oid),
                pg_get_expr(relpartbound, oid),
                CASE WHEN relkind IN ('v', 'm')
                    THEN regexp_replace(pg_get_viewdef(oid), ' AS ("[^"]*"|\w+)', '', 'g') END,
                ARRAY(SELECT inhparent::regclass FROM pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno),
                ARRAY(SELECT (attname, format_type(atttypid, atttypmod), attnotnull, attgenerated,
                              attidentity, nullif(attcollation, 0)::regcollation, pg_get_expr(adbin, adrelid),
                              ARRAY(SELECT item::text COLLATE "C" FROM unnest(attacl) item ORDER BY 1))
                      FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
                      WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum))::text,
               relowner, coalesce(relacl, acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner))
        FROM relations c WHERE relkind NOT IN ('i', 'I')
        UNION ALL
        SELECT 'index ' || oid::regclass, pg_get_indexdef(oid), NULL, NULL FROM relations
        WHERE relkind IN ('i', 'I')
        UNION ALL
        SELECT format('constraint %I on %s', conname,
                      coalesce(nullif(conrelid, 0)::regclass::text, contypid::regtype::text)),
               pg_get_constraintdef(k.oid), NULL, NULL
        FROM pg_constraint k JOIN schemas n ON n.oid = connamespace
        WHERE contype NOT IN ('n', 't') AND conparentid = 0
        UNION ALL
        SELECT format('trigger %I on %s', tgname, tgrelid::regclass),
               pg_get_triggerdef(t.oid) || tgenabled::text, NULL, NULL
        FROM pg_trigger t JOIN relations c ON c.oid = tgrelid
        WHERE NOT tgisinternal AND tgfoid <> 'chorus.never'::regproc
        UNION ALL
        SELECT format('policy %I on %I.%I', policyname, schemaname, tablename), p::text, NULL, NULL
        FROM pg_policies p WHERE chorus.is_user_schema(schemaname)
        UNION ALL
        SELECT 'type ' || t.oid::regtype,
               (typtype, format_type(typbasetype, typtypmod), typnotnull, ARRAY(
                   SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder))::text,
               typowner, NULL
        FROM pg_type t JOIN schemas n ON n.oid = typnamespace
        WHERE typtype IN ('d', 'e', 'r') AND NOT chorus.is_of_extension(t.tableoid, t.oid)
        UNION ALL
        SELECT 'function ' || p.oid::regprocedure,
               CASE WHEN prokind <> 'a' THEN pg_get_functiondef(p.oid) END,
               proowner, coalesce(proacl, acldefault('f', proowner))
        FROM pg_proc p JOIN schemas n ON n.oid = pronamespace
        WHERE NOT chorus.is_of_extension(p.tableoid, p.oid)
        UNION ALL
        SELECT 'extension ' || extname, extversion, NULL, NULL FROM pg_extension
        UNION ALL
        SELECT 'role ' || quote_ident(rolname), ARRAY(
            SELECT DISTINCT roleid::regrole::text COLLATE "C" FROM pg_auth_members WHERE member = r.oid
            ORDER BY 1)::text, NULL, NULL
        FROM pg_roles r WHERE rolname !~ '^(pg_|chorus)')
    SELECT chorus.to_bytes(object), sha256(chorus.to_bytes(concat(
        regexp_replace(definition, '::(text|character varying)(\[\])?|[()]', '', 'g'),
        owner::regrole, ARRAY(SELECT item::text COLLATE "C" FROM unnest(acl) item ORDER BY 1))))
    FROM facts
$$;

-- Opens the cursor "scan". For each row it gives a digest of 16 bytes, then its key as record text.
-- Without a key, that is the whole row.
CREATE FUNCTION chorus.open_digests(name text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    key CONSTANT text := (
        SELECT coalesce('ROW(' || string_agg('t.' || definition, ', ' ORDER BY place) || ')', 't.*')
        FROM chorus.index_columns(chorus.identity_index(open_digests.name::regclass)));
BEGIN
    EXECUTE 'SELECT pg_temp.open_scan($1)' USING format(
        'SELECT substr(sha256(convert_to(record_out(t.*)::text, %1$L)), 1, 16)
             || convert_to(record_out(%2$s)::text, %1$L) FROM ONLY %3$s t',
        getdatabaseencoding(), key, name);
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', false);
END
$$;
