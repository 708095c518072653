//! A shard's requests, ready to send, and which of them is next.

use maar_engine::Payload;

use crate::plan::Request;

#[derive(Debug)]
pub struct Form {
    pub request: Request,
    /// What is queued first: usually, and for a connection's last request.
    pub openings: [Payload; 2],
    /// The body of an upload.
    pub upload: Option<Payload>,
    /// The size of any other body.
    pub inline_size: u64,
}

#[derive(Debug)]
pub struct Mix {
    pub forms: Vec<Form>,
    /// The running totals of the weights.
    bounds: Vec<u64>,
    place: u64,
    stride: u64,
}

fn are_coprime(a: u64, b: u64) -> bool {
    if b == 0 { a == 1 } else { are_coprime(b, a % b) }
}

impl Mix {
    /// The last request on a connection asks the server to close if `asks_to_close`.
    pub fn new(requests: &[Request], asks_to_close: bool, shard: u64) -> Self {
        let form = |request: &Request| Form {
            openings: [false, asks_to_close].map(|closes| Payload::new(request.opening(closes))),
            upload: request.is_upload().then(|| request.body.payload()),
            inline_size: if request.is_upload() { 0 } else { request.body.size() },
            request: request.clone(),
        };
        let add = |total: &mut u64, request: &Request| {
            *total += u64::from(request.weight);
            Some(*total)
        };
        let bounds: Vec<u64> = requests.iter().scan(0, add).collect();
        let total = bounds[bounds.len() - 1];
        // Such a stride visits every place once in a round, so the shares are exact; and one near
        // the golden section spreads each kind evenly over the round.
        let stride = ((total as f64 * 0.618) as u64..).find(|&stride| are_coprime(stride, total));
        let stride = stride.expect("total + 1 would do");
        Self {
            forms: requests.iter().map(form).collect(),
            bounds,
            place: shard * stride % total,
            stride,
        }
    }

    #[inline(always)]
    pub fn pick(&mut self) -> u16 {
        if self.forms.len() == 1 { 0 } else { self.pick_by_weight() }
    }

    fn pick_by_weight(&mut self) -> u16 {
        self.place = (self.place + self.stride) % self.bounds[self.bounds.len() - 1];
        self.bounds.partition_point(|&bound| bound <= self.place) as u16
    }

    #[inline(always)]
    pub fn form(&self, kind: u16) -> &Form {
        &self.forms[usize::from(kind)]
    }
}
