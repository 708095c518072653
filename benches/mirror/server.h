/* The mirror as a server. It keeps nothing about a connection, except while it sends a long body. */
#pragma once

#include "mirror.h"

/* A connection sends this many segments in a row, as a server with TSO would. */
enum { TRAIN = 44, MAX_TRANSFERS = 4096 };

/* What is left of a response. */
struct transfer {
    uint8_t headers[MAX_HEADERS];
    struct layout at;
    unsigned headers_len, in_train;
    uint32_t seq;
    uint64_t left;
};

static struct {
    struct transfer list[MAX_TRANSFERS];
    unsigned head, tail;
} transfers;

/* Sends the first segment of a long response, and queues the rest. */
static void begin_transfer(const struct segment *in) {
    if (transfers.tail - transfers.head == MAX_TRANSFERS) rte_panic("mirror: too many long responses at once\n");
    struct transfer *transfer = &transfers.list[transfers.tail++ % MAX_TRANSFERS];
    uint8_t *out = next_buffer();
    unsigned start = text_at(in), len = in->at.ip + MTU - start;
    uint64_t total = write_text(out + start)->head_len + settings.body;
    deliver(write_answer(out, in, in->seq + in->len, 0, len, clock_now));
    *transfer = (struct transfer){.at = in->at, .headers_len = start, .seq = in->ack + len, .left = total - len};
    memcpy(transfer->headers, out, MAX_HEADERS);
    counts.bytes += len;
}

/* Fills the burst from the long responses. Their bodies are not written, since a NIC takes no time of the core for that. */
static void continue_transfers(void) {
    while (arrivals.ready < BURST && transfers.head != transfers.tail) {
        struct transfer *transfer = &transfers.list[transfers.head % MAX_TRANSFERS];
        unsigned tcp = transport_at(transfer->at), start = transfer->headers_len;
        unsigned len = RTE_MIN(transfer->left, transfer->at.ip + MTU - start);
        uint8_t *out = next_buffer();
        memcpy(out, transfer->headers, MAX_HEADERS);
        put32(out + tcp + 4, transfer->seq);
        transfer->seq += len, transfer->left -= len, counts.bytes += len;
        if (transfer->left == 0) {
            set_body_len(out, transfer->at, start - tcp + len);
            out[tcp + 13] |= PSH | (settings.closes ? FIN : 0);
            transfers.head++, counts.answers++;
        } else if (++transfer->in_train % TRAIN == 0) {
            transfers.head++;
            transfers.list[transfers.tail++ % MAX_TRANSFERS] = *transfer;
        }
        deliver(start + len);
    }
}

/* Any segment with text is taken for a whole request. */
INLINE void play_server(const struct segment *in) {
    uint8_t *out = next_buffer();
    if (in->flags & RST) return;
    if (in->flags & SYN) {
        turn_round(out, in->frame, in->at);
        unsigned options = write_offer(out, in->at, in->has_stamps, clock_now, in->stamp);
        deliver(finish_segment(out, in->at, ~in->seq, in->seq + 1, SYN | ACK, options, 0));
        counts.connections++;
    } else if (in->len > 0 && settings.is_bulk) {
        begin_transfer(in);
    } else if (in->len > 0) {
        unsigned len = write_text(out + text_at(in))->len;
        deliver(write_answer(out, in, in->seq + in->len, PSH | (settings.closes ? FIN : 0), len, clock_now));
        counts.answers++, counts.bytes += len;
    } else if (in->flags & FIN) {
        deliver(write_answer(out, in, in->seq + 1, settings.closes ? 0 : FIN, 0, clock_now));
    }
}
