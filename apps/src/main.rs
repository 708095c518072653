//! The `maar` command.

fn main() -> std::process::ExitCode {
    maar::main()
}
