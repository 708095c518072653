//! Any frames of HTTP/2, in any pieces, at either role.

use maar::generator::Generator;
use maar::plan::Load;
use maar::protocol::http2::PREFACE;

use crate::http::{Script, load, plan, serve};

/// What the lowest bytes of a payload stand for, after the first, which is a whole head.
const WORDS: [&[u8]; 8] = [
    b"",
    b"\x83\x86\x44\x05/echo",
    b"\x82\x86\x04\x08/delay/3",
    b"\x82\x86\x04\x0c/bytes/99999",
    b"\x5c\x011",
    b"\x08\x03100",
    b"\0\0\0",
    b"\0\x04\0\0\0",
];
const WORKLOADS: [&str; 4] = [
    "--streams 3",
    "--streams 2 --request-size 70kB -H Expect:100-continue --requests-per-connection 3",
    "--think-time 2ms --close rst --check-body pattern",
    "--streams 4 -R 1k --var n=1..9 --body {n} --check-body echo",
];

thread_local! {
    static PLANS: [Load; 4] = WORKLOADS.map(|flags| plan("http://198.18.0.1/", &format!("-n 6 -c 1 --http 2 {flags}")));
}

/// A byte of 255 ends a frame. Its first four bytes are its kind, flags and stream, and where the
/// segment ends; with zeros it is a message's only frame.
fn pieces(input: &[u8], preface: &[u8], head: &'static [u8]) -> Vec<Vec<u8>> {
    let mut pieces = vec![[preface, b"\0\0\0\x04\0\0\0\0\0"].concat()];
    for frame in input.split(|&byte| byte == 255) {
        let Some((&[kind, flags, stream, cut], words)) = frame.split_first_chunk() else {
            continue;
        };
        let word = |&byte: &u8| {
            if byte == 0 {
                head.into()
            } else {
                WORDS.get(usize::from(byte)).map_or(vec![byte], |word| word.to_vec())
            }
        };
        let payload: Vec<u8> = words
            .iter()
            .take(if kind == 0 { 1 + usize::from(cut) } else { 4000 })
            .flat_map(word)
            .collect();
        let mut bytes = [
            &(payload.len() as u32).to_be_bytes()[1..],
            &[(kind % 16) ^ 1, flags ^ 5, 0, 0, 0, stream ^ 1],
            &payload,
        ]
        .concat();
        let rest = bytes.split_off(usize::from(cut).min(bytes.len()));
        pieces.last_mut().expect("there is one").extend(bytes);
        pieces.extend(Some(rest).filter(|rest| !rest.is_empty()));
    }
    pieces
}

/// Runs the target. Useful work is a completed request.
pub fn http2(input: &[u8]) -> bool {
    let Some((&mode, input)) = input.split_first() else { return false };
    let script = |preface, head| Script(pieces(input, preface, head).into_iter(), mode & 4 != 0);
    if mode & 1 == 0 {
        return serve(script(PREFACE, b"\x82\x86\x84"), mode & 2).completed > 0;
    }
    load(
        PLANS.with(|plans| <Generator>::new(&plans[usize::from(mode >> 3 & 3)], 0, 1)),
        script(b"", b"\x88"),
    )
}
