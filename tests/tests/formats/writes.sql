-- What `record` commits: rows with and without a key, schema changes, a role, a sequence, a request
-- id, a serializable read, a notification, and a body that is too large for a log record.
CREATE ROLE clerk;
CREATE TABLE books (id int PRIMARY KEY, title text UNIQUE, price numeric);
CREATE TABLE sales (book int REFERENCES books, note text);
CREATE TABLE tickets (id serial PRIMARY KEY);
GRANT SELECT ON books TO clerk;
INSERT INTO books VALUES (1, 'Öl', 1.50), (2, 'Tee', NULL), (3, 'Salz', 3);
INSERT INTO sales VALUES (3, 'void');
TRUNCATE sales;
INSERT INTO tickets DEFAULT VALUES;
BEGIN ISOLATION LEVEL SERIALIZABLE;
UPDATE books SET price = (SELECT sum(price) FROM books) WHERE id = 2;
DELETE FROM books WHERE id = 3;
NOTIFY shelf;
COMMIT;
INSERT INTO sales SELECT 1, repeat('x', 1000) FROM generate_series(1, 3000);
ALTER TABLE books ADD stock int DEFAULT 7;
BEGIN;
SET LOCAL chorus.request_id = 'sale-1';
INSERT INTO sales VALUES (2, 'last');
COMMIT;
