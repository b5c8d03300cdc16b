-- Replicates what fires no event trigger: roles, the database's own properties, event triggers.
--
-- These travel as state and not as text. A statement's text is unknown inside a function, may
-- hold a clear password, and would be hashed with another salt on each node.

CREATE TYPE chorus.global AS (
    kind  text,
    key   jsonb, -- says which one, by names
    ids   oid[], -- tells a new object from a dropped one of the same name; never leaves the node
    value jsonb
);

-- The state as of the last step that this node recorded or applied.
CREATE TABLE chorus.known_globals OF chorus.global;
ALTER TABLE chorus.known_globals REPLICA IDENTITY FULL;

-- Roles that the cluster dropped, while something outside the replicated data depends on them here.
CREATE TABLE chorus.leftover_roles (id oid PRIMARY KEY);

CREATE VIEW chorus.live_roles AS
SELECT a.oid, a.rolname FROM pg_authid AS a WHERE a.oid NOT IN (SELECT id FROM chorus.leftover_roles);

CREATE FUNCTION chorus.current_roles() RETURNS SETOF chorus.global
LANGUAGE sql STABLE AS $$
    SELECT 'role', jsonb_build_object('name', a.rolname), ARRAY[a.oid], jsonb_build_object(
        'options', concat_ws(' ',
            CASE WHEN a.rolsuper THEN 'SUPERUSER' ELSE 'NOSUPERUSER' END,
            CASE WHEN a.rolinherit THEN 'INHERIT' ELSE 'NOINHERIT' END,
            CASE WHEN a.rolcreaterole THEN 'CREATEROLE' ELSE 'NOCREATEROLE' END,
            CASE WHEN a.rolcreatedb THEN 'CREATEDB' ELSE 'NOCREATEDB' END,
            CASE WHEN a.rolcanlogin THEN 'LOGIN' ELSE 'NOLOGIN' END,
            CASE WHEN a.rolreplication THEN 'REPLICATION' ELSE 'NOREPLICATION' END,
            CASE WHEN a.rolbypassrls THEN 'BYPASSRLS' ELSE 'NOBYPASSRLS' END,
            'CONNECTION LIMIT', a.rolconnlimit),
        'verifier', a.rolpassword,
        'valid until', a.rolvaliduntil AT TIME ZONE 'UTC',
        'comment', d.description)
    FROM pg_authid AS a
    JOIN chorus.live_roles USING (oid)
    LEFT JOIN pg_shdescription AS d ON d.objoid = a.oid AND d.classoid = 'pg_authid'::regclass
    WHERE NOT starts_with(a.rolname, 'pg_')
    UNION ALL
    -- PostgreSQL 15 has only the first option, and keeps a membership whose grantor is gone.
    SELECT 'membership', jsonb_build_object('role', r.rolname, 'member', u.rolname, 'grantor', g.rolname),
        ARRAY[m.roleid, m.member],
        jsonb_strip_nulls(jsonb_build_object(
            'admin', m.admin_option, 'inherit', to_jsonb(m) -> 'inherit_option', 'set', to_jsonb(m) -> 'set_option'))
    FROM pg_auth_members AS m
    JOIN chorus.live_roles AS r ON r.oid = m.roleid
    JOIN chorus.live_roles AS u ON u.oid = m.member
    LEFT JOIN chorus.live_roles AS g ON g.oid = m.grantor
    UNION ALL
    SELECT 'settings', jsonb_build_object('role', r.rolname, 'in database', s.setdatabase <> 0),
        ARRAY[s.setrole], to_jsonb(s.setconfig)
    FROM pg_db_role_setting AS s
    LEFT JOIN chorus.live_roles AS r ON r.oid = s.setrole
    WHERE (s.setrole = 0 OR r.oid IS NOT NULL)
        AND s.setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
$$;

CREATE FUNCTION chorus.current_database_state() RETURNS SETOF chorus.global
LANGUAGE sql STABLE AS $$
    SELECT 'database', '{}'::jsonb, ARRAY[d.datdba], jsonb_build_object(
        'owner', pg_get_userbyid(d.datdba),
        'options', format('CONNECTION LIMIT %s IS_TEMPLATE %s', d.datconnlimit, d.datistemplate::text),
        'comment', shobj_description(d.oid, 'pg_database'))
    FROM pg_database AS d
    WHERE d.datname = current_database()
    UNION ALL
    SELECT 'privilege',
        jsonb_build_object(
            'privilege', a.privilege_type, 'parameter', object.parameter,
            'grantor', pg_get_userbyid(a.grantor), 'grantee', r.rolname),
        ARRAY[a.grantor, a.grantee], to_jsonb(a.is_grantable)
    FROM (
        SELECT NULL, coalesce(datacl, acldefault('d', datdba)) FROM pg_database WHERE datname = current_database()
        UNION ALL
        SELECT parname, paracl FROM pg_parameter_acl
    ) AS object (parameter, acl),
        aclexplode(object.acl) AS a
        LEFT JOIN chorus.live_roles AS r ON r.oid = a.grantee
    WHERE (a.grantee = 0 OR NOT starts_with(r.rolname, 'chorus'))
        -- Every parameter's list opens with the bootstrap superuser, who needs no privilege.
        AND NOT (object.parameter IS NOT NULL AND a.grantee = 10)
    UNION ALL
    SELECT 'event trigger', jsonb_build_object('name', t.evtname), ARRAY[t.oid], jsonb_build_object(
        'definition', format('ON %I %s EXECUTE FUNCTION %s', t.evtevent,
            (SELECT 'WHEN TAG IN (' || string_agg(quote_literal(tag), ', ') || ')' FROM unnest(t.evttags) AS tag),
            t.evtfoid::regprocedure),
        'ours', p.pronamespace = 'chorus'::regnamespace,
        'enabled', CASE t.evtenabled
            WHEN 'O' THEN 'ENABLE' WHEN 'A' THEN 'ENABLE ALWAYS' WHEN 'R' THEN 'ENABLE REPLICA' ELSE 'DISABLE'
        END,
        'owner', pg_get_userbyid(t.evtowner),
        'comment', obj_description(t.oid, 'pg_event_trigger'))
    FROM pg_event_trigger AS t JOIN pg_proc AS p ON p.oid = t.evtfoid
$$;

CREATE FUNCTION chorus.current_globals() RETURNS SETOF chorus.global
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
BEGIN
    RETURN QUERY SELECT * FROM chorus.current_roles() UNION ALL SELECT * FROM chorus.current_database_state();
END
$$;

CREATE TYPE chorus.global_change AS (kind text, key jsonb, old_ids oid[], ids oid[], old jsonb, value jsonb);

CREATE FUNCTION chorus.global_changes() RETURNS SETOF chorus.global_change
LANGUAGE sql STABLE AS $$
    SELECT kind, key, known.ids, now.ids, known.value, now.value
    FROM chorus.known_globals AS known FULL JOIN chorus.current_globals() AS now USING (kind, key)
    WHERE (known.ids, known.value) IS DISTINCT FROM (now.ids, now.value)
$$;

CREATE FUNCTION chorus.remember_globals(changes chorus.global_change[]) RETURNS void
LANGUAGE sql AS $$
    DELETE FROM chorus.known_globals AS known USING unnest(changes) AS c WHERE (known.kind, known.key) = (c.kind, c.key);
    INSERT INTO chorus.known_globals SELECT c.kind, c.key, c.ids, c.value FROM unnest(changes) AS c WHERE c.value IS NOT NULL;
$$;

CREATE FUNCTION chorus.is_our_global(c chorus.global_change) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN coalesce(CASE c.kind
    WHEN 'role' THEN starts_with(c.key ->> 'name', 'chorus')
    WHEN 'event trigger' THEN (c.old ->> 'ours')::boolean OR (c.value ->> 'ours')::boolean
    ELSE starts_with(c.key ->> 'role', 'chorus') OR starts_with(c.key ->> 'member', 'chorus')
END, false);

CREATE FUNCTION chorus.refuse_global_changes(changes chorus.global_change[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    c chorus.global_change;
BEGIN
    FOREACH c IN ARRAY changes LOOP
        IF chorus.is_our_global(c) THEN
            RAISE feature_not_supported USING
                MESSAGE = format('cannot change %s %s, which is reserved for pgchorus', c.kind, c.key),
                HINT = 'Leave alone its event triggers, and roles whose names start with "chorus".';
        ELSIF c.kind = 'event trigger' AND c.value ->> 'definition' IS DISTINCT FROM c.old ->> 'definition' AND (
            EXISTS (SELECT FROM pg_authid WHERE rolname = c.value ->> 'owner' AND NOT rolsuper)
            OR c.value IS NULL AND EXISTS (
                SELECT FROM pg_depend
                WHERE classid = 'pg_event_trigger'::regclass AND objid = c.old_ids[1] AND deptype = 'e'))
        THEN
            -- Other nodes would have to drop it or create it, and could not.
            RAISE feature_not_supported USING
                MESSAGE = format('cannot replicate this change to event trigger "%s"', c.key ->> 'name'),
                HINT = 'Give it to a superuser first, and do not rename one that belongs to an extension.';
        END IF;
    END LOOP;
END
$$;

-- Rows that name a role could not be applied after it was dropped or renamed.
CREATE FUNCTION chorus.rows_can_name_roles() RETURNS boolean
LANGUAGE sql STABLE AS $$
    SELECT EXISTS (
        SELECT FROM pg_attribute AS a JOIN pg_class AS c ON c.oid = a.attrelid
        WHERE a.atttypid = ANY ('{regrole,regrole[],aclitem,aclitem[]}'::regtype[]) AND c.relkind IN ('r', 'c')
            AND c.relnamespace <> ALL ('{pg_catalog,chorus}'::regnamespace[])
    ) OR EXISTS (SELECT FROM pg_type WHERE typbasetype = ANY ('{regrole,regrole[],aclitem,aclitem[]}'::regtype[]))
$$;

-- Records as one step all that changed since the last one.
CREATE FUNCTION chorus.record_globals() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    changes chorus.global_change[] := ARRAY(SELECT c FROM chorus.global_changes() AS c);
    reassigned jsonb := chorus.reassigned_roles();
    renamed jsonb;
BEGIN
    IF pg_current_xact_id_if_assigned() IS NOT NULL THEN
        PERFORM chorus.refuse_server_changes();
    END IF;
    IF changes = '{}' AND reassigned IS NULL THEN
        RETURN;
    END IF;
    PERFORM set_config('chorus.changed_catalogs', 'on', true);
    PERFORM chorus.refuse_global_changes(changes);

    -- Maps each name that a role gave up to its new one, or to null if it was dropped.
    SELECT jsonb_object_agg(c.key ->> 'name', a.rolname) INTO renamed
    FROM unnest(changes) AS c LEFT JOIN pg_authid AS a ON a.oid = c.old_ids[1]
    WHERE c.kind = 'role' AND c.old_ids IS NOT NULL AND c.old_ids IS DISTINCT FROM c.ids;

    PERFORM chorus.record_key('ddl', 'exclusive', 'begin');
    IF renamed IS NOT NULL AND chorus.rows_can_name_roles() THEN
        PERFORM chorus.record_key('schema', 'exclusive', 'begin');
    END IF;
    PERFORM chorus.record_step(jsonb_build_object(
        'kind', 'globals',
        'renamed', coalesce(renamed, '{}'),
        'reassigned', coalesce(reassigned, '{}'),
        'items', ARRAY(
            SELECT jsonb_build_object('kind', c.kind, 'key', c.key, 'value', c.value) FROM unnest(changes) AS c)));
    PERFORM chorus.remember_globals(changes);
    IF reassigned IS NOT NULL THEN
        PERFORM chorus.follow_new_owners();
    END IF;
END
$$;
