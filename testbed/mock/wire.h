/* The mock's two burst functions, between its queues and a kernel interface. */
#pragma once

#include <linux/if_packet.h>
#include <linux/virtio_net.h>
#include <pthread.h>
#include <sys/socket.h>

#include <rte_ethdev.h>
#include <rte_thash.h>

#include "models.h"

enum { QUEUES = 4, SLOTS = 1024, MAX_KEY = 52, MAX_TABLE = 512, LINK = 14 };

static struct {
    const struct model *model;
    pthread_mutex_t lock;
    int socket;
    uint16_t queues, mtu, table[MAX_TABLE];
    uint8_t key[MAX_KEY] __attribute__((aligned(4)));
    struct queue {
        struct rte_mempool *pool;
        struct rte_mbuf *slots[SLOTS];
        unsigned head, tail, left_of_burst, calls;
        uint64_t waits_since;
    } queue[QUEUES];
    /* The transmit ring is full at all but one call in this many. */
    unsigned congestion;
    uint64_t unsent, longest_chain, most_offered, bursts_continued;
} nic = {.lock = PTHREAD_MUTEX_INITIALIZER};

static struct queue *queue_for(const uint8_t *frame) {
    bool is_ipv6 = frame[12] == 0x86, is_ipv4 = frame[12] == 8 && frame[13] == 0;
    if (!(is_ipv4 || is_ipv6) || frame[is_ipv6 ? 20 : 23] != IPPROTO_TCP) return nic.queue;
    /* Both addresses, and right behind them the ports. */
    uint32_t tuple[9], words = is_ipv6 ? 9 : 3;
    memcpy(tuple, frame + (is_ipv6 ? 22 : 26), 4 * words);
    for (unsigned at = 0; at < words; at++) tuple[at] = rte_be_to_cpu_32(tuple[at]);
    uint32_t hash = rte_softrss(tuple, words, nic.key);
    return nic.queue + (nic.model->table ? nic.table[hash % nic.model->table] : hash % nic.queues);
}

static void take_in(void) {
    uint8_t room[sizeof(struct virtio_net_hdr) + 9100], *frame = room + sizeof(struct virtio_net_hdr);
    for (ssize_t len; (len = recv(nic.socket, room, sizeof room, MSG_DONTWAIT) - (frame - room)) > 0;) {
        struct queue *queue = queue_for(frame);
        struct rte_mbuf *first = NULL;
        for (ssize_t done = 0, part; done < len; done += part) {
            struct rte_mbuf *buffer = rte_pktmbuf_alloc(queue->pool);
            if (buffer == NULL) rte_panic("receiving has no buffer\n");
            part = RTE_MIN(len - done, nic.model->piece ? nic.model->piece : len);
            memcpy(rte_pktmbuf_append(buffer, part), frame + done, part);
            if (first) rte_pktmbuf_chain(first, buffer); else first = buffer;
        }
        first->ol_flags = RTE_MBUF_F_RX_IP_CKSUM_GOOD | RTE_MBUF_F_RX_L4_CKSUM_GOOD;
        if (queue->tail - queue->head == SLOTS) rte_pktmbuf_free(first);
        else queue->slots[queue->tail++ % SLOTS] = first;
    }
}

static uint16_t receive(void *own, struct rte_mbuf **frames, uint16_t most) {
    struct queue *queue = own;
    pthread_mutex_lock(&nic.lock);
    take_in();
    unsigned cap = nic.model->burst, waiting = queue->tail - queue->head, count = RTE_MIN(waiting, most);
    if (cap) {
        nic.bursts_continued += queue->left_of_burst == most;
        /* Frames gather for 10 ms, so that there are more than a burst. */
        if (waiting == 0) queue->waits_since = rte_get_timer_cycles();
        bool is_due = waiting > cap || rte_get_timer_cycles() - queue->waits_since > rte_get_timer_hz() / 100;
        count = is_due ? RTE_MIN(count, cap) : 0;
        queue->left_of_burst = count == cap ? most - cap : 0;
    }
    for (unsigned at = 0; at < count; at++) frames[at] = queue->slots[queue->head++ % SLOTS];
    pthread_mutex_unlock(&nic.lock);
    return count;
}

static bool is_to_be_cut(const struct rte_mbuf *packet) { return packet->ol_flags & RTE_MBUF_F_TX_TCP_SEG; }

static uint16_t prepare(void *own __rte_unused, struct rte_mbuf **packets, uint16_t count) {
    for (unsigned at = 0; at < count; at++) {
        if (is_to_be_cut(packets[at]) && packets[at]->tso_segsz < nic.model->least_mss) return at;
        if (nic.model->rejects_ipv6_offloads && packets[at]->ol_flags & RTE_MBUF_F_TX_IPV6) return at;
    }
    return count;
}

static bool is_never_taken(const struct rte_mbuf *packet) {
    unsigned segment = packet->tso_segsz + packet->l2_len + packet->l3_len + packet->l4_len;
    return packet->nb_segs > nic.model->chain || (is_to_be_cut(packet) && nic.model->counts_link_header && segment > nic.mtu);
}

/* The kernel does the offloads. */
static void put_out(struct rte_mbuf *packet) {
    static uint8_t room[sizeof(struct virtio_net_hdr) + LINK + 65536] __attribute__((aligned(2)));
    uint8_t *frame = room + sizeof(struct virtio_net_hdr);
    memmove(frame, rte_pktmbuf_read(packet, 0, packet->pkt_len, frame), packet->pkt_len);
    struct virtio_net_hdr help = {0};
    if (packet->ol_flags & RTE_MBUF_F_TX_L4_MASK)
        help = (struct virtio_net_hdr){VIRTIO_NET_HDR_F_NEEDS_CSUM, .csum_start = LINK + packet->l3_len, .csum_offset = 16};
    if (packet->ol_flags & RTE_MBUF_F_TX_IP_CKSUM) {
        struct rte_ipv4_hdr *ip = (void *)(frame + LINK);
        ip->hdr_checksum = 0;
        ip->hdr_checksum = rte_ipv4_cksum(ip);
    }
    bool is_cut = is_to_be_cut(packet) && !nic.model->ignores_tso;
    if (is_cut) {
        help.gso_type = packet->ol_flags & RTE_MBUF_F_TX_IPV6 ? VIRTIO_NET_HDR_GSO_TCPV6 : VIRTIO_NET_HDR_GSO_TCPV4;
        help.gso_size = packet->tso_segsz;
    }
    memcpy(room, &help, sizeof help);
    unsigned longest = is_cut ? (unsigned)packet->tso_segsz + packet->l3_len + packet->l4_len : packet->pkt_len - LINK;
    if (longest <= nic.mtu) send(nic.socket, room, sizeof help + packet->pkt_len, 0);
    nic.longest_chain = RTE_MAX(nic.longest_chain, (uint64_t)packet->nb_segs);
    rte_pktmbuf_free(packet);
}

static uint16_t transmit(void *own, struct rte_mbuf **packets, uint16_t count) {
    struct queue *queue = own;
    pthread_mutex_lock(&nic.lock);
    uint64_t offered = 0;
    for (unsigned at = 0; at < count; at++) offered += packets[at]->nb_segs;
    nic.most_offered = RTE_MAX(nic.most_offered, offered);
    unsigned sent = 0, room = ++queue->calls % nic.congestion ? 0 : nic.congestion > 2 ? 1 : count;
    for (; sent < RTE_MIN(room, count) && !is_never_taken(packets[sent]); sent++) put_out(packets[sent]);
    nic.unsent += count - sent;
    pthread_mutex_unlock(&nic.lock);
    return sent;
}
