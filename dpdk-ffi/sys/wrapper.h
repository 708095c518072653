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

/* The anonymous unions around these fields differ between releases, and so would their Rust paths. */
#define MBUF_FIELD(name, field, size) \
	static const size_t MAAR_MBUF_##name = offsetof(struct rte_mbuf, field); \
	_Static_assert(sizeof(((struct rte_mbuf *)0)->field) == size, "the size of " #field)

MBUF_FIELD(BUF_ADDR, buf_addr, sizeof(void *));
MBUF_FIELD(BUF_LEN, buf_len, 2);
MBUF_FIELD(DATA_OFF, data_off, 2);
MBUF_FIELD(DATA_LEN, data_len, 2);
MBUF_FIELD(PKT_LEN, pkt_len, 4);
