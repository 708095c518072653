//! `--metrics`: the run's figures for Prometheus, on an ordinary kernel socket.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use anyhow::Result;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};
use prometheus::{TEXT_FORMAT, TextEncoder};

use crate::protocol::http1::{PartialHead, RequestHead};
use crate::report::{Counts, Distribution, Report};
use crate::support::failure::Usage;

/// Each client has a thread, for this long. Beyond this many, the one that came first is cut off.
const MAX_CLIENTS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Metrics {
    pub address: SocketAddr,
    page: Arc<Mutex<String>>,
}

impl Metrics {
    pub fn serve(address: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind(address).map_err(|error| {
            Usage(format!("--metrics cannot listen on {address} ({}); choose another port, or an address that the kernel has", error.kind()))
        })?;
        let metrics = Self { address: listener.local_addr()?, page: Arc::default() };
        metrics.update(&Report::new());
        let page = metrics.page.clone();
        std::thread::Builder::new()
            .name("metrics".into())
            .spawn(move || accept(&listener, &page, PATIENCE))?;
        Ok(metrics)
    }

    pub fn update(&self, report: &Report) {
        let page = TextEncoder::new().encode_to_string(&families(report));
        *self.page.lock().expect("no holder panics") =
            page.expect("every family has a name and a metric");
    }
}

fn accept(listener: &TcpListener, page: &Arc<Mutex<String>>, patience: Duration) {
    let mut clients = VecDeque::<Weak<TcpStream>>::new();
    for stream in listener.incoming() {
        clients.retain(|client| client.strong_count() > 0);
        let first = if clients.len() < MAX_CLIENTS { None } else { clients.pop_front() };
        first.iter().flat_map(Weak::upgrade).for_each(|own| _ = own.shutdown(Shutdown::Both));
        let started = stream.map(Arc::new).and_then(|stream| {
            clients.push_back(Arc::downgrade(&stream));
            let (page, thread) = (page.clone(), std::thread::Builder::new().stack_size(128 << 10));
            // A scraper's trouble is its own.
            thread.spawn(move || _ = answer(&stream, &page, patience))
        });
        // Ours, such as a lack of descriptors, may pass.
        if started.is_err() {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

fn answer(mut stream: &TcpStream, page: &Mutex<String>, patience: Duration) -> io::Result<()> {
    let (deadline, mut partial, mut buffer) =
        (Instant::now() + patience, PartialHead::default(), [0; 2048]);
    stream.set_write_timeout(Some(patience))?;
    let is_ours = |target: &[u8]| {
        matches!(target.split(|&byte| byte == b'?').next(), Some(b"/" | b"/metrics"))
    };
    let request = loop {
        // A timeout of zero is an error, which is what is wanted.
        stream.set_read_timeout(Some(deadline - Instant::now()))?;
        let len = stream.read(&mut buffer)?;
        match partial.feed(&buffer[..len], |bytes| RequestHead::parse(bytes, is_ours)) {
            Ok(Some((request, _))) => break request,
            Ok(None) if len > 0 => {}
            _ => return Ok(()),
        }
    };
    let (status, body) = match request.target {
        true => ("200 OK", page.lock().expect("no holder panics").clone()),
        false => ("404 Not Found", "see /metrics\n".into()),
    };
    let fields = format!(
        "Content-Type: {TEXT_FORMAT}\r\nContent-Length: {}\r\nConnection: close",
        body.len()
    );
    let body = if request.is_head { "" } else { &body };
    stream.write_all(format!("HTTP/1.1 {status}\r\n{fields}\r\n\r\n{body}").as_bytes())
}

fn family(name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(format!("maar_{name}"));
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(metrics);
    family
}

/// A counter or gauge with a value for each value of `label`, which may be empty.
fn values<'a>(
    name: &str,
    help: &str,
    label: &str,
    values: impl IntoIterator<Item = (&'a str, f64)>,
) -> MetricFamily {
    let kind = if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE };
    let metric = |(text, value): (&str, f64)| {
        let (mut pair, mut counter, mut gauge) =
            (LabelPair::default(), Counter::default(), Gauge::default());
        pair.set_name(label.into());
        pair.set_value(text.into());
        counter.set_value(value);
        gauge.set_value(value);
        let mut metric = Metric::from_label(if label.is_empty() { Vec::new() } else { vec![pair] });
        metric.set_counter(counter);
        metric.set_gauge(gauge);
        metric
    };
    family(name, help, kind, values.into_iter().map(metric).collect())
}

/// Buckets at 1, 2.5 and 5 times each power of ten, from 10 µs to 50 s.
fn seconds(name: &str, help: &str, distribution: &Distribution) -> MetricFamily {
    let nanos = distribution.histogram();
    let bounds = (3..10).flat_map(|power| [10, 25, 50].map(|step| step * 10u64.pow(power)));
    let bucket = |bound: u64| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(bound as f64 / 1e9);
        bucket.set_cumulative_count(
            nanos
                .iter_recorded()
                .take_while(|at| at.value_iterated_to() <= bound)
                .map(|at| at.count_at_value())
                .sum(),
        );
        bucket
    };
    let (mut histogram, mut metric) = (Histogram::default(), Metric::default());
    histogram.set_sample_count(nanos.len());
    histogram.set_sample_sum(nanos.mean() * nanos.len() as f64 / 1e9);
    histogram.set_bucket(bounds.map(bucket).collect());
    metric.set_histogram(histogram);
    family(name, help, MetricType::HISTOGRAM, vec![metric])
}

fn families(report: &Report) -> Vec<MetricFamily> {
    let Report { requests, connections, bytes, histograms, .. } = report;
    let one = |name, help, count: u64| values(name, help, "", [("", count as f64)]);
    let each = |name, help, label, counts: &Counts| {
        values(name, help, label, counts.iter().map(|(name, &count)| (name.as_str(), count as f64)))
    };
    let both_ways = |name, help, rx: u64, tx: u64| {
        values(name, help, "direction", [("rx", rx as f64), ("tx", tx as f64)])
    };
    let cores: Vec<_> = report.cores.iter().map(|core| (core.id.to_string(), core.busy)).collect();
    let mut families = vec![
        one("requests_started_total", "Requests started.", requests.started),
        one(
            "requests_completed_total",
            "Requests answered in full, with any status.",
            requests.completed,
        ),
        each("requests_failed_total", "Requests that failed, by cause.", "cause", &report.errors),
        each("responses_total", "Answers by HTTP status.", "status", &report.status),
        one("connections_opened_total", "Connections opened or accepted.", connections.opened),
        one("connections_failed_total", "Handshakes that failed.", connections.failed),
        one("connections_open", "Connections open now.", connections.opened - connections.closed),
        both_ways("body_bytes_total", "Bytes of bodies.", bytes.body_rx, bytes.body_tx),
        both_ways("wire_bytes_total", "Bytes of whole frames.", bytes.wire_rx, bytes.wire_tx),
        each("tcp_events_total", "TCP's events.", "event", &report.tcp),
        each("drops_total", "Packets dropped, by reason.", "reason", &report.drops),
        values(
            "core_busy_ratio",
            "The share of the run for which a core had work.",
            "core",
            cores.iter().map(|(id, busy)| (id.as_str(), *busy)),
        ),
        seconds(
            "request_duration_seconds",
            "From when a request was due to the end of its answer.",
            &histograms.request,
        ),
        seconds(
            "first_byte_duration_seconds",
            "From when a request was due to its answer's first byte.",
            &histograms.first_byte,
        ),
        seconds(
            "connect_duration_seconds",
            "From opening a connection to the end of its handshake.",
            &histograms.connect,
        ),
    ];
    if let Some(tls) = &report.tls {
        families.extend([
            one("tls_handshakes_total", "TLS handshakes completed.", tls.handshakes),
            one("tls_resumed_total", "Those of them that resumed a session.", tls.resumed),
            each(
                "tls_failures_total",
                "Connections whose TLS failed, by cause.",
                "cause",
                &tls.failures,
            ),
            seconds(
                "tls_handshake_duration_seconds",
                "From the end of TCP's handshake to the end of that of TLS.",
                &histograms.handshake,
            ),
        ]);
    }
    families.retain(|family| !family.get_metric().is_empty());
    families
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_number_of_idle_clients_holds_a_scrape_up() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let page = Arc::new(Mutex::new("the page".to_owned()));
        std::thread::spawn(move || accept(&listener, &page, Duration::from_secs(3600)));
        let connect = |_| TcpStream::connect(address).unwrap();
        let (mut clients, mut text): (Vec<_>, _) =
            ((0..=MAX_CLIENTS).map(connect).collect(), String::new());
        clients[MAX_CLIENTS].write_all(b"GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
        clients[MAX_CLIENTS].read_to_string(&mut text).unwrap();
        assert!(text.ends_with("\r\n\r\nthe page"), "{text}");
        assert_eq!(clients[0].read(&mut [0]).unwrap(), 0, "the oldest client is cut off");
    }
}
