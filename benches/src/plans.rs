//! The generator's default plan, made without the command line.

use std::net::SocketAddr;

use maar::plan::{Entry, Load, LoadOptions, Profile, Request};
use maar::protocol::content::Content;
use maar::protocol::http;
use maar::protocol::template::{Numbers, Source, Value};

/// As many requests as are asked for. Without a limit, the connections stay open.
pub fn endless_load(target: SocketAddr, connections: u32, limit: Option<u32>) -> Load {
    let url = format!("http://{target}/");
    let host = target.to_string().trim_end_matches(":80").to_owned();
    let request = http::Request {
        method: Default::default(),
        target: "/".into(),
        fields: vec![("Host".into(), host)],
        version: Default::default(),
        varied: None,
        length: None,
        body: Content::Pattern(0),
        check: None,
    };
    let options = LoadOptions {
        connections: Some(Profile::constant(connections.into())),
        requests: Some(1 << 60),
        requests_per_connection: limit.map(u64::from),
        ..LoadOptions::default()
    };
    let mix = vec![Entry { name: "GET /".into(), weight: 1, request: Request::Http(request) }];
    Load::new(url.parse().expect("it is a URL"), mix, options).expect("the options agree")
}

/// What `/{a}/{b} --var a=1..1000000 --var b=random:1..1000000` makes of its request.
pub fn vary(load: &mut Load) {
    let Request::Http(request) = &mut load.mix[0].request else { return };
    let (mut texts, numbers) =
        (request.templates(), Numbers { first: 1, count: 1_000_000, width: 0 });
    let value = |variable, source| Value { source, variable, share: Default::default() };
    texts.target.push_value(value(0, Source::Counter(numbers)));
    texts.target.push("/");
    texts.target.push_value(value(1, Source::Random(numbers, 1)));
    request.varied = Some(texts.into());
}

#[cfg(all(test, feature = "command"))]
mod tests {
    #[test]
    fn it_is_the_plan_that_the_command_line_makes() {
        let flags = maar::cli::WorkloadArgs { requests: Some(1 << 60), ..Default::default() };
        let (usual, own) = (
            flags.load("http://198.18.0.1/").unwrap(),
            super::endless_load("198.18.0.1:80".parse().unwrap(), 64, None),
        );
        assert_eq!(format!("{own:?}"), format!("{usual:?}"));
    }
}
