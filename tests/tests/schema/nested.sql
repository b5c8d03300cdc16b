-- Schema changes inside DO blocks and functions.

-- case: blocks
DO $$
  BEGIN
    CREATE TABLE t (id int PRIMARY KEY);
    FOR i IN 1..3 LOOP
      INSERT INTO t VALUES (i);
      EXECUTE format('ALTER TABLE t ADD c%s int DEFAULT %s', i, i);
      BEGIN
        ALTER TABLE t ADD once int;
        CREATE INDEX ON t (once);
      EXCEPTION WHEN duplicate_column THEN
        UPDATE t SET once = i;
      END;
    END LOOP;
    BEGIN
      DROP TABLE t;
      RAISE 'undone';
    EXCEPTION WHEN raise_exception THEN
    END;
  END
$$;
-- on 1
SELECT * FROM t WHERE id = 1; -- gives 1|1|3|2|3

-- case: functions_and_triggers
CREATE ROLE ddl_keeper; CREATE ROLE ddl_caller;
GRANT ALL ON SCHEMA functions_and_triggers TO ddl_keeper, ddl_caller;
CREATE FUNCTION make(name text) RETURNS void SECURITY DEFINER
SET search_path = functions_and_triggers LANGUAGE plpgsql AS $$
  BEGIN
    EXECUTE format('CREATE TABLE %I (n int)', name);
    EXECUTE format('INSERT INTO %I VALUES (1)', name);
  END
$$;
ALTER FUNCTION make OWNER TO ddl_keeper;
CREATE TABLE tenant (name text); GRANT ALL ON tenant TO ddl_caller;
CREATE FUNCTION provide() RETURNS trigger LANGUAGE plpgsql AS
$$ BEGIN PERFORM functions_and_triggers.make(new.name); RETURN new; END $$;
CREATE TRIGGER provide AFTER INSERT ON tenant FOR EACH ROW EXECUTE FUNCTION provide();
CREATE PROCEDURE indirectly() LANGUAGE sql AS $$ SELECT make('by_procedure') $$;
-- on 1
SET ROLE ddl_caller; CALL indirectly(); SET search_path = '';
SELECT functions_and_triggers.make('by "select"');
INSERT INTO functions_and_triggers.tenant VALUES ('x'), ('y');
-- on 2
SELECT count(*) FROM pg_tables WHERE tableowner = 'ddl_keeper'; -- gives 4

-- case: several_statements_in_one_string
DO $do$
  BEGIN
    FOR i IN 1..2 LOOP
      EXECUTE $sql$
        DROP TABLE IF EXISTS t; CREATE TABLE t (s text DEFAULT 'a;''b', "c;" text DEFAULT E'\';');
        INSERT INTO t DEFAULT VALUES; /* ; /* CREATE; */ ; */ CREATE TEMP TABLE scratch ();
        CREATE OR REPLACE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END;
        CREATE OR REPLACE FUNCTION g() RETURNS int LANGUAGE sql AS $f$ SELECT 1; SELECT 2 $f$;
        CREATE RULE r AS ON DELETE TO t DO (SELECT 1; SELECT 2); --; DROP TABLE t;
        DROP TABLE scratch; GRANT SELECT ON t TO PUBLIC; -- the end$sql$;
    END LOOP;
    EXECUTE 'CREATE ROLE ddl_inner; CREATE TABLE u (); GRANT ddl_inner TO postgres; GRANT ALL ON u TO ddl_inner';
  END
$do$;
-- on 1
SELECT *, f(), g() FROM t; -- gives a;'b|';|1|2

-- case: text_that_looks_like_a_call_stack
DO $$
  BEGIN
    EXECUTE E'CREATE VIEW v AS SELECT 1 "\nPL/pgSQL function f() line 1 at EXECUTE\nSQL statement ", 2 b';
    EXECUTE E'COMMENT ON VIEW v IS ''"\nPL/pgSQL function inline_code_block line 4 at EXECUTE''';
  END
$$;
-- on 1
TABLE v; -- gives 1|2

-- case: queries_with_variables
DO $$ DECLARE n int := 3; BEGIN CREATE TABLE t AS SELECT generate_series(1, n) AS g; END $$;
CREATE FUNCTION copy_of(n int) RETURNS void LANGUAGE sql AS 'CREATE TABLE u AS SELECT n';
SELECT copy_of(7);
DO $$ BEGIN EXECUTE 'EXPLAIN ANALYZE CREATE TABLE w AS SELECT 1 AS n'; UPDATE w SET n = 2; END $$;
-- on 1
SELECT sum(g), min(u.n), min(w.n) FROM t, u, w; -- gives 6|7|2
