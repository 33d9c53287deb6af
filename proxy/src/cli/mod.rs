mod check;
use clap::Parser;
#[derive(Parser)]
enum Command {
    Check(check::Arguments),
}
pub fn main() -> std::process::ExitCode {
    let Command::Check(a) = Command::parse();
    check::run(a).unwrap_or_else(|e| {
        eprintln!("{e:#}");
        2.into()
    })
}
