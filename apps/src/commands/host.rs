//! `maar setup` and `maar doctor`: preparing a machine, and finding what is wrong with it.

use anyhow::{Result, bail};
use hugepage_setup::{Host, Request};

use crate::support::output::print;

/// Makes the changes, or if asked to `undo` takes back all earlier ones.
pub fn setup(request: &Request, undo: bool, is_dry_run: bool) -> Result<()> {
    let host = Host::this();
    let steps = if undo { host.plan_undo(request.force)? } else { host.plan(request)? };
    if steps.is_empty() {
        print(b"nothing to do\n")?;
    }
    for step in &steps {
        print(format!("{}{step}\n", if is_dry_run { "would " } else { "" }).as_bytes())?;
        if !is_dry_run {
            host.apply(step)?;
        }
    }
    if undo && !is_dry_run {
        host.forget_changes()?;
    }
    Ok(())
}

pub fn doctor() -> Result<()> {
    let findings = Host::this().examine();
    for finding in &findings {
        let text = match &finding.remedy {
            None => format!("ok       {}\n", finding.fact),
            Some(remedy) => format!("problem  {}\n         to fix it: {remedy}\n", finding.fact),
        };
        print(text.as_bytes())?;
    }
    for (fact, notes) in Host::this().examine_interfaces() {
        let notes: String = notes.iter().map(|note| format!("note     {note}\n")).collect();
        print(format!("ok       {fact}\n{notes}").as_bytes())?;
    }
    if findings.iter().any(|finding| finding.remedy.is_some()) {
        bail!(
            "this machine is not ready for a PCI NIC; the demo, local, memif:, packet: and xdp: need none of this"
        );
    }
    Ok(())
}
