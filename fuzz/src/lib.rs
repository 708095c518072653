//! What the fuzzers run. Each function takes any bytes, panics if maar misbehaves on them, and
//! returns whether they got as far as useful work.

mod capture;
mod frames;
mod http;
mod http2;
mod segments;
mod tls;

pub use capture::{capture, wrappings};
pub use frames::frames;
pub use http::{http_client, http_server};
pub use http2::http2;
use maar_engine::sim::MemoryLink;
use maar_engine::{App, Instant, Shard, Usage};
pub use segments::segments;
pub use tls::tls;

/// Polls until nothing is left to do at `now`, which must happen.
fn settle<A: App>(shard: &mut Shard<MemoryLink, A>, now: Instant) {
    assert!((0..100_000).any(|_| !shard.poll(now)), "the shard never rests");
}

/// Once the application lets go and the peer is silent, the shard must come to hold nothing.
fn assert_nothing_leaks<A: App>(shard: &mut Shard<MemoryLink, A>, mut now: Instant) {
    shard.link_mut().capacity = usize::MAX;
    shard.parts_mut().1.for_each(|conn, _| conn.abort());
    for _ in 0..100_000 {
        settle(shard, now);
        shard.link_mut().outbox.clear();
        let Some(next) = shard.next_poll() else { break };
        now = next.max(now + std::time::Duration::from_micros(1));
    }
    assert_eq!(shard.parts_mut().1.usage(), Usage::default());
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    /// Many of the bytes are zero, which leaves a template as it is.
    fn try_seeded(target: fn(&[u8]) -> bool) {
        let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(1);
        let mut input = || {
            let (len, density) =
                (random.random_range(0..600), [0.01, 0.1, 0.6][random.random_range(0..3)]);
            (0..len)
                .map(|_| if random.random_bool(density) { random.random() } else { 0 })
                .collect::<Vec<u8>>()
        };
        let useful = (0..1500).filter(|_| target(&input())).count();
        assert!(useful > 30, "only {useful} inputs did any work");
    }

    #[test]
    fn what_the_fuzzers_found_breaks_nothing() {
        assert!(super::segments(include_bytes!("../findings/guessed-cookie")));
        assert!(!super::capture(include_bytes!("../findings/short-block")));
    }

    #[test]
    fn wrappings_break_nothing() {
        try_seeded(super::wrappings);
    }

    #[test]
    fn frames_break_nothing() {
        try_seeded(super::frames);
    }

    #[test]
    fn segments_break_nothing() {
        try_seeded(super::segments);
    }

    #[test]
    fn http_breaks_nothing() {
        try_seeded(super::http_server);
        try_seeded(super::http_client);
        try_seeded(super::http2);
    }

    #[test]
    fn tls_breaks_nothing() {
        try_seeded(super::tls);
    }

    #[test]
    fn captures_break_nothing() {
        try_seeded(super::capture);
    }
}
