//! Prints the folder of the PostgreSQL that `pgchorus dev` and the tests would use.

use std::process::ExitCode;

fn main() -> ExitCode {
    match pgchorus_local_postgres::find_bin(None) {
        Ok(bin) => {
            println!("{}", bin.display());
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
