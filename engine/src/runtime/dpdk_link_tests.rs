use std::time::Duration;

use arrayvec::ArrayVec;
use dpdk_ffi::{Mbuf, Stock};

use super::{Detour, DpdkLink};
use crate::runtime::{Device, Runtime, RuntimeOptions};
use crate::sim::transfer::Transfer;
use crate::{CloseReason, Config, DropReason, Instant, Link, Shard, TcpEvent};

type Host = Shard<DpdkLink, Transfer>;

fn host(runtime: &Runtime, number: u8, app: Transfer) -> Host {
    let (device, mut config) =
        (Device::ring(), Config::new(format!("198.18.0.{number}/24").parse()));
    config.listen = vec![80];
    let port_config = device.port_config(&config, 1, Default::default()).unwrap();
    let server = (true, &Default::default());
    let (mut started, _) =
        device.start(&runtime.dpdk, port_config, server, &mut Default::default()).unwrap();
    Shard::new(&config, 1, DpdkLink::all_of(&mut started, [2, 0, 0, 0, 0, number]).remove(0), app)
        .unwrap()
}

#[test]
fn every_buffer_comes_back_after_corrupt_frames_and_after_an_empty_pool() {
    const BYTES: u64 = 20_000_000;
    let runtime = Runtime::start(&RuntimeOptions::new([Device::ring(), Device::ring()])).unwrap();
    let _registered = runtime.dpdk.eal.register_thread().unwrap();
    let sender = Transfer::sending(std::net::SocketAddr::from(([198, 18, 0, 2], 80)), BYTES);
    let mut hosts = [host(&runtime, 1, sender), host(&runtime, 2, Transfer::serving(0))];
    let (at_first, mut now) =
        (hosts.each_mut().map(|host| host.link_mut().free_buffers()), Instant::ZERO);
    let mut run = |hosts: &mut [Host; 2], steps| {
        for _ in 0..steps {
            now += Duration::from_micros(10);
            hosts.iter_mut().for_each(|host| _ = host.poll(now));
        }
        hosts[1].parts_mut().0.received
    };

    let corrupt = 3 * at_first[0] as u64;
    for _ in 0..corrupt {
        let link = hosts[0].link_mut();
        link.buffer().unwrap()[..60].copy_from_slice(&[8, 0].repeat(30));
        link.commit(60);
        link.flush(Instant::ZERO);
        hosts[1].poll(Instant::ZERO);
    }
    let dropped =
        DropReason::ALL.iter().map(|&reason| hosts[1].parts_mut().1.counters().drops(reason));
    assert_eq!(dropped.sum::<u64>(), corrupt);

    assert!(run(&mut hosts, 20) > 0);
    let (pool, mut taken) = (hosts[0].link_mut().stock.pool(), Vec::new());
    let mut starve = |hosts: &mut [Host; 2]| {
        for _ in 0..100 {
            let mut one = ArrayVec::<Mbuf, 1>::new();
            while pool.take(&mut one, 1) {
                taken.extend(one.pop());
            }
            run(hosts, 1);
        }
        run(hosts, 0)
    };
    assert_eq!(starve(&mut hosts), starve(&mut hosts), "nothing moves");
    assert!(hosts[0].is_link_full());
    drop(taken);

    assert_eq!(run(&mut hosts, 5000), BYTES);
    for (host, at_first) in hosts.iter_mut().zip(at_first) {
        assert_eq!(host.link_mut().free_buffers(), at_first);
        let (app, cx) = host.parts_mut();
        assert_eq!(
            (app.ended[0].reason, cx.counters().events(TcpEvent::Retransmit)),
            (CloseReason::Finished, 0)
        );
    }

    // This is here because a process can start DPDK only once.
    a_detour_cuts_a_frame_that_no_buffer_holds(Stock::new(pool));
}

fn a_detour_cuts_a_frame_that_no_buffer_holds(mut stock: Stock) {
    let (mut device, mut list) = (crate::sim::MemoryLink::new([2; 6]), ArrayVec::new());
    device.inbox.extend([vec![7; stock.room() + 1], vec![8; 60]]);
    let mut detour = Detour::new(device, &crate::Impairment::default(), 0, None);
    for _ in 0..2 {
        detour.receive(Instant::ZERO, &mut stock, &mut list);
        detour.flush(Instant::ZERO);
    }
    assert!(list.iter().map(Mbuf::frame).eq([&vec![7; stock.room()][..], &[8; 60]]));
}
