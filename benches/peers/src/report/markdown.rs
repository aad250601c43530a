//! Lays out a table in Markdown.

/// A table and the blank line after it, or nothing if the table has no lines.
pub fn table(titles: &[&str], lines: &[Vec<String>]) -> String {
    if lines.is_empty() {
        return String::new();
    }
    let mut text = format!("| {} |\n", titles.join(" | "));
    text += &format!("{}|\n", "| --- ".repeat(titles.len()));
    for cells in lines {
        text += &format!("| {} |\n", cells.join(" | "));
    }
    text + "\n"
}
