//! How a device spreads flows over its queues.

use dpdk_sys as sys;

/// RSS, by the driver's account.
#[derive(Clone, Debug)]
pub struct RssState {
    /// The Toeplitz key.
    pub key: Vec<u8>,
    /// The queue for each value of the hash's low bits.
    pub table: Vec<u16>,
}

/// What to ask a device for, if it can hash TCP. `key` is repeated to the length that it takes.
pub(crate) fn request(
    info: &sys::rte_eth_dev_info,
    key: &[u8],
) -> Option<(sys::rte_eth_rss_conf, Vec<u8>)> {
    // vmxnet3 takes 40 bytes and states none, and DPDK lets only the stated length pass.
    let len = if info.hash_key_size == 0 { 40 } else { info.hash_key_size.into() };
    let key: Vec<u8> = key.iter().copied().cycle().take(len).collect();
    #[allow(clippy::needless_update, reason = "later releases have more fields")]
    let request = sys::rte_eth_rss_conf {
        // The driver may keep the pointer.
        rss_key: key.clone().leak().as_mut_ptr(),
        rss_key_len: info.hash_key_size,
        rss_hf: info.flow_type_rss_offloads & sys::MAAR_RSS_TCP,
        ..Default::default()
    };
    (request.rss_hf != 0).then_some((request, key))
}

/// Asks a running port for an even table, then reads table and key back. What a driver will not tell
/// is taken to be what was asked for.
pub(crate) fn settle(id: u16, asked_key: Vec<u8>, queues: u16) -> RssState {
    const GROUP: usize = 64;
    let mut info = sys::rte_eth_dev_info::default();
    // Some know the table's length only once they know the queues.
    // SAFETY: the pointer is valid for the call. On failure the length stays zero.
    unsafe { sys::rte_eth_dev_info_get(id, &mut info) };
    let table_len = info.reta_size;
    let mut state = RssState {
        key: asked_key,
        table: (0..if table_len == 0 { 128 } else { table_len }).map(|at| at % queues).collect(),
    };
    let mut key = state.key.clone();
    let mut rss = sys::rte_eth_rss_conf {
        rss_key: key.as_mut_ptr(),
        rss_key_len: key.len() as u8,
        ..Default::default()
    };
    let group = |entries: &[u16]| sys::rte_eth_rss_reta_entry64 {
        mask: u64::MAX,
        reta: std::array::from_fn(|at| entries[at % entries.len()]),
    };
    let mut groups: Vec<_> = state.table.chunks(GROUP).map(group).collect();
    // SAFETY: the key has the device's length, and the groups cover `table_len` entries.
    unsafe {
        if sys::rte_eth_dev_rss_hash_conf_get(id, &mut rss) == 0 {
            state.key = key;
        }
        sys::rte_eth_dev_rss_reta_update(id, groups.as_mut_ptr(), table_len);
        if table_len > 0 && sys::rte_eth_dev_rss_reta_query(id, groups.as_mut_ptr(), table_len) == 0
        {
            state.table =
                groups.iter().flat_map(|group| group.reta).take(table_len.into()).collect();
        }
    }
    state
}
