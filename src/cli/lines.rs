//! Reading input a line at a time, however it was saved.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Result, anyhow};

use super::exit::{Exit, WRONG_USAGE};

const BUFFER_BYTES: usize = 256 << 10;
const UTF_8_MARK: &[u8] = b"\xef\xbb\xbf";
const UTF_16_MARKS: [&[u8]; 2] = [b"\xff\xfe", b"\xfe\xff"];

/// Old DOS tools end a text file with this.
const END_OF_FILE_MARK: &[u8] = b"\x1a";

/// Opens a file that the user has named. `-` is standard input.
pub(super) fn open(path: &Path) -> Result<Box<dyn Read>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    let file = File::open(path).and_then(|file| {
        if file.metadata()?.is_dir() { Err(io::ErrorKind::IsADirectory.into()) } else { Ok(file) }
    });
    Ok(Box::new(file.map_err(|error| {
        Exit::with(WRONG_USAGE, format!("cannot read {path:?}: {error}\n  help: check the path"))
    })?))
}

/// The lines of an input, without their ends.
pub(super) struct Lines {
    reader: BufReader<Box<dyn Read>>,
    is_text: bool,
    limit: usize,
    /// The number of the last line that was returned.
    pub(super) number: u64,
}

impl Lines {
    /// As text: CR LF ends a line too, a byte-order mark is dropped, and UTF-16 that has one
    /// becomes UTF-8. All other bytes pass unchanged.
    pub(super) fn text(input: Box<dyn Read>, limit: usize) -> Result<Self> {
        let mut lines = Self { is_text: true, ..Self::raw(input, limit) };
        // Only what has arrived is looked at: a writer may be waiting for an answer to it.
        let start = lines.reader.fill_buf().map_err(read_error)?;
        if start.starts_with(UTF_8_MARK) {
            lines.reader.consume(UTF_8_MARK.len());
        } else if UTF_16_MARKS.iter().any(|mark| start.starts_with(mark)) {
            let decoded = encoding_rs_io::DecodeReaderBytes::new(lines.reader);
            lines.reader = BufReader::with_capacity(BUFFER_BYTES, Box::new(decoded));
        }
        Ok(lines)
    }

    /// Split at line feeds, with every other byte kept.
    pub(super) fn raw(input: Box<dyn Read>, limit: usize) -> Self {
        Self {
            reader: BufReader::with_capacity(BUFFER_BYTES, input),
            is_text: false,
            limit,
            number: 0,
        }
    }

    /// Whether the next line can be had without waiting.
    pub(super) fn has_line_ready(&self) -> bool {
        memchr::memchr(b'\n', self.reader.buffer()).is_some()
    }

    /// Appends the next line to `out`. Returns false at the end of the input.
    pub(super) fn read_into(&mut self, out: &mut Vec<u8>) -> Result<bool> {
        let start = out.len();
        let read = self
            .reader
            .by_ref()
            .take(self.limit as u64 + 2)
            .read_until(b'\n', out)
            .map_err(read_error)?;
        let mut line = &out[start..];
        if let Some(ended) = line.strip_suffix(b"\n") {
            line = ended.strip_suffix(b"\r").filter(|_| self.is_text).unwrap_or(ended);
        } else if read == 0 || (self.is_text && line == END_OF_FILE_MARK) {
            out.truncate(start);
            return Ok(false);
        }
        let len = line.len();
        self.number += 1;
        if len > self.limit {
            out.truncate(start);
            return Err(anyhow!(
                "line {} is over the limit of {}\n  help: split it, or keep it in a file and put its path",
                self.number,
                proclib::show_size(self.limit as u64)
            ));
        }
        out.truncate(start + len);
        Ok(true)
    }

    /// The next line, or `None` at the end of the input.
    pub(super) fn next_line(&mut self) -> Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        Ok(self.read_into(&mut line)?.then_some(line))
    }
}

pub(super) fn read_error(error: io::Error) -> anyhow::Error {
    anyhow!("cannot read the input: {error}\n  help: check where it comes from")
}
