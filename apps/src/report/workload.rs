//! What a report says of its plan.

use super::{Kind, Workload};
use crate::plan::{Entry, Load, Profile};

/// Reports get passed around, so they leave out the values of headers with these in their names.
const SECRETS: [&str; 6] = ["auth", "cookie", "key", "password", "secret", "token"];

fn shown((name, value): &(String, String)) -> String {
    let is_secret = SECRETS.iter().any(|word| name.to_lowercase().contains(word));
    format!("{name}: {}", if is_secret { "(hidden)" } else { value })
}

impl Workload {
    /// That of the whole run, on all machines.
    pub fn of(load: &Load) -> Self {
        let mut url = load.origin.url.clone();
        // These fail only where there is no password or name to hide.
        let _ = (url.set_password(None), url.set_username(""));
        let up_to = |profile: &Profile| if profile.is_constant() { "" } else { "up to " };
        let span = |span| humantime::format_duration(span).to_string();
        let mut parts =
            vec![format!("{}{} connections", up_to(&load.connections), load.connections.peak())];
        let unit = match load.requests_per_connection.filter(|_| load.visits) {
            Some(requests) => format!("new connections/s of {requests} requests"),
            None => "requests/s".into(),
        };
        parts.extend(
            load.rate.as_ref().map(|rate| format!("{}{} {unit}", up_to(rate), rate.peak())),
        );
        parts.extend(load.poisson_seed.map(|_| "Poisson arrivals".into()));
        parts.extend(match (load.is_http2(), load.pipeline) {
            (true, 1) => Some("HTTP/2".into()),
            (true, streams) => Some(format!("{streams} streams of HTTP/2 on each")),
            (false, 1) => None,
            (false, depth) => Some(format!("{depth} pipelined")),
        });
        parts.extend(load.requests.map(|count| format!("{count} requests")));
        parts.extend(load.duration.map(span));
        parts.extend((!load.warmup.is_zero()).then(|| format!("{} of warm-up", span(load.warmup))));
        let kind = |Entry { name, weight, request }: &Entry| Kind {
            name: name.clone(),
            weight: *weight,
            headers: request.as_http().iter().flat_map(|http| &http.fields).map(shown).collect(),
            completed: 0,
            failed: 0,
            latency_us: None,
            histogram: None,
        };
        Self {
            url: if load.varies() {
                url.as_str().replace("%7B", "{").replace("%7D", "}")
            } else {
                url.into()
            },
            description: parts.join(", "),
            scheduled: load.rate.is_some(),
            mix: load.mix.iter().map(kind).collect(),
        }
    }
}
