//! The values that flags take.

use std::time::Duration;

use maar_engine::internals::spelling::{self, Misread};

/// Ten years: far beyond any run, and far from overflowing the clock.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 86_400);

/// What was `read`, if it `is_usable`. Otherwise the error is `usual`, unless it was ambiguous.
fn checked<T>(
    read: Result<T, Misread>,
    is_usable: impl Fn(&T) -> bool,
    usual: &str,
) -> Result<T, String> {
    read.and_then(|value| Some(value).filter(is_usable).ok_or(Misread::Unreadable))
        .map_err(|misread| misread.advice(usual))
}

fn whole(text: &str, range: std::ops::RangeInclusive<f64>, usual: &str) -> Result<u64, String> {
    let is_usable = |number: &f64| number.fract() == 0.0 && range.contains(number);
    checked(spelling::number(text, true), is_usable, usual).map(|number| number as u64)
}

/// A whole number above zero, such as `64`, `20k` or `1.5m`.
pub fn count(text: &str) -> Result<u64, String> {
    whole(text, 1.0..=1e15, "use a whole number above 0, such as 64, 20k or 1.5m")
}

/// So many a second, unless another time follows, as in `600/min` or `50/100ms`.
fn per_second(text: &str) -> Result<f64, Misread> {
    let (amount, time) = text.split_once('/').unwrap_or((text, "s"));
    let one = if time.trim().starts_with(char::is_alphabetic) { "1" } else { "" };
    let span = spelling::duration(&format!("{one}{}", time.trim()))?;
    let amount = amount.to_lowercase();
    let bare =
        ["rps", "qps", "cps", "req"].iter().find_map(|unit| amount.trim_end().strip_suffix(unit));
    Ok(spelling::number(bare.unwrap_or(&amount), false)? / span.as_secs_f64())
}

const RATES: &str = "use a number above 0, such as 0.5, 1000 or 2.5m";

pub fn rate(text: &str) -> Result<f64, String> {
    checked(per_second(text), |rate| (f64::MIN_POSITIVE..=1e15).contains(rate), RATES)
}

pub fn weight(text: &str) -> Result<u32, String> {
    whole(text, 1.0..=1e6, "use a whole number from 1 to 1m, such as 7 beside 3")
        .map(|weight| weight as u32)
}

/// A whole percentage. Only 0 may lack its sign, as 1 could mean all.
pub fn percent(text: &str) -> Result<u8, String> {
    let digits = text.trim().strip_suffix('%').or((text == "0").then_some(text));
    whole(
        digits.unwrap_or_default(),
        0.0..=100.0,
        "use a whole percentage with its sign, from 0% to 100%",
    )
    .map(|share| share as u8)
}

/// A bare 1 is more likely meant as one request than as all of them.
pub fn share(text: &str) -> Result<f64, String> {
    let is_usable = |&(share, has_sign): &(f64, bool)| share < 1.0 || (has_sign && share == 1.0);
    checked(spelling::share(text), is_usable, "give a share such as 1% or 0.01")
        .map(|(share, _)| share)
}

pub fn count_or_zero(text: &str) -> Result<u64, String> {
    whole(text, 0.0..=1e15, "use a whole number, such as 0, 64 or 20k")
}

pub fn rate_or_zero(text: &str) -> Result<f64, String> {
    if per_second(text) == Ok(0.0) { Ok(0.0) } else { rate(text) }
}

pub fn method(text: &str) -> Result<http::Method, &'static str> {
    match text.parse() {
        Ok(http::Method::CONNECT) => Err("maar opens no tunnels; use another method"),
        Ok(method) => Ok(method),
        Err(_) => Err("use one word, such as GET or POST"),
    }
}

/// RFC 3339, or seconds since 1970.
pub fn timestamp(text: &str) -> Result<jiff::Timestamp, &'static str> {
    let seconds = text.trim_start_matches('@').parse().ok();
    let since_1970 =
        seconds.and_then(|seconds| jiff::SignedDuration::try_from_secs_f64(seconds).ok());
    let time = since_1970.map_or_else(|| text.parse(), jiff::Timestamp::from_duration);
    time.map_err(
        |_| "use a time with its zone, such as 2030-01-31T12:00:00Z, or seconds since 1970",
    )
}

/// A duration with its unit; a bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let iso = text
        .trim()
        .parse::<jiff::SignedDuration>()
        .ok()
        .filter(|_| text.trim().starts_with(['P', 'p']));
    // Nobody counts seconds in thousands, so a point is a decimal point.
    let plain = text.parse().map(|seconds| (seconds, String::new()));
    let span = match (plain.or_else(|_| spelling::with_unit(text, false)), iso) {
        (Ok((seconds, unit)), _) if unit.is_empty() => {
            Duration::try_from_secs_f64(seconds).map_err(|_| Misread::Unreadable)
        }
        (_, Some(iso)) => iso.try_into().map_err(|_| Misread::Unreadable),
        _ => spelling::duration(text),
    };
    checked(span, |span| *span <= LONGEST, "use a duration such as 500ms, 10s or 2m")
}

/// One that has to have its unit.
pub fn latency(text: &str) -> Result<Duration, String> {
    checked(spelling::duration(text), |_| true, "give the time with its unit, such as 5ms or 250us")
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|span| !span.is_zero())
        .ok_or_else(|| "use a duration above 0".into())
}

pub fn size(text: &str) -> Result<u64, String> {
    const USUAL: &str = "use a size such as 64, 21kB or 1MiB";
    let is_bytes = |unit: &str| ["", "b", "byte", "bytes"].contains(&unit);
    let digits = text.trim_end_matches(|letter: char| letter.is_alphabetic() || letter == ' ');
    let unit = text[digits.len()..].trim().to_lowercase();
    let spelled = if is_bytes(&unit) {
        whole(digits, 0.0..=f64::MAX, USUAL)?.to_string()
    } else {
        format!(
            "{}{unit}",
            checked(spelling::with_unit(text, false), |read| read.1 == unit, USUAL)?.0
        )
    };
    let size = spelled.parse::<bytesize::ByteSize>().map_err(|_| USUAL)?;
    Some(size.as_u64())
        .filter(|&size| size < 1 << 60)
        .ok_or_else(|| "use a size below 1 EiB".into())
}

/// A size, and how often it comes beside others.
pub fn weighted_size(text: &str) -> Result<(u64, u32), String> {
    let (bytes, often) = text.split_once(':').unwrap_or((text, "1"));
    if matches!(bytes.as_bytes(), [b'0', b'0'..=b'9', ..]) {
        return Err("a comma is between two sizes here; write thousands without it".into());
    }
    Ok((size(bytes.trim())?, weight(often)?))
}

/// A frame of HTTP/2 has to fit.
pub fn stream_window(text: &str) -> Result<u32, String> {
    let window = Some(size(text)?).filter(|window| (1 << 14..=1 << 30).contains(window));
    window.map(|window| window as u32).ok_or_else(|| "use a size from 16KiB to 1GiB".into())
}

pub fn page_size(text: &str) -> Result<u64, String> {
    match text.to_ascii_uppercase().trim_end_matches('B').trim_end_matches('I') {
        "2M" => Ok(2 << 20),
        "1G" => Ok(1 << 30),
        _ => Err("use 2M or 1G".into()),
    }
}

/// An address and port. A port alone is on the loopback, and `:PORT` on every address.
pub fn listen_address(text: &str) -> Result<std::net::SocketAddr, &'static str> {
    let forms = [
        text.replace("localhost", "127.0.0.1"),
        format!("127.0.0.1:{text}"),
        format!("0.0.0.0{text}"),
    ];
    let usable = if text.starts_with(':') { &forms[2..] } else { &forms[..2] };
    usable
        .iter()
        .find_map(|form| form.parse().ok())
        .ok_or("use an address and port, such as 127.0.0.1:9100")
}

/// An Ethernet address, as Linux, Windows or a switch writes it.
pub fn mac(text: &str) -> Result<[u8; 6], &'static str> {
    let groups: Vec<_> = text.trim().split([':', '-', '.']).collect();
    let width = 12 / groups.len();
    let is_group = |group: &&str| {
        (1..=width).contains(&group.len()) && group.bytes().all(|digit| digit.is_ascii_hexdigit())
    };
    let digits: String = groups.iter().map(|group| format!("{group:0>width$}")).collect();
    let is_well_formed = groups.iter().all(is_group)
        && (groups.len() == 6
            || (groups.len() == 3 && text.contains('.'))
            || groups[0].len() == 12);
    let number = u64::from_str_radix(&digits, 16).ok().filter(|_| is_well_formed);
    let [_, _, mac @ ..] =
        number.ok_or("use an Ethernet address such as 02:00:5e:00:53:01")?.to_be_bytes();
    Ok(mac)
}

/// One address, perhaps with the prefix length that a loopback interface would give it.
pub fn host_address(text: &str) -> Result<std::net::IpAddr, &'static str> {
    let bare = text.strip_suffix(if text.contains(':') { "/128" } else { "/32" }).unwrap_or(text);
    bare.trim_matches(['[', ']'])
        .parse()
        .map_err(|_| "use one address with no port or prefix, such as 198.18.0.100")
}

/// A port, or a range of them.
pub fn ports(text: &str) -> Result<std::ops::RangeInclusive<u16>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first.parse().and_then(|first| Ok(first..=last.parse()?)).ok();
    range
        .filter(|range| !range.is_empty() && *range.start() > 0)
        .ok_or_else(|| "use a port from 1 to 65535, or a range such as 8000-8009".into())
}

/// Core numbers, in the order given and without repeats.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cores(pub Vec<usize>);

pub fn cores(text: &str) -> Result<Cores, String> {
    let mut cores = Vec::new();
    for part in text.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let range = first.trim().parse::<u16>().and_then(|first| Ok(first..=last.trim().parse()?));
        let range = range
            .ok()
            .filter(|range| !range.is_empty())
            .ok_or("use core numbers such as 1, 2-5 or 0,2")?;
        for core in range.map(usize::from) {
            if cores.contains(&core) {
                return Err(format!("core {core} is named twice; name it once"));
            }
            cores.push(core);
        }
    }
    Ok(Cores(cores))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_take_k_and_m_and_must_be_whole() {
        assert_eq!(
            ["64", "20k", "1.1K", "1.5m", "1_000"].map(count),
            [64, 20_000, 1100, 1_500_000, 1000].map(Ok)
        );
        for bad in ["0", "-1", "1.5", "k", "inf", "nan", "3x", "", "10.000"] {
            assert!(count(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn an_ethernet_address_is_read_in_each_usual_spelling() {
        for good in [
            "02:00:5e:00:53:0a",
            "2:0:5e:0:53:a",
            "02-00-5E-00-53-0A",
            "0200.5e00.530a",
            "02005e00530a",
        ] {
            assert_eq!(mac(good), Ok([2, 0, 0x5e, 0, 0x53, 10]), "{good}");
        }
        for bad in [
            "",
            "2",
            "02:00:5e",
            "02:00:5e:00:53",
            "198.18.0.1",
            "02:00:5e:00:53:0g",
            "1:2:3:4:5:6:7",
        ] {
            assert!(mac(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn durations_sizes_and_cores_are_read() {
        assert_eq!(
            ["1.500", "1500ms", "1.5s"].map(duration),
            [(); 3].map(|()| Ok(Duration::from_millis(1500)))
        );
        assert!(duration("-1").is_err() && positive_duration("0s").is_err());
        assert_eq!(["0", "21kB", "1MiB"].map(size), [0, 21_000, 1 << 20].map(Ok));
        assert_eq!(
            ["1,500", "1500 bytes", "1,5kB", "1.5 K", "1.5e3"].map(size),
            [(); 5].map(|()| Ok(1500))
        );
        assert!(["1.500", "1.5", "1,500kB", "1Mbit"].iter().all(|text| size(text).is_err()));
        assert_eq!(
            ["1e1", "10/S", "10 rps", "600/min", "1/100ms", "36k/h"].map(rate),
            [(); 6].map(|()| Ok(10.0))
        );
        assert!(["1/0s", "1/M", "0"].iter().all(|text| rate(text).is_err()));
        assert!(weighted_size("000").is_err() && rate("1/1:30").unwrap_err().contains(" 1m30s"));
        assert_eq!(duration("PT1M30S"), Ok(Duration::from_secs(90)));
        assert_eq!(cores("4,0-2"), Ok(Cores(vec![4, 0, 1, 2])));
        assert!(cores("1,0-2").is_err() && cores("3-1").is_err());
    }
}
