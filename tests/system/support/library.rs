//! A copy of the example PROCLIB, which a test may change.

use std::fs;
use std::path::{Path, PathBuf};

use super::Group;

impl Group {
    /// A home with no configuration, beside a folder `lib` with the example's members.
    pub fn with_library() -> Self {
        let group = Self::new("");
        fs::remove_file(group.home.path().join("sharedq.toml")).unwrap();
        group.copy_library();
        group
    }

    /// Makes the members those of the example again.
    pub fn copy_library(&self) -> Vec<PathBuf> {
        let _ = fs::remove_dir_all(self.file("lib"));
        fs::create_dir(self.file("lib")).unwrap();
        let members = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/proclib"));
        let copy = |member: fs::DirEntry| {
            let copy = self.file("lib").join(member.file_name());
            fs::copy(member.path(), &copy).unwrap();
            copy
        };
        members.unwrap().map(Result::unwrap).map(copy).collect()
    }

    #[track_caller]
    pub fn edit(&self, member: &str, old: &str, new: &str) {
        let path = self.file("lib").join(member);
        let text = fs::read_to_string(&path).unwrap();
        assert!(text.contains(old), "{member} has no {old}");
        fs::write(path, text.replacen(old, new, 1)).unwrap();
    }

    pub fn started_from_library(self) -> Self {
        self.run("up --detach --proclib lib").ok();
        self
    }
}
