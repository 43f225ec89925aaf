//! The system's own shell, for a command line that the user typed.

use tokio::process::Command;

#[cfg(not(windows))]
pub fn command(line: &str) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", line]);
    shell
}

#[cfg(windows)]
pub fn command(line: &str) -> Command {
    let mut shell = Command::new(std::env::var_os("COMSPEC").unwrap_or_else(|| "cmd.exe".into()));
    // `arg` would write each quote as \", which cmd does not know. With /S, cmd takes off the outer
    // quotes alone. /D skips the registry's start-up commands, which could print.
    shell.args(["/D", "/S", "/C"]).raw_arg(format!("\"{line}\""));
    shell
}

#[tokio::test]
async fn quotes_in_the_line_reach_the_shell() {
    let folder = tempfile::tempdir().unwrap();
    let line = r#"echo 1 > "a b" && echo 2 > "c & d""#;
    assert!(command(line).current_dir(&folder).status().await.unwrap().success());
    assert!(folder.path().join("a b").exists() && folder.path().join("c & d").exists());
}
