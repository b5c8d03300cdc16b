-- Brings this node's roles, database properties and event triggers to a recorded state.
--
-- Each item is compared with what is there, because replayed DDL (DROP OWNED, an extension's
-- script) may have made the change already.

CREATE FUNCTION chorus.apply_role(name text, old jsonb, value jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF old IS NULL THEN
        EXECUTE format('CREATE ROLE %I', name);
    END IF;
    EXECUTE format('ALTER ROLE %I %s', name, value ->> 'options');
    -- ALTER ROLE would show the verifier in logs and to password checks, and cannot clear an expiry.
    UPDATE pg_authid
    SET rolpassword = value ->> 'verifier', rolvaliduntil = (value ->> 'valid until')::timestamp AT TIME ZONE 'UTC'
    WHERE rolname = name;
    EXECUTE format('COMMENT ON ROLE %I IS %L', name, value ->> 'comment');
END
$$;

CREATE FUNCTION chorus.apply_membership(key jsonb, old jsonb, value jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    grantor text := 'GRANTED BY ' || quote_ident(key ->> 'grantor');
BEGIN
    IF value IS NULL THEN
        EXECUTE format('REVOKE %I FROM %I %s CASCADE', key ->> 'role', key ->> 'member', grantor);
    ELSIF (old -> 'admin')::boolean AND NOT (value -> 'admin')::boolean THEN
        EXECUTE format('REVOKE ADMIN OPTION FOR %I FROM %I %s CASCADE', key ->> 'role', key ->> 'member', grantor);
    ELSE
        EXECUTE format('GRANT %I TO %I %s %s', key ->> 'role', key ->> 'member',
            CASE
                WHEN value ? 'set' THEN format('WITH ADMIN %s, INHERIT %s, SET %s',
                    value -> 'admin', value -> 'inherit', value -> 'set')
                WHEN (value -> 'admin')::boolean THEN 'WITH ADMIN OPTION'
            END,
            grantor);
        -- On PostgreSQL 15 the grantor may have been dropped since.
        UPDATE pg_auth_members SET grantor = 0
        WHERE key ->> 'grantor' IS NULL
            AND roleid = to_regrole(quote_ident(key ->> 'role')) AND member = to_regrole(quote_ident(key ->> 'member'));
    END IF;
END
$$;

CREATE FUNCTION chorus.apply_settings(key jsonb, value jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    in_database boolean := key -> 'in database';
    command text := format('ALTER ROLE %s %s', coalesce(quote_ident(key ->> 'role'), 'ALL'),
        CASE WHEN in_database THEN format('IN DATABASE %I', current_database()) END);
BEGIN
    IF value IS NULL THEN
        EXECUTE command || ' RESET ALL';
        RETURN;
    END IF;
    -- The list is stored as it came: SET would quote lists anew, and check values against this server.
    EXECUTE command || ' SET application_name = ''''';
    UPDATE pg_db_role_setting SET setconfig = ARRAY(SELECT jsonb_array_elements_text(apply_settings.value))
    WHERE setrole = coalesce((SELECT oid FROM pg_authid WHERE rolname = key ->> 'role'), 0)
        AND setdatabase = coalesce((SELECT oid FROM pg_database WHERE datname = current_database() AND in_database), 0);
END
$$;

CREATE FUNCTION chorus.apply_database(value jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('ALTER DATABASE %I OWNER TO %I', current_database(), value ->> 'owner');
    EXECUTE format('ALTER DATABASE %I %s', current_database(), value ->> 'options');
    EXECUTE format('COMMENT ON DATABASE %I IS %L', current_database(), value ->> 'comment');
END
$$;

CREATE FUNCTION chorus.apply_privilege(key jsonb, old jsonb, grantable jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    grantor pg_authid := (SELECT a FROM pg_authid AS a WHERE a.rolname = key ->> 'grantor');
    privilege text := (key ->> 'privilege') || ' ON '
        || coalesce('PARAMETER ' || quote_ident(key ->> 'parameter'), 'DATABASE ' || quote_ident(current_database()));
    grantee text := coalesce(quote_ident(key ->> 'grantee'), 'PUBLIC');
    command text := CASE
        WHEN grantable IS NULL THEN format('REVOKE %s FROM %s CASCADE', privilege, grantee)
        WHEN grantable::boolean THEN format('GRANT %s TO %s WITH GRANT OPTION', privilege, grantee)
        WHEN old IS NULL THEN format('GRANT %s TO %s', privilege, grantee)
        ELSE format('REVOKE GRANT OPTION FOR %s FROM %s CASCADE', privilege, grantee)
    END;
BEGIN
    -- A superuser grants in the owner's name, which is wrong for a grantor promoted since.
    IF grantor.rolsuper AND grantor.oid <> 10
        AND (key ->> 'parameter' IS NOT NULL
            OR grantor.oid <> (SELECT datdba FROM pg_database WHERE datname = current_database()))
    THEN
        EXECUTE format('ALTER ROLE %I NOSUPERUSER', grantor.rolname);
        PERFORM chorus.run_as(grantor.oid, command, '{}');
        EXECUTE format('ALTER ROLE %I SUPERUSER', grantor.rolname);
    ELSE
        PERFORM chorus.run_as(grantor.oid, command, '{}');
    END IF;
END
$$;

CREATE FUNCTION chorus.apply_event_trigger(name text, old jsonb, value jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF old ->> 'definition' IS DISTINCT FROM value ->> 'definition' THEN
        EXECUTE format('DROP EVENT TRIGGER IF EXISTS %I', name);
        IF value IS NULL THEN
            RETURN;
        END IF;
        EXECUTE format('CREATE EVENT TRIGGER %I %s', name, value ->> 'definition');
    END IF;
    EXECUTE format('ALTER EVENT TRIGGER %I %s', name, value ->> 'enabled');
    EXECUTE format('ALTER EVENT TRIGGER %I OWNER TO %I', name, value ->> 'owner');
    EXECUTE format('COMMENT ON EVENT TRIGGER %I IS %L', name, value ->> 'comment');
END
$$;

CREATE FUNCTION chorus.apply_global(c chorus.global_change) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    CASE c.kind
        WHEN 'role' THEN PERFORM chorus.apply_role(c.key ->> 'name', c.old, c.value);
        WHEN 'membership' THEN PERFORM chorus.apply_membership(c.key, c.old, c.value);
        WHEN 'settings' THEN PERFORM chorus.apply_settings(c.key, c.value);
        WHEN 'database' THEN PERFORM chorus.apply_database(c.value);
        WHEN 'privilege' THEN PERFORM chorus.apply_privilege(c.key, c.old, c.value);
        WHEN 'event trigger' THEN PERFORM chorus.apply_event_trigger(c.key ->> 'name', c.old, c.value);
    END CASE;
END
$$;

-- Changes items until they are as wanted. It takes rounds, because a grant needs the grantor's own
-- grant first, and a revoke cascades to grants that the origin may have kept by another route.
CREATE FUNCTION chorus.converge_globals(wanted chorus.global[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    pending chorus.global_change[];
    before chorus.global_change[];
    c chorus.global_change;
    failure text;
BEGIN
    FOR round IN 0 .. 2 * cardinality(wanted) + 1 LOOP
        pending := ARRAY(
            SELECT ROW(kind, key, NULL, NULL, now.value, w.value)::chorus.global_change
            FROM unnest(wanted) AS w LEFT JOIN chorus.current_globals() AS now USING (kind, key)
            WHERE now.value IS DISTINCT FROM w.value
            ORDER BY kind <> 'database', w.value IS NOT NULL, kind, key);
        IF pending = '{}' THEN
            RETURN;
        END IF;
        EXIT WHEN pending = before;
        before := pending;
        FOREACH c IN ARRAY pending LOOP
            BEGIN
                PERFORM chorus.apply_global(c);
            EXCEPTION WHEN syntax_error_or_access_rule_violation OR invalid_grant_operation THEN
                failure := SQLERRM;
            END;
        END LOOP;
    END LOOP;
    RAISE object_not_in_prerequisite_state USING
        MESSAGE = format('cannot change %s %s as on the other nodes', (pending[1]).kind, (pending[1]).key),
        DETAIL = coalesce(failure, 'The statement had no effect.');
END
$$;

-- Frees the names that roles gave up. Dropped ones lose all that lets them act, and are left over.
CREATE FUNCTION chorus.apply_renames(renamed jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    names jsonb := (
        SELECT jsonb_object_agg(a.oid, r.value) FROM jsonb_each(renamed) AS r JOIN pg_authid AS a ON a.rolname = r.key);
    role record;
BEGIN
    FOR role IN SELECT key::oid AS id FROM jsonb_each(names) LOOP
        EXECUTE format('ALTER ROLE %s RENAME TO chorus_leftover_%s', role.id::regrole, role.id);
    END LOOP;
    FOR role IN SELECT key::oid AS id, value AS name FROM jsonb_each_text(names) LOOP
        IF role.name IS NOT NULL THEN
            EXECUTE format('ALTER ROLE %s RENAME TO %I', role.id::regrole, role.name);
        ELSE
            INSERT INTO chorus.leftover_roles VALUES (role.id);
        END IF;
    END LOOP;
END
$$;

-- Drops the leftover roles that nothing depends on any more. What can still do so is local to this
-- server: a session's temporary table, or an object in another database.
CREATE FUNCTION chorus.drop_leftover_roles() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    role oid;
BEGIN
    FOR role IN SELECT id FROM chorus.leftover_roles FOR UPDATE SKIP LOCKED LOOP
        BEGIN
            EXECUTE format('DROP ROLE IF EXISTS chorus_leftover_%s', role);
            DELETE FROM chorus.leftover_roles WHERE id = role;
        EXCEPTION WHEN dependent_objects_still_exist OR object_in_use THEN
            NULL;
        END;
    END LOOP;
END
$$;

-- Takes from roles about to be dropped their login, their attributes, and all grants to or of them.
CREATE FUNCTION chorus.strip_leftover_roles() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    command text;
BEGIN
    FOR command IN
        SELECT format('ALTER ROLE %s NOLOGIN NOSUPERUSER NOCREATEROLE NOCREATEDB NOREPLICATION NOBYPASSRLS PASSWORD NULL',
            l.id::regrole)
        FROM chorus.leftover_roles AS l JOIN pg_authid AS a ON a.oid = l.id
        UNION ALL
        SELECT format('REVOKE %s FROM %s %s CASCADE', m.roleid::regrole, m.member::regrole,
            (SELECT 'GRANTED BY ' || quote_ident(rolname) FROM pg_authid WHERE oid = m.grantor))
        FROM pg_auth_members AS m JOIN chorus.leftover_roles AS l ON l.id IN (m.roleid, m.member)
        UNION ALL
        SELECT format('REVOKE ALL ON DATABASE %I FROM %s CASCADE', current_database(), l.id::regrole)
        FROM chorus.leftover_roles AS l JOIN pg_authid AS a ON a.oid = l.id
        UNION ALL
        SELECT format('REVOKE ALL ON PARAMETER %I FROM %s CASCADE', p.parname, l.id::regrole)
        FROM pg_parameter_acl AS p, aclexplode(p.paracl) AS a JOIN chorus.leftover_roles AS l ON l.id = a.grantee
    LOOP
        EXECUTE command;
    END LOOP;
END
$$;

CREATE FUNCTION chorus.apply_globals(step jsonb) RETURNS void
LANGUAGE plpgsql SET client_min_messages = error AS $$
DECLARE
    items chorus.global[] := ARRAY(SELECT i FROM jsonb_populate_recordset(NULL::chorus.global, step -> 'items') AS i);
    -- Givers go by the names they had before this step.
    moves jsonb := (
        SELECT jsonb_object_agg(a.oid, m.value)
        FROM jsonb_each(step -> 'reassigned') AS m JOIN pg_authid AS a ON a.rolname = m.key);
BEGIN
    PERFORM chorus.apply_renames(step -> 'renamed');
    PERFORM chorus.converge_globals(ARRAY(
        SELECT i FROM unnest(items) AS i WHERE i.kind = 'role' AND i.value IS NOT NULL));
    IF moves IS NOT NULL THEN
        PERFORM chorus.apply_reassignments(moves);
    END IF;
    -- What the step does not mention is to stay, whatever a revoke cascades to.
    items := ARRAY(
        SELECT ROW(kind, key, NULL, CASE WHEN i.kind IS NULL THEN now.value ELSE i.value END)::chorus.global
        FROM unnest(items) AS i FULL JOIN chorus.current_globals() AS now USING (kind, key)
        WHERE kind <> 'role');
    PERFORM chorus.strip_leftover_roles();
    PERFORM chorus.converge_globals(items);
    PERFORM chorus.drop_leftover_roles();
    -- What was changed directly on this server has still to be recorded.
    PERFORM chorus.remember_globals(ARRAY(
        SELECT c FROM chorus.global_changes() AS c
        JOIN jsonb_populate_recordset(NULL::chorus.global, step -> 'items') AS i USING (kind, key)));
END
$$;
