//! What `sharedq.toml` may hold, and how a mistake in that file is reported.

use std::time::Duration;

use sharedq_config::{Config, Durability, Name};

const SAMPLE: &str = r#"# Größe
durability = "Memory"

[structure.msgq]
size = "64 MiB"
stall_limit = "1500ms"

[[system]]
name = "east"
cqs = "CQSE"

[[program]]
name = "PAYROLL"
command = ["./bin/payroll", "a/b"]

[[transaction]]
code = "PAY"
program = "PAYROLL"
"#;

fn error_of(text: &str) -> String {
    Config::from_toml(text, "sharedq.toml")
        .unwrap_err()
        .to_string()
}

#[test]
fn an_empty_file_is_the_default_configuration() {
    assert_eq!(Config::from_toml("", "empty").unwrap(), Config::default());
}

#[test]
fn settings_are_read_and_written_back_unchanged() {
    let config = Config::from_toml(SAMPLE, "sample").unwrap();
    assert_eq!(config.durability, Durability::Memory);
    assert_eq!(config.structures.msgq.size, Some(64 << 20));
    assert_eq!(
        config.structures.msgq.stall_limit,
        Duration::from_millis(1500)
    );
    assert_eq!(config.systems[0].name, Name::literal("EAST"));
    assert_eq!(
        Config::from_toml(&config.to_toml(), "copy").unwrap(),
        config
    );
}

#[test]
fn a_file_as_other_systems_save_it_reads_the_same() {
    let folder = tempfile::tempdir().unwrap();
    let read = |bytes: &[u8]| {
        let path = folder.path().join("sharedq.toml");
        std::fs::write(&path, bytes).unwrap();
        Config::from_file(&path)
    };
    let clean = read(SAMPLE.as_bytes()).unwrap();
    let executable = folder.path().join("./bin/payroll");
    assert_eq!(
        clean.programs[0].command,
        [executable.to_str().unwrap(), "a/b"]
    );
    let marked = format!("\u{feff}{SAMPLE}");
    let variants: [Vec<u8>; 6] = [
        marked.clone().into(),
        SAMPLE.replace('\n', "\r\n").into(),
        SAMPLE.replace('\n', "\r").into(),
        format!("{SAMPLE}\x1a").into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for variant in variants {
        assert_eq!(read(&variant).unwrap(), clean);
    }
    let error = read(b"\n# Gr\xf6\xdfe\n").unwrap_err().to_string();
    assert!(
        error.contains("line 2") && error.contains("save the file as UTF-8"),
        "{error}"
    );
}

/// Replaces `right` in the sample by `wrong`, and checks that the error has `place` and `hint`.
#[track_caller]
fn assert_reported(right: &str, wrong: &str, place: &str, hint: &str) {
    let error = error_of(&SAMPLE.replace(right, wrong));
    assert!(error.contains(place), "{error}");
    assert!(error.contains(hint), "{error}");
}

#[test]
fn each_mistake_is_shown_with_its_place_and_remedy() {
    let size = r#"size = "64 MiB""#;
    assert_reported(
        size,
        r#"size = "lots""#,
        "sharedq.toml:5:8",
        "expected a size",
    );
    assert_reported(
        size,
        "size = 12",
        "sharedq.toml:5:8",
        "choose from 256.0 KiB",
    );
    assert_reported(
        size,
        "sise = 12",
        "sharedq.toml:5:1",
        "unknown field `sise`",
    );
    assert_reported(
        "east",
        "far too long",
        "sharedq.toml:9:8",
        "use 1 to 8 letters",
    );
    assert_reported(
        r#"program = "PAYROLL""#,
        r#"program = "PAYROL""#,
        "sharedq.toml:18:11",
        "did you mean PAYROLL?",
    );
    assert_reported(
        r#"command = ["./bin/payroll", "a/b"]"#,
        "",
        "sharedq.toml:13:8",
        "either `command`, `module` or `builtin`",
    );
}

#[test]
fn all_broken_rules_are_reported_in_one_run() {
    let twice = "[[system]]\nname = \"A\"\ncqs = \"Q\"\nregions = 100\n".repeat(2);
    let error = error_of(&twice);
    assert_eq!(error.matches("is defined twice").count(), 2, "{error}");
    assert_eq!(error.matches("too many regions").count(), 2, "{error}");
}
