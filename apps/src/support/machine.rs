//! What Linux says of this machine.

fn read(path: &str) -> Option<String> {
    std::fs::read_to_string(path).ok().map(|text| text.trim().into())
}

/// The value on the first line of the file that begins with `name`.
fn field(path: &str, name: &str) -> Option<String> {
    let text = read(path)?;
    Some(text.lines().find(|line| line.starts_with(name))?.split_once(':')?.1.trim().into())
}

fn memory(name: &str) -> Option<u64> {
    Some(field("/proc/meminfo", name)?.trim_end_matches(" kB").parse::<u64>().ok()? << 10)
}

/// In bytes, within a container's limit.
pub fn free_memory() -> Option<u64> {
    let limit = read("/sys/fs/cgroup/memory.max").and_then(|limit| limit.parse().ok());
    memory("MemAvailable").into_iter().chain(limit).min()
}

/// Whether a socket of this version of IP listens on the TCP port.
pub fn listens(port: u16, is_ipv6: bool) -> bool {
    const LISTENING: &str = "0A";
    let table = read(if is_ipv6 { "/proc/net/tcp6" } else { "/proc/net/tcp" }).unwrap_or_default();
    table.lines().any(|line| {
        matches!(line.split_whitespace().collect::<Vec<_>>()[..], [_, own, _, LISTENING, ..] if own.ends_with(&format!(":{port:04X}")))
    })
}

/// Each with its name, as far as it is known.
pub fn facts() -> Vec<(String, String)> {
    let product =
        ["sys_vendor", "product_name"].map(|name| read(&format!("/sys/class/dmi/id/{name}")));
    let is_guest = field("/proc/cpuinfo", "flags")
        .map(|flags| flags.split(' ').any(|flag| flag == "hypervisor"));
    let all = [
        ("Machine", Some(product.into_iter().flatten().collect::<Vec<_>>().join(" "))),
        ("Virtual", is_guest.map(|is_guest| if is_guest { "yes" } else { "no" }.into())),
        ("Processor", field("/proc/cpuinfo", "model name")),
        ("Memory", memory("MemTotal").map(super::units::size)),
        ("System", read("/proc/sys/kernel/osrelease").map(|release| format!("Linux {release}"))),
    ];
    all.into_iter()
        .filter_map(|(name, text)| Some((name.into(), text.filter(|text| !text.is_empty())?)))
        .collect()
}
