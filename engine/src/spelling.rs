//! Numbers, durations and settings as people type them. What could mean two things is refused.

use std::time::Duration;

/// Why a text was not read.
#[derive(Debug, PartialEq, Eq)]
pub enum Misread {
    /// With what to write instead.
    Ambiguous(String),
    /// It is nothing of the kind.
    Unreadable,
}

impl Misread {
    /// What to tell the user, which is `usual` unless the text was ambiguous.
    pub fn advice(self, usual: impl Into<String>) -> String {
        match self {
            Self::Ambiguous(advice) => advice,
            Self::Unreadable => usual.into(),
        }
    }
}

/// The items of `key=value,…`, each key in lower case and with hyphens. An error is an item with no value.
pub fn settings(list: &str) -> impl Iterator<Item = Result<(String, &str), &str>> {
    list.split(',').map(str::trim).filter(|item| !item.is_empty()).map(|item| {
        let (key, value) = item.split_once('=').ok_or(item)?;
        Ok((key.trim().to_lowercase().replace('_', "-"), value.trim()))
    })
}

/// Marks that can only be between thousands.
const SEPARATORS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

/// The digits, if `mark` stands between their thousands.
fn ungrouped(digits: &str, mark: char) -> Option<String> {
    let (first, rest) = digits.split_once(mark)?;
    let is_grouped = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && rest.split(mark).all(|group| group.len() == 3);
    let bare = digits.replace(mark, "");
    (is_grouped && bare.bytes().all(|digit| digit.is_ascii_digit())).then_some(bare)
}

/// The text's leading number as Rust writes one, and its unit in lower case.
///
/// One mark before three digits is the doubtful case. With no unit and a number that `is_whole`, a
/// comma is between thousands, as maar itself writes it. Elsewhere a point is a decimal point,
/// unless it would be a pointless one.
fn split(text: &str, is_whole: bool) -> Result<(String, String), Misread> {
    let text = text.trim().trim_start_matches('+').replace('_', "").to_lowercase();
    let is_numeral = |letter: char| {
        letter.is_ascii_digit() || ".,".contains(letter) || SEPARATORS.contains(&letter)
    };
    let (digits, mut unit) =
        text.split_at(text.find(|letter| !is_numeral(letter)).unwrap_or(text.len()));
    let (digits, mut exponent) = (digits.trim_end(), "");
    if let Some(signed) = unit.strip_prefix('e') {
        let power = signed.strip_prefix(['+', '-']).unwrap_or(signed);
        let rest = power.trim_start_matches(|letter: char| letter.is_ascii_digit());
        if rest.len() < power.len() {
            (exponent, unit) = unit.split_at(unit.len() - rest.len());
        }
    }
    let is_bare = unit.is_empty() && exponent.is_empty();
    let marks = digits.matches(['.', ',']).count();
    let plain = match [',', '.'].map(|mark| ungrouped(digits, mark)) {
        [Some(all), _] | [_, Some(all)] if marks > 1 => all,
        [Some(all), _] if is_bare && is_whole => all,
        [_, Some(_)] if !is_bare || !(is_whole || digits.ends_with('0')) => digits.into(),
        [Some(all), _] | [_, Some(all)] => {
            let decimal = digits.replace(',', ".");
            let decimal = decimal.trim_end_matches('0').trim_end_matches('.');
            let rest = format!("{exponent}{unit}");
            return Err(Misread::Ambiguous(format!(
                "that is ambiguous; write {all}{rest} or {decimal}{rest}"
            )));
        }
        [None, None] => {
            let (whole, fraction) = digits.rsplit_once(['.', ',']).unwrap_or((digits, ""));
            let other = if digits[whole.len()..].starts_with('.') { ',' } else { '.' };
            let bare =
                SEPARATORS.into_iter().chain([other]).find_map(|mark| ungrouped(whole, mark));
            // A misplaced mark for thousands is likelier than such a decimal comma.
            let is_odd = (is_bare && is_whole) || (fraction.len() > 2 && whole != "0");
            if marks > 0 && other == '.' && bare.is_none() && is_odd {
                return Err(Misread::Unreadable);
            }
            format!(
                "{}{}{fraction}",
                bare.as_deref().unwrap_or(whole),
                if marks > 0 { "." } else { "" }
            )
        }
    };
    let number = plain + exponent;
    number.parse::<f64>().map_err(|_| Misread::Unreadable)?;
    Ok((number, unit.trim().into()))
}

/// A number that is not negative, and what follows it in lower case.
pub fn with_unit(text: &str, is_whole: bool) -> Result<(f64, String), Misread> {
    let (number, unit) = split(text, is_whole)?;
    Ok((number.parse().map_err(|_| Misread::Unreadable)?, unit))
}

/// A number that is not negative, perhaps with `k`, `m` or `g`.
pub fn number(text: &str, is_whole: bool) -> Result<f64, Misread> {
    let (number, unit) = split(text, is_whole)?;
    let thousands =
        ["", "k", "m", "g"].iter().position(|own| *own == unit).ok_or(Misread::Unreadable)?;
    let (digits, power) = number.split_once('e').unwrap_or((&number, "0"));
    let power = power.parse::<i16>().map_err(|_| Misread::Unreadable)?;
    // Moving the decimal point is exact, where multiplying 1.1 by 1,000 is not.
    format!("{digits}e{}", i32::from(power) + 3 * thousands as i32)
        .parse()
        .map_err(|_| Misread::Unreadable)
}

/// A share, as `0.02` or `2%`, and whether it had the sign.
pub fn share(text: &str) -> Result<(f64, bool), Misread> {
    match with_unit(text, false)? {
        (percent, unit) if unit == "%" => Ok((percent / 100.0, true)),
        (fraction, unit) if unit.is_empty() => Ok((fraction, false)),
        _ => Err(Misread::Unreadable),
    }
}

/// Whether it says on or off.
pub fn switch(text: &str) -> Option<bool> {
    match &*text.to_lowercase() {
        "on" | "true" | "yes" | "1" => Some(true),
        "off" | "false" | "no" | "0" => Some(false),
        _ => None,
    }
}

/// One with its units, such as `500ms`, `30S` or `1h 30m`, or as `1:30:00`.
pub fn duration(text: &str) -> Result<Duration, Misread> {
    let text = text.trim();
    if text.split(|letter: char| !letter.is_alphabetic()).any(|unit| unit == "M") {
        return Err(Misread::Ambiguous("M is ambiguous; write m for minutes, or ms".into()));
    }
    let fields: Option<Vec<u32>> = text.split(':').map(|field| field.parse().ok()).collect();
    let spelled = match (fields.as_deref(), split(text, false)) {
        (Some([first, second]), _) => {
            let advice = format!("that is ambiguous; write {first}m{second}s or {first}h{second}m");
            return Err(Misread::Ambiguous(advice));
        }
        (Some([hours, minutes @ 0..60, seconds @ 0..60]), _) => {
            format!("{hours}h{minutes}m{seconds}s")
        }
        // The library takes no exponent, and no point without a digit before it.
        (_, Ok((number, units))) => match number.parse::<f64>() {
            Ok(value) if number.contains(['e', '.']) => format!("{value}{units}"),
            _ => number + &units,
        },
        (_, Err(misread)) => return Err(misread),
    };
    // The library's own sum of the terms can overflow.
    let spelled = spelled.replace(['µ', 'μ'], "u");
    let terms = spelled
        .as_bytes()
        .chunk_by(|last, next| !last.is_ascii_alphabetic() || next.is_ascii_alphabetic());
    let spans = terms.map(|term| humantime::parse_duration(str::from_utf8(term).ok()?).ok());
    spans.reduce(|sum, span| sum?.checked_add(span?)).flatten().ok_or(Misread::Unreadable)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_ambiguous<T>(read: Result<T, Misread>) -> bool {
        matches!(read, Err(Misread::Ambiguous(_)))
    }

    #[test]
    fn a_number_is_read_in_each_usual_spelling() {
        for text in [
            "10000",
            "10,000",
            "10 000",
            "10'000",
            "10\u{a0}000",
            "10_000",
            "1e4",
            "1E+4",
            "10K",
            "10 k",
            "0,01M",
            "+10000.0",
            "10.000,0",
            "10,000.00",
        ] {
            assert_eq!(number(text, true), Ok(1e4), "{text}");
        }
        let read = ["1.000.000", "1,000,000", "0,5", "0.500", "33.333", "1.500k", "25e-1"]
            .map(|text| number(text, false));
        assert_eq!(read, [1e6, 1e6, 0.5, 0.5, 33.333, 1500.0, 2.5].map(Ok));
        for text in [
            "", "k", "-1", "1 0", "1,00,0", "1000,000", "1,0000", "1.2.3", "nan", "inf", "1e",
            "1x", "1e99999", "１",
        ] {
            assert_eq!(number(text, false), Err(Misread::Unreadable), "{text}");
        }
    }

    #[test]
    fn a_mark_that_may_be_for_thousands_or_for_decimals_is_refused() {
        assert_eq!(
            number("10.000", true).unwrap_err().advice(""),
            "that is ambiguous; write 10000 or 10"
        );
        assert!(
            ["10.000", "1.500", "1,500", "1,500k"]
                .iter()
                .all(|text| is_ambiguous(number(text, false)))
        );
        assert!(is_ambiguous(number("1.234", true)) && number("10,00", true).is_err());
    }

    #[test]
    fn a_duration_is_read_in_any_case_but_for_a_lone_capital_m() {
        for text in [
            "90s",
            "90S",
            " 90 Seconds",
            "1m30s",
            "1 MIN 30 S",
            "1.5m",
            "1,5m",
            "0:01:30",
            "9e4ms",
            "90 000 MS",
            "90000000μs",
            "90000000µs",
        ] {
            assert_eq!(duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        assert!(
            ["1M", "1h 5M", "5 M", "1:30", "1,500s"]
                .iter()
                .all(|text| is_ambiguous(duration(text)))
        );
        assert!(
            ["5", "s", "-1s", "1:99:00", "1e999s", "18446744073709551615s1000ms"]
                .iter()
                .all(|text| duration(text) == Err(Misread::Unreadable))
        );
    }
}
