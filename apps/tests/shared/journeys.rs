//! Journeys built from the plan's own types, for tests in virtual time and on the wire.

use maar::plan::{Entry, Journey, JourneyStep, Load, Origin, Request};
use maar::protocol::content::Content;
use maar::protocol::extract::Extract;
use maar::protocol::template::{Numbers, Share, Source, Template, Value};
use maar::protocol::{http, raw};

/// The size of an answer over raw TCP.
pub const RAW_ANSWER: usize = 64;

/// In `text`, `{v}` is the user's value, and `{n}` counts the requests of its kind in six digits.
fn template(text: &str) -> Template {
    let mut template = Template::default();
    for part in text.split(['{', '}']) {
        let source = match part {
            "v" => Source::Extracted(0),
            "n" => Source::Counter(Numbers { first: 0, count: 1_000_000, width: 6 }),
            _ => {
                template.push(part);
                continue;
            }
        };
        template.push_value(Value { source, variable: 0, share: Share::default() });
    }
    template
}

/// A GET of the target `text`, or over raw TCP that text as a line. `protocol` is a codec's name.
pub fn request(protocol: &str, text: &str) -> Request {
    if protocol == raw::NAME {
        return Request::Raw(raw::Request {
            body: Content::Bytes(text.as_bytes().into()),
            varied: Some(template(&format!("{text}\n"))),
            answer_size: RAW_ANSWER as u64,
            check: None,
        });
    }
    let fields = vec![Template::of("test")];
    let texts = http::Templates { target: template(text), fields, body: None, is_echoed: false };
    Request::Http(http::Request {
        method: ::http::Method::GET,
        target: text.into(),
        fields: vec![("Host".into(), "test".into())],
        version: if protocol == http::HTTP2 { http::Version::Http2 } else { http::Version::Http11 },
        body: Content::Pattern(0),
        check: None,
        length: None,
        varied: Some(Box::new(texts)),
    })
}

/// Gives `load` these origins, each a protocol and a URL, in place of its own and of its mix.
pub fn set_origins(load: &mut Load, origins: &[(&str, &str)]) {
    let origin = |&(protocol, url): &(&str, &str)| {
        Origin::new(url.parse().unwrap(), &request(protocol, "/"))
    };
    load.other_origins = origins.iter().map(origin).collect();
    load.origin = load.other_origins.remove(0);
    load.mix.clear();
}

/// Adds a journey whose steps are each an origin's number and a request's text. Each step takes
/// the user's value from between the angle brackets of its answer.
pub fn add_journey(load: &mut Load, steps: &[(usize, &str)]) {
    let mut all = Vec::new();
    for &(origin, text) in steps {
        let extracts = vec![Extract { slot: 0, left: b"<".into(), right: b">".into() }];
        all.push(JourneyStep { extracts, ..JourneyStep::new(origin, load.mix.len() as u16) });
        let request = request(&load.origins().nth(origin).unwrap().protocol, text);
        load.mix.push(Entry { name: text.into(), weight: 1, request });
    }
    load.journeys.push(Journey::new(all));
}
