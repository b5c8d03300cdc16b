-- One line for each fact about the database, and the roles and objects whose names start with r_.
SELECT fact FROM (
    SELECT concat('role ', (rolname, rolsuper, rolinherit, rolcreaterole, rolcreatedb, rolcanlogin, rolbypassrls,
        rolconnlimit, rolvaliduntil, left(rolpassword, 3), shobj_description(oid, 'pg_authid')))
    FROM pg_authid WHERE rolname ~ '^r_'
    UNION ALL
    SELECT concat('member ', (roleid::regrole, member::regrole, admin_option,
        (SELECT rolname FROM pg_authid WHERE oid = grantor), to_jsonb(m) -> 'inherit_option', to_jsonb(m) -> 'set_option'))
    FROM pg_auth_members AS m WHERE pg_get_userbyid(member) ~ '^r_'
    UNION ALL
    SELECT concat('settings ', (setrole::regrole, setdatabase <> 0, setconfig))
    FROM pg_db_role_setting WHERE setrole::regrole::text !~ '^chorus'
    UNION ALL
    SELECT concat('database ', (datdba::regrole, datconnlimit, shobj_description(oid, 'pg_database')))
    FROM pg_database WHERE datname = 'app'
    UNION ALL
    SELECT concat('database privilege ', item)
    FROM pg_database, unnest(coalesce(datacl, acldefault('d', datdba))) AS item
    WHERE datname = 'app' AND item::text !~ '^chorus'
    UNION ALL
    SELECT concat('parameter privilege ', (parname, item))
    FROM pg_parameter_acl, unnest(paracl) AS item WHERE item::text ~ '^r_'
    UNION ALL
    SELECT concat('event trigger ', (evtname, evtevent, evttags, evtfoid::regproc, evtenabled, obj_description(oid, 'pg_event_trigger')))
    FROM pg_event_trigger WHERE evtname ~ '^r_'
    UNION ALL
    SELECT concat('schema ', nspowner::regrole) FROM pg_namespace WHERE nspname = 'r_s'
    UNION ALL
    SELECT concat('relation ', (relname, relowner::regrole)) FROM pg_class WHERE relnamespace = to_regnamespace('r_s')
) AS facts (fact)
ORDER BY fact COLLATE "C"
