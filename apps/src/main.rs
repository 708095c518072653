//! The `maar` command.

fn main() -> std::process::ExitCode {
    maar::cli::main()
}
