/* What each driver offers and refuses, as read in the source of DPDK 22.11 to 25.11. Where releases
 * differ, a model has the least forgiving one's ways.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum key { AT_CONFIGURE, BY_UPDATE, FIXED };

struct model {
    const char *name, *driver;
    bool lacks_tso, lacks_rss;
    /* It offers TSO, and sends such packets uncut. */
    bool ignores_tso;
    /* The most buffers in a packet: by its own account, and in truth. A longer chain is never taken. */
    uint16_t stated_chain, chain;
    /* It counts the Ethernet header of each segment against the MTU, and never takes what is beyond. */
    bool counts_link_header;
    /* Its tx_prepare rejects these. */
    uint16_t least_mss;
    bool rejects_ipv6_offloads;
    enum key key;
    uint8_t stated_key;
    /* The RSS table's length, before and after configure. With none, it has one entry a queue. */
    uint16_t early_table, table;
    bool needs_power_of_two;
    uint16_t max_mtu, min_buffer;
    /* It receives into at most this much of a buffer, and chains more. */
    uint16_t piece;
    uint16_t burst;
    bool counts_unsent;
    /* Its port is not named after its device. */
    bool is_renamed;
    /* The device's port belongs to another, which is the one to use. */
    bool is_owned;
};

#define RSS(key_len, table_len) .stated_key = key_len, .early_table = table_len, .table = table_len
#define GVE .driver = "net_gve", .chain = 9, .key = BY_UPDATE, RSS(40, 128), .counts_unsent = true

static const struct model MODELS[] = {
    {"ixgbe", "net_ixgbe", .stated_chain = 40, .chain = 40, RSS(40, 128), .burst = 32},
    {"i40e", "net_i40e", .stated_chain = 255, .chain = 255, .least_mss = 256, RSS(52, 512)},
    {"iavf", "net_iavf", .chain = 8, .least_mss = 256, RSS(52, 64)},
    {"ice", "net_ice", .chain = 8, .least_mss = 64, RSS(52, 512)},
    {"igb", "net_e1000_igb", .stated_chain = 255, .chain = 255, RSS(40, 128)},
    {"thor", "net_bnxt", .stated_chain = 65535, .chain = 31, .stated_key = 40, .table = 64},
    {"mlx5", "mlx5_pci", .stated_chain = 40, .chain = 40, RSS(40, 512)},
    {"mlx4", "net_mlx4", .stated_chain = 65535, .chain = 31, .key = FIXED, .stated_key = 40, .is_renamed = true},
    {"mana", "net_mana", .lacks_tso = true, .stated_chain = 30, .chain = 30, .key = BY_UPDATE, .stated_key = 40,
     .needs_power_of_two = true, .is_renamed = true},
    {"netvsc", "net_netvsc", .stated_chain = 65535, .chain = 31, .key = BY_UPDATE, RSS(40, 128),
     .needs_power_of_two = true, .counts_unsent = true, .is_renamed = true, .is_owned = true},
    {"ena", "net_ena", .stated_chain = 17, .chain = 16, .rejects_ipv6_offloads = true, RSS(40, 128)},
    {"gve", GVE, .min_buffer = 2048, .max_mtu = 1460},
    {"gve-before-24.03", GVE, .min_buffer = 2048, .max_mtu = 1460, .lacks_rss = true},
    {"gve-jumbo", GVE, .min_buffer = 2048, .max_mtu = 8896, .piece = 2048},
    {"gve-dqo", GVE, .min_buffer = 1024, .ignores_tso = RTE_VERSION < RTE_VERSION_NUM(24, 11, 0, 0)},
    {"vmxnet3", "net_vmxnet3", .stated_chain = 255, .chain = 24, .table = 128, .needs_power_of_two = true},
    /* One that maar does not know, with tap's rule. */
    {"stranger", "net_stranger", .stated_chain = 65535, .chain = 65535, .counts_link_header = true, RSS(40, 128)},
};
