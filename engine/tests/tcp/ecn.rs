//! ECN (RFC 3168 §6.1).

use maar_engine::TcpEvent::*;

use crate::script::*;

const ECT0: u8 = 2;
const CE: u8 = 3;

fn setup_syn() -> Spec {
    syn().flag('E').flag('C')
}

fn agreed(tcp: &str) -> Script {
    Script::with(&format!("cc=newreno,{tcp}"), |_| {})
        .accept(setup_syn(), syn_ack().flag('E').ecn(0))
}

#[test]
fn it_is_offered_only_when_on_and_accepted_unless_off() {
    Script::connecting("").expect(syn());
    Script::with("ecn=off", |_| {})
        .accept(setup_syn(), syn_ack())
        .write(1)
        .expect(data(1..2).ecn(0));
    for (answer, codepoint) in
        [(syn_ack().flag('E'), ECT0), (syn_ack(), 0), (syn_ack().flag('E').flag('C'), 0)]
    {
        let mut s = Script::connecting("ecn=on");
        s.expect(setup_syn().ecn(0))
            .recv(answer)
            .expect(ack(1).ecn(0))
            .write(1)
            .expect(data(1..2).ecn(codepoint));
    }
    Script::connecting("ecn=on").expect(setup_syn()).at(1000).expect(syn());
}

#[test]
fn a_mark_is_echoed_until_cwr() {
    let mut s = agreed("delack=0ms");
    s.recv(data(1..11).ecn(CE)).expect(ack(11).flag('E')).counted(CongestionMark, 1);
    s.recv(data(11..21).ecn(ECT0)).expect(ack(21).flag('E'));
    s.recv(data(21..31).flag('C').ecn(CE)).expect(ack(31).flag('E'));
    s.recv(data(31..41).flag('C')).expect(ack(41));
    Script::accepted("delack=0ms").recv(data(1..11).ecn(CE)).expect(ack(11));
}

#[test]
fn an_echo_halves_the_window_once_for_each_window_of_data() {
    let mut s = agreed("");
    s.write(40_000)
        .expect_all(1..10_001)
        .at(100)
        .recv(ack(1001).flag('E'))
        .cwnd(5000)
        .ssthresh(5000);
    s.recv(ack(7001).flag('E'))
        .cwnd(5000)
        .expect(data(10_001..11_001).flag('C').ecn(ECT0))
        .expect_all(11_001..12_001);
    s.recv(ack(10_001).flag('E')).cwnd(5000).expect_all(12_001..15_001);
    s.at(200)
        .recv(ack(11_001).flag('E'))
        .cwnd(2500)
        .counted(EcnReduction, 2)
        .counted(Retransmit, 0);
}

#[test]
fn a_loss_in_the_marked_window_is_no_second_event_and_its_retransmission_is_not_capable() {
    let mut s = agreed("");
    s.write(10_000).expect_all(1..10_001).at(100).recv(ack(1001).flag('E'));
    s.sack_each(2001, 5001).expect(data(1001..2001).ecn(0)).ssthresh(5000);
}

#[test]
fn an_echo_at_a_window_of_one_segment_waits_for_the_timer() {
    let mut s = agreed("iw=1,rto-margin=1ms");
    s.write(2000).expect_all(1..1001).at(100).recv(ack(1001).flag('E')).cwnd(1000).rto(250.0);
    s.at(350).expect(data(1001..2001).flag('C'));
}

#[test]
fn after_its_own_plain_syn_a_client_echoes_marks_and_invites_none() {
    let mut s = Script::connecting("ecn=on");
    s.expect(setup_syn()).at(1000).expect(syn()).recv(syn_ack().flag('E')).expect(ack(1));
    s.write(1).expect(data(1..2).ecn(0)).recv(data(1..11).ack(2).ecn(CE)).expect(ack(11).flag('E'));
}

#[test]
fn a_plain_syn_withdraws_ecn() {
    let mut s = Script::listening("");
    s.recv(syn().flag('E').flag('C')).expect(syn_ack().flag('E'));
    s.at(900).recv(syn()).expect(syn_ack());
}
