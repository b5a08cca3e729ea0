rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'vouchsafe_ready{instance="a"}', values: 1 1 0 0 0}
      - {series: 'vouchsafe_decisions_total{kind="assume-role", reason=""}', values: 0+10x30}
      - {series: 'vouchsafe_decisions_total{kind="assume-role", reason="trust_denied"}', values: 0+0x10 10+10x20}
    alert_rule_test:
      - {eval_time: 1m, alertname: VouchsafeNotReady}
      - eval_time: 4m
        alertname: VouchsafeNotReady
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a refuses to decide. Check etcd, and its disk."}
      - {eval_time: 10m, alertname: VouchsafeRefusesGuests}
      - eval_time: 30m
        alertname: VouchsafeRefusesGuests
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Over a quarter of guests are refused. Run vouchsafe denials."}
