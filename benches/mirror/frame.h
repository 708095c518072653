/* Reading the frames that the program sends, and writing answers to them. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include <rte_byteorder.h>
#include <rte_ip.h>
#include <rte_tcp.h>

#define INLINE static inline __attribute__((always_inline))

enum { FIN = 0x01, SYN = 0x02, RST = 0x04, PSH = 0x08, ACK = 0x10 };
enum { ETHERNET = 14, TAG = 4, IPV4 = 20, IPV6 = 40, TCP = 20, STAMPS = 12, MTU = 1500 };
enum { MAX_HEADERS = ETHERNET + TAG + IPV6 + TCP + STAMPS };

static const uint8_t OWN_MAC[6] = {2, 0, 0, 0, 0, 0x99};

/* Where the headers are. The functions here are compiled once for each of the four layouts. */
struct layout {
    unsigned ip;
    bool is_ipv6;
};

/* A TCP segment from the program. With TSO, `len` is that of all the segments that it stands for. */
struct segment {
    const uint8_t *frame, *text;
    struct layout at;
    uint32_t seq, ack, len;
    uint8_t flags;
    bool has_stamps;
    uint32_t stamp;
};

INLINE uint16_t get16(const uint8_t *at) {
    uint16_t value;
    memcpy(&value, at, 2);
    return rte_be_to_cpu_16(value);
}

INLINE uint32_t get32(const uint8_t *at) {
    uint32_t value;
    memcpy(&value, at, 4);
    return rte_be_to_cpu_32(value);
}

INLINE void put16(uint8_t *at, uint16_t value) {
    value = rte_cpu_to_be_16(value);
    memcpy(at, &value, 2);
}

INLINE void put32(uint8_t *at, uint32_t value) {
    value = rte_cpu_to_be_32(value);
    memcpy(at, &value, 4);
}

INLINE unsigned address_len(struct layout at) { return at.is_ipv6 ? 16 : 4; }
INLINE unsigned transport_at(struct layout at) { return at.ip + (at.is_ipv6 ? IPV6 : IPV4); }
INLINE unsigned source_at(struct layout at) { return transport_at(at) - 2 * address_len(at); }
INLINE unsigned protocol_at(struct layout at) { return at.ip + (at.is_ipv6 ? 6 : 9); }

static inline struct layout layout_of(const uint8_t *frame) {
    unsigned ip = ETHERNET + (get16(frame + 12) == RTE_ETHER_TYPE_VLAN ? TAG : 0);
    return (struct layout){ip, get16(frame + ip - 2) == RTE_ETHER_TYPE_IPV6};
}

/* The length of all that follows the IP header. */
INLINE unsigned body_len(const uint8_t *frame, struct layout at) {
    return at.is_ipv6 ? get16(frame + at.ip + 4) : get16(frame + at.ip + 2) - IPV4;
}

INLINE void set_body_len(uint8_t *frame, struct layout at, unsigned len) {
    uint8_t *ip = frame + at.ip;
    if (at.is_ipv6) {
        put16(ip + 4, len);
        return;
    }
    put16(ip + 2, IPV4 + len);
    uint64_t sum = (uint64_t)get16(ip) + IPV4 + len + get32(ip + 4) + get16(ip + 8) + get32(ip + 12) + get32(ip + 16);
    uint32_t half = (sum + (sum << 32 | sum >> 32)) >> 32;
    put16(ip + 10, ~((half + (half << 16 | half >> 16)) >> 16));
}

/* The option of this kind in a TCP header, or NULL. */
static inline const uint8_t *find_option(const uint8_t *tcp, uint8_t kind) {
    const uint8_t *at = tcp + TCP, *end = tcp + (tcp[12] >> 4) * 4;
    for (; at + 1 < end && *at != 0; at += *at == 1 ? 1 : RTE_MAX(at[1], 2))
        if (*at == kind) return at;
    return NULL;
}

INLINE struct segment read_segment(const uint8_t *frame, struct layout at) {
    const uint8_t *tcp = frame + transport_at(at), *stamps = NULL;
    unsigned header = (tcp[12] >> 4) * 4;
    if (header > TCP) stamps = get32(tcp + TCP) == 0x0101080a ? tcp + TCP + 2 : find_option(tcp, 8);
    return (struct segment){
        .frame = frame,
        .text = tcp + header,
        .at = at,
        .seq = get32(tcp + 4),
        .ack = get32(tcp + 8),
        .len = body_len(frame, at) - header,
        .flags = tcp[13],
        .has_stamps = stamps != NULL,
        .stamp = stamps ? get32(stamps + 2) : 0,
    };
}

/* Copies the link and IP headers of `in` and the two ports that follow, with the ends swapped. */
INLINE void turn_round(uint8_t *out, const uint8_t *in, struct layout at) {
    unsigned source = source_at(at), len = address_len(at), ports = transport_at(at);
    memcpy(out, in + 6, 6);
    memcpy(out + 6, OWN_MAC, 6);
    memcpy(out + 12, in + 12, source - 12);
    memcpy(out + source, in + source + len, len);
    memcpy(out + source + len, in + source, len);
    memcpy(out + ports, in + ports + 2, 2);
    memcpy(out + ports + 2, in + ports, 2);
}

/* Writes the fixed TCP header but for its ports, and the lengths. Returns the frame's length. */
INLINE unsigned finish_segment(uint8_t *out, struct layout at, uint32_t seq, uint32_t ack, uint8_t flags,
                               unsigned options, unsigned text) {
    uint8_t *tcp = out + transport_at(at);
    put32(tcp + 4, seq);
    put32(tcp + 8, ack);
    put32(tcp + 12, (TCP + options) << 26 | flags << 16 | 0xffff);
    put32(tcp + 16, 0);
    set_body_len(out, at, TCP + options + text);
    return transport_at(at) + TCP + options + text;
}

/* Where the text goes in an answer to `in`. */
INLINE unsigned text_at(const struct segment *in) { return transport_at(in->at) + TCP + (in->has_stamps ? STAMPS : 0); }

/* Writes the headers of an answer that acknowledges up to `ack`, and has `text` bytes. */
INLINE unsigned write_answer(uint8_t *out, const struct segment *in, uint32_t ack, uint8_t flags, unsigned text,
                             uint32_t clock) {
    uint8_t *options = out + transport_at(in->at) + TCP;
    turn_round(out, in->frame, in->at);
    if (in->has_stamps) {
        put32(options, 0x0101080a);
        put32(options + 4, clock);
        put32(options + 8, in->stamp);
    }
    return finish_segment(out, in->at, in->ack, ack, ACK | flags, in->has_stamps ? STAMPS : 0, text);
}

/* Writes the options of a SYN or SYN-ACK in Linux's order, and returns their length. */
INLINE unsigned write_offer(uint8_t *out, struct layout at, bool has_stamps, uint32_t clock, uint32_t echo) {
    uint8_t *options = out + transport_at(at) + TCP;
    put32(options, 0x02040000 | (MTU - (transport_at(at) - at.ip) - TCP));
    if (has_stamps) {
        put32(options + 4, 0x0402080a);
        put32(options + 8, clock);
        put32(options + 12, echo);
    }
    put32(options + (has_stamps ? 16 : 4), 0x01030307);
    return has_stamps ? 20 : 8;
}

/* Sums from the transport header on, with what its checksum field holds, and puts the result there. */
static inline void add_up(uint8_t *frame, struct layout at, unsigned field) {
    uint8_t *body = frame + transport_at(at);
    uint16_t sum = ~rte_raw_cksum(body, body_len(frame, at));
    memcpy(body + field, &sum, 2);
}

/* Fills in the checksum that is `field` bytes into the transport header. */
static inline void fill_checksum(uint8_t *frame, struct layout at, unsigned field) {
    uint32_t sum = rte_be_to_cpu_16(rte_raw_cksum(frame + source_at(at), 2 * address_len(at)));
    sum += frame[protocol_at(at)] + body_len(frame, at);
    put16(frame + transport_at(at) + field, sum % 0xffff);
    add_up(frame, at, field);
}
