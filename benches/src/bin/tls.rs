//! What TLS costs maar on one core, beside rustls and the cipher alone. `make bench-tls` runs it.
//!
//! Both ends take turns on one thread, joined in memory, and each is timed by itself. The tools
//! alternate every few milliseconds, so that they share the machine's moods.

use std::time::{Duration, Instant};

use maar_benches::{BareCipher, BareRustls, Exchange, spread, tls_setups};

const ROUNDS: usize = 15;
const SPAN: Duration = Duration::from_millis(30);

/// Each gives the seconds that the client and the server take for one piece of work.
fn compare(
    title: &str,
    scale: f64,
    mut own: impl FnMut() -> [f64; 2],
    mut bare: impl FnMut() -> [f64; 2],
) {
    let mean = |work: &mut dyn FnMut() -> [f64; 2]| {
        let (start, mut all) = (Instant::now(), Vec::new());
        while start.elapsed() < SPAN {
            all.push(work());
        }
        [0, 1].map(|role| all.iter().map(|times| times[role]).sum::<f64>() / all.len() as f64)
    };
    let rounds: Vec<_> = (0..=ROUNDS).map(|_| [mean(&mut own), mean(&mut bare)]).skip(1).collect();
    for (role, name) in ["load", "serve"].into_iter().enumerate() {
        let [own, bare] =
            [0, 1].map(|tool| spread(rounds.iter().map(|round| scale / round[tool][role]), 2));
        let ratio = spread(rounds.iter().map(|[own, bare]| bare[role] / own[role]), 2);
        println!("  {:<54}{own:<24}{bare:<24}{ratio}", format!("{title}: {name}"));
    }
}

fn main() {
    let heading =
        |title: &str, other: &str| println!("\n{title:<56}{:<24}{other:<24}maar ÷ it", "maar");
    let is_chosen = |name: &str| std::env::args().nth(1).is_none_or(|only| only == name);
    if is_chosen("handshakes") {
        heading("Thousand handshakes/s, each with one request", "rustls alone");
        for settings in [
            "",
            "group=x25519",
            "group=x25519,key=rsa2048",
            "version=1.2",
            "group=x25519,resume=on",
        ] {
            let setups = tls_setups(settings);
            let (mut own, bare) =
                (Exchange::secure(&setups, "/", 64, Some(1)), BareRustls::new(&setups));
            let title = if settings.is_empty() { "the defaults" } else { settings };
            compare(title, 1e-3, || own.time_each(64), || bare.handshake());
        }
    }
    if is_chosen("requests") {
        heading("Million requests/s on 256 connections", "the cipher alone");
        let mut cipher = BareCipher::new("aes128");
        let mut own = Exchange::secure(&tls_setups(""), "/", 256, None);
        // This is long enough for all handshakes.
        own.time_each(200_000);
        // A request has 36 bytes, and its answer 103.
        compare(
            "aes128",
            1e-6,
            || own.time_each(2000),
            || {
                let ([seal_request, open_request], [seal_answer, open_answer]) =
                    (cipher.time(37, 500), cipher.time(104, 500));
                [seal_request + open_answer, open_request + seal_answer]
            },
        );
    }
    if is_chosen("bodies") {
        heading("Gbit/s of 1 MB bodies on 16 connections", "the cipher alone");
        for name in ["aes128", "aes256", "chacha20"] {
            let mut cipher = BareCipher::new(name);
            let mut own = Exchange::secure(
                &tls_setups(&format!("cipher={name}")),
                "/bytes/1000000",
                16,
                None,
            );
            compare(
                name,
                8e-3,
                || own.time_each(64),
                || {
                    let [seal, open] = cipher.time(16_385, 100);
                    [open, seal].map(|record| record * 1e6 / 16_384.0)
                },
            );
        }
    }
}
