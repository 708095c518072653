use maar_engine::{DropReason, State, TcpEvent};
use rand::{RngExt, SeedableRng};

use crate::script::*;

#[test]
fn only_a_reset_at_the_exact_sequence_number_is_believed() {
    let mut s = Script::accepted("");
    s.recv(rst(100_000_000)).dropped(DropReason::OutOfWindow, 1);
    s.recv(rst(2)).expect(ack(1)).counted(TcpEvent::ChallengeAck, 1).state(State::Established);
    s.recv(rst(1)).told(&["reset by the peer"]).nothing_left();
}

#[test]
fn a_syn_on_an_open_connection_is_challenged() {
    let mut s = Script::accepted("");
    s.recv(syn().seq(500))
        .expect(ack(1))
        .counted(TcpEvent::ChallengeAck, 1)
        .state(State::Established);
}

#[test]
fn data_with_an_impossible_ack_is_not_delivered() {
    let mut s = Script::accepted("");
    s.recv(data(1..11).ack(1000)).expect(ack(1));
    s.recv(data(1..11).ack(0u32.wrapping_sub(2_000_000))).expect(ack(1));
    s.recv(data(1..11).no_ack()).received(0).dropped(DropReason::BadAck, 2);
}

#[test]
fn data_beyond_the_window_is_answered_and_dropped() {
    let mut s = Script::accepted("");
    s.recv(data(5_000_000..5_000_010)).expect(ack(1).sack(&[])).dropped(DropReason::OutOfWindow, 1);
}

#[test]
fn paws_rejects_an_old_timestamp_until_24_days_have_passed() {
    let mut s = Script::accepted("delack=0ms");
    s.recv(data(1..11).ts(5)).expect(ack(1)).received(0).dropped(DropReason::OldTimestamp, 1);
    s.at(22 * 86_400_000).recv(data(1..11).ts(5)).expect(ack(1));
    s.at(24 * 86_400_000).recv(data(1..11).ts(5)).expect(ack(11)).received(10);
}

#[test]
fn damaged_frames_are_dropped_with_their_reason() {
    let mut s = Script::accepted("");
    let good = s.build(data(1..101));
    let damaged = |change: &dyn Fn(&mut Vec<u8>)| {
        let mut frame = good.clone();
        change(&mut frame);
        frame
    };
    s.frame(damaged(&|frame| frame[100] ^= 1)).frame(damaged(&|frame| frame[22] ^= 1));
    s.dropped(DropReason::BadChecksum, 2);
    s.frame(good[..20].to_vec()).frame(good[..100].to_vec()).dropped(DropReason::Truncated, 2);
    s.frame(damaged(&|frame| frame[12] = 0x88)).dropped(DropReason::Unsupported, 1);
    // These swap two 16-bit words, which leaves the checksums right.
    s.frame(damaged(&|frame| frame[18..22].copy_from_slice(&[0x3f, 0xff, 0, 1])))
        .dropped(DropReason::Fragment, 1);
    s.frame(damaged(&|frame| frame[54..58].copy_from_slice(&[8, 1, 1, 10])))
        .dropped(DropReason::Malformed, 1);
    // 0xc612 + 2 + 0xc612 + 1 + 6 + 132, folded: what Linux leaves for the NIC to finish.
    s.frame(damaged(&|frame| frame[50..52].copy_from_slice(&[0x8c, 0xb2])));
    s.dropped(DropReason::UnfinishedChecksum, 1).received(0);
    s.frame(damaged(&|frame| frame.extend([0xee; 7]))).received(100);
}

/// Linux may write 0xffff where the checksum comes to zero.
#[test]
fn a_checksum_of_zero_is_taken_in_both_its_forms() {
    for zero in [[0, 0], [0xff, 0xff]] {
        let mut s = Script::accepted("");
        let mut frame = s.build(data(1..101));
        // Adding the checksum to a word that it covers, here the window, makes it zero.
        let word = |at: usize| u32::from(u16::from_be_bytes([frame[at], frame[at + 1]]));
        let window = ((word(48) + word(50)) % 0xffff) as u16;
        frame[48..52].copy_from_slice([window.to_be_bytes(), zero].as_flattened());
        s.frame(frame).dropped(DropReason::BadChecksum, 0).received(100);
    }
}

#[test]
fn random_segments_near_the_window_never_panic_or_leak() {
    for seed in 0..300 {
        let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(seed);
        let tcp = ["", "sack=off", "timestamps=off", "loss=rack,eifel=safe", "undo-fast=on"]
            [seed as usize % 5];
        let mut s = Script::with(tcp, |config| config.receive_window = 6000)
            .accept(syn().flag('E').flag('C'), syn_ack().flag('E'));
        s.app().read_limit = random.random_bool(0.3).then_some(1500);
        s.write_then(30_000, |conn| {
            if seed % 2 == 0 {
                conn.close()
            }
        })
        .skip(0);
        let (mut seq, mut acked) = (1u32, 1u32);
        for _ in 0..150 {
            let last = s.history.last().unwrap();
            (seq, acked) = (
                last.ack.unwrap_or(seq),
                acked + random.random_range(0..3) / 2 * random.random_range(0..1500),
            );
            let start = seq
                .saturating_add_signed(random.random_range(-1..3) * random.random_range(0..2500))
                .max(1);
            let len = random.random_range(0..2) * random.random_range(0..1400);
            let mut block = || (acked + random.random_range(0..9000)).wrapping_sub(2000);
            let blocks = [(block(), block()), (block(), block())];
            let mut spec =
                data(start..start + len).ack(acked).sack(&blocks[..random.random_range(0..3)]);
            spec = spec.window([0, 10, 1000, 1000, 1000][random.random_range(0..5)]);
            for (flag, chance) in [('F', 0.02), ('R', 0.003), ('E', 0.05), ('C', 0.05)] {
                spec = if random.random_bool(chance) { spec.flag(flag) } else { spec };
            }
            s.recv(spec).skip([0, 0, 0, 20, 700][random.random_range(0..5)]);
        }
    }
}

#[test]
fn a_segment_without_the_agreed_timestamps_is_taken_and_counted() {
    let mut s = Script::accepted("delack=0ms");
    s.recv(data(1..11).no_timestamps()).expect(ack(11)).received(10);
    s.counted(TcpEvent::MissingTimestamp, 1).dropped(DropReason::MissingTimestamp, 0);
}

#[test]
fn empty_segments_outside_the_window_get_ten_answers_a_second_and_data_always_one() {
    for stray in [ack(1).seq(0x4000_0000), ack(1).seq(0), ack(1).seq(0).ts(5)] {
        let mut s = Script::accepted("");
        (0..10).for_each(|_| _ = s.recv(stray.clone()).expect(ack(1)));
        s.recv(stray.clone()).silent().counted(TcpEvent::ChallengeWithheld, 1);
        s.recv(data(0x4000_0000..0x4000_0001)).expect(ack(1));
        s.at(2000).recv(stray).expect(ack(1));
    }
}
