# Prometheus rules for nodes that are scraped under the job "talkburst".
groups:
  - name: talkburst
    rules:
      - alert: TalkburstDown
        expr: up{job="talkburst"} == 0
        for: 30s
        labels: {severity: page}
        annotations: {summary: "The node does not answer. Its UEs may hear nothing."}
      - alert: TalkburstStoreFailing
        expr: talkburst_store_failing == 1
        for: 15s
        labels: {severity: page}
        annotations: {summary: "Commands and new calls are refused. GET /v1/node has the cause."}
      - alert: TalkburstPortsUnbound
        expr: talkburst_port_pairs_unbound > 0 and talkburst_standby == 0
        for: 15s
        labels: {severity: page}
        annotations: {summary: "Another program has stored ports, and their calls are silent."}
      - alert: TalkburstOverloaded
        expr: sum without (reason) (rate(talkburst_drops_total{reason=~"shed|relay_full|floor_overload|send_buffer_full"}[1m])) > 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "Audio is dropped for want of capacity."}
      - alert: TalkburstSocketsOverflow
        expr: rate(talkburst_socket_drops_total[1m]) > 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "The kernel drops packets of any rank before the node reads them."}
      - alert: TalkburstSendsFail
        expr: sum without (reason) (rate(talkburst_drops_total{reason=~"send_failed|key_exhausted"}[5m])) > 1
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "Some peers have no route, or a key has no index left."}
      - alert: TalkburstSlow
        expr: histogram_quantile(0.99, rate(talkburst_forwarding_seconds_bucket[5m])) > 0.02
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "A worker holds packets for longer than a voice frame."}
      - alert: TalkburstAbuse
        expr: sum without (reason) (rate(talkburst_drops_total{reason=~"flood|looped|not_authentic|replayed"}[5m])) > 1
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "A peer floods or forges, or an address points back at the node."}
      - alert: TalkburstRejectsCalls
        expr: rate(talkburst_dialog_events_total{event="rejected"}[5m]) > 0 and ignoring (event) talkburst_draining == 0
        labels: {severity: page}
        annotations: {summary: "New calls find no room or no port."}
