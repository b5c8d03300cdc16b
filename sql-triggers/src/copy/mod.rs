//! Copies a database at one position: reads it on one node, and loads it on another.

use protocols::{Key, Mode, Since, Space};

/// Claimed by every writeset that a copy in progress may not survive: a schema change or TRUNCATE.
/// It conflicts with nothing, but its space can be reserved.
pub fn disturbance() -> Key {
    Key { space: Space::named(b"copy"), value: None, mode: Mode::Shared, since: Since::Never }
}
