-- A small database with one of everything that pg_dump treats in its own way.
CREATE EXTENSION citext;
CREATE SCHEMA shop AUTHORIZATION d_owner;
GRANT USAGE ON SCHEMA shop TO d_reader;
ALTER DEFAULT PRIVILEGES FOR ROLE d_owner IN SCHEMA shop GRANT SELECT ON TABLES TO d_reader;
SET ROLE d_owner;
SET search_path = shop, public;

CREATE TYPE state AS ENUM ('open', 'paid');
CREATE DOMAIN price AS numeric CHECK (VALUE >= 0);
CREATE SEQUENCE invoices INCREMENT 50;
CREATE SEQUENCE countdown INCREMENT -1;
CREATE SEQUENCE unused START 7 MAXVALUE 1000 CYCLE;
CREATE TABLE customers (id serial PRIMARY KEY, mail citext UNIQUE, referrer int REFERENCES customers);
CREATE TABLE orders (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    customer int NOT NULL REFERENCES customers,
    state state DEFAULT 'open',
    net price,
    gross numeric GENERATED ALWAYS AS (net * 1.2) STORED,
    invoice bigint UNIQUE DEFAULT nextval('invoices')
);
CREATE INDEX ON orders (customer) WHERE state = 'open';
CREATE TABLE visits (day int, n int, PRIMARY KEY (day, n)) PARTITION BY RANGE (day);
CREATE TABLE visits_early PARTITION OF visits FOR VALUES FROM (0) TO (10);
CREATE TABLE visits_late PARTITION OF visits DEFAULT;
CREATE UNLOGGED TABLE audit (note text);
CREATE TABLE old_audit () INHERITS (audit);
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS
    $$BEGIN INSERT INTO shop.audit VALUES (E'order\t' || new.id); RETURN NULL; END$$;
CREATE TRIGGER audit AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION audit();
ALTER TABLE orders ENABLE ROW LEVEL SECURITY;
CREATE POLICY paid ON orders TO d_reader USING (state = 'paid');
COMMENT ON COLUMN orders.net IS 'before tax';

INSERT INTO customers (mail, referrer) SELECT n || '@Example.org', nullif(n / 2, 0) FROM generate_series(1, 200) AS n;
INSERT INTO orders (customer, net) SELECT n, n / 4.0 FROM generate_series(1, 200) AS n;
INSERT INTO visits SELECT n, nextval('countdown') FROM generate_series(1, 20) AS n;
CREATE VIEW open_orders AS SELECT * FROM orders WHERE state = 'open';
CREATE MATERIALIZED VIEW totals AS SELECT customer, sum(net) FROM orders GROUP BY customer;
CREATE UNIQUE INDEX ON totals (customer);

RESET ROLE;
CREATE FUNCTION on_drop() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
CREATE EVENT TRIGGER on_drop ON sql_drop EXECUTE FUNCTION on_drop();
