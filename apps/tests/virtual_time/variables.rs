//! Which values requests get, from which files, and which mistakes are refused.

use std::collections::BTreeSet;

use maar::cli::MixArgs;
use maar::generator::PlainHttp;
use maar::plan::Load;
use maar_engine::{App, Conn};

use crate::{pair, report_of, server, workload};

type Client = PlainHttp;

/// Answers each request, and keeps its target.
#[derive(Default)]
struct Log(Vec<String>);

impl App for Log {
    type State = ();

    fn data(&mut self, conn: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        self.0.extend(str::from_utf8(bytes).unwrap().split(' ').nth(1).map(String::from));
        conn.send(b"HTTP/1.1 204 No Content\r\n\r\n");
        bytes.len()
    }
}

fn sent(load: &Load) -> Vec<String> {
    let mut cores = [pair(Client::new(load, 0, 1), Log::default(), "")];
    report_of(load, &mut cores);
    std::mem::take(&mut cores[0].server.parts_mut().0.0)
}

/// `FILE` in the flags stands for a file with these bytes.
fn plan(path: &str, flags: &str, file: impl AsRef<[u8]>) -> Result<Load, String> {
    let own = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&own, file).unwrap();
    let name = own.path().to_str().unwrap();
    let load = workload(&format!("-c 1 {}", flags.replace("FILE", name)))
        .load(&format!("http://198.18.0.1{path}"));
    load.map_err(|error| error.to_string().replace(name, "FILE"))
}

#[test]
fn only_declared_names_are_replaced_and_a_counter_starts_again() {
    let load = plan("/{n}/{m}/%7Bn%7D?{n}{m}", "-n 4 --var n=9..11", "").unwrap();
    assert_eq!(sent(&load), [9, 10, 11, 9].map(|n| format!("/{n}/%7Bm%7D/%7Bn%7D?{n}{{m}}")));
    let load = plan("/{n}", "-n 2 --var n=18446744073709551614..18446744073709551615", "").unwrap();
    assert_eq!(sent(&load), [u64::MAX - 1, u64::MAX].map(|n| format!("/{n}")));
}

#[test]
fn a_seed_repeats_random_numbers_and_uuids() {
    let run = |seed| {
        sent(
            &plan(
                "/{a}/{b}/{id}",
                &format!(
                    "-n 600 --var a=random:3..5 --var b=random:3..5 --var id=uuid --seed {seed}"
                ),
                "",
            )
            .unwrap(),
        )
    };
    let first = run(1);
    assert!(first == run(1) && first != run(2));
    let parts = |at: usize| first.iter().map(move |target| target.split('/').nth(at).unwrap());
    assert!(
        ["3", "4", "5"]
            .iter()
            .all(|value| (160..240).contains(&parts(1).filter(|part| part == value).count()))
    );
    assert!((160..240).contains(&parts(1).zip(parts(2)).filter(|(a, b)| a == b).count()));
    let is_version_4 = |id: &str| {
        id.split('-').map(str::len).eq([8, 4, 4, 4, 12])
            && &id[14..15] == "4"
            && "89ab".contains(&id[19..20])
    };
    assert!(parts(3).all(is_version_4) && parts(3).collect::<BTreeSet<_>>().len() == 600);
}

#[test]
fn the_requests_of_a_mix_share_a_variable_without_gaps_or_have_their_own() {
    let mut args = workload("-n 60 -c 1 --var n=1..40");
    let entry = |path: &str, weight, own: &str| {
        (
            String::new(),
            MixArgs {
                path: Some(path.into()),
                weight: Some(weight),
                variables: workload(own).variables,
                ..Default::default()
            },
        )
    };
    args.mix = vec![
        entry("/a/{n}", 3, ""),
        entry("/b/{n}", 1, ""),
        entry("/c", 1, ""),
        entry("/d/{n}", 1, "--var n=101..110"),
    ];
    let targets = sent(&args.load("http://198.18.0.1/").unwrap());
    let mut numbers: Vec<u32> =
        targets.iter().filter_map(|target| target.get(3..)?.parse().ok()).collect();
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq((1..=40).chain(101..=110)));
}

#[test]
fn an_echo_is_held_against_the_body_that_its_request_had() {
    for (path, flags, wrong) in [
        ("/echo", "--pipeline 5", 0),
        ("/echo", "-H Transfer-Encoding:chunked", 0),
        ("/status/200", "", 30),
    ] {
        let load = plan(
            path,
            &format!("-n 30 --var n=1..30 --body <{{n}}> --check-body echo {flags}"),
            "",
        )
        .unwrap();
        let report = report_of(&load, &mut [pair(Client::new(&load, 0, 1), server(), "")]);
        assert_eq!((report.errors["wrong_body"], report.bytes.body_tx), (wrong, 9 * 3 + 21 * 4));
    }
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let plain = "id,name\n1,\"Zoë, A\"\n2,Bo\n";
    let utf_16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let files: [Vec<u8>; 18] = [
        "|id|name|\n|--|--|\n|1|Zoë, A|\n|id|name|\n|--|--|\n|2|Bo|\n".into(),
        "id,name\n1,\"Zoë, A\"\n\x1aid,name\n2,Bo\n\x1a".into(),
        plain.into(),
        "\u{feff}id,name\r\n1,\"Zoë, A\"\r\n\u{feff}id,name\r\n2,Bo\r\n".into(),
        "| id | name |\n|---|:--:|\n| 1 | Zoë, A |\n| 2 | Bo |\n".into(),
        format!("{plain}\x1a").into(),
        "id, name\n1, \"Zoë, A\"\n2, Bo\n".into(),
        "id,name\n1, \"Zoë, A\" \n2,Bo\x1a".into(),
        format!("\u{feff}{}", plain.replace('\n', "\r\n")).into(),
        "id;name\r1;Zoë, A\r2;Bo".into(),
        utf_16("\u{feff}id\tname\r\n1\tZoë, A\r\n2\tBo\r\n"),
        b"id;name\n1;Zo\xeb, A\n2;Bo\n".into(),
        "Users, by id;;\n;;\nid;name;\n\n1;Zoë, A;\n;;\n2;Bo;\n;;\n".into(),
        "sep=;\nname;id\nZoë, A;1\nBo;2\n".into(),
        "id\n\"id\",\"name\",\"note\"\n\"1\",\"Zoë, A\",\"a\nb\"\n\"2\",\"Bo\",\"\"\n".into(),
        "id; name\n1; Zoë, A\n2; Bo\n".into(),
        "ID|Name\n1|Zoë, A\nID|Name\n2|Bo\n".into(),
        ",id,name\n0,1,\"Zoë, A\"\n1,2,Bo\n".into(),
    ];
    for file in files {
        assert_eq!(
            sent(&plan("/{id}/{name}", "-n 3 --data FILE", &file).unwrap()),
            ["/1/Zo%C3%AB%2C%20A", "/2/Bo", "/1/Zo%C3%AB%2C%20A"],
            "{}",
            file.escape_ascii()
        );
    }
    assert_eq!(
        sent(&plan("/{name}", "-n 2 --data FILE", "name\na,b\n\"c;\"\"\"\n").unwrap()),
        ["/a%2Cb", "/c%3B%22"]
    );
    for file in ["user\nann\nuser\nbo\n", ",user\n0,ann\n1,user\n2,bo\n"] {
        assert_eq!(
            sent(&plan("/{user}", "-n 3 --data FILE", file).unwrap()),
            ["/ann", "/user", "/bo"]
        );
    }
}

#[test]
fn a_list_of_urls_reads_the_same_however_it_was_saved() {
    for file in [
        "/a,1\n/b;2\n",
        "#ids,sorted\n/a,1 # first\n/b;2\n",
        "Page URL,Hits\n\"/a,1\",9\n/b;2,3\n",
        "\u{feff}Top pages, 2030/01\r\nurl\r\n\r\n\"/a,1\"\r\n  http://198.18.0.1/b;2#top  ",
        "hits\turl\n9\t/a,1\n3\t/b;2\n",
        "\u{feff}/a,1\r\n\u{feff}/b;2\r\n\x1a",
        "http://198.18.0.1:80/a,1\n/b;2",
        "url,hits\n\"/a,1\",9\n,\n/b;2,3\n",
    ] {
        assert_eq!(sent(&plan("/", "-n 2 --urls FILE", file).unwrap()), ["/a,1", "/b;2"], "{file}");
    }
}

#[test]
fn empty_braces_are_no_column_and_quotes_in_a_cell_are_kept() {
    for file in [",id\n0,5\n", "id,\n5\n", "|id|\n|--|\n|5|\n"] {
        assert_eq!(sent(&plan("/{id}?{}", "-n 1 --data FILE", file).unwrap()), ["/5?{}"]);
    }
    let load = plan("/{b}", "-n 1 --data FILE", "a, b\n1, \"\"\"x\"\"\"\n").unwrap();
    assert_eq!(sent(&load), ["/%22x%22"]);
}

#[test]
fn dots_are_sent_where_they_lead_to_no_other_path() {
    let load = plan("/{a}{b}?/{a}", "-n 2 --data FILE", "a,b\n..,1\n..,.\n").unwrap();
    assert_eq!(sent(&load), ["/..1?/..", "/...?/.."]);
}

#[test]
fn a_million_rows_are_each_given_once() {
    let rows: String = (0..1_000_000).map(|row| format!("{row}\n")).collect();
    let mut load = plan("/{row}", "-n 50000 --data FILE", format!("row\n{rows}")).unwrap();
    (load.slice, load.connections) =
        ("49999/50000".parse().unwrap(), maar::plan::Profile::constant(50_000.0));
    load.requests = Some(21 * 50_000);
    assert!(
        sent(&load)
            .into_iter()
            .eq((1..=20).chain([1]).map(|turn| format!("/{}", turn * 50_000 - 1)))
    );
}

#[test]
fn what_is_unused_unsafe_or_ambiguous_is_refused_with_its_place() {
    let long = format!("a\n{}\n", "é".repeat(20_000));
    let cases: [(&str, &str, &[u8], &str); 25] = [
        ("/{a}", "--data FILE", b"|a|b|\n|--|--|\n|p\\|q|2|\n", "FILE:3: this row has"),
        ("/{a}", "--data FILE", b"a,b\n1,2\nb,a\n4,3\n", "FILE:3: this is the header"),
        (
            ":8080/",
            "--urls FILE",
            b"/a/b:81\nhttp://h:80/a\n",
            "FILE:2: all requests go to the run's port",
        ),
        ("/x/{a}/y", "--data FILE", b"a\n1\n..\n", "FILE:3: this row makes '{a}' only dots"),
        ("/x/{a}{b}/y", "--data FILE", b"a,b\n..,1\n..,\n", "FILE:3: this row makes"),
        ("/x/{a}{b}/y", "--data FILE", b"a,b\n.,.\n", "FILE:2: this row makes"),
        ("/x/.{a}", "--data FILE", b"a\n.\n", "FILE:2: this row makes"),
        (
            "/",
            "--urls FILE",
            b"/a\nhttp://198.18.0.1:81/b\n",
            "FILE:2: all requests go to the run's port",
        ),
        ("/", "--urls FILE", b"http://u:p@198.18.0.1/b\n", "FILE:1: a listed URL cannot have"),
        ("/", "--urls FILE", b"/a 200\n", "FILE:1: this path has a space"),
        ("/{N}", "--var n=1..2", b"", "--var n is never used"),
        ("/{b}", "--data FILE", b"a\n1\n", "FILE is never used"),
        ("/{ab}", "--data FILE", b"Ab,AB\n1,2\n", "two columns named 'ab'"),
        ("/{a}", "--data FILE", b"a,a\n1,2\n", "two columns named 'a'"),
        ("/{a}", "--data FILE --var a=uuid", b"a\n1\n", "declared already"),
        ("/{a}", "--data FILE", b"a,b\n", "no rows"),
        ("/{a}", "--data FILE", b"a,b\n\n1,2\n\n3,4,5\n", "FILE:5: this row has 3 cells"),
        ("/{a}", "--data FILE", b"a,b\n1,\"2\n3,4\n", "FILE:2: a quote"),
        ("/{a}", "--data FILE", b"a\n\xc8\xe2\xe0\xed\n", "FILE:2: this is not UTF-8"),
        (
            "/",
            "--data FILE -H X:{a}",
            b"a,b\n1,\"x\ny\"\n\"2\r\nEvil: 1\",z\n",
            "FILE:4: 'a' goes into a header",
        ),
        ("/{a}", "--data FILE", long.as_bytes(), "values included"),
        ("/", "--urls FILE", b"/a\nindex.html\n", "FILE:2: this is not a path"),
        ("/", "--urls FILE", b"GET /a\n", "FILE:1: this is not a path"),
        ("/", "--urls FILE", b"/a\n\nhttps://x/\n", "FILE:3: all requests go to"),
        ("/", "--urls FILE --var a=1..2", b"http://h{a}/\n", "in a header"),
    ];
    for (path, flags, file, words) in cases {
        let error = plan(path, flags, file).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}
