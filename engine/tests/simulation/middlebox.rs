//! The random runs again, through a middlebox.

use std::sync::Mutex;

use maar_engine::sim::Pair;
use maar_engine::sim::middlebox::{GATEWAYS, Meddling, Middlebox, SERVER};
use maar_engine::sim::transfer::Transfer;
use maar_engine::{CloseReason, Instant, TcpEvent};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{HOUR, assert_clean, for_seeds, random_host_with, random_impairment, random_size};

#[test]
fn whatever_a_middlebox_does_every_byte_arrives_and_nothing_is_left() {
    use TcpEvent::*;
    let unseen =
        Mutex::new(vec![SackFallback, MissingTimestamp, HopChange, IcmpError, WindowProbe]);
    for_seeds(3000, |seed| {
        let (random, meddling) = (&mut Pcg64Mcg::seed_from_u64(seed), Meddling::random(!seed));
        let (request, reply, connections) =
            (random_size(random), random_size(random), random.random_range(1..4));
        let mut client = Transfer::serving(0);
        client.to_open =
            vec![(Instant::ZERO, SERVER.address.into(), request); connections + meddling.rejects]
                .into();
        let client = random_host_with(random, 1, client, |config| {
            (config.addresses, config.gateway) =
                (vec!["198.18.0.1/24".parse().unwrap()], Some(GATEWAYS[0].into()))
        });
        let by_route = random.random();
        let server = random_host_with(random, 2, Transfer::serving(reply), |config| {
            config.addresses = vec!["198.18.1.2/24".parse().unwrap()];
            (config.gateway, config.reply_by_route) =
                (Some(GATEWAYS[1].into()).filter(|_| by_route), by_route);
        });
        let behind = Middlebox::new(server, meddling.clone(), seed);
        let mut pair = Pair::new(client, behind, &random_impairment(random, seed));
        assert!(pair.run(2 * HOUR), "stalled: {meddling:?}");

        let ended = &mut pair.client.parts_mut().0.ended;
        assert_eq!(
            ended.extract_if(.., |ended| ended.reason == CloseReason::Rejected).count(),
            meddling.rejects
        );
        assert_clean(&mut pair.client, connections, reply);
        assert_clean(&mut pair.server.server, connections, request);
        for shard in [&mut pair.client, &mut pair.server.server] {
            unseen
                .lock()
                .unwrap()
                .retain(|&event| shard.parts_mut().1.counters().events(event) == 0);
        }
    });
    assert!(std::env::var("MAAR_SEED").is_ok() || unseen.lock().unwrap().is_empty(), "{unseen:?}");
}
