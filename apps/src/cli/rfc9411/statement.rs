//! What the report says of the plan: the device, the parameters (§6.1), and each departure from the RFC.

use std::time::Duration;

use super::ends::{MAX_ADDRESSES, TCP, WINDOW};
use super::loads::Loads;
use super::suites::{SUITES, Suite};
use crate::plan::{Case, Fact, Measure, Method, Phases, Port, TCP_FACT, Topic, Unit, mss_words};
use crate::protocol::http::Length;
use crate::support::units::{grouped, percent};

/// What §4.2 and §6.1 want to know of a device: the name in `--dut`, and that in the report.
const ASKED: [(&str, &str); 10] = [
    ("make", "Make"),
    ("model", "Model"),
    ("ports", "Ports"),
    ("hardware", "Hardware or host"),
    ("os", "Operating system"),
    ("version", "Version"),
    ("configuration", "Configuration"),
    ("features", "Security features"),
    ("logging", "Logging"),
    ("acls", "Access rules"),
];

pub struct Statement<'a> {
    pub loads: &'a Loads<'a>,
    pub cases: &'a [Case],
    pub method: &'a Method,
    /// None if no test has TLS.
    pub suites: &'a [Suite],
}

fn listed<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

fn span(time: Duration) -> String {
    format!("{} s", time.as_secs_f64())
}

fn addresses(ports: &[Port]) -> String {
    let ranges = || ports.iter().flat_map(|port| &port.config.addresses);
    let gateways = listed(
        ports.iter().flat_map(|port| [port.config.gateway, port.config.second_gateway]).flatten(),
    );
    let gateways = if gateways.is_empty() { gateways } else { format!("; gateway {gateways}") };
    format!(
        "{} ({} in all){gateways}",
        listed(ranges()),
        grouped(ranges().map(|range| range.count()).sum())
    )
}

/// The share of their addresses that are IPv6.
fn ipv6_percent(ports: &[Port]) -> u8 {
    let ranges = || ports.iter().flat_map(|port| &port.config.addresses);
    let ipv6: f64 = ranges().filter(|own| own.is_ipv6()).map(|own| own.count() as f64).sum();
    (100.0 * ipv6 / ranges().map(|own| own.count() as f64).sum::<f64>()).round() as u8
}

impl Statement<'_> {
    /// The last that the user has given under this name.
    fn stated(&self, key: &str) -> Option<String> {
        self.loads
            .args
            .dut
            .iter()
            .rfind(|fact| fact.0.eq_ignore_ascii_case(key))
            .map(|fact| fact.1.clone())
    }

    pub fn dut(&self) -> Vec<Fact> {
        if self.method.is_reference {
            return vec![("Device".into(), "None: the two ends share an in-memory link".into())];
        }
        let asked =
            ASKED.map(|(key, name)| (name.into(), self.stated(key).unwrap_or("not stated".into())));
        let given = &self.loads.args.dut;
        let is_other = |&(at, fact): &(usize, &Fact)| {
            let later = given[at + 1..].iter().map(|later| later.0.as_str());
            !ASKED
                .iter()
                .map(|asked| asked.0)
                .chain(later)
                .any(|key| key.eq_ignore_ascii_case(&fact.0))
        };
        asked
            .into_iter()
            .chain(given.iter().enumerate().filter(is_other).map(|(_, fact)| fact.clone()))
            .collect()
    }

    fn has(&self, measure: Measure) -> bool {
        self.cases.iter().any(|case| case.topic.measure == measure)
    }

    /// §7.1.1.
    fn mix(&self) -> Option<String> {
        let case = self.cases.iter().find(|case| case.topic == Topic::MIX)?;
        let total = case.load.mix.iter().map(|entry| u64::from(entry.weight)).sum();
        let parts = case.load.mix.iter().filter_map(|entry| {
            let request = entry.request.as_http()?;
            let line = format!("{} {}", request.method, request.target);
            let name = if entry.name == line { line } else { format!("{} ({line})", entry.name) };
            let body = Some(request.body.size())
                .filter(|&size| size > 0)
                .map(|size| format!(" with {} bytes", grouped(size)));
            let answer = match request.length {
                Some(Length::Fixed(size)) => format!(" for {} bytes", grouped(size)),
                Some(Length::Named(..)) => " for the size that its path names".into(),
                None => " for a size that is not checked".into(),
            };
            Some(format!(
                "{} {name}{}{answer}",
                percent(entry.weight.into(), total),
                body.unwrap_or_default()
            ))
        });
        let (transactions, encrypted) = (case.transactions(), self.loads.args.traffic.encrypted);
        Some(format!(
            "Of the transactions, {}. Each connection has {transactions}, and {encrypted}% of them have TLS",
            listed(parts)
        ))
    }

    pub fn parameters(&self) -> Vec<Fact> {
        let (Loads { args, ends }, config) = (self.loads, &self.loads.ends.client[0].config);
        let Phases { init, ramp_up, sustain, probe, ramp_down, .. } = self.method.phases;
        let [init, ramp_up, sustain, probe, ramp_down] =
            [init, ramp_up, sustain, probe, ramp_down].map(span);
        let http = if self.cases[0].load.is_http2() {
            format!(
                "HTTP/2, with up to 10 streams, frames of 16,384 bytes, a window of {WINDOW} bytes, HPACK on with a table of 4,096 bytes, and no push"
            )
        } else {
            "HTTP/1.1".into()
        };
        let own = listed([TCP.to_owned()].into_iter().chain(args.stack.tcp.clone()))
            .replace(", ", ",")
            .replace(',', ", ");
        let ports = &config.source_ports;
        let tcp = format!(
            "{}, a window of {} bytes, source ports {}-{}, {own}; otherwise maar's defaults, among them SACK, timestamps, CUBIC and ACKs delayed by 40 ms. The client sends the first FIN",
            mss_words(self.method.mss),
            config.receive_window,
            ports.start(),
            ports.end()
        );
        let checked = if args.secure.insecure { "NOT verified" } else { "verified" };
        let is_given = args.far_end.tls.server_cert.is_some();
        let is_run = |suite: &&Suite| {
            self.cases.iter().any(|case| case.cipher.as_deref() == Some(suite.name))
        };
        let suites = self.suites.iter().filter(is_run).map(|suite| suite.description(is_given));
        let suites = listed(suites.chain(args.secure.common.tls.clone()));
        let key = if ends.is_direct { "" } else { ". A device that ends TLS has a key of its own" };
        let tls = format!(
            "{suites}{key}. Records have up to 16 KiB, and the server's certificate is {checked}"
        );
        let targets =
            if ends.is_direct { "The server's addresses".into() } else { listed(ends.addresses()) };
        let all = [
            ("Phases", Some(format!("Init {init}, ramp-up {ramp_up}, sustain {sustain} ({probe} while searching), ramp-down {ramp_down}; a sample each second"))),
            ("Client addresses", Some(addresses(&ends.client))),
            ("Server addresses", Some(format!("{}; {}", addresses(&ends.server), listed(&ends.listeners)))),
            ("Targets", Some(format!("{targets}, swept in sequence, as host {}", self.loads.host()))),
            ("IPv4 and IPv6", Some(format!("{}% and {}% of the connections; DSCP 0, and no extension header", 100 - ends.ipv6_share, ends.ipv6_share))),
            (TCP_FACT, Some(tcp)),
            ("HTTP", Some(http)),
            ("TLS", (!self.suites.is_empty()).then_some(tls)),
            ("Throughput", Some("Layer 2: whole frames with their FCS, in both directions, as they leave the device".into())),
            ("Traffic mix", self.mix()),
        ];
        all.into_iter().filter_map(|(name, text)| Some((name.into(), text?))).collect()
    }

    /// In how much is run, and for how long.
    fn departures_of_extent(&self) -> Vec<Option<String>> {
        let (args, Phases { init, sustain, .. }) = (self.loads.args, self.method.phases);
        let asked = || self.cases.iter().filter(|case| case.is_asked_for);
        let left_out =
            listed(Topic::all().filter(|&topic| asked().all(|case| case.topic != topic)));
        let resized = listed(
            args.topics().into_iter().filter(|&topic| args.objects(topic) != topic.objects()),
        );
        let is_searched =
            |case: &Case| case.objective.is_none() && case.topic.measure != Measure::Latency;
        let is_given =
            |case: &Case| case.objective.is_some() && case.topic.measure == Measure::Latency;
        vec![
            args.quick.then(|| "--quick: steps take seconds, not minutes, and a search ends within 4%. A device may carry less for longer.".into()),
            (sustain < Phases::FULL.sustain).then(|| format!("The sustain phase is {}, where §4.3.4 recommends at least 300 s.", span(sustain))),
            (init < Phases::FULL.init).then(|| format!("The init phase is {}, where §4.3.4 recommends at least 5 s.", span(init))),
            (!left_out.is_empty()).then(|| format!("These tests were left out: {left_out}.")),
            (!resized.is_empty()).then(|| format!("The object sizes are not the recommended ones in {resized}.")),
            (self.has(Measure::Mix) && args.mix.is_empty()).then(|| "No scenario gave an application mix (§7.1.3.3), so the objects of table 5 stand in for one.".into()),
            asked().any(is_searched).then(|| "Where no objective was given, a low load qualifies the device in place of a tenth of it, and the search follows at once.".into()),
            asked().any(is_given).then(|| "Latency is measured at the objective's rate of transactions, not at half the device's maximum (§7.4.3.2).".into()),
        ]
    }

    /// In the settings of §4.3.
    fn departures_of_settings(&self) -> Vec<Option<String>> {
        let (Loads { args, ends }, has_tls) = (self.loads, !self.suites.is_empty());
        let changed = [
            (!args.stack.tcp.is_empty()).then(|| format!("--tcp {}", args.stack.tcp.join(","))),
            args.stack
                .receive_window
                .filter(|&own| own != u64::from(WINDOW))
                .map(|own| format!("--receive-window {own}")),
            (args.stack.mtu != 1500).then(|| format!("--mtu {}", args.stack.mtu)),
            (args.device.source_ports != (1024..=u16::MAX)).then(|| "--source-ports".into()),
            (!args.stack.impair.is_empty())
                .then(|| format!("--impair {}", args.stack.impair.join(","))),
            (has_tls && !args.secure.common.tls.is_empty())
                .then(|| format!("--tls {}", args.secure.common.tls.join(","))),
            (!args.traffic.header.is_empty()).then(|| "--header".into()),
            ends.listeners
                .iter()
                .any(|own| *own.ports.start() != if own.is_secure { 443 } else { 80 })
                .then(|| "--server-listen".into()),
        ];
        let changed = listed(changed.into_iter().flatten());
        let unused = listed(
            SUITES.iter().filter(|suite| !self.suites.contains(suite)).map(|suite| suite.name),
        );
        let is_cut = ends.is_direct && ends.targets.iter().any(|own| own.len() == MAX_ADDRESSES);
        let [at_clients, at_server] = [&ends.client, &ends.server].map(|own| ipv6_percent(own));
        let is_blind =
            self.cases.iter().flat_map(|case| &case.load.mix).any(|entry| {
                entry.request.as_http().is_some_and(|request| request.length.is_none())
            });
        vec![
            (!matches!(ends.ipv6_share, 0 | 100) && at_clients != at_server).then(|| format!("Of the addresses, {at_clients}% are IPv6 at the clients and {at_server}% at the server, where §4.3.2.3 has the same ratio at both.")),
            is_blind.then(|| "The length of some responses is not checked (§4.3.1.4), since they may be compressed, be a range, or echo a body that varies.".into()),
            (!changed.is_empty()).then(|| format!("These flags change the settings of §4.3: {changed}.")),
            (ends.addresses().count() > 1).then(|| "All the targets share one host name, where §4.3.2.3 has one for each.".into()),
            is_cut.then(|| format!("Clients connect to only the first {MAX_ADDRESSES} of the server's addresses.")),
            (has_tls && !unused.is_empty()).then(|| format!("These ciphers of §4.3.1.4 were left out: {unused}. --ciphers all runs them.")),
            has_tls.then(|| "TLS_AES_128_CCM_SHA256 was not run, since rustls lacks it.".into()),
            self.suites.iter().any(|suite| suite.key.starts_with("rsa")).then(|| "RSA signatures are PSS, which rustls prefers, where §4.3.1.4 names PKCS #1.".into()),
            has_tls.then(|| "With TLS, the time to first byte ends with the answer's first whole record, not its first packet (§6.3).".into()),
        ]
    }

    pub fn departures(&self) -> Vec<String> {
        let unstated =
            listed(ASKED.iter().map(|asked| asked.0).filter(|key| self.stated(key).is_none()));
        let has_steady_count =
            [Measure::Cps, Measure::Throughput, Measure::Latency].iter().any(|&own| self.has(own));
        let of_device = match self.method.is_reference {
            true => vec![Some("The link is in memory, so this reference test (§5) leaves out the tester's NICs and cables.".into())],
            false => vec![
                Some("Security effectiveness (§4.2.1) was not evaluated. Nothing here shows that the device inspected the traffic, and one that does not may seem faster.".into()),
                Some("The reference test of §5 is not in this report. For that, run the same command with the two ports joined.".into()),
                (!unstated.is_empty()).then(|| format!("These facts about the device were not stated (§4.2, §6.1): {unstated}.")),
            ],
        };
        let of_connections = || {
            let all = self.cases.iter();
            all.filter(|case| case.topic.measure.is_of_connections())
        };
        let is_bounded = |case: &Case| {
            self.cases.iter().any(|other| {
                other.topic.measure == Measure::Throughput
                    && other.objective.is_none()
                    && other.cipher == case.cipher
            })
        };
        let is_unchecked = !of_connections().all(is_bounded);
        let is_mix_encrypted = self.has(Measure::Mix)
            && self.loads.args.traffic.encrypted > 0
            && !self.method.is_reference;
        let units = || self.cases.iter().map(|case| case.unit);
        let has_rate = units().any(|unit| unit != Unit::Connections);
        let has_bits = units().any(|unit| unit == Unit::BitsPerS);
        let has_even_rate = self.cases.iter().any(|case| case.topic != Topic::MIX);
        let readings = [
            is_unchecked.then(|| "Not every test of connections has a search for the highest throughput over the same protocol, so nothing shows that they all stayed below it (§7.2.4.2, §7.5.4.2).".into()),
            of_connections().next().map(|_| "In the tests of connections, no other KPI may be at the device's maximum (§7.2.4.2, §7.5.4.2). Only the throughput is checked for that.".into()),
            is_mix_encrypted.then(|| "Unless the device inspects TLS, it forwards the encrypted part of the mix unread, which costs it less (§7.1.3.1).".into()),
            self.has(Measure::Mix).then(|| "An object's response time runs from its request, and from the SYN only if it is a connection's first (§7.1.3.5).".into()),
            has_rate.then(|| "A rate counts as reached if it is short by under 0.1% (in a sustain phase under 20 s, by 20 ms' worth), plus one connection's transactions, up to 5%. The result is what was measured.".into()),
            has_bits.then(|| "A throughput is offered as transactions, so its bits may be up to 1% off the objective.".into()),
            has_even_rate.then(|| "In each second, the forwarding rate may deviate by 5% plus the bits of one connection, which may fall into either of two samples. The criteria give both shares.".into()),
            has_steady_count.then(|| "Concurrent connections may deviate by one, plus 10% of their mean or of those opened in a second, whichever is more. Through a fast device, only a few are open at once.".into()),
            self.has(Measure::Concurrency).then(|| "For concurrent connections, the ramp-up is lengthened to a whole number of think times. Otherwise the traffic could not be constant (§7.5.3.3 c).".into()),
        ];
        let all = [
            self.departures_of_extent(),
            self.departures_of_settings(),
            of_device,
            readings.into(),
        ];
        all.into_iter().flatten().flatten().collect()
    }
}
