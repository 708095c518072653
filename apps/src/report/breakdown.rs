//! A report's figures by status, by request and by address: from the cores' own, and from other reports.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::counts::add;
use super::{Address, Distribution, Port, Report, Role, Target};
use crate::stats::{Breakdown, Latency, Share};

/// Of more targets than this, those with the most requests undone are listed.
const MAX_TARGETS: usize = 1 << 16;

impl Report {
    /// `whole` has the latency of every request.
    pub fn break_down(
        &mut self,
        Breakdown { mut classes, mut kinds, addresses, .. }: Breakdown,
        whole: &mut Latency,
    ) {
        if self.role == Role::Serve {
            let port =
                |(address, share): (SocketAddr, Share)| (address, [share.opened, share.completed]);
            return self.set_addresses(addresses.into_iter().map(port));
        }
        let target =
            |(address, Share { completed, failed, unfinished, opened, not_opened })| Target {
                address,
                started: completed + failed + unfinished,
                completed,
                failed,
                connections: opened,
                not_opened,
            };
        self.set_targets(addresses.into_iter().map(target).collect());
        if !self.status.is_empty() {
            let successes = Distribution::of(&whole.without(classes.values_mut()), 3);
            let others = classes
                .iter_mut()
                .map(|(&digit, part)| (digit, Distribution::of(part.histogram(), 3)));
            let all = others.chain([(2, successes)]).filter(|(_, part)| !part.is_empty());
            self.histograms.by_status =
                all.map(|(digit, part)| (format!("{digit}xx"), part)).collect();
        }
        let first = whole.without(kinds.values_mut());
        for (number, kind) in
            (0..).zip(self.workload.iter_mut().flat_map(|workload| &mut workload.mix))
        {
            let samples = if number == 0 {
                Some(&first)
            } else {
                kinds.get_mut(&number).map(|part| &*part.histogram())
            };
            kind.histogram =
                Some(samples.map(|samples| Distribution::of(samples, 3)).unwrap_or_default());
        }
        self.derive_figures();
    }

    fn set_targets(&mut self, mut targets: Vec<Target>) {
        targets.sort_by_key(|target| {
            std::cmp::Reverse(target.started.saturating_sub(target.completed))
        });
        targets.truncate(MAX_TARGETS);
        targets.sort_by_key(|target| target.address);
        self.targets = targets;
    }

    /// From the connections and the requests at each address and port, which may be named more than once.
    fn set_addresses(&mut self, parts: impl Iterator<Item = (SocketAddr, [u64; 2])>) {
        let mut sums = BTreeMap::<_, [u64; 2]>::new();
        parts.for_each(|(address, part)| add(sums.entry(address).or_default().each_mut(), part));
        self.addresses.clear();
        for (at, [connections, requests]) in sums {
            if self.addresses.last().is_none_or(|last| last.address != at.ip()) {
                self.addresses.push(Address {
                    address: at.ip(),
                    connections: 0,
                    requests: 0,
                    ports: Vec::new(),
                });
            }
            let own = self.addresses.last_mut().expect("there is one by now");
            add([&mut own.connections, &mut own.requests], [connections, requests]);
            own.ports.push(Port { port: at.port(), connections, requests });
        }
    }

    /// Adds those of another machine's report.
    pub(super) fn absorb_breakdown(&mut self, run: &mut Self) {
        let mut targets = BTreeMap::<_, Target>::new();
        for part in self.targets.drain(..).chain(run.targets.drain(..)) {
            let Some(sum) = targets.get_mut(&part.address) else {
                targets.insert(part.address, part);
                continue;
            };
            add(
                [
                    &mut sum.started,
                    &mut sum.completed,
                    &mut sum.failed,
                    &mut sum.connections,
                    &mut sum.not_opened,
                ],
                [part.started, part.completed, part.failed, part.connections, part.not_opened],
            );
        }
        self.set_targets(targets.into_values().collect());
        let addresses =
            [std::mem::take(&mut self.addresses), std::mem::take(&mut run.addresses)].concat();
        self.set_addresses(addresses.iter().flat_map(|own| {
            own.ports
                .iter()
                .map(|port| ((own.address, port.port).into(), [port.connections, port.requests]))
        }));
        for part in run.rejections.drain(..) {
            match self.rejections.iter_mut().find(|sum| sum.shown == part.shown) {
                Some(sum) => add([&mut sum.connections], [part.connections]),
                None => self.rejections.push(part),
            }
        }
        for (class, part) in &run.histograms.by_status {
            self.histograms.by_status.entry(class.clone()).or_default().add(part);
        }
    }

    /// Whether it has these figures. A report of 0.1.0 has not, nor has one that a failure cut short.
    pub(super) fn has_breakdown(&self) -> bool {
        !self.targets.is_empty() || !self.addresses.is_empty()
    }

    /// Leaves them out, where they would cover only a part of the run.
    pub(super) fn drop_breakdown(&mut self) {
        (self.targets, self.addresses, self.histograms.by_status) = Default::default();
        self.workload
            .iter_mut()
            .flat_map(|workload| &mut workload.mix)
            .for_each(|kind| kind.histogram = None);
    }
}
