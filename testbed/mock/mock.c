/* A NIC that behaves as the model in MOCK_MODEL, and is plugged into the interface MOCK_INTERFACE.
 *
 * It is preloaded into a program that opens vdev:net_ring0, and answers for that port. DPDK's own
 * checks of a configuration still run, on what the model states.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <linux/if_ether.h>
#include <net/if.h>
#include <stdlib.h>

#include <rte_dev.h>
#include <rte_version.h>

#include "wire.h"

#define REAL(name) ((typeof(name) *)dlsym(RTLD_NEXT, #name))

enum { DEVICE_PORT = 0 };

static bool is_probed, is_configured, is_started, has_key;

int rte_dev_probe(const char *device) {
    for (unsigned at = 0; at < RTE_DIM(MODELS); at++)
        if (strcmp(MODELS[at].name, getenv("MOCK_MODEL")) == 0) nic.model = MODELS + at;
    int result = REAL(rte_dev_probe)(device);
    if (result == 0 && nic.model->is_owned) {
        struct rte_eth_dev_owner owner = {.name = "netvsc"};
        result = REAL(rte_dev_probe)("vdev:net_ring1") || rte_eth_dev_owner_new(&owner.id) ||
                 rte_eth_dev_owner_set(DEVICE_PORT, &owner);
    }
    is_probed = true;
    return result;
}

int rte_eth_dev_get_port_by_name(const char *name, uint16_t *port) {
    return is_probed && nic.model->is_renamed ? -ENODEV : REAL(rte_eth_dev_get_port_by_name)(name, port);
}

int rte_eth_macaddr_get(uint16_t port __rte_unused, struct rte_ether_addr *address) {
    *address = (struct rte_ether_addr){{2, 0, 0, 0, 0, 2}};
    return 0;
}

int rte_eth_dev_info_get(uint16_t port, struct rte_eth_dev_info *info) {
    const struct model *model = nic.model;
    int result = REAL(rte_eth_dev_info_get)(port, info);
    info->driver_name = model->driver;
    info->max_rx_queues = info->max_tx_queues = QUEUES;
    info->rx_offload_capa |= RTE_ETH_RX_OFFLOAD_CHECKSUM | RTE_ETH_RX_OFFLOAD_RSS_HASH;
    info->tx_offload_capa |= RTE_ETH_TX_OFFLOAD_IPV4_CKSUM | RTE_ETH_TX_OFFLOAD_TCP_CKSUM | RTE_ETH_TX_OFFLOAD_MULTI_SEGS |
                             (model->lacks_tso ? 0 : RTE_ETH_TX_OFFLOAD_TCP_TSO);
    info->tx_desc_lim.nb_seg_max = model->stated_chain;
    info->flow_type_rss_offloads = model->lacks_rss ? 0 : RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP;
    info->hash_key_size = model->stated_key;
    info->reta_size = is_configured ? model->table : model->early_table;
    info->max_mtu = model->max_mtu ? model->max_mtu : 9000;
    info->max_rx_pktlen = info->max_mtu + 18;
    info->min_rx_bufsize = model->min_buffer;
    return result;
}

static unsigned key_len(void) { return nic.model->stated_key ? nic.model->stated_key : 40; }

int rte_eth_dev_configure(uint16_t port, uint16_t queues, uint16_t tx_queues, const struct rte_eth_conf *conf) {
    const struct model *model = nic.model;
    if (model->is_owned && port == DEVICE_PORT) return -EPERM;
    if (model->needs_power_of_two && !rte_is_power_of_2(queues)) return -EINVAL;
    /* Until it is told otherwise, it has a key and a table that nobody would guess. */
    for (unsigned at = 0; at < MAX_KEY; at++) nic.key[at] = 37 * at + 11;
    for (unsigned at = 0; at < MAX_TABLE; at++) nic.table[at] = at / 3 % queues;
    const uint8_t *key = conf->rx_adv_conf.rss_conf.rss_key;
    if ((has_key = key && model->key == AT_CONFIGURE)) memcpy(nic.key, key, key_len());
    nic.queues = queues, nic.mtu = conf->rxmode.mtu;
    int result = REAL(rte_eth_dev_configure)(port, queues, tx_queues, conf);
    is_configured = true;
    return result;
}

int rte_eth_dev_rss_hash_update(uint16_t port __rte_unused, struct rte_eth_rss_conf *conf) {
    if (nic.model->key == FIXED) return -ENOTSUP;
    if (is_started) return -ENODEV;
    memcpy(nic.key, conf->rss_key, key_len());
    has_key = true;
    return 0;
}

int rte_eth_dev_rss_hash_conf_get(uint16_t port __rte_unused, struct rte_eth_rss_conf *conf) {
    if (has_key) memcpy(conf->rss_key, nic.key, key_len());
    return has_key ? 0 : -ENOTSUP;
}

int rte_eth_dev_rss_reta_update(uint16_t port __rte_unused, struct rte_eth_rss_reta_entry64 *groups, uint16_t len) {
    if (len == 0 || len != nic.model->table) return -EINVAL;
    for (unsigned at = 0; at < len; at++) nic.table[at] = groups[at / 64].reta[at % 64];
    return 0;
}

int rte_eth_dev_rss_reta_query(uint16_t port __rte_unused, struct rte_eth_rss_reta_entry64 *groups, uint16_t len) {
    if (len == 0 || len != nic.model->table) return -EINVAL;
    for (unsigned at = 0; at < len; at++) groups[at / 64].reta[at % 64] = nic.table[at];
    return 0;
}

int rte_eth_rx_queue_setup(uint16_t port, uint16_t queue, uint16_t slots, unsigned socket,
                           const struct rte_eth_rxconf *conf, struct rte_mempool *pool) {
    nic.queue[queue].pool = pool;
    return REAL(rte_eth_rx_queue_setup)(port, queue, slots, socket, conf, pool);
}

int rte_eth_dev_start(uint16_t port) {
    static void *queues[QUEUES] = {nic.queue, nic.queue + 1, nic.queue + 2, nic.queue + 3};
    struct sockaddr_ll place = {.sll_family = AF_PACKET, .sll_protocol = RTE_BE16(ETH_P_ALL)};
    place.sll_ifindex = if_nametoindex(getenv("MOCK_INTERFACE"));
    int on = 1, room = 32 << 20;
    nic.socket = socket(AF_PACKET, SOCK_RAW, 0);
    if (setsockopt(nic.socket, SOL_PACKET, PACKET_VNET_HDR, &on, sizeof on) ||
        setsockopt(nic.socket, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room) ||
        bind(nic.socket, (struct sockaddr *)&place, sizeof place))
        return -errno;
    nic.congestion = getenv("MOCK_CONGESTION") ? atoi(getenv("MOCK_CONGESTION")) : 2;
    int result = REAL(rte_eth_dev_start)(port);
    struct rte_eth_fp_ops *calls = rte_eth_fp_ops + port;
    calls->rx_pkt_burst = receive, calls->tx_pkt_prepare = prepare, calls->tx_pkt_burst = transmit;
    calls->rxq.data = calls->txq.data = queues;
    is_started = true;
    return result;
}

int rte_eth_stats_get(uint16_t port __rte_unused, struct rte_eth_stats *stats) {
    *stats = (struct rte_eth_stats){.oerrors = nic.model->counts_unsent ? nic.unsent : 0};
    return 0;
}

__attribute__((destructor)) static void tell(void) {
    if (is_started)
        fprintf(stderr, "mock: longest_chain %" PRIu64 " most_offered %" PRIu64 " bursts_continued %" PRIu64 "\n",
                nic.longest_chain, nic.most_offered, nic.bursts_continued);
}
