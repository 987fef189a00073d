// The XDP programs of the kernel path. `layout.rs` mirrors the structures, and `.ci/bpf` rebuilds
// `program.bpf.o`. The file includes no header, so that the object depends on the compiler alone.
//
// The programs decide nothing. A worker installs a flow, which says what the next packet of one
// stream must look like and which copies to make of it. Any other packet turns the flow off and
// goes to the socket, and so does every packet after it until the worker installs the flow again.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define PACKED __attribute__((packed))
#define ONCE(place) (*(volatile typeof(place) *)&(place))
// Hides a value's history from the compiler, which then keeps the checks that the verifier needs.
#define OPAQUE(value) asm volatile("" : "+r"(value))
#define swap16 __builtin_bswap16
#define swap32 __builtin_bswap32

enum { XDP_DROP = 1, XDP_PASS = 2, XDP_REDIRECT = 4 };
enum { BROADCAST = 1 << 3, NO_WAKEUP = 1 };
enum { IPV4 = 0x0800, IPV6 = 0x86dd, VLAN = 0x8100, OUTER_VLAN = 0x88a8, UDP = 17 };
enum { OFF, ON, BUSY };
enum { IS_FLUSH = 1 };
enum { HEADERS = 72, MIN_PAYLOAD = 5, MAX_PAYLOAD = 500 };

// The most frames that one poll of a device may send. A transmit ring can be as small as 256
// frames, nothing empties it during the poll, and XDP cannot wait for room.
#define POLL_BUDGET 224
// Clones that are still not addressed after this long were never made.
#define CLONE_TIMEOUT_NS 100000000ull
// After a loss, the workers send everything for this long. They can wait, and they shed by rank.
#define PAUSE_NS 30000000000ull

struct xdp_md { u32 data, data_end; };
struct ipv4 { u8 version, class; u16 length, id, fragment; u8 hops, protocol; u16 check; u32 from, to; } PACKED;
struct ipv6 { u32 version; u16 length; u8 protocol, hops; u64 from[2], to[2]; } PACKED;
struct udp { u16 from, to, length, check; } PACKED;
struct rtp { u8 flags, marker_and_type; u16 sequence; u32 timestamp, ssrc; } PACKED;

struct key {
    u64 remote[2], local[2];
    u16 remote_port, local_port;
    u32 is_ipv6;
};

struct flow {
    u32 state, worker;
    u64 last_ns;
    u32 max_gap_ns, max_step;
    // The header of the last packet.
    u32 ssrc, timestamp;
    u16 sequence, payload_type;
    // How many more packets it may take.
    u16 packets_left;
    // A device map has `clones` entries, which may be a few more than there are copies.
    u16 copies, clones, target;
    u32 first_copy, cpu;
    // The next clone, the packet that it is of, and the last packet whose clones have all run.
    u16 cursor, cursor_sequence, finished_sequence;
    // The last clone has left once its CPU's `flushes` differs from this.
    u16 flush, padding[2];
};

struct copy {
    // The headers of an empty datagram, at the end of the array.
    u8 headers[HEADERS];
    u8 headers_length, is_ipv6, payload_type, rewrites;
    u32 ssrc, timestamp_offset;
    u16 sequence_offset, unused;
    u32 slot, padding;
};

struct record {
    u64 time_ns;
    u32 flow, timestamp;
    u16 sequence, length;
    u32 unused;
};

struct shared { u64 lost, paused_until_ns; };

struct cpu {
    // Goes up by two each time that frames have been given to a driver.
    u16 flushes, padding[3];
    u64 redirected_ns;
    // Clones that have not run yet, copies of the present poll, and copies not yet with a driver.
    u32 pending, in_poll, addressed, unused;
    u8 buffer[544];
};

// What `forward` tells `address`, in place of the Ethernet addresses.
struct tag { u32 flow, payload_sum; u16 headers_length; } PACKED;

_Static_assert(sizeof(struct key) == 40 && sizeof(struct flow) == 64 && sizeof(struct copy) == 96, "");
_Static_assert(sizeof(struct record) == 24 && sizeof(struct cpu) == 576, "");

extern char keys, flows, copies, rings, targets, shared, cpus;

static void *(*const lookup)(void *map, const void *key) = (void *)1;
static u64 (*const now_ns)(void) = (void *)5;
static u32 (*const this_cpu)(void) = (void *)8;
static long long (*const csum_diff)(void *from, u32 from_size, void *to, u32 to_size, u32 seed) = (void *)28;
static long (*const adjust_head)(struct xdp_md *, int delta) = (void *)44;
static long (*const redirect_map)(void *map, u64 key, u64 flags) = (void *)51;
static long (*const adjust_tail)(struct xdp_md *, int delta) = (void *)65;
static long (*const ring_output)(void *ring, void *data, u64 size, u64 flags) = (void *)130;
static long (*const load_bytes)(struct xdp_md *, u32 offset, void *to, u32 size) = (void *)189;
static long (*const store_bytes)(struct xdp_md *, u32 offset, void *from, u32 size) = (void *)190;

INLINE u32 frame_length(const struct xdp_md *context) {
    // The verifier allows a difference of two pointers only in 64 bits.
    u64 length = (u64)context->data_end - context->data;
    OPAQUE(length);
    return length;
}

INLINE void *entry(void *map, u32 index) { return lookup(map, &index); }

// Internet checksums are taken in the host's byte order (RFC 1071).
INLINE u16 fold(u64 sum) {
    sum = (sum >> 32) + (u32)sum;
    sum = (sum >> 16) + (u16)sum;
    sum = (sum >> 16) + (u16)sum;
    return (sum >> 16) + (u16)sum;
}

INLINE u64 sum_of_words(u64 words) { return (words >> 32) + (u32)words; }

INLINE u64 sum_of_rtp(const struct rtp *rtp) {
    return (u64)(rtp->flags | rtp->marker_and_type << 8) + rtp->sequence + rtp->timestamp + rtp->ssrc;
}

INLINE void note_loss(u32 copies_lost) {
    struct shared *all = entry(&shared, 0);
    if (!all) return;
    __sync_fetch_and_add(&all->lost, copies_lost);
    all->paused_until_ns = now_ns() + PAUSE_NS;
}

struct packet {
    struct key key;
    struct udp udp;
    struct rtp rtp;
    u32 headers_length, frame_length;
};

// Reads a whole UDP datagram without IP options. `rtp` stays zero if the datagram is too short.
INLINE int parse(struct xdp_md *context, struct packet *packet) {
    u8 *start = (u8 *)(long)context->data, *end = (u8 *)(long)context->data_end, *at = start + 12;
    if (at + 10 > end) return 0;
    u16 type = swap16(*(u16 *)at);
    u32 length, headers = 14 + sizeof(struct udp);
#pragma unroll
    for (int tags = 0; tags < 2; tags++) {
        if (type != VLAN && type != OUTER_VLAN) break;
        at += 4, headers += 4;
        type = swap16(*(u16 *)at);
    }
    at += 2;
    if (type == IPV4) {
        struct ipv4 *ip = (void *)at;
        if ((at += sizeof *ip) > end || ip->version != 0x45 || ip->protocol != UDP) return 0;
        if (swap16(ip->fragment) & 0x3fff) return 0;
        packet->key.remote[0] = ip->from, packet->key.local[0] = ip->to;
        length = swap16(ip->length) - sizeof *ip, headers += sizeof *ip;
    } else if (type == IPV6) {
        struct ipv6 *ip = (void *)at;
        if ((at += sizeof *ip) > end || ip->protocol != UDP) return 0;
        packet->key.remote[0] = ip->from[0], packet->key.remote[1] = ip->from[1];
        packet->key.local[0] = ip->to[0], packet->key.local[1] = ip->to[1];
        packet->key.is_ipv6 = 1;
        length = swap16(ip->length), headers += sizeof *ip;
    } else {
        return 0;
    }
    OPAQUE(at);
    if (at + sizeof(struct udp) > end) return 0;
    packet->udp = *(struct udp *)at;
    packet->key.remote_port = packet->udp.from, packet->key.local_port = packet->udp.to;
    packet->headers_length = headers, packet->frame_length = frame_length(context);
    at += sizeof(struct udp);
    if (at + sizeof(struct rtp) <= end && length == swap16(packet->udp.length)
        && headers - sizeof(struct udp) + length <= packet->frame_length)
        packet->rtp = *(struct rtp *)at;
    return 1;
}

INLINE int continues(const struct flow *flow, const struct packet *packet, u32 payload, u64 now) {
    const struct rtp *rtp = &packet->rtp;
    return rtp->flags == 0x80 && (rtp->marker_and_type & 0x7f) == flow->payload_type
        && swap32(rtp->ssrc) == flow->ssrc && swap16(rtp->sequence) == (u16)(flow->sequence + 1)
        && swap32(rtp->timestamp) - flow->timestamp - 1 < flow->max_step
        && payload >= MIN_PAYLOAD && payload <= MAX_PAYLOAD
        && flow->packets_left > 0 && now - flow->last_ns < flow->max_gap_ns;
}

// Whether this CPU may send a flow's copies now.
INLINE int has_room(struct cpu *cpu, const struct flow *flow, u64 now) {
    if (cpu->pending > 0 && now - cpu->redirected_ns > CLONE_TIMEOUT_NS) {
        // The flows count these copies.
        note_loss(0);
        cpu->pending = 0;
    }
    // The last clone of a poll runs only as the poll ends.
    if (cpu->pending == 0) cpu->in_poll = 0;
    struct shared *all = entry(&shared, 0);
    // Two CPUs must not share the cursor.
    int is_ours = flow->cpu == this_cpu() || ONCE(flow->finished_sequence) == flow->sequence;
    return all && now >= all->paused_until_ns && is_ours && cpu->in_poll + flow->copies <= POLL_BUDGET;
}

// Returns the sum of the RTP payload, or -1 if the datagram's own checksum is wrong.
INLINE long checked_sum(struct xdp_md *context, struct cpu *cpu, const struct packet *packet, u64 payload) {
    OPAQUE(payload);
    if (payload < MIN_PAYLOAD) return -1;
    // Linux 6.1 cannot follow the one comparison that the compiler would make of the two.
    OPAQUE(payload);
    if (payload > MAX_PAYLOAD) return -1;
    if (load_bytes(context, packet->headers_length + sizeof(struct rtp), cpu->buffer, payload)) return -1;
    cpu->buffer[payload] = cpu->buffer[payload + 1] = cpu->buffer[payload + 2] = 0;
    u64 sum = (u32)csum_diff(0, 0, cpu->buffer, (payload + 3) & 0x1fc, 0);
    const struct key *key = &packet->key;
    const struct udp *udp = &packet->udp;
    u64 pseudo_header = sum_of_words(key->remote[0]) + sum_of_words(key->remote[1])
        + sum_of_words(key->local[0]) + sum_of_words(key->local[1]) + swap16(UDP) + udp->length;
    u64 whole = pseudo_header + udp->from + udp->to + udp->length + udp->check + sum_of_rtp(&packet->rtp) + sum;
    // A sender on the same host, behind a veth or a tap, leaves only the pseudo-header's sum.
    int is_good = udp->check == 0 ? !key->is_ipv6 : fold(whole) == 0xffff || udp->check == fold(pseudo_header);
    return is_good ? fold(sum) : -1;
}

// Takes a packet that continues a flow, and returns what to do with the frame.
INLINE int take(struct xdp_md *context, const struct packet *packet, u32 index, struct flow *flow) {
    u32 length = swap16(packet->udp.length) - sizeof(struct udp), payload = length - sizeof(struct rtp);
    u64 now = now_ns();
    void *ring = entry(&rings, flow->worker), *target = 0;
    struct cpu *cpu = entry(&cpus, this_cpu());
    if (!ring || !cpu || !continues(flow, packet, payload, now)) return XDP_PASS;
    long sum = 0;
    if (flow->copies > 0) {
        target = entry(&targets, flow->target);
        if (!target || !has_room(cpu, flow, now)) return XDP_PASS;
        if ((sum = checked_sum(context, cpu, packet, payload)) < 0) return XDP_PASS;
        int padding = packet->frame_length - packet->headers_length - length;
        if (padding > 0 && adjust_tail(context, -padding)) return XDP_PASS;
    }
    struct tag *tag = (void *)(long)context->data;
    struct record record = {now, index, swap32(packet->rtp.timestamp), swap16(packet->rtp.sequence), length, 0};
    if ((void *)(tag + 1) > (void *)(long)context->data_end) return XDP_PASS;
    if (ring_output(ring, &record, sizeof record, NO_WAKEUP)) return XDP_PASS;

    flow->last_ns = now, flow->timestamp = record.timestamp, flow->sequence = record.sequence;
    flow->packets_left--;
    if (!target) {
        flow->finished_sequence = record.sequence;
        return XDP_DROP;
    }
    *tag = (struct tag){index, sum, packet->headers_length};
    flow->cpu = this_cpu();
    cpu->redirected_ns = now, cpu->pending += flow->clones, cpu->in_poll += flow->copies;
    return redirect_map(target, 0, flow->clones > 1 ? BROADCAST : 0);
}

// Runs for each frame that a device receives.
SECTION("forward") int forward_frame(struct xdp_md *context) {
    struct packet packet = {};
    if (!parse(context, &packet)) return XDP_PASS;
    u32 *found = lookup(&keys, &packet.key);
    if (!found) return XDP_PASS;
    u32 index = *found;
    struct flow *flow = entry(&flows, index);
    if (!flow || __sync_val_compare_and_swap(&flow->state, ON, BUSY) != ON) return XDP_PASS;
    int action = take(context, &packet, index, flow);
    __sync_lock_test_and_set(&flow->state, action == XDP_PASS ? OFF : ON);
    return action;
}

INLINE int write_headers(struct xdp_md *context, struct cpu *cpu, const struct copy *copy, struct tag tag, struct rtp rtp) {
    u16 length = frame_length(context) - tag.headers_length, on_wire = swap16(length);
    if (copy->payload_type) rtp.marker_and_type = (rtp.marker_and_type & 0x80) | (copy->payload_type & 0x7f);
    if (copy->rewrites) {
        rtp.sequence = swap16(swap16(rtp.sequence) + copy->sequence_offset);
        rtp.timestamp = swap32(swap32(rtp.timestamp) + copy->timestamp_offset);
        rtp.ssrc = swap32(copy->ssrc);
    }
    __builtin_memcpy(__builtin_assume_aligned(cpu->buffer, 8), __builtin_assume_aligned(copy->headers, 8), HEADERS);
    *(struct rtp *)(cpu->buffer + HEADERS) = rtp;
    struct udp *udp = (struct udp *)(cpu->buffer + HEADERS) - 1;
    udp->length = swap16(sizeof *udp + length);
    // The length counts twice, since the pseudo-header has it too. Zero would mean no checksum.
    udp->check = (u16)~fold((u16)~udp->check + 2 * (u64)on_wire + sum_of_rtp(&rtp) + tag.payload_sum) ?: 0xffff;
    if (copy->is_ipv6) {
        ((struct ipv6 *)udp - 1)->length = udp->length;
    } else {
        struct ipv4 *ip = (struct ipv4 *)udp - 1;
        ip->length = swap16(sizeof *ip + sizeof *udp + length);
        ip->check = ~fold((u64)(u16)~ip->check + on_wire);
    }
    u64 headers = copy->headers_length, start = HEADERS - headers;
    OPAQUE(headers);
    OPAQUE(start);
    if (headers > HEADERS || start > HEADERS) return 0;
    if (headers != tag.headers_length && adjust_head(context, (int)tag.headers_length - (int)headers)) return 0;
    return !store_bytes(context, 0, cpu->buffer + start, headers + sizeof rtp);
}

// Runs for each clone, in order. It is not told which entry of the device map it serves.
SECTION("address") int address_clone(struct xdp_md *context) {
    struct tag tag;
    struct rtp rtp;
    struct cpu *cpu = entry(&cpus, this_cpu());
    if (!cpu || load_bytes(context, 0, &tag, sizeof tag)) return XDP_DROP;
    struct flow *flow = entry(&flows, tag.flow);
    if (!flow || load_bytes(context, tag.headers_length, &rtp, sizeof rtp)) return XDP_DROP;
    cpu->pending -= cpu->pending > 0;
    u16 sequence = swap16(rtp.sequence);
    // The worker has given up waiting for this clone, and may have written other copies since.
    if (ONCE(flow->finished_sequence) == flow->sequence) return XDP_DROP;
    u32 clone = flow->cursor_sequence == sequence ? flow->cursor : 0;
    u16 unfinished = sequence - 1 - flow->finished_sequence;
    if (clone == 0 && unfinished > 0) {
        note_loss(unfinished * flow->copies);
        flow->finished_sequence = sequence - 1;
    }
    flow->cursor = clone + 1, flow->cursor_sequence = sequence;
    const struct copy *copy = clone < flow->copies ? entry(&copies, flow->first_copy + clone) : 0;
    int is_written = copy && write_headers(context, cpu, copy, tag, rtp);
    if (copy && !is_written) note_loss(1);
    cpu->addressed += is_written;
    ONCE(flow->flush) = cpu->flushes | IS_FLUSH;
    if (clone + 1 == flow->clones) ONCE(flow->finished_sequence) = sequence;
    return is_written ? XDP_PASS : XDP_DROP;
}

// Runs at the tracepoint `xdp_devmap_xmit`, whose third argument is how many frames a driver took.
SECTION("count") int count_refused(u64 *arguments) {
    struct cpu *cpu = entry(&cpus, this_cpu());
    u32 sent = arguments[2];
    if (!cpu) return 0;
    if (cpu->addressed > sent) note_loss(cpu->addressed - sent);
    cpu->addressed = 0;
    ONCE(cpu->flushes) += 2;
    return 0;
}
