//! The `drivelift` command.

fn main() -> std::process::ExitCode {
    drivelift::main()
}
