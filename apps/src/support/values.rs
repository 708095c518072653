//! The values that flags take.

use std::time::Duration;

/// Ten years: far beyond any run, and far from overflowing the clock.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 86_400);

fn scaled(text: &str) -> Option<f64> {
    let text = text.trim().replace('_', "").to_ascii_lowercase();
    // Moving the decimal point is exact, where multiplying 1.1 by 1,000 is not.
    let exponent = [('k', 3), ('m', 6)]
        .iter()
        .find_map(|&(suffix, zeros)| Some((text.strip_suffix(suffix)?, zeros)));
    let (digits, zeros) = exponent.unwrap_or((&text, 0));
    format!("{digits}e{zeros}")
        .parse()
        .ok()
        .filter(|number| (f64::MIN_POSITIVE..=1e15).contains(number))
}

/// A whole number above zero, such as `64`, `20k` or `1.5m`.
pub fn count(text: &str) -> Result<u64, String> {
    let whole = scaled(text).filter(|number| number.fract() == 0.0);
    whole
        .map(|number| number as u64)
        .ok_or_else(|| "use a whole number above 0, such as 64, 20k or 1.5m".into())
}

pub fn rate(text: &str) -> Result<f64, String> {
    scaled(text.trim_end_matches("/s"))
        .ok_or_else(|| "use a number above 0, such as 0.5, 1000 or 2.5m".into())
}

pub fn weight(text: &str) -> Result<u32, &'static str> {
    let weight = count(text).ok().filter(|&weight| weight <= 1_000_000);
    weight.map(|weight| weight as u32).ok_or("use a whole number from 1 to 1m, such as 7 beside 3")
}

pub fn count_or_zero(text: &str) -> Result<u64, String> {
    if text == "0" {
        Ok(0)
    } else {
        count(text).map_err(|_| "use a whole number, such as 0, 64 or 20k".into())
    }
}

pub fn rate_or_zero(text: &str) -> Result<f64, String> {
    if text.parse() == Ok(0.0) { Ok(0.0) } else { rate(text) }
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
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let span =
        seconds.or_else(|| humantime::parse_duration(text).ok()).filter(|span| *span <= LONGEST);
    span.ok_or_else(|| "use a duration such as 500ms, 10s or 2m".into())
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|span| !span.is_zero())
        .ok_or_else(|| "use a duration above 0".into())
}

pub fn size(text: &str) -> Result<u64, String> {
    let size =
        text.parse::<bytesize::ByteSize>().map_err(|_| "use a size such as 64, 21kB or 1MiB")?;
    Some(size.as_u64())
        .filter(|&size| size < 1 << 60)
        .ok_or_else(|| "use a size below 1 EiB".into())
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
        for bad in ["0", "-1", "1.5", "k", "inf", "nan", "3g", ""] {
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
            ["1.5", "1500ms", "1.5s"].map(duration),
            [(); 3].map(|()| Ok(Duration::from_millis(1500)))
        );
        assert!(duration("-1").is_err() && positive_duration("0s").is_err());
        assert_eq!(["0", "21kB", "1MiB"].map(size), [0, 21_000, 1 << 20].map(Ok));
        assert_eq!(cores("4,0-2"), Ok(Cores(vec![4, 0, 1, 2])));
        assert!(cores("1,0-2").is_err() && cores("3-1").is_err());
    }
}
