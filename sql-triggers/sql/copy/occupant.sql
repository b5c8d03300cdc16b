-- One thing that a user made in this database, if there is any.
SELECT min(pg_describe_object(catalog, id, 0)) FROM (
    SELECT 'pg_namespace'::regclass, oid FROM pg_namespace
    WHERE nspname !~ '^pg_' AND nspname NOT IN ('public', 'information_schema')
    UNION ALL
    SELECT classid, objid FROM pg_depend
    WHERE refclassid = 'pg_namespace'::regclass AND refobjid = to_regnamespace('public')
    UNION ALL
    SELECT 'pg_extension'::regclass, oid FROM pg_extension WHERE extname <> 'plpgsql'
    UNION ALL
    SELECT 'pg_foreign_data_wrapper'::regclass, oid FROM pg_foreign_data_wrapper
    UNION ALL
    SELECT 'pg_publication'::regclass, oid FROM pg_publication
) made (catalog, id)
