-- The state in which every conversation starts.
DROP TABLE IF EXISTS extra;
DELETE FROM late;
DELETE FROM journal;
DELETE FROM item;
INSERT INTO item VALUES (1, 'one'), (2, 'two'), (3, 'three');
