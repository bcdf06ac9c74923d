//! Runs a program, and checks how it ended.

use std::fmt;
use std::process::{Command, ExitStatus};

/// A process that has ended.
#[derive(Debug)]
pub struct Finished {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output, then its standard error.
    pub output: String,
}

/// Runs a command to its end.
#[track_caller]
pub fn run(command: &mut Command) -> Finished {
    let ended = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    Finished {
        status: ended.status,
        output: String::from_utf8_lossy(&[ended.stdout, ended.stderr].concat()).into(),
    }
}

impl Finished {
    /// Checks that it exited with zero.
    #[track_caller]
    pub fn assert_success(&self) -> &Self {
        assert!(self.status.success(), "expected success; {self}");
        self
    }

    /// Checks that it called `abort`.
    #[track_caller]
    pub fn assert_abort(&self) -> &Self {
        #[cfg(unix)]
        let aborted = std::os::unix::process::ExitStatusExt::signal(&self.status) == Some(6);
        // `abort` is a fast fail, which Wine reports as the exception that it raises.
        #[cfg(windows)]
        let aborted = self.status.code() == Some(0xc000_0409_u32.cast_signed());
        assert!(aborted, "expected an abort; {self}");
        self
    }

    /// Checks that it printed `text`.
    #[track_caller]
    pub fn assert_says(&self, text: &str) -> &Self {
        assert!(self.output.contains(text), "expected {text:?}; {self}");
        self
    }

    /// Checks that it did not print `text`.
    #[track_caller]
    pub fn assert_omits(&self, text: &str) -> &Self {
        assert!(!self.output.contains(text), "did not expect {text:?}; {self}");
        self
    }
}

impl fmt::Display for Finished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the process ended with {} and printed:\n{}", self.status, self.output)
    }
}
