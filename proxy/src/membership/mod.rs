//! Who belongs to the cluster and who orders its commits, once that differs from the configuration.

mod calls;
mod notes;
mod roster;
pub mod succession;

pub use self::calls::{
    Answer, CallError, Caller, Condition, Denial, Opening, REPORT_TIMEOUT, Report, Request, not_now,
};
pub use self::notes::{Appointment, Notes};
pub use self::roster::{Roster, is_main};
