# For `promtool test rules`.
rule_files: [alerts.yml]
tests:
  - interval: 15s
    input_series:
      - {series: 'talkburst_drops_total{instance="busy",reason="shed"}', values: "0+50x20"}
      - {series: 'talkburst_drops_total{instance="calm",reason="unknown_source"}', values: "0+50x20"}
      - {series: 'talkburst_dialog_events_total{instance="full",event="rejected"}', values: "0+1x20"}
      - {series: 'talkburst_draining{instance="full"}', values: "0x20"}
      - {series: 'talkburst_dialog_events_total{instance="draining",event="rejected"}', values: "0+1x20"}
      - {series: 'talkburst_draining{instance="draining"}', values: "1x20"}
    alert_rule_test:
      - eval_time: 4m
        alertname: TalkburstOverloaded
        exp_alerts:
          - exp_labels: {instance: busy, severity: page}
            exp_annotations: {summary: "Audio is dropped for want of capacity."}
      - eval_time: 4m
        alertname: TalkburstRejectsCalls
        exp_alerts:
          - exp_labels: {instance: full, event: rejected, severity: page}
            exp_annotations: {summary: "New calls find no room or no port."}
