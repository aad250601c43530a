//! The same behaviour on both paths, with the partner in a process of its own.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use irc_xm::{Access, Directory, Error, Limits, Link, MAX_MESSAGE_BYTES, Path};

const DEADLINE: Option<Duration> = Some(Duration::from_secs(30));
const FOLDER: &str = "CONFORMANCE_FOLDER";

/// An echo server in another process, which is this test program run again.
struct Partner {
    process: Child,
    folder: tempfile::TempDir,
    directory: Directory,
}

impl Partner {
    fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut process = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", "a_name_belongs_to_one_user_at_a_time", "--nocapture"])
            .env(FOLDER, folder.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut line = String::new();
        BufReader::new(process.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n");
        Self { process, directory: Directory::at(folder.path()), folder }
    }

    fn serve(directory: Directory) -> ! {
        let user = directory.logon("ECHO", Limits::default()).unwrap();
        eprintln!("ready");
        std::thread::spawn(|| {
            let _ = std::io::stdin().read(&mut [0]);
            std::process::exit(0);
        });
        user.serve(|mut link| {
            while let Ok(message) = link.receive(None).map(<[u8]>::to_vec) {
                match &message[..] {
                    b"ignore" => loop {
                        std::thread::park();
                    },
                    b"last" => return link.switch(b"goodbye").unwrap(),
                    _ => link.switch(&message).unwrap(),
                }
            }
        })
    }

    fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

impl Drop for Partner {
    fn drop(&mut self) {
        self.kill();
    }
}

fn on_both_paths(test: impl Fn(&mut Partner, Link)) {
    for (access, path) in [(Access::Xm, Path::Xm), (Access::Svc, Path::Svc)] {
        let mut partner = Partner::start();
        let link = partner.directory.connect("echo", access).unwrap();
        assert_eq!(link.path(), path);
        test(&mut partner, link);
    }
}

#[test]
fn a_name_belongs_to_one_user_at_a_time() {
    if let Some(folder) = std::env::var_os(FOLDER) {
        Partner::serve(Directory::at(folder));
    }
    let mut partner = Partner::start();
    let directory = partner.directory.clone();
    let logon = |name| directory.logon(name, Limits::default());
    assert!(matches!(logon("ECHO"), Err(Error::DuplicateName(_))));
    assert!(matches!(logon("../X"), Err(Error::BadName(_))));
    assert_eq!(directory.users().unwrap(), ["ECHO"]);
    partner.kill();
    assert!(directory.users().unwrap().is_empty());
    assert!(matches!(directory.connect("ECHO", Access::Auto), Err(Error::UnknownName(_))));
    assert_eq!(logon("echo").unwrap().name(), "ECHO");
}

#[test]
fn messages_of_every_size_come_back_whole() {
    on_both_paths(|_, mut link| {
        for len in [0, 1, 64, 16 << 10, 100_000, MAX_MESSAGE_BYTES, 3] {
            let message: Vec<u8> = (0..len).map(|index| (index % 251) as u8).collect();
            link.switch(&message).unwrap();
            assert!(link.receive(DEADLINE).unwrap() == message, "{len} bytes");
        }
    });
}

#[test]
fn a_small_buffer_gets_the_true_length_and_pulls_the_rest() {
    on_both_paths(|_, mut link| {
        let mut buffer = [0; 4];
        link.switch(b"0123456789").unwrap();
        assert_eq!((link.receive_into(&mut buffer, DEADLINE).unwrap(), &buffer), (10, b"0123"));
        assert_eq!((link.pull(&mut buffer).unwrap(), &buffer), (4, b"4567"));
        assert_eq!((link.pull(&mut buffer).unwrap(), &buffer[..2]), (2, &b"89"[..]));
        assert_eq!(link.pull(&mut buffer).unwrap(), 0);
    });
}

#[test]
fn a_wrong_call_is_refused_and_leaves_the_link_usable() {
    on_both_paths(|_, mut link| {
        assert!(matches!(link.receive(DEADLINE), Err(Error::OutOfTurn)));
        assert!(matches!(link.switch(&vec![0; MAX_MESSAGE_BYTES + 1]), Err(Error::TooLong(_))));
        link.switch(b"one").unwrap();
        assert!(matches!(link.switch(b"two"), Err(Error::OutOfTurn)));
        assert_eq!(link.receive(DEADLINE).unwrap(), b"one");
    });
}

#[test]
fn a_waiter_times_out_on_a_live_partner_and_learns_of_a_dead_one() {
    on_both_paths(|partner, mut link| {
        link.switch(b"ignore").unwrap();
        assert!(matches!(link.receive(Some(Duration::from_millis(20))), Err(Error::TimedOut)));
        assert!(!link.is_broken());
        std::thread::scope(|scope| {
            scope.spawn(|| partner.kill());
            assert!(matches!(link.receive(DEADLINE), Err(Error::Disconnected)));
        });
        assert!(link.is_broken());
    });
}

#[test]
fn a_message_sent_before_a_disconnect_still_arrives() {
    on_both_paths(|_, mut link| {
        link.switch(b"last").unwrap();
        assert_eq!(link.receive(DEADLINE).unwrap(), b"goodbye");
        let next = link.switch(b"more").and_then(|()| link.receive(DEADLINE).map(drop));
        assert!(matches!(next, Err(Error::Disconnected)));
    });
}

#[test]
fn a_caller_that_sends_rubbish_or_nothing_harms_nobody_else() {
    on_both_paths(|partner, mut link| {
        let connect = || UnixStream::connect(partner.folder.path().join("ECHO.sock")).unwrap();
        let (_silent, mut half, mut huge) = (connect(), connect(), connect());
        half.write_all(&[9, 0, 0, 0, 1]).unwrap();
        huge.write_all(&[0xff; 8]).unwrap();
        huge.set_read_timeout(DEADLINE).unwrap();
        assert_eq!(huge.read(&mut [0]).unwrap(), 0);
        assert_eq!(link.call::<u32>(&7_u32, DEADLINE).unwrap(), 7);
        partner.directory.connect("ECHO", Access::Auto).unwrap();
    });
}

#[test]
fn limits_decide_the_path_and_the_number_of_links() {
    let folder = tempfile::tempdir().unwrap();
    let directory = Directory::at(folder.path().join("deep".repeat(50)));
    let mut limits = Limits::default();
    (limits.paths, limits.allows_xm) = (1, false);
    let server = directory.logon("SERVER", limits).unwrap();
    let caller = directory.logon("CALLER", Limits::default()).unwrap();
    let (accepted, links) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        while accepted.send(server.accept().unwrap().establish().unwrap()).is_ok() {}
    });

    assert!(matches!(caller.connect("SERVER", Access::Xm), Err(Error::XmUnavailable(_))));
    drop(links.recv().unwrap());
    let link = caller.connect("SERVER", Access::Auto).unwrap();
    assert_eq!(
        (link.path(), link.why_not_xm()),
        (Path::Svc, Some("the partner does not allow it"))
    );
    let served = links.recv().unwrap();
    assert_eq!(served.partner_name(), Some("CALLER"));
    assert!(matches!(caller.connect("SERVER", Access::Svc), Err(Error::NoFreePath(_))));

    let (caller, error) = caller.logoff().unwrap_err();
    assert!(matches!(error, Error::LinksActive(1)));
    link.disconnect();
    assert!(caller.logoff().is_ok());
}
