/* What is not TCP: the mirror has every address that is asked for, and returns datagrams. */
#pragma once

#include "mirror.h"

static void answer_arp(const uint8_t *in, unsigned start) {
    const uint8_t *asked = in + start;
    uint8_t *out = next_buffer(), *told = out + start;
    bool is_announcement = memcmp(asked + 14, asked + 24, 4) == 0;
    if (get16(asked + 6) != 1 || is_announcement) return;
    memcpy(out, in, start + 6);
    memcpy(out, in + 6, 6);
    memcpy(out + 6, OWN_MAC, 6);
    put16(told + 6, 2);
    memcpy(told + 8, OWN_MAC, 6);
    memcpy(told + 14, asked + 24, 4);
    memcpy(told + 18, asked + 8, 10);
    deliver(start + 28);
}

/* RFC 4861 §7.2.4. */
static void answer_solicitation(const uint8_t *in, struct layout at) {
    const uint8_t *asked = in + transport_at(at);
    uint8_t *out = next_buffer(), *told = out + transport_at(at);
    if (asked[0] != 135) return;
    turn_round(out, in, at);
    memcpy(out + source_at(at), asked + 8, 16);
    put32(told, 136u << 24);
    put32(told + 4, 0x60u << 24);
    memcpy(told + 8, asked + 8, 16);
    put16(told + 24, 0x0201);
    memcpy(told + 26, OWN_MAC, 6);
    set_body_len(out, at, 32);
    fill_checksum(out, at, 2);
    deliver(transport_at(at) + 32);
}

/* Swapping the ends changes no checksum. */
INLINE void return_datagram(const uint8_t *in, struct layout at, unsigned len) {
    memcpy(next_buffer(), in, len);
    turn_round(next_buffer(), in, at);
    deliver(len);
    counts.answers++;
}
