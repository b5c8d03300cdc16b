//! The program's entry point.

/// glibc's allocator keeps the pages of large, short-lived buffers in each thread's arena, so a
/// node would grow towards the sum of their peaks. `.cargo/config.toml` has this one's settings.
#[cfg(target_os = "linux")]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> std::process::ExitCode {
    pgchorus::commands::main()
}
