/* A NIC with a peer behind it that answers at once, on the same core. README.md says how to use it.
 *
 * It is preloaded into a program that opens a port of DPDK's ring driver. It adds offloads to what
 * that port claims, and takes the place of its two burst functions.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <time.h>

#include <rte_ethdev.h>

#include "capture.h"
#include "client.h"
#include "network.h"
#include "server.h"
#include "settings.h"

#define REAL(name) ((typeof(name) *)dlsym(RTLD_NEXT, #name))

enum { RING = 1024, NO_PORT = RTE_MAX_ETHPORTS };

static uint16_t own_port = NO_PORT;
static struct rte_mempool *pool;
static bool checks_sums, has_meter;

/* The frames that the program has sent, and that have yet to be answered. */
static struct {
    struct rte_mbuf *list[2 * RING];
    unsigned head, tail;
} sent;

INLINE void answer_ip(const struct rte_mbuf *frame, const struct rte_mbuf *next, struct layout at) {
    const uint8_t *in = rte_pktmbuf_mtod(frame, const uint8_t *);
    if (in[protocol_at(at)] == IPPROTO_TCP) {
        struct segment segment = read_segment(in, at);
        if (settings.clients > 0)
            play_client(&segment, frame, next);
        else
            play_server(&segment);
    } else if (in[protocol_at(at)] == IPPROTO_UDP) {
        return_datagram(in, at, frame->data_len);
    } else if (at.is_ipv6 && in[protocol_at(at)] == IPPROTO_ICMPV6) {
        answer_solicitation(in, at);
    }
}

INLINE void answer_after_link(const struct rte_mbuf *frame, const struct rte_mbuf *next, unsigned start) {
    const uint8_t *in = rte_pktmbuf_mtod(frame, const uint8_t *);
    uint16_t type = get16(in + start - 2);
    if (type == RTE_ETHER_TYPE_IPV4)
        answer_ip(frame, next, (struct layout){start, false});
    else if (type == RTE_ETHER_TYPE_IPV6)
        answer_ip(frame, next, (struct layout){start, true});
    else if (type == RTE_ETHER_TYPE_ARP)
        answer_arp(in, start);
}

/* Answers sent frames until the burst is full. */
static void answer_sent(void) {
    unsigned at = sent.head, tail = sent.tail;
    for (; at < tail && arrivals.ready < BURST; at++) {
        const struct rte_mbuf *frame = sent.list[at], *next = at + 1 < tail ? sent.list[at + 1] : NULL;
        if (get16(rte_pktmbuf_mtod_offset(frame, const uint8_t *, 12)) == RTE_ETHER_TYPE_VLAN)
            answer_after_link(frame, next, ETHERNET + TAG);
        else
            answer_after_link(frame, next, ETHERNET);
    }
    rte_pktmbuf_free_bulk(sent.list + sent.head, at - sent.head);
    sent.head = at;
}

/* Prints the counts ten times a second, so that every program is read by the same meter. */
static void meter(void) {
    static uint64_t due;
    struct timespec now;
    if (rte_rdtsc() < due) return;
    due = rte_rdtsc() + rte_get_tsc_hz() / 10;
    clock_gettime(CLOCK_MONOTONIC, &now);
    fprintf(stderr, "mirror: %ld.%06ld s, %" PRIu64 " connections, %" PRIu64 " answers, %" PRIu64 " bytes\n", now.tv_sec,
            now.tv_nsec / 1000, counts.connections, counts.answers, counts.bytes);
}

/* A NIC that checks sums vouches for them, so they are worked out only where somebody looks. */
static void finish_sums(struct rte_mbuf **frames, unsigned count) {
    for (unsigned at = 0; at < count; at++) {
        uint8_t *frame = rte_pktmbuf_mtod(frames[at], uint8_t *);
        struct layout layout = layout_of(frame);
        if (get16(frame + layout.ip - 2) != RTE_ETHER_TYPE_ARP && frame[protocol_at(layout)] == IPPROTO_TCP)
            fill_checksum(frame, layout, 16);
        if (capture) capture_frame(frame, frames[at]->data_len);
    }
    if (capture) fflush(capture);
}

static uint16_t receive(void *queue __rte_unused, struct rte_mbuf **frames, uint16_t most) {
    static unsigned calls;
    if (++calls % 64 == 0) {
        clock_now++;
        if (has_meter) meter();
    }
    unsigned wanted = BURST + MAX_ANSWERS;
    if (arrivals.len < wanted) {
        if (rte_pktmbuf_alloc_bulk(pool, arrivals.buffers + arrivals.len, wanted - arrivals.len) != 0) return 0;
        arrivals.len = wanted;
    }
    open_connections();
    answer_sent();
    continue_transfers();

    unsigned count = RTE_MIN(RTE_MIN(arrivals.ready, most), (unsigned)BURST);
    if (count == 0) return 0;
    memcpy(frames, arrivals.buffers, count * sizeof *frames);
    arrivals.ready -= count, arrivals.len -= count;
    memmove(arrivals.buffers, arrivals.buffers + count, arrivals.len * sizeof *frames);
    if (capture || !checks_sums) finish_sums(frames, count);
    return count;
}

static uint16_t transmit(void *queue __rte_unused, struct rte_mbuf **frames, uint16_t most) {
    unsigned waiting = sent.tail - sent.head, count = RTE_MIN(RING - waiting, most);
    if (sent.head > RING) {
        memmove(sent.list, sent.list + sent.head, waiting * sizeof *frames);
        sent.head = 0, sent.tail = waiting;
    }
    memcpy(sent.list + sent.tail, frames, count * sizeof *frames);
    sent.tail += count;
    for (unsigned at = 0; capture && at < count; at++) capture_sent(frames[at]);
    return count;
}

/* The first port of the ring driver is the mirror. */
int rte_eth_dev_info_get(uint16_t port, struct rte_eth_dev_info *info) {
    int result = REAL(rte_eth_dev_info_get)(port, info);
    if (result == 0 && own_port == NO_PORT && strcmp(info->driver_name, "net_ring") == 0) own_port = port;
    if (result == 0 && port == own_port) {
        info->max_rx_queues = info->max_tx_queues = 1;
        info->rx_offload_capa |= RTE_ETH_RX_OFFLOAD_CHECKSUM;
        info->tx_offload_capa |= RTE_ETH_TX_OFFLOAD_IPV4_CKSUM | RTE_ETH_TX_OFFLOAD_TCP_CKSUM | RTE_ETH_TX_OFFLOAD_UDP_CKSUM |
                                 RTE_ETH_TX_OFFLOAD_TCP_TSO | RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
        /* The least that common NICs take. */
        info->tx_desc_lim.nb_seg_max = 8;
    }
    return result;
}

int rte_eth_rx_queue_setup(uint16_t port, uint16_t queue, uint16_t slots, unsigned socket,
                           const struct rte_eth_rxconf *conf, struct rte_mempool *buffers) {
    if (port == own_port) pool = buffers;
    return REAL(rte_eth_rx_queue_setup)(port, queue, slots, socket, conf, buffers);
}

int rte_eth_dev_start(uint16_t port) {
    struct rte_ether_addr mac;
    int result = REAL(rte_eth_dev_start)(port);
    if (result != 0 || port != own_port || (result = rte_eth_macaddr_get(port, &mac)) != 0) return result;
    read_settings(mac.addr_bytes);
    checks_sums = number("MIRROR_SUMS", 0) == 0;
    has_meter = number("MIRROR_METER", 1) != 0;
    arrivals.flags = checks_sums ? RTE_MBUF_F_RX_IP_CKSUM_GOOD | RTE_MBUF_F_RX_L4_CKSUM_GOOD : 0;
    if (getenv("MIRROR_PCAP")) open_capture(getenv("MIRROR_PCAP"));
    rte_eth_fp_ops[port].rx_pkt_burst = receive;
    rte_eth_fp_ops[port].tx_pkt_burst = transmit;
    return 0;
}
