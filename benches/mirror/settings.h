/* The settings, from the environment. README.md lists them. */
#pragma once

#include <arpa/inet.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "client.h"

/* With these fields, a head is about 250 bytes. The ID's first eight letters change each time. */
static const char RESPONSE_FIELDS[] = "Server: nginx/1.22.1\r\nDate: Mon, 05 Jan 2026 10:00:00 GMT\r\n"
                                      "Content-Type: text/html; charset=utf-8\r\nCache-Control: no-cache\r\n"
                                      "ETag: \"659fd3a1-40\"\r\nAccept-Ranges: bytes\r\nVary: Accept-Encoding\r\n";
static const char REQUEST_FIELDS[] = "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101\r\n"
                                     "Accept: text/html,*/*;q=0.8\r\nAccept-Language: en-GB,en;q=0.5\r\n"
                                     "Accept-Encoding: gzip, deflate, br\r\n";

static uint64_t number(const char *name, uint64_t usual) {
    const char *text = getenv(name);
    char *end;
    uint64_t value = text ? strtoull(text, &end, 10) : usual;
    if (text && (end == text || *end)) rte_exit(2, "mirror: %s must be a number, not '%s'\n", name, text);
    return value;
}

static void compose(struct text *text, int id_len) {
    char *start = (char *)text->bytes, *at = start;
    if (settings.clients > 0)
        at += sprintf(at, "GET / HTTP/1.1\r\nHost: mirror.example\r\n%s", settings.varies ? REQUEST_FIELDS : "");
    else
        at += sprintf(at, "HTTP/1.1 200 OK\r\n%sContent-Length: %" PRIu64 "\r\n", settings.varies ? RESPONSE_FIELDS : "",
                      settings.body);
    at += sprintf(at, "%sX-Id: ", settings.closes ? "Connection: close\r\n" : "");
    text->id_at = at - start;
    at += sprintf(at, "%0*d\r\n\r\n", id_len, 0);
    text->len = text->head_len = at - start;
    if (settings.clients == 0 && !settings.is_bulk) {
        memset(at, 'x', settings.body);
        text->len += settings.body;
    }
}

/* The clients' addresses begin 257 after the start of the server's /16. */
static void prepare_clients(const uint8_t *server_mac) {
    const char *target = getenv("MIRROR_TARGET") ?: "198.18.0.1";
    unsigned vlan = number("MIRROR_VLAN", 0);
    struct layout at = clients.at = (struct layout){ETHERNET + (vlan ? TAG : 0), strchr(target, ':') != NULL};
    uint8_t *syn = clients.syn, *source = syn + source_at(at);
    memcpy(syn, server_mac, 6);
    memcpy(syn + 6, OWN_MAC, 6);
    put32(syn + 12, (uint32_t)RTE_ETHER_TYPE_VLAN << 16 | vlan);
    put16(syn + at.ip - 2, at.is_ipv6 ? RTE_ETHER_TYPE_IPV6 : RTE_ETHER_TYPE_IPV4);
    put32(syn + at.ip, at.is_ipv6 ? 0x60000000 : 0x45000000);
    syn[at.ip + (at.is_ipv6 ? 7 : 8)] = 64;
    syn[protocol_at(at)] = IPPROTO_TCP;
    if (inet_pton(at.is_ipv6 ? AF_INET6 : AF_INET, target, source) != 1)
        rte_exit(2, "mirror: MIRROR_TARGET must be an IP address, not '%s'\n", target);
    memcpy(source + address_len(at), source, address_len(at));
    clients.first_source = (get32(source + address_len(at) - 4) & ~0xffff) + 257;
    clients.to_open = settings.clients;
    clients.wait = number("MIRROR_WAIT", 0);
    clients.left = settings.is_bulk ? calloc(settings.clients, sizeof *clients.left) : NULL;
}

static void read_settings(const uint8_t *mac) {
    const char *heads = getenv("MIRROR_HEADS") ?: "same";
    settings.is_ragged = strcmp(heads, "ragged") == 0;
    settings.varies = settings.is_ragged || strcmp(heads, "varied") == 0;
    if (!settings.varies && strcmp(heads, "same") != 0) rte_exit(2, "mirror: MIRROR_HEADS must be same, varied or ragged\n");
    settings.closes = number("MIRROR_CLOSE", 0);
    settings.holds = number("MIRROR_HOLD", 0);
    settings.body = number("MIRROR_BODY", 64);
    settings.is_bulk = settings.body > MTU;
    if (settings.body > 1000 && !settings.is_bulk) rte_exit(2, "mirror: MIRROR_BODY must be at most 1000, or above %d\n", MTU);
    settings.clients = number("MIRROR_CLIENTS", 0);
    settings.sources = RTE_MAX(number("MIRROR_SOURCES", 200), 1u);
    settings.ports = RTE_MIN(number("MIRROR_PORTS", UINT16_MAX) - 1, UINT16_MAX - FIRST_PORT + 0u) + 1;
    for (unsigned at = 0; at < RTE_DIM(settings.texts); at++) compose(&settings.texts[at], (settings.varies ? 16 : 8) + at);
    if (settings.clients > 0) prepare_clients(mac);
}
