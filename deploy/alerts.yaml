# Alert rules for Prometheus. alerts_test.yaml tests them with promtool.
groups:
  - name: vouchsafe
    rules:
      - alert: VouchsafeDown
        expr: up{job="vouchsafe"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer."}
      - alert: VouchsafeNotReady
        expr: vouchsafe_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} refuses to decide. Check etcd, and its disk."}
      - alert: VouchsafeViewIsLate
        expr: vouchsafe_staleness_seconds > 3
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} hears late from etcd, so revocations reach it late."}
      - alert: VouchsafeAuditFails
        expr: increase(vouchsafe_audit_failures_total[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot write its audit log. Check its disk."}
      - alert: VouchsafeCollateralExpires
        expr: vouchsafe_collateral_expiry_timestamp_seconds - time() < 86400
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.kind }} is missing or expires within a day. Run vouchsafe collateral status."}
      - alert: VouchsafeCertificateExpires
        expr: vouchsafe_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        labels: {severity: warning}
        annotations: {summary: "The TLS certificate of {{ $labels.instance }} expires within a week."}
      - alert: VouchsafeRefusesGuests
        expr: >-
          sum(rate(vouchsafe_decisions_total{kind="assume-role", reason=~"trust_denied|risk_not_accepted"}[10m]))
          / sum(rate(vouchsafe_decisions_total{kind="assume-role"}[10m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Over a quarter of guests are refused. Run vouchsafe denials."}
      - alert: VouchsafeIsSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(vouchsafe_request_duration_seconds_bucket{route="POST /authz/evaluate"}[5m]))) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "One evaluation in a hundred takes over 100 ms."}
