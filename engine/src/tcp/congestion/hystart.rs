//! HyStart++ (RFC 9406 §4.2): the first slow start ends when the round trip grows, before a queue overflows.

use crate::time::Micros;
use crate::wire::Seq;

// RFC 9406 §4.3.
const MIN_RTT_THRESH: Micros = 4000;
const MAX_RTT_THRESH: Micros = 16_000;
const MIN_RTT_DIVISOR: u32 = 8;
const N_RTT_SAMPLE: u32 = 8;
pub(super) const CSS_GROWTH_DIVISOR: u32 = 4;
const CSS_ROUNDS: u8 = 5;

/// How an ACK opens the window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Growth {
    SlowStart,
    Conservative,
    /// ssthresh ← cwnd.
    Avoidance,
}

#[derive(Clone, Copy, Debug)]
struct Css {
    baseline_min_rtt: Micros,
    rounds: u8,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct HyStart {
    window_end: Option<Seq>,
    last_round_min_rtt: Option<Micros>,
    current_round_min_rtt: Option<Micros>,
    rtt_sample_count: u32,
    css: Option<Css>,
}

impl HyStart {
    /// An ACK has moved SND.UNA to `ack`, and given `rtt` if it could be timed.
    pub fn on_ack(&mut self, ack: Seq, snd_nxt: Seq, rtt: Option<Micros>) -> Growth {
        let growth = if self.css.is_some() { Growth::Conservative } else { Growth::SlowStart };
        if let Some(rtt) = rtt {
            self.take_sample(rtt);
        }
        if !ack.before(*self.window_end.get_or_insert(snd_nxt)) {
            // Until this ACK has been answered, SND.NXT is not the end of the next round's data.
            self.window_end = Some(snd_nxt).filter(|&end| end != ack);
            self.last_round_min_rtt = self.current_round_min_rtt.take();
            self.rtt_sample_count = 0;
            if let Some(css) = &mut self.css {
                css.rounds += 1;
            }
        }
        if self.css.take_if(|css| css.rounds == CSS_ROUNDS).is_some() {
            Growth::Avoidance
        } else {
            growth
        }
    }

    fn take_sample(&mut self, rtt: Micros) {
        let current = self.current_round_min_rtt.map_or(rtt, |least| least.min(rtt));
        self.current_round_min_rtt = Some(current);
        self.rtt_sample_count += 1;
        if self.rtt_sample_count < N_RTT_SAMPLE {
            return;
        }
        match (self.css, self.last_round_min_rtt) {
            // The rise was jitter.
            (Some(css), _) if current < css.baseline_min_rtt => self.css = None,
            (None, Some(last))
                if current.saturating_sub(last)
                    >= (last / MIN_RTT_DIVISOR).clamp(MIN_RTT_THRESH, MAX_RTT_THRESH) =>
            {
                self.css = Some(Css { baseline_min_rtt: current, rounds: 0 })
            }
            _ => {}
        }
    }
}
