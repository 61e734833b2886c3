//! The lines that the shell reads: from a terminal with editing and history, or from a script.

use std::io::{BufRead, IsTerminal};
use std::path::PathBuf;

use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;

use crate::error::{Result, error};
use crate::types::encoding::{Encoding, refuse_utf16};

pub enum Line {
    Text(String),
    /// The user has pressed Ctrl-C.
    Abandoned,
    End,
}

/// The shell's standard input.
pub struct Input {
    /// There is none unless the input is a terminal.
    editor: Option<DefaultEditor>,
    pub line_number: u64,
}

fn history_file() -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(".hyrax_history"))
}

impl Input {
    pub fn open() -> Result<Self> {
        if !std::io::stdin().is_terminal() {
            return Ok(Self { editor: None, line_number: 0 });
        }
        let mut editor = DefaultEditor::new().map_err(|cause| error!(IO_ERROR, "{cause}"))?;
        if let Some(path) = history_file() {
            // There is no such file the first time.
            _ = editor.load_history(&path);
        }
        Ok(Self { editor: Some(editor), line_number: 0 })
    }

    pub fn is_terminal(&self) -> bool {
        self.editor.is_some()
    }

    /// Reads a line, without its line break. `encoding` is that of a script; a terminal's is UTF-8.
    pub fn read(&mut self, prompt: &str, encoding: Encoding) -> Result<Line> {
        self.line_number += 1;
        if let Some(editor) = &mut self.editor {
            return match editor.readline(prompt) {
                Ok(text) => Ok(Line::Text(text)),
                Err(ReadlineError::Interrupted) => Ok(Line::Abandoned),
                Err(ReadlineError::Eof) => Ok(Line::End),
                Err(cause) => Err(error!(IO_ERROR, "{cause}")),
            };
        }

        let mut bytes = Vec::new();
        if std::io::stdin().lock().read_until(b'\n', &mut bytes)? == 0 {
            return Ok(Line::End);
        }
        let mut line = bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(&bytes);
        if self.line_number == 1 {
            refuse_utf16(line)?;
            line = line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(line);
        }
        Ok(Line::Text(encoding.decode(line)?.into_owned()))
    }

    /// Adds an entry to the history, unless it may hold a password.
    pub fn remember(&mut self, entry: &str) {
        let Some(editor) = &mut self.editor else { return };
        if !entry.to_lowercase().contains("password")
            && editor.add_history_entry(entry.trim()).is_ok()
            && let Some(path) = history_file()
        {
            _ = editor.append_history(&path);
        }
    }
}
