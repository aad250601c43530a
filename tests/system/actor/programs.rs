//! A message program that does whatever its transaction code says.

use std::path::Path;
use std::time::Duration;

use sharedq::program::{self, text_after_code};

pub fn serve(folder: &Path) {
    program::serve(|io| {
        assert!(io.get_next().is_err() && io.insert(b"too early").is_err());
        while let Some(first) = io.get_unique()? {
            let (text, deliveries) = (text_after_code(&first), io.heading().unwrap().deliveries);
            match first.split(|&byte| byte == b' ').next().unwrap() {
                b"GATED" => {
                    std::fs::write(folder.join("running"), deliveries.to_string())?;
                    while !folder.join("gate").exists() && folder.exists() {
                        std::thread::sleep(Duration::from_millis(2));
                    }
                    io.insert(&vec![b'a'; 40_000])?;
                    io.insert(text)?;
                }
                b"SWITCH" => {
                    assert!(io.insert_to("NOWHERE", b"").is_err());
                    io.insert_to("ECHO", &[b"ECHO switched ", text].concat())?;
                }
                b"SILENT" => {}
                b"FLAKY" if deliveries > 1 => {
                    io.insert(format!("delivery {deliveries}").as_bytes())?
                }
                b"FAIL" => {
                    io.insert(b"must never be seen")?;
                    return Err("it went wrong\x1b[2J".into());
                }
                _ => std::process::abort(),
            }
        }
        Ok(())
    })
    .unwrap();
}
