/* The parts of DPDK that are bound. */

#include <stdbool.h>
#include <stddef.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_eth_ring.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_mbuf.h>
#include <rte_net.h>
#include <rte_ring.h>

/* rte_errno is a macro over a thread-local variable, which bindgen cannot reach. */
static inline int maar_errno(void) { return rte_errno; }

static inline bool maar_link_is_up(const struct rte_eth_link *link) { return link->link_status == RTE_ETH_LINK_UP; }

/* Makes packets that nothing else refers to as good as newly allocated, from the end of the list
 * back, and stops at the first that is anything else. Returns how many. */
static inline unsigned maar_renew(struct rte_mbuf **list, unsigned count, const struct rte_mempool *pool)
{
	unsigned done = 0;

	for (; done < count; done++) {
		struct rte_mbuf *packet = list[count - 1 - done];

		if (packet->pool != pool || packet->next != NULL || !RTE_MBUF_DIRECT(packet) ||
		    rte_mbuf_refcnt_read(packet) != 1)
			break;
		rte_pktmbuf_reset(packet);
	}
	return done;
}

static inline uint32_t maar_link_speed(const struct rte_eth_link *link)
{
	return link->link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link->link_speed;
}

/* Asks the device for the TCP checksum, and leaves the pseudo-header's sum where it is to go. */
static inline void maar_ask_for_checksum(struct rte_mbuf *packet, uint16_t link, uint16_t ip, uint16_t tcp, bool is_ipv6)
{
	packet->l2_len = link;
	packet->l3_len = ip;
	packet->l4_len = tcp;
	packet->ol_flags = RTE_MBUF_F_TX_TCP_CKSUM | (is_ipv6 ? RTE_MBUF_F_TX_IPV6 : RTE_MBUF_F_TX_IPV4);
	rte_net_intel_cksum_prepare(packet);
}

static inline int maar_extend_for_tso(struct rte_mbuf *packet, struct rte_mbuf *more, uint16_t mss, bool sum_ipv4)
{
	packet->tso_segsz = mss;
	packet->ol_flags |= RTE_MBUF_F_TX_TCP_SEG | (sum_ipv4 ? RTE_MBUF_F_TX_IP_CKSUM : 0);
	rte_net_intel_cksum_prepare(packet);
	return rte_pktmbuf_chain(packet, more);
}

/* bindgen cannot evaluate the macros behind these. */
static const uint64_t MAAR_RX_TCP_CKSUM = RTE_ETH_RX_OFFLOAD_TCP_CKSUM;
static const uint64_t MAAR_TX_TCP_CKSUM = RTE_ETH_TX_OFFLOAD_TCP_CKSUM;
static const uint64_t MAAR_TX_IPV4_CKSUM = RTE_ETH_TX_OFFLOAD_IPV4_CKSUM;
static const uint64_t MAAR_TX_TSO = RTE_ETH_TX_OFFLOAD_TCP_TSO | RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
static const uint64_t MAAR_RSS_TCP = RTE_ETH_RSS_NONFRAG_IPV4_TCP | RTE_ETH_RSS_NONFRAG_IPV6_TCP;
static const uint32_t MAAR_MQ_RX_RSS = RTE_ETH_MQ_RX_RSS;
/* Both "good" and "none", which means intact but unfinished, have this bit. */
static const uint64_t MAAR_RX_L4_INTACT = RTE_MBUF_F_RX_L4_CKSUM_GOOD;

/* The anonymous unions around these fields differ between releases, and so would their Rust paths. */
#define MBUF_FIELD(name, field, size) \
	static const size_t MAAR_MBUF_##name = offsetof(struct rte_mbuf, field); \
	_Static_assert(sizeof(((struct rte_mbuf *)0)->field) == size, "the size of " #field)

MBUF_FIELD(BUF_ADDR, buf_addr, sizeof(void *));
MBUF_FIELD(BUF_LEN, buf_len, 2);
MBUF_FIELD(DATA_OFF, data_off, 2);
MBUF_FIELD(DATA_LEN, data_len, 2);
MBUF_FIELD(PKT_LEN, pkt_len, 4);
MBUF_FIELD(NB_SEGS, nb_segs, 2);
MBUF_FIELD(OL_FLAGS, ol_flags, 8);
