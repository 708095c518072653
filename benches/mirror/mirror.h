/* What the parts of the mirror share: its settings, its counts, and the frames that it has to deliver. */
#pragma once

#include <rte_mbuf.h>

#include "frame.h"

/* The most frames that one receive call gets, and that one sent frame is answered with. */
enum { BURST = 64, MAX_ANSWERS = 8 };

/* A request or a response, up to the end of its first segment. */
struct text {
    uint8_t bytes[MTU];
    unsigned len, head_len, id_at;
};

static struct {
    bool closes, holds, varies, is_ragged, is_bulk;
    uint64_t body, clients, sources, ports;
    struct text texts[8];
} settings;

static struct {
    uint64_t connections, answers, bytes;
} counts;

/* The timestamp clock. It counts receive calls, so that a run in virtual time repeats. */
static uint32_t clock_now = 1;

/* The frames that are ready come first, and then empty buffers. */
static struct {
    struct rte_mbuf *buffers[2 * BURST + MAX_ANSWERS];
    unsigned ready, len;
    uint64_t flags;
} arrivals;

INLINE uint8_t *next_buffer(void) { return rte_pktmbuf_mtod(arrivals.buffers[arrivals.ready], uint8_t *); }

/* The first `len` bytes of that buffer are a frame. */
INLINE void deliver(unsigned len) {
    struct rte_mbuf *frame = arrivals.buffers[arrivals.ready++];
    frame->data_len = frame->pkt_len = len;
    frame->ol_flags = arrivals.flags;
}

/* Writes the next request or response, and returns it. */
INLINE const struct text *write_text(uint8_t *out) {
    static uint64_t noise;
    if (!settings.varies) {
        memcpy(out, settings.texts[0].bytes, settings.texts[0].len);
        return &settings.texts[0];
    }
    noise = noise * 6364136223846793005 + 1442695040888963407;
    const struct text *text = &settings.texts[settings.is_ragged ? noise >> 61 : 0];
    uint64_t letters = 0x6161616161616161 + (noise >> 4 & 0x0f0f0f0f0f0f0f0f);
    memcpy(out, text->bytes, text->len);
    memcpy(out + text->id_at, &letters, 8);
    return text;
}
