//! Private PostgreSQL servers, for `pgchorus dev` and for tests.
