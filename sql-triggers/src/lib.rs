//! What pgchorus installs in PostgreSQL, and the code that talks to it.
