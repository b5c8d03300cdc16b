-- What setup, teardown and recovery must know before they touch a database.
SELECT current_setting('server_version_num')::int / 10000 AS version,
       current_user::text AS role,
       current_database()::text AS database,
       current_setting('is_superuser')::boolean AS superuser,
       pg_is_in_recovery() AS standby,
       EXISTS (
           SELECT FROM pg_class c
           JOIN pg_namespace n ON n.oid = c.relnamespace
           JOIN pg_roles r ON r.oid = n.nspowner
           WHERE n.nspname = 'chorus' AND c.relname = 'captured' AND r.rolsuper
       ) AS installed,
       (SELECT min(nspname::text) FROM pg_namespace WHERE nspname IN ('chorus', 'chorus_tables'))
           AS taken_name
