//! A command on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::{Child, Command};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{Winsize, tcsetwinsize};

use super::{PATIENCE, holds_within};

pub struct Screen {
    child: Child,
    keyboard: File,
    /// What it has written since the last thing that was expected.
    unseen: String,
}

impl Screen {
    pub fn run(command: &mut Command) -> Self {
        let keyboard =
            openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&keyboard).and_then(|()| unlockpt(&keyboard)).unwrap();
        let size = Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
        tcsetwinsize(&keyboard, size).unwrap();
        let name = ptsname(&keyboard, Vec::new()).unwrap();
        let end = || {
            File::options()
                .read(true)
                .write(true)
                .open(std::ffi::OsStr::from_bytes(name.as_bytes()))
                .unwrap()
        };
        let child =
            command.env("TERM", "xterm").stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
        Self { child, keyboard: keyboard.into(), unseen: String::new() }
    }

    pub fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    #[track_caller]
    pub fn expect(&mut self, text: &str) {
        let has_come = holds_within(PATIENCE, || {
            let mut bytes = [0; 4096];
            if poll(&mut [PollFd::new(&self.keyboard, PollFlags::IN)], Some(&Timespec::default()))
                == Ok(1)
            {
                let len = self.keyboard.read(&mut bytes).unwrap_or(0);
                self.unseen += &String::from_utf8_lossy(&bytes[..len]);
            }
            self.unseen.contains(text)
        });
        assert!(has_come, "expected {text:?} in {:?}", self.unseen);
        self.unseen = self.unseen.split_once(text).unwrap().1.to_owned();
    }

    #[track_caller]
    pub fn finish(mut self) {
        super::eventually("it ends", || self.child.try_wait().unwrap().is_some());
        assert!(self.child.wait().unwrap().success());
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
