//! A logged-on display: its inputs, and paging through its outputs.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use ims_region::terminal::{Kind, Output, Terminal};

use super::screen::{self, Field, Key, PAGE_ROWS};
use super::{Display, Leave};
use crate::TICK;

/// How long the keyboard stays locked for an answer. One that takes longer is shown when it comes.
const ANSWER_WAIT: Duration = Duration::from_secs(3);
/// No more output is taken from the queues while this much waits to be shown, unless for an answer.
const WAITING_OUTPUTS: usize = 64;

pub(super) struct Desk<'a, 'd> {
    display: &'a mut Display<'d>,
    terminal: Terminal,
    /// The output on the screen, until its last page has been shown.
    current: Option<Output>,
    rows: Vec<Vec<u8>>,
    page: usize,
    waiting: VecDeque<Output>,
    /// The number of the last input, while its answer is still to come.
    awaited: Option<u64>,
    /// Whether the screen has nothing that the user may still want to read.
    is_free: bool,
    is_cleared: bool,
}

impl<'a, 'd> Desk<'a, 'd> {
    pub(super) fn serve(display: &'a mut Display<'d>, terminal: Terminal) -> io::Result<Leave> {
        let status = terminal.status();
        let greeting = format!(
            "DFS3650I SESSION STATUS FOR {}: TERMINAL {} IS CONNECTED",
            status.system, status.lterm
        );
        let rows = screen::rows_of(&[greeting.into()]);
        let mut desk = Self {
            display,
            terminal,
            current: None,
            rows,
            page: 0,
            waiting: VecDeque::new(),
            awaited: None,
            is_free: true,
            is_cleared: false,
        };
        let left = desk.converse();
        // What has not been shown stays queued, whether or not this works.
        let _ = desk.terminal.logoff();
        left
    }

    fn converse(&mut self) -> io::Result<Leave> {
        self.collect(Duration::ZERO)?;
        self.paint(Field::Emptied)?;
        let mut last_key = Instant::now();
        while last_key.elapsed() < self.display.gateway.listener.idle_timeout {
            match self.display.next_key(TICK) {
                Err(error) if error.kind() == ErrorKind::TimedOut => {
                    if self.collect(Duration::ZERO)? && !self.is_cleared {
                        self.paint(Field::Kept)?;
                    }
                }
                key => {
                    last_key = Instant::now();
                    if let Some(leave) = self.take(key?)? {
                        return Ok(leave);
                    }
                }
            }
        }
        Ok(Leave::Disconnect)
    }

    fn take(&mut self, key: Key) -> io::Result<Option<Leave>> {
        self.is_cleared = key == Key::Clear;
        match key {
            Key::Clear => return self.display.telnet.send_record(&screen::unlock()).map(|()| None),
            Key::Enter(text) if !text.is_empty() => match self.display.leave_for(&text) {
                None => self.enter(text)?,
                leave => return Ok(leave),
            },
            Key::NextPage | Key::Enter(_) if !self.is_at_end() => self.page += 1,
            Key::NextPage | Key::Enter(_) | Key::NextMessage => {
                self.collect(Duration::ZERO)?;
                self.waiting.pop_front().into_iter().for_each(|output| self.show(output));
            }
            Key::PreviousPage => self.page = self.page.saturating_sub(1),
            Key::Other => {}
        }
        self.paint(Field::Emptied).map(|()| None)
    }

    fn enter(&mut self, text: String) -> io::Result<()> {
        let start = Instant::now();
        self.awaited = Some(self.terminal.enter(vec![text.into()]).map_err(io::Error::other)?);
        while self.awaited.is_some() && start.elapsed() < ANSWER_WAIT {
            self.collect(TICK)?;
        }
        Ok(())
    }

    /// Takes output from the queues. Returns whether there was any.
    fn collect(&mut self, wait: Duration) -> io::Result<bool> {
        if self.waiting.len() >= WAITING_OUTPUTS && self.awaited.is_none() {
            return Ok(false);
        }
        let outputs = self.terminal.exchange(wait).map_err(io::Error::other)?;
        let has_any = !outputs.is_empty();
        for output in outputs {
            let is_answer =
                self.awaited.take_if(|&mut number| output.answers == Some(number)).is_some();
            match output.kind {
                Kind::NoReply if !is_answer => self.terminal.acknowledge(&output),
                _ if is_answer || (self.is_free && !self.is_cleared) => self.show(output),
                _ => self.waiting.push_back(output),
            }
        }
        Ok(has_any)
    }

    fn show(&mut self, output: Output) {
        self.finish_current();
        (self.rows, self.page, self.is_free) =
            (screen::rows_of(&output.segments), 0, output.kind == Kind::NoReply);
        self.current = Some(output);
    }

    fn finish_current(&mut self) {
        self.current.take().into_iter().for_each(|output| self.terminal.acknowledge(&output));
    }

    fn is_at_end(&self) -> bool {
        (self.page + 1) * PAGE_ROWS >= self.rows.len()
    }

    fn paint(&mut self, field: Field) -> io::Result<()> {
        let (status, pages) = (self.terminal.status(), self.rows.len().div_ceil(PAGE_ROWS));
        let notes = [
            Some(format!("{} {}", status.system, status.lterm)),
            status.next_transaction.map(|code| format!("IN {code}")),
            self.awaited.map(|_| "WAITING".into()),
            (pages > 1).then(|| format!("PAGE {} OF {pages} (PA1, PF7)", self.page + 1)),
            (!self.waiting.is_empty()).then(|| format!("{} MORE (PA2)", self.waiting.len())),
        ];
        let line = notes.into_iter().flatten().collect::<Vec<_>>().join("  ");
        self.display.paint(&self.rows[self.page * PAGE_ROWS..], &line, field)?;
        if self.is_at_end() {
            self.finish_current();
        }
        Ok(())
    }
}
