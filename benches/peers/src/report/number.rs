//! Formats a measurement for people to read.

/// Rounds to three significant digits but at most two decimals, with commas between thousands.
pub fn rounded(value: f64) -> String {
    let power_of_ten = value.max(0.1).log10().floor() as i32;
    // This count is negative from 1,000 upwards, where the rounding is to tens, hundreds and so on.
    let decimals = 2 - power_of_ten;
    if decimals > 0 {
        return format!("{value:.*}", decimals.min(2) as usize);
    }
    let scale = 10_f64.powi(decimals);
    let digits = format!("{:.0}", (value * scale).round() / scale);
    with_commas(&digits)
}

/// A ratio, such as `2.50×`.
pub fn times(ratio: f64) -> String {
    rounded(ratio) + "×"
}

fn with_commas(digits: &str) -> String {
    let groups: Vec<_> = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy)
        .collect();
    groups.join(",")
}
