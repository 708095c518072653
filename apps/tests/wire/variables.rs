//! Varied requests, as nginx logs and stores them.

use std::collections::BTreeSet;

use testbed::{Pki, Veth, cores, run};

use crate::http2_client::{ORIGINS, nginx};
use crate::{demo, maar, on_veth, report};

const VERSIONS: [(&str, &str); 3] = [
    ("http://198.18.0.1", "--pipeline 4"),
    ("https://198.18.0.1", "-k"),
    (ORIGINS[0], "--http 2 --streams 4"),
];

#[test]
fn each_value_is_sent_once_across_cores_shards_and_retries() {
    let (veth, files) = (Veth::create(), Pki::create());
    let rows: String = (0..601).map(|row| format!("r{row}\n")).collect();
    let data = files.write("rows.csv", format!("row\n{rows}"));
    for (origin, flags) in VERSIONS {
        let nginx = nginx(&veth, "keepalive_requests 25;");
        for (shard, cores) in [(0, cores(2)), (1, cores(1))] {
            let line = format!(
                "load {origin}/?{{n}}-{{row}} --var n=0400..1000 --data {data} -n 601 -c 8 {flags} --shard {shard}/2 --cores {cores} --ip 198.18.0.3/16"
            );
            run(&mut on_veth(&veth, "packet", &line)).ok();
        }
        let mut logged: Vec<_> = nginx.log().into_iter().map(|line| line[3].clone()).collect();
        logged.sort();
        assert_eq!(
            logged,
            (0..601).map(|row| format!("/?{:04}-r{row}", 400 + row)).collect::<Vec<_>>()
        );
    }
}

#[test]
fn values_stay_text_in_a_path_a_header_and_each_kind_of_body() {
    let (veth, files) = (Veth::create(), Pki::create());
    let text = "a \"b\"&c=/?#%\\é<\t>";
    let data = files.write(
        "rows.csv",
        format!("id;text;lines;doc\n1;\"{}\";\"x\ny\";{{\"n\":1}}\n", text.replace('"', "\"\"")),
    );
    let nginx = nginx(
        &veth,
        "dav_methods PUT; if ($http_x_text != 'a \"b\"&c=/?#%\\\\é<\t>') { return 421; }",
    );
    let encoded = "a%20%22b%22%26c%3D%2F%3F%23%25%5C%C3%A9%3C%09%3E";
    let json =
        serde_json::json!({"a": text, "b": text, "id": 1, "lines": "x\ny", "other": "{other}"});
    for (origin, flags) in VERSIONS {
        let stored = |kind: &str, body: &str| {
            let line = format!(
                "load {origin}/{{id}}?{{text}} -X PUT -n 1 --data {data} -H X-Text:{{text}} -H Content-Type:{kind} {flags}"
            );
            let report = report(&run(on_veth(&veth, "packet", &line).args(["--body", body])).ok());
            let stored = String::from_utf8(nginx.stored("1")).unwrap();
            report.has(&[
                ("bytes.body_tx", stored.len() as u64),
                ("latency_us.by_status.2xx.count", 1),
            ]);
            stored
        };
        let body =
            r#"{"a": "{text}", "b": {text}, "id": {id}, "lines": "{lines}", "other": "{other}"}"#;
        assert_eq!(
            stored("application/json;charset=utf-8", body).parse::<serde_json::Value>().unwrap(),
            json
        );
        assert_eq!(
            stored("application/x-www-form-urlencoded", "a={text}&b={lines}"),
            format!("a={encoded}&b=x%0Ay")
        );
        assert_eq!(
            stored("text/xml", "<a>{text}</a>"),
            "<a>a &quot;b&quot;&amp;c=/?#%\\é&lt;\t&gt;</a>"
        );
        assert_eq!(stored("text/plain", "{text}"), text);
        assert_eq!(stored("application/json", "{doc}"), r#"{"n":1}"#);
        assert_eq!(stored("application/json", "[{doc}]"), r#"["{\"n\":1}"]"#);
        assert_eq!(stored("application/json", "{lines}"), r#""x\ny""#);
    }
    assert_eq!(
        nginx.log().into_iter().map(|line| line[3].clone()).collect::<BTreeSet<_>>(),
        [format!("/1?{encoded}")].into()
    );
}

#[test]
fn a_list_of_urls_is_sent_in_turn_with_each_ones_host() {
    let (veth, files) = (Veth::create(), Pki::create());
    for (origin, flags) in VERSIONS {
        let nginx = nginx(&veth, "if ($host = other.test) { return 204; }");
        let scheme = origin.split(':').next().unwrap();
        let name = if scheme == "https" { "--sni web.test" } else { "" };
        let urls = files.write(
            "urls.txt",
            format!("/?a b\n\n# none\n{scheme}://other.test/x/{{n}}\n//twice\n"),
        );
        report(
            &run(&mut on_veth(
                &veth,
                "packet",
                &format!("load {origin}/ --urls {urls} --var n=1..9 -n 5 -c 1 {flags} {name}"),
            ))
            .ok(),
        );
        let logged: Vec<_> =
            nginx.log().iter().map(|line| format!("{} {}", line[1], line[3])).collect();
        assert_eq!(logged, ["200 /?a%20b", "204 /x/2", "404 //twice", "200 /?a%20b", "204 /x/5"]);
    }
}

#[test]
fn another_https_name_in_a_list_is_refused() {
    let files = Pki::create();
    let urls = files.write("urls.txt", "/a\nhttps://other.test/b\n");
    let outcome =
        run(&mut maar(&format!("load https://localhost/ --dev local -n 2 --urls {urls}")));
    assert!(outcome.code == Some(2) && outcome.stderr.contains("names other.test"), "{outcome:?}");
}

#[test]
fn another_tools_spelling_of_a_variable_is_warned_of() {
    for (path, warns) in [("/{{id}}", true), ("/${id}", true), ("/{id}", false)] {
        let outcome = demo(&format!("{path} --var id=007..009 -n 1")).ok();
        assert_eq!(outcome.stderr.contains("writes a variable as {id}"), warns, "{outcome:?}");
    }
}
