-- All that a conversation can have stored.
SELECT 'item', * FROM item ORDER BY id;
SELECT 'late', * FROM late ORDER BY id;
SELECT 'journal', * FROM journal ORDER BY n;
SELECT 'extra', * FROM extra_rows() WHERE to_regclass('extra') IS NOT NULL;
