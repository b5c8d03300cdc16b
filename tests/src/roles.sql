-- One line for each fact about the roles that users made.
WITH users AS (
    SELECT * FROM pg_authid WHERE rolname !~ '^(pg_|chorus)'
)
SELECT format(
    'role %I: %s',
    rolname,
    (rolsuper, rolinherit, rolcreaterole, rolcreatedb, rolcanlogin, rolreplication, rolbypassrls,
     rolconnlimit, rolvaliduntil, rolpassword IS NOT NULL)
)
FROM users
UNION ALL
SELECT format('salted password of %I: %s', rolname, md5(rolpassword))
FROM users
WHERE rolpassword IS NOT NULL
UNION ALL
SELECT format('member %I of %s: admin %s', rolname, roleid::regrole, admin_option)
FROM users
JOIN pg_auth_members ON member = users.oid
WHERE roleid::regrole::text !~ '^chorus'
UNION ALL
SELECT format('settings of %I: %s', rolname, setconfig)
FROM users
JOIN pg_db_role_setting ON setrole = users.oid;
