//! What a session tells its client when the fault is not PostgreSQL's to report.

use std::fmt::Display;
use std::time::Duration;

use humantime::format_duration;

use crate::cluster::BodyError;
use crate::sql::Refusal;
use crate::wire::messages::ServerError;

const RETRY: &str = "Nothing was committed. Run the transaction again.";

pub const EXECUTED_CONTROL: Refusal = Refusal {
    message: "pgchorus cannot run prepared transaction control through EXECUTE",
    hint: "Send the statement itself, or bind and execute it as it was prepared.",
};

pub fn conflict() -> ServerError {
    let message = "could not serialize access due to a concurrent transaction in the cluster";
    ServerError::error("40001", message).hint(RETRY)
}

pub fn gave_way() -> ServerError {
    let message = "could not serialize access: a transaction committed on another node needed \
                   this transaction's locks";
    ServerError::error("40001", message).hint(RETRY)
}

pub fn fenced() -> ServerError {
    let message =
        "could not serialize access: chorus.outcome() has reported this request as aborted";
    ServerError::error("40001", message).hint(RETRY)
}

pub fn repeated_request() -> ServerError {
    ServerError::error("CH001", "a transaction with this chorus.request_id has committed already")
        .hint("Nothing was changed a second time. Give each new request an id of its own.")
}

pub fn bad_setting(name: &str, cause: &str) -> ServerError {
    ServerError::error("22023", format!("invalid value for parameter \"{name}\": it {cause}"))
}

pub fn read_only_setting(name: &str) -> ServerError {
    ServerError::error("55P02", format!("parameter \"{name}\" cannot be changed"))
        .hint("To wait for a token, set chorus.after.")
}

pub fn late_demand() -> ServerError {
    let message =
        "the transaction's snapshot is older than chorus.after or chorus.freshness allows";
    ServerError::error("25001", message).hint("Set them before the transaction's first query.")
}

pub fn not_fresh(goal: &str, waited: Duration) -> ServerError {
    let waited = format_duration(waited);
    let message = format!("this node could not {goal} within {waited} (commit_timeout)");
    ServerError::error("57P03", message).hint("The statement did not run. Try another node.")
}

pub fn committed_by_applier() -> ServerError {
    ServerError::warning("01000", "the transaction was committed from its writeset").hint(
        "Its replicated changes are complete. Its writes to temporary tables, SET commands, \
         notifications and held cursors, if any, were rolled back.",
    )
}

pub fn unreachable(waited: Duration) -> ServerError {
    let waited = format_duration(waited);
    let message =
        format!("this node could not reach the sequencer within {waited} (commit_timeout)");
    ServerError::error("57P03", message)
        .hint("Nothing was committed. Reads go on; writes resume when the sequencer is back.")
}

pub fn outcome_unknown(waited: Duration) -> ServerError {
    let waited = format_duration(waited);
    let message =
        format!("contact with the sequencer was lost during commit for {waited} (commit_timeout)");
    ServerError::error("08007", message)
        .hint("The transaction may have committed. Check before you repeat it.")
}

pub fn lagging(waited: Duration) -> ServerError {
    let waited = format_duration(waited);
    let message = format!(
        "the transaction committed, but this node did not apply it within {waited} (apply_timeout)"
    );
    // Not 57P03, which promises that nothing committed.
    ServerError::fatal("08006", message).hint("Connect to another node.")
}

pub fn unspoolable(error: BodyError) -> ServerError {
    match error {
        BodyError::TooLarge => ServerError::error("54000", error.to_string())
            .hint("Nothing was committed. Split the transaction, or raise max_writeset_size."),
        _ => ServerError::error("58030", error.to_string()).hint("Nothing was committed."),
    }
}

pub fn refused(refusal: &Refusal) -> ServerError {
    ServerError::error("0A000", refusal.message).hint(refusal.hint)
}

pub fn commit_in_procedure() -> ServerError {
    ServerError::error(
        "0A000",
        "pgchorus cannot replicate COMMIT or ROLLBACK inside a procedure or DO block",
    )
    .hint("End each transaction from the client.")
}

pub fn dialect_changed() -> ServerError {
    let message = "pgchorus cannot run the rest of this query after it changed client_encoding or \
                   standard_conforming_strings";
    ServerError::error("0A000", message).hint("Send the SET command as a query of its own.")
}

pub fn internal(error: impl Display) -> ServerError {
    tracing::error!("a transaction was refused: {error}");
    ServerError::error("XX000", format!("pgchorus: {error}"))
}

pub fn malformed(problem: impl Display) -> ServerError {
    ServerError::fatal("08P01", problem.to_string())
}

pub fn bad_format() -> ServerError {
    malformed("invalid message format")
}

pub fn message_too_large(size: usize, limit: usize) -> ServerError {
    ServerError::fatal(
        "54000",
        format!("a message of {size} bytes is over max_message_size ({limit} bytes)"),
    )
}

pub fn slow_greeting() -> ServerError {
    ServerError::fatal("57P03", "PostgreSQL did not complete the login within login_timeout")
}

pub fn server_lost() -> ServerError {
    ServerError::fatal("08006", "pgchorus lost its connection to PostgreSQL")
}

pub fn cannot_roll_back() -> ServerError {
    ServerError::fatal(
        "08006",
        "pgchorus could not roll the transaction back, and closes the connection",
    )
}

pub fn term_ended() -> ServerError {
    ServerError::fatal("57P01", "terminating connection because the pgchorus node stops serving")
}
