//! The program's entry point.

fn main() -> std::process::ExitCode {
    pgchorus::commands::main()
}
