// XDP programs that do the least that the kernel must to drop, relay or fan out the benchmark's
// packets, and the program of the wire's far end. They know only IPv4, and write no UDP checksum.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;

#define SECTION(name) __attribute__((section(name), used))

enum { XDP_DROP = 1, XDP_PASS, XDP_TX };
enum { BROADCAST = 1 << 3, UDP = 17, UNUSED_MAC_END = 0x63 };

struct xdp_md { u32 data, data_end; };

struct headers {
    u8 to_mac[6], from_mac[6];
    u16 type;
    union {
        struct { u8 start[9], protocol; u16 check; u8 from[4], to[4]; };
        u16 words[10];
    };
    u16 from_port, to_port, length, udp_check;
};

extern char ports, clones, counter;

static void *(*const lookup)(void *map, const void *key) = (void *)1;
static long (*const redirect_map)(void *map, unsigned long key, unsigned long flags) = (void *)51;

static inline struct headers *headers_of(struct xdp_md *context) {
    struct headers *headers = (void *)(long)context->data;
    return (void *)(headers + 1) <= (void *)(long)context->data_end ? headers : 0;
}

// Counts a packet of one of the benchmark's streams, as any forwarder has to look it up.
static inline struct headers *stream_of(struct xdp_md *context) {
    struct headers *headers = headers_of(context);
    if (!headers || headers->protocol != UDP) return 0;
    u16 port = __builtin_bswap16(headers->to_port);
    u32 *packets = lookup(&ports, &port);
    return packets ? (*packets += 1, headers) : 0;
}

// Turns a packet round, towards a listener in 198.19.0.0/16.
static inline void send_to(struct headers *headers, u16 listener) {
    __builtin_memcpy(headers->from_mac, headers->to_mac, 6);
    __builtin_memcpy(headers->to_mac, (u8[]){2, 0, 0, 0, 0, UNUSED_MAC_END}, 6);
    __builtin_memcpy(headers->from, headers->to, 4);
    headers->to[1] = 19, headers->to[2] = listener >> 8, headers->to[3] = listener;
    headers->from_port = headers->to_port, headers->check = headers->udp_check = 0;
    u32 sum = 0;
    for (int word = 0; word < 10; word++) sum += headers->words[word];
    sum = (u16)sum + (sum >> 16);
    headers->check = ~(sum + (sum >> 16));
}

SECTION("drop") int drop_stream(struct xdp_md *context) { return stream_of(context) ? XDP_DROP : XDP_PASS; }

SECTION("relay") int relay_stream(struct xdp_md *context) {
    struct headers *headers = stream_of(context);
    return headers ? (send_to(headers, headers->to_port), XDP_TX) : XDP_PASS;
}

SECTION("fan_out") int clone_stream(struct xdp_md *context) {
    return stream_of(context) ? redirect_map(&clones, 0, BROADCAST) : XDP_PASS;
}

SECTION("address") int address_clone(struct xdp_md *context) {
    struct headers *headers = headers_of(context);
    u32 *count = lookup(&counter, &(u32){0});
    return headers && count ? (send_to(headers, (*count)++), XDP_PASS) : XDP_DROP;
}

// The far end drops what is for no probe.
SECTION("far_end") int drop_unused(struct xdp_md *context) {
    struct headers *headers = headers_of(context);
    return headers && headers->to_mac[5] == UNUSED_MAC_END ? XDP_DROP : XDP_PASS;
}
