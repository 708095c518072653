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
#include <rte_malloc.h>
#include <rte_mbuf.h>
#include <rte_mbuf_pool_ops.h>
#include <rte_memzone.h>
#include <rte_net.h>
#include <rte_ring.h>

/* rte_errno is a macro over a thread-local variable, which bindgen cannot reach. */
static inline int maar_errno(void) { return rte_errno; }

static inline bool maar_link_is_up(const struct rte_eth_link *link) { return link->link_status == RTE_ETH_LINK_UP; }


static inline uint32_t maar_link_speed(const struct rte_eth_link *link)
{
	return link->link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link->link_speed;
}

/* Has the device cut a packet whose IP header gives its whole length. */
static inline void maar_ask_for_tso(struct rte_mbuf *packet, uint16_t mss, bool sum_ipv4)
{
	packet->tso_segsz = mss;
	packet->ol_flags |= RTE_MBUF_F_TX_TCP_SEG | (sum_ipv4 ? RTE_MBUF_F_TX_IP_CKSUM : 0);
	rte_net_intel_cksum_prepare(packet);
}

/*
 * A pool for AF_XDP, or NULL. Each buffer is one page of 4 KiB, with no gap between them.
 *
 * DPDK's own pools leave gaps at the ends of pages, which older drivers leave out of the UMEM's size,
 * so the kernel refuses the last buffers. With zero copy, it also refuses one that lies in two pages.
 */
static inline struct rte_mempool *maar_paged_pool(const char *name, unsigned count, unsigned cache, int node)
{
	const unsigned flags = RTE_MEMPOOL_F_NO_SPREAD | RTE_MEMPOOL_F_NO_IOVA_CONTIG;
	struct rte_mempool_objsz sizes;
	rte_mempool_calc_obj_size(RTE_MEMPOOL_ALIGN, flags, &sizes);
	unsigned element = RTE_PGSIZE_4K - sizes.header_size - sizes.trailer_size;
	struct rte_pktmbuf_pool_private private = {.mbuf_data_room_size = element - sizeof(struct rte_mbuf)};
	const struct rte_memzone *zone = rte_memzone_reserve_aligned(name, count * RTE_PGSIZE_4K, node, 0, RTE_PGSIZE_4K);
	if (zone == NULL)
		return NULL;
	struct rte_mempool *pool = rte_mempool_create_empty(name, count, element, cache, sizeof private, node, flags);
	if (pool != NULL && rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL) == 0) {
		rte_pktmbuf_pool_init(pool, &private);
		if (rte_mempool_populate_iova(pool, zone->addr, RTE_BAD_IOVA, zone->len, NULL, NULL) == (int)count) {
			rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
			return pool;
		}
	}
	rte_mempool_free(pool);
	rte_memzone_free(zone);
	rte_errno = ENOMEM;
	return NULL;
}

/* What stands before bytes that packets refer to. */
struct maar_shared {
	struct rte_mbuf_ext_shared_info users;
	rte_iova_t iova;
};

static inline void maar_shared_free(void *bytes __rte_unused, void *shared) { rte_free(shared); }

/* rte_malloc_virt2iova takes only the start of an allocation. */
static inline rte_iova_t maar_iova_of(const void *byte)
{
	if (rte_eal_iova_mode() == RTE_IOVA_VA)
		return (uintptr_t)byte;
	const struct rte_memseg *page = rte_mem_virt2memseg(byte, NULL);
	return page == NULL || page->iova == RTE_BAD_IOVA ? RTE_BAD_IOVA : page->iova + RTE_PTR_DIFF(byte, page->addr);
}

/* Room for `len` bytes that a device sees in one piece, or NULL. The caller is its first user. */
static inline uint8_t *maar_shared_new(size_t len)
{
	struct maar_shared *shared = rte_malloc(NULL, sizeof *shared + len, 0);
	if (shared == NULL)
		return NULL;
	uint8_t *bytes = (uint8_t *)(shared + 1);
	*shared = (struct maar_shared){{maar_shared_free, shared, 1}, maar_iova_of(bytes)};
	bool is_whole = shared->iova != RTE_BAD_IOVA;
	for (size_t at = (len - 1) % RTE_PGSIZE_4K; is_whole && at < len; at += RTE_PGSIZE_4K)
		is_whole = maar_iova_of(bytes + at) == shared->iova + at;
	if (!is_whole)
		rte_free(shared);
	return is_whole ? bytes : NULL;
}

static inline uint16_t maar_shared_users(const uint8_t *bytes)
{
	return rte_mbuf_ext_refcnt_read(&((const struct maar_shared *)bytes - 1)->users);
}

static inline void maar_shared_release(uint8_t *bytes)
{
	struct maar_shared *shared = (struct maar_shared *)bytes - 1;
	if (rte_mbuf_ext_refcnt_update(&shared->users, -1) == 0)
		rte_free(shared);
}

static inline void maar_shared_attach(uint8_t *bytes, size_t offset, uint16_t len, struct rte_mbuf *packet)
{
	struct maar_shared *shared = (struct maar_shared *)bytes - 1;
	rte_mbuf_ext_refcnt_update(&shared->users, 1);
	rte_pktmbuf_attach_extbuf(packet, bytes + offset, shared->iova + offset, len, &shared->users);
	packet->pkt_len = packet->data_len = len;
}

/* bindgen cannot evaluate the macros behind these. */
static const uint64_t MAAR_RX_TCP_CKSUM = RTE_ETH_RX_OFFLOAD_TCP_CKSUM;
static const uint64_t MAAR_RX_VLAN_FILTER = RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
static const uint64_t MAAR_TX_TCP_CKSUM = RTE_ETH_TX_OFFLOAD_TCP_CKSUM;
static const uint64_t MAAR_TX_IPV4_CKSUM = RTE_ETH_TX_OFFLOAD_IPV4_CKSUM;
static const uint64_t MAAR_TX_TSO = RTE_ETH_TX_OFFLOAD_TCP_TSO | RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
static const uint64_t MAAR_RSS_TCP = RTE_ETH_RSS_NONFRAG_IPV4_TCP | RTE_ETH_RSS_NONFRAG_IPV6_TCP;
static const uint32_t MAAR_MQ_RX_RSS = RTE_ETH_MQ_RX_RSS;
static const uint64_t MAAR_SUM_TCP_IN_IPV4 = RTE_MBUF_F_TX_TCP_CKSUM | RTE_MBUF_F_TX_IPV4;
static const uint64_t MAAR_SUM_TCP_IN_IPV6 = RTE_MBUF_F_TX_TCP_CKSUM | RTE_MBUF_F_TX_IPV6;
static const uint64_t MAAR_BORROWED = RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL;
static const unsigned MAAR_L2_LEN_SHIFT = RTE_MBUF_L2_LEN_OFS;
static const unsigned MAAR_L3_LEN_SHIFT = RTE_MBUF_L3_LEN_OFS;
static const unsigned MAAR_L4_LEN_SHIFT = RTE_MBUF_L4_LEN_OFS;
/* Both "good" and "none", which means intact but unfinished, have this bit. */
static const uint64_t MAAR_RX_L4_INTACT = RTE_MBUF_F_RX_L4_CKSUM_GOOD;
static const uint64_t MAAR_RX_IP_INTACT = RTE_MBUF_F_RX_IP_CKSUM_GOOD;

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
MBUF_FIELD(REFCNT, refcnt, 2);
MBUF_FIELD(POOL, pool, sizeof(void *));
MBUF_FIELD(PACKET_TYPE, packet_type, 4);
MBUF_FIELD(TX_OFFLOAD, tx_offload, 8);
