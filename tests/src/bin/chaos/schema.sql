-- The workload's tables. None of them grows with the length of a run.

-- A list keeps its length and only its last items. The padding makes the logs turn over.
CREATE TABLE lists (
    key int PRIMARY KEY,
    length int NOT NULL DEFAULT 0,
    tail bigint [] NOT NULL DEFAULT '{}',
    padding text NOT NULL DEFAULT repeat('.', 500)
);

CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL DEFAULT 0);

-- One row for each writing transaction, until a later one sweeps it up. It has no key, so a
-- writeset that is applied twice leaves two.
CREATE TABLE receipts (txn bigint NOT NULL);

-- Makes a writeset large enough to be spooled.
CREATE TABLE ballast (id int PRIMARY KEY, filler text);
INSERT INTO ballast VALUES (0, '');
