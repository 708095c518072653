/* The mirror as many clients, each of which sends its next request as soon as it has an answer. */
#pragma once

#include <stdlib.h>

#include "mirror.h"

enum { FIRST_PORT = 1024, SERVER_PORT = 80 };
/* The segments of a connection that are sent in a row share an ACK, as with Linux's GRO, up to this many. */
enum { SEGMENTS_PER_ACK = 16 };

static struct {
    /* A SYN's headers, but for the last four bytes of its source address, and its source port. */
    uint8_t syn[MAX_HEADERS];
    struct layout at;
    uint32_t first_source, source, port, seq;
    /* How many more connections to open, and how many are in their handshakes. */
    uint64_t to_open, opening;
    /* How many receive calls go by first. Some servers throw away what arrives as they start. */
    uint64_t wait;
    /* For long responses: what is left of each connection's, and the segments that await an ACK. */
    uint64_t *left;
    unsigned unacknowledged;
} clients;

/* The ports turn faster than the addresses. */
INLINE void open_connection(struct layout at) {
    uint8_t *out = next_buffer();
    memcpy(out, clients.syn, MAX_HEADERS);
    put32(out + source_at(at) + address_len(at) - 4, clients.first_source + clients.source);
    put32(out + transport_at(at), (FIRST_PORT + clients.port) << 16 | SERVER_PORT);
    deliver(finish_segment(out, at, clients.seq += 64, 0, SYN, write_offer(out, at, true, clock_now, 0), 0));
    clients.opening++;
    if (++clients.port == settings.ports) clients.port = 0, clients.source = (clients.source + 1) % settings.sources;
}

static void open_connections(void) {
    if (clients.wait > 0 && --clients.wait > 0) return;
    for (; clients.to_open > 0 && clients.opening < 4 * BURST && arrivals.ready < BURST / 4; clients.to_open--)
        open_connection(clients.at);
}

INLINE void send_request(const struct segment *in, uint32_t ack) {
    uint8_t *out = next_buffer();
    deliver(write_answer(out, in, ack, PSH, write_text(out + text_at(in))->len, clock_now));
}

/* The length of the response that begins with these `len` bytes. */
static uint64_t response_len(const uint8_t *text, size_t len) {
    static const char FIELD[] = "Content-Length:";
    const uint8_t *end = memmem(text, len, "\r\n\r\n", 4), *field = memmem(text, len, FIELD, sizeof FIELD - 1);
    if (!end || !field) rte_panic("mirror: a response has no length\n");
    return end + 4 - text + strtoull((const char *)field + sizeof FIELD - 1, NULL, 10);
}

/* Takes a part of a long response, and returns whether it was the last. `next` is the frame sent after it, if any. */
INLINE bool read_part(const struct segment *in, const struct rte_mbuf *sent, const struct rte_mbuf *next) {
    unsigned ports = transport_at(in->at), ends = ports - 4;
    uint32_t source = get32(in->frame + ends) - clients.first_source;
    uint64_t *left = &clients.left[(source * settings.ports + get16(in->frame + ports + 2) - FIRST_PORT) % settings.clients];
    if (*left == 0) *left = response_len(in->text, in->frame + sent->data_len - in->text);
    *left -= in->len;

    unsigned size = sent->ol_flags & RTE_MBUF_F_TX_TCP_SEG ? sent->tso_segsz : in->len, done = 0;
    while (in->len - done > (SEGMENTS_PER_ACK - clients.unacknowledged) * size) {
        done += (SEGMENTS_PER_ACK - clients.unacknowledged) * size, clients.unacknowledged = 0;
        deliver(write_answer(next_buffer(), in, in->seq + done, 0, 0, clock_now));
    }
    clients.unacknowledged += size == in->len ? 1 : (in->len - done + size - 1) / size;
    bool goes_on = next && memcmp(rte_pktmbuf_mtod_offset(next, void *, ends), in->frame + ends, 8) == 0;
    if (*left == 0 || !goes_on || clients.unacknowledged == SEGMENTS_PER_ACK) {
        clients.unacknowledged = 0;
        if (*left > 0) deliver(write_answer(next_buffer(), in, in->seq + in->len, 0, 0, clock_now));
    }
    return *left == 0;
}

/* Unless bodies are long, any segment with text is taken for a whole response. */
INLINE void play_client(const struct segment *in, const struct rte_mbuf *sent, const struct rte_mbuf *next) {
    if (in->flags & RST) return;
    if (in->flags & SYN) {
        counts.connections++, clients.opening--;
        send_request(in, in->seq + 1);
        return;
    }
    bool is_answered = in->len > 0 && (!settings.is_bulk || read_part(in, sent, next));
    counts.answers += is_answered, counts.bytes += in->len;
    if (in->flags & FIN) {
        deliver(write_answer(next_buffer(), in, in->seq + in->len + 1, FIN, 0, clock_now));
        if (settings.closes) open_connection(in->at);
    } else if (is_answered && settings.holds) {
        deliver(write_answer(next_buffer(), in, in->seq + in->len, 0, 0, clock_now));
    } else if (is_answered && !settings.closes) {
        send_request(in, in->seq + in->len);
    }
}
