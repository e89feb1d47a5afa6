//! A configuration file being read, and the problems found in it.

use std::cell::RefCell;
use std::fmt;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Table, Value};

/// The text of one file, and what has been found wrong with it so far.
pub struct Document {
    path: PathBuf,
    text: String,
    problems: RefCell<Vec<Problem>>,
}

/// Every problem in a file, printed as `file:line: error: key: what to do`.
#[derive(Debug)]
pub struct Report {
    path: PathBuf,
    problems: Vec<Problem>,
}

#[derive(Debug)]
struct Problem {
    line: Option<usize>,
    severity: Severity,
    message: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Severity {
    Error,
    Warning,
}

impl Document {
    /// Hands the file's root table to `read`. The result is `None` if any error was recorded.
    pub fn load<T>(path: &Path, read: impl FnOnce(&mut Table) -> Option<T>) -> (Option<T>, Report) {
        match super::read_text(path) {
            Ok(text) => Self::parse(path, text, read),
            Err(message) => {
                let problem = Problem { line: None, severity: Severity::Error, message };
                (None, Report { path: path.to_owned(), problems: vec![problem] })
            }
        }
    }

    /// As [`Document::load`], for text that is already in memory.
    pub fn parse<T>(
        path: &Path,
        text: String,
        read: impl FnOnce(&mut Table) -> Option<T>,
    ) -> (Option<T>, Report) {
        let document = Self { path: path.to_owned(), text, problems: RefCell::default() };
        let value = document.read_root(read);
        let mut problems = document.problems.into_inner();
        problems.sort_by_key(|problem| problem.line);
        let report = Report { path: document.path, problems };
        (value.filter(|_| !report.has_errors()), report)
    }

    fn read_root<T>(&self, read: impl FnOnce(&mut Table) -> Option<T>) -> Option<T> {
        let (root, errors) = DeTable::parse_recoverable(&self.text);
        let mut reported_line = None;
        for error in &errors {
            let offset = error.span().map_or(0, |span| span.start);
            // The parser's own rendering quotes the line, which may hold a secret.
            if reported_line.replace(self.line_of(offset)) != Some(self.line_of(offset)) {
                self.record(
                    offset,
                    Severity::Error,
                    format!("not valid TOML: {}", error.message()),
                );
            }
        }
        if !errors.is_empty() {
            return None;
        }
        let root = Spanned::new(root.span(), DeValue::Table(root.into_inner()));
        read(&mut Value::root(self, &root).table()?)
    }

    /// Paths in the file are relative to the file.
    pub(super) fn resolve(&self, path: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    pub(super) fn record(&self, offset: usize, severity: Severity, message: String) {
        let line = Some(self.line_of(offset));
        self.problems.borrow_mut().push(Problem { line, severity, message });
    }

    pub(super) fn line_of(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }
}

impl Report {
    pub fn has_errors(&self) -> bool {
        self.problems.iter().any(|problem| problem.severity == Severity::Error)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Problem { line, severity, message } in &self.problems {
            write!(f, "{}", self.path.display())?;
            if let Some(line) = line {
                write!(f, ":{line}")?;
            }
            let label = if *severity == Severity::Error { "error" } else { "warning" };
            writeln!(f, ": {label}: {message}")?;
        }
        Ok(())
    }
}
