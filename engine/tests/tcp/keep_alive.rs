//! Keep-alive probes (RFC 9293 §3.8.4).

use maar_engine::TcpEvent::*;

use crate::script::*;

const HOUR: u64 = 3_600_000;

#[test]
fn they_are_off_by_default_and_when_on_begin_after_two_hours() {
    Script::accepted("").at(100 * HOUR).silent();
    let mut s = Script::accepted("keepalive=on");
    for probe in 0..9 {
        s.at(2 * HOUR + probe * 75_000).expect(data(0..0).ack(1));
    }
    s.at(2 * HOUR + 9 * 75_000 - 1).told(&[]).at(2 * HOUR + 9 * 75_000).told(&["timed out"]);
    s.counted(KeepAliveProbe, 9).counted(WindowProbe, 0).counted(Timeout, 0).nothing_left();
}

#[test]
fn an_answer_to_any_probe_keeps_the_connection() {
    let mut s = Script::accepted("keepalive=10s,keepalive-interval=1s,keepalive-probes=2");
    for start in [10_000, 21_050, 32_100] {
        s.at(start).expect(data(0..0)).at(start + 1000).expect(data(0..0)).recv(ack(1));
    }
    s.told(&[]).counted(FastRetransmit, 0);
}

#[test]
fn traffic_in_either_direction_starts_the_idle_time_again() {
    let mut s = Script::accepted("keepalive=10s,delack=0ms");
    s.at(9000).recv(data(1..11)).expect(ack(11)).at(9040).recv(data(11..21)).expect(ack(21));
    s.at(19_000).write(10).expect(data(1..11)).at(19_100).recv(ack(11));
    s.at(29_300).expect(data(10..10));
}

#[test]
fn they_can_be_switched_for_an_open_connection() {
    let mut s = Script::accepted("");
    s.at(5000).act(|conn| conn.set_tcp(&"keepalive=1s".parse().unwrap()).unwrap());
    s.at(6000).expect(data(0..0)).act(|conn| conn.set_tcp(&Default::default()).unwrap());
    s.at(HOUR).told(&[]);
}

#[test]
fn data_that_follows_an_unanswered_probe_has_all_its_retransmissions() {
    let mut s = Script::accepted("keepalive=1s,retries=1");
    s.at(1000).expect(data(0..0)).write(10).expect(data(1..11)).at(1300).expect(data(1..11));
}
