/* A pcap file of what would be on the wire. Offloads are done as a NIC does them, from what the
 * program has left in the checksum fields, so that a mistake there shows in the file. */
#pragma once

#include <stdio.h>

#include "mirror.h"

static FILE *capture;

static void open_capture(const char *path) {
    const uint32_t header[] = {0xa1b2c3d4, 4 << 16 | 2, 0, 0, 65535, 1};
    capture = fopen(path, "w");
    if (!capture || fwrite(header, sizeof header, 1, capture) != 1) rte_panic("mirror: cannot write %s\n", path);
}

static void capture_frame(const uint8_t *frame, unsigned len) {
    static uint64_t micros;
    const uint32_t header[] = {micros / 1000000, micros % 1000000, len, len};
    micros++;
    fwrite(header, sizeof header, 1, capture);
    fwrite(frame, len, 1, capture);
}

static void capture_sent(const struct rte_mbuf *sent) {
    static uint8_t copy[1 << 17], out[1 << 14];
    const uint8_t *whole = rte_pktmbuf_read(sent, 0, sent->pkt_len, copy);
    bool is_cut = sent->ol_flags & RTE_MBUF_F_TX_TCP_SEG;
    if (!is_cut && (sent->ol_flags & RTE_MBUF_F_TX_L4_MASK) != RTE_MBUF_F_TX_TCP_CKSUM) {
        capture_frame(whole, sent->pkt_len);
        return;
    }
    struct layout at = {sent->l2_len, sent->ol_flags & RTE_MBUF_F_TX_IPV6};
    unsigned tcp = sent->l2_len + sent->l3_len, start = is_cut ? tcp + sent->l4_len : tcp;
    unsigned total = sent->pkt_len - start, size = is_cut ? sent->tso_segsz : total;
    for (unsigned done = 0; done < total; done += size) {
        unsigned len = RTE_MIN(size, total - done);
        memcpy(out, whole, start);
        memcpy(out + start, whole + start + done, len);
        if (is_cut || sent->ol_flags & RTE_MBUF_F_TX_IP_CKSUM) set_body_len(out, at, start - tcp + len);
        if (is_cut) {
            put32(out + tcp + 4, get32(whole + tcp + 4) + done);
            out[tcp + 13] &= done + len < total ? ~(PSH | FIN) : 0xff;
            /* For TSO, the sum of the pseudo-header comes without the length. */
            put16(out + tcp + 16, (get16(whole + tcp + 16) + start - tcp + len) % 0xffff);
        }
        add_up(out, at, 16);
        capture_frame(out, start + len);
    }
}
