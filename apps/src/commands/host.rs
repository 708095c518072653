//! `maar setup` and `maar doctor`: preparing a machine, and finding what is wrong with it.

use anyhow::{Result, bail};
use hugepage_setup::{Host, Hugepages, Request};

use crate::cli::SetupArgs;
use crate::support::output::print;

pub fn setup(args: SetupArgs) -> Result<()> {
    let host = Host::this();
    let hugepages = args.hugepages.map(|bytes| Hugepages {
        bytes,
        page_size: args.page_size,
        nodes: args.node,
    });
    let request = Request { hugepages, bind: args.bind, unbind: args.unbind, force: args.force };
    let steps = if args.undo { host.plan_undo(request.force)? } else { host.plan(&request)? };
    if steps.is_empty() {
        print(b"nothing to do\n")?;
    }
    for step in &steps {
        print(format!("{}{step}\n", if args.dry_run { "would " } else { "" }).as_bytes())?;
        if !args.dry_run {
            host.apply(step)?;
        }
    }
    if args.undo && !args.dry_run {
        host.forget_changes()?;
    }
    Ok(())
}

pub fn doctor() -> Result<()> {
    let findings = Host::this().examine();
    for finding in &findings {
        let text = match &finding.remedy {
            None => format!("ok       {}\n", finding.fact),
            Some(remedy) => format!("problem  {}\n         to mend it: {remedy}\n", finding.fact),
        };
        print(text.as_bytes())?;
    }
    if findings.iter().any(|finding| finding.remedy.is_some()) {
        bail!(
            "this machine is not ready for a PCI NIC; the demo, memif:, packet: and xdp: need none of this"
        );
    }
    Ok(())
}
