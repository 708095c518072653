//! Finds DPDK with pkg-config, generates the bindings, and compiles wrappers of its inline functions.

use std::path::PathBuf;
use std::process::{Command, exit};

const FUNCTIONS: &[&str] = &[
    "maar_.*",
    "rte_dev_(name|probe)",
    "rte_eal_init",
    "rte_eth_(dev_)?(adjust_nb_rx_tx_desc|close|configure|get_port_by_name|info_get|socket_id|start|stop)",
    "rte_eth_(find_next(_owned_by)?|from_rings|link_get_nowait|macaddr_get|stats_get)",
    "rte_eth_[rt]x_(burst|prepare|queue_setup)",
    "rte_eth_((allmulticast|promiscuous)_enable|dev_set_mtu|dev_vlan_filter|dev_rss_(hash_conf_get|hash_update|reta_query|reta_update))",
    "rte_log_set_global_level",
    "rte_mempool_(avail_count|put_bulk)",
    "rte_pktmbuf_(alloc_bulk|chain|data_room_size|free|linearize|pool_create)",
    "rte_ring_create",
    "rte_strerror",
    "rte_thread_(un)?register",
];
const CONSTANTS: &str = "MAAR_.*|RING_F_S[PC]_..Q|RTE_EAL_PMD_PATH|RTE_PKTMBUF_HEADROOM|RTE_LOG_(CRIT|DEBUG)|RTE_MEMPOOL_CACHE_MAX_SIZE|RTE_MAX_ETHPORTS|RTE_VER_(YEAR|MONTH)";

fn pkg_config(option: &str) -> Vec<String> {
    let program = std::env::var("PKG_CONFIG").unwrap_or("pkg-config".into());
    let output = Command::new(program).args([option, "libdpdk >= 22.11"]).output();
    let Some(output) = output.ok().filter(|output| output.status.success()) else {
        eprintln!(
            "pkg-config did not find DPDK 22.11 or later. On Debian or Ubuntu, run:\n  \
             sudo apt-get install libdpdk-dev libclang-dev pkg-config\n\
             For a DPDK that you built, set PKG_CONFIG_PATH to the folder with its libdpdk.pc."
        );
        exit(1);
    };
    String::from_utf8_lossy(&output.stdout).split_whitespace().map(str::to_owned).collect()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=wrapper.h");
    println!("cargo::rerun-if-env-changed=PKG_CONFIG_PATH");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    let header = PathBuf::from(std::env::var("CARGO_MANIFEST_DIR")?).join("wrapper.h");
    let cflags = pkg_config("--cflags");

    bindgen::builder()
        .header(header.to_string_lossy())
        .clang_args(&cflags)
        .allowlist_function(FUNCTIONS.join("|"))
        .allowlist_var(CONSTANTS)
        .opaque_type("rte_(mbuf|mempool|ring|device)")
        .wrap_static_fns(true)
        .wrap_static_fns_path(out.join("inline"))
        .derive_default(true)
        .generate_comments(false)
        .parse_callbacks(Box::new(bindgen::CargoCallbacks::new()))
        .generate()?
        .write_to_file(out.join("bindings.rs"))?;

    let mut wrappers = cc::Build::new();
    wrappers.file(out.join("inline.c")).opt_level(3).flags(&cflags).compile("dpdk_inline");

    for flag in pkg_config("--libs") {
        if let Some(folder) = flag.strip_prefix("-L") {
            println!("cargo::rustc-link-search=native={folder}");
        } else if let Some(library) = flag.strip_prefix("-l") {
            println!("cargo::rustc-link-lib={library}");
        }
    }
    // The EAL loads drivers as plug-ins, but this one also has a function that is called.
    println!("cargo::rustc-link-lib=rte_net_ring");
    Ok(())
}
