//! Other Unix users, and the access lists. Only root can be other users.

mod root;
mod sockets;

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use sharedq_group::members::Role;

use crate::support::{
    Group, LEAN, Process, Ran, SMALL, TIGHT_BUDGET, built, contents, eventually, is_at_hand,
    numbered,
};

const SVC: u32 = 61001;
const XM: u32 = 61002;
const OPERATOR: u32 = 61003;
const STRANGER: u32 = 61004;
const STAFF: u32 = 61010;
const NOBODY: u32 = 65534;

const LISTS: &str = "[access]\nsvc = ['61001', '@61010']\nxm = ['61002']\ncommands = ['61003']\n";

/// Lets everyone reach the home and the segments' folder, and run a copy of the command.
fn opened(group: Group) -> Option<Group> {
    if !is_at_hand(
        rustix::process::geteuid().is_root(),
        "root, to be other users",
    ) {
        return None;
    }
    for folder in [group.folder.path(), group.segments.path()] {
        fs::set_permissions(folder, fs::Permissions::from_mode(0o755)).unwrap();
    }
    // A file that this process had written could still be open in another thread's child.
    assert!(
        group
            .command("cp")
            .arg(built("sharedq"))
            .arg(".")
            .status()
            .unwrap()
            .success()
    );
    Some(group)
}

fn spawn_as(group: &Group, (user, its_group): (u32, u32), line: &str) -> Process {
    Process::spawn(
        group
            .command(group.file("sharedq"))
            .args(line.split(' '))
            .uid(user)
            .gid(its_group),
    )
}

fn run_as(group: &Group, user: u32, line: &str) -> Ran {
    spawn_as(group, (user, user), line).finish(b"")
}

fn all_under(path: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(path)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    entries
        .flat_map(|entry| all_under(&entry))
        .chain([path.to_owned()])
        .collect()
}

#[test]
fn who_is_not_listed_reaches_nothing_by_socket_segment_or_file() {
    for (config, complaint) in [("", "no access list"), (LISTS, "user 61004 may not")] {
        let Some(group) = opened(Group::new(config)) else {
            return;
        };
        group.up();
        group.run("put q secret").ok();
        for line in [
            "get q",
            "get q --access svc",
            "browse q",
            "put q x",
            "send ECHO a",
            "cmd /DIS STATUS",
        ] {
            assert_eq!(
                run_as(&group, STRANGER, line).fails(1, &[complaint]).text(),
                "",
                "{line}"
            );
        }
        for line in [
            "down",
            "log",
            "verify",
            "backup /tmp/never",
            "structure delete",
            "structure rebuild",
            "salvage",
            "up",
            "cf",
        ] {
            run_as(&group, STRANGER, line).fails(1, &["another user's"]);
        }

        let mut paths = all_under(group.home.path());
        paths.extend(
            all_under(group.segments.path())
                .into_iter()
                .filter(|path| path != group.segments.path()),
        );
        assert!(paths.contains(&group.segment()) && paths.contains(&group.log_files()[0]));
        let mut probe = group.command("sh");
        probe.args(["-c", r#"for path; do if [ -r "$path" ] || [ -w "$path" ] || [ -x "$path" ]; then echo "$path"; fi; done"#, "-"]);
        let open = Process::spawn(
            probe
                .args(paths)
                .arg(group.file("sharedq"))
                .uid(STRANGER)
                .gid(STRANGER),
        )
        .finish(b"");
        assert_eq!(open.ok(), format!("{}\n", group.file("sharedq").display()));
        assert_eq!(contents(&group.client(), "q"), ["secret"]);
    }
}

#[test]
fn each_right_is_granted_by_itself() {
    let Some(group) = opened(Group::new(LISTS)) else {
        return;
    };
    group.up();
    for (user, path) in [(SVC, "svc"), (XM, "xm")] {
        assert_eq!(
            run_as(&group, user, "status --json").json()["access"]["path"],
            path
        );
        run_as(&group, user, "put q hello").ok();
        assert_eq!(run_as(&group, user, "get q").ok(), "hello\n");
        assert_eq!(run_as(&group, user, "send ECHO hello").ok(), "hello\n");
        run_as(&group, user, "cmd /STOP TRAN ECHO").fails(1, &["`commands`"]);
        run_as(&group, user, "cmd CANCEL IMSA").fails(1, &["`commands`"]);
        run_as(&group, user, "send /STOP TRAN ECHO").fails(1, &["DFS3662W"]);
    }
    run_as(&group, SVC, "put q x --access xm").fails(1, &["not in `xm`"]);
    run_as(&group, SVC, "structure checkpoint").fails(1, &[]);
    spawn_as(&group, (STRANGER, STAFF), "put q staff")
        .finish(b"")
        .ok();

    run_as(&group, OPERATOR, "get q").fails(1, &["`svc`"]);
    run_as(&group, OPERATOR, "send ECHO a").fails(1, &["`svc`"]);
    run_as(&group, OPERATOR, "cmd --ims IMSA /STOP TRAN ECHO").ok();
    group.run("send --ims IMSA ECHO a").fails(1, &["DFS065"]);
    assert!(run_as(&group, OPERATOR, "cmd D XCF").ok().contains("CQSA"));
    assert_eq!(contents(&group.client(), "q"), ["staff"]);
}

#[test]
fn a_guest_keeps_every_promise_through_kills_and_a_rebuild() {
    for user in [SVC, XM] {
        let Some(group) = opened(Group::new(LISTS)) else {
            return;
        };
        group.up();
        let mut producer = spawn_as(&group, (user, user), "put q --echo");
        let faults: [&dyn Fn(); 5] = [
            &|| (),
            &|| group.kill(Role::QueueServer),
            &|| group.kill(Role::Facility),
            &|| drop(group.run("structure rebuild").ok()),
            &|| {
                group.crash();
                group.up();
            },
        ];
        for (number, fault) in faults.iter().enumerate() {
            fault();
            producer.write(&format!("{number}\n"));
            assert_eq!(producer.line(), number.to_string());
        }
        producer.kill();
        group.crash();
        group.up();
        assert_eq!(contents(&group.client(), "q"), ["0", "1", "2", "3", "4"]);
    }
}

#[test]
fn a_permit_lets_in_the_unix_user_of_its_id() {
    let Some(group) = opened(Group::with_library()) else {
        return;
    };
    let name = group.run("check --proclib lib --toml").ok();
    let name = name
        .split("[structure.msgq]\nname = \"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap();
    for (level, is_let_in) in [("READ", false), ("UPDATE", true)] {
        let statements = format!(
            " RDEFINE FACILITY CQSSTR.{name} UACC(NONE)\n PERMIT CQSSTR.{name} CLASS(FACILITY) ID(NOBODY) ACCESS({level})\n"
        );
        fs::write(group.file("lib/RACF"), statements).unwrap();
        group.run("up --detach --proclib lib").ok();
        assert_eq!(
            run_as(&group, NOBODY, "put q x").status.success(),
            is_let_in
        );
        run_as(&group, STRANGER, "put q x").fails(1, &[]);
        group.down();
    }
}

#[test]
fn root_leaves_nothing_of_its_own_in_another_users_home() {
    let Some(group) = opened(Group::new("")) else {
        return;
    };
    fs::remove_file(group.home.path().join("sharedq.toml")).unwrap();
    for folder in [group.home.path(), group.segments.path()] {
        std::os::unix::fs::chown(folder, Some(XM), Some(XM)).unwrap();
    }
    for line in [
        "up --detach",
        "put q x",
        "structure rebuild",
        "cmd P IMSA.1",
        "cmd SETXCF START,POLICY",
        "cmd /MODIFY PREPARE",
        "send --session --ims IMSA --lterm CICS1 ECHO a",
        "appc --ims IMSA --lu TILL1 ECHO a",
        "backup home/copy",
        "down",
    ] {
        run_as(&group, 0, line).ok();
        let mut strays = all_under(group.home.path());
        strays.retain(|path| path.symlink_metadata().is_ok_and(|file| file.uid() != XM));
        assert!(strays.is_empty(), "after {line}: {strays:?}");
    }
}

#[test]
fn a_guest_reads_a_backlog_that_is_spilled_to_disk_even_after_a_restore() {
    let config = format!("{LISTS}{SMALL}{TIGHT_BUDGET}{LEAN}");
    let old = Group::new(&config).started();
    old.feed("put q", numbered(0..6000)).ok();
    eventually("it is spilled", || {
        old.client().spill_status().unwrap().messages > 4000
    });
    old.run("backup copy").ok();
    let Some(group) = opened(Group::new(&config)) else {
        return;
    };
    group
        .run(&format!("restore {}", old.file("copy").display()))
        .ok();
    group.up();
    assert!(run_as(&group, XM, "get q --all --access xm").ok() == numbered(0..6000));
}
