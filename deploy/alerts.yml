# Example rules for Prometheus. docs/operating.md has the scrape job, which is named `leeway`.
groups:
  - name: leeway
    rules:
      - alert: LeewayDown
        expr: max(up{job="leeway"}) == 0 or absent(up{job="leeway"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No API process answers, or the database is down. Devices will fall back.

      - alert: LeewayProcessMissing
        expr: max by (kind) (leeway_processes) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No {{ $labels.kind }} is running, so coverage is running out."

      - alert: LeewayClockOffset
        expr: max(leeway_clock_offset_seconds) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A host's clock differs from the database's. /v1/status names the host.

      - alert: LeewayKeysExpiring
        expr: min(leeway_next_key_expiry_seconds) < 7 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A key expires within a week. /v1/keys?expires_before= lists such keys.

      - alert: LeewayQueueStalled
        expr: max(leeway_queue_age_seconds) > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Work has waited over 15 minutes. Check Redis, or add workers.

      - alert: LeewayFeederInFallback
        expr: max by (feeder) (leeway_in_fallback) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.feeder }} has no design now. /v1/status says why."

      - alert: LeewayDesignOutdated
        expr: max by (feeder) (leeway_feeder_alert{code="outdated_design"}) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Designs of {{ $labels.feeder }} are withdrawn: its network or limits changed."

      - alert: LeewayPlanNotReady
        expr: max by (feeder) (leeway_feeder_alert{code="plan_not_ready"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A planned model of {{ $labels.feeder }} can't be used, so its period has fallbacks."

      - alert: LeewayCoverageLow
        expr: max by (feeder) (leeway_coverage_seconds > 0) < 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The designs of {{ $labels.feeder }} run out within the hour."

      - alert: LeewayFeederStressed
        expr: max by (feeder) (leeway_stressed_intervals) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The forecast load alone breaks a limit on {{ $labels.feeder }}."

      - alert: LeewayFallbacksUnreserved
        expr: max by (feeder) (leeway_feeder_alert{code=~"firm_not_met|fallback_over_limit|fallback_not_reserved"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "On {{ $labels.feeder }}, a device that falls back could break a limit."

      - alert: LeewayBreaches
        expr: max by (feeder) (leeway_breached_intervals) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Readings on {{ $labels.feeder }} are outside their envelopes. See its compliance."

      - alert: LeewayDesignsFailing
        expr: max(leeway_recent_designs{status="failed"}) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Designs keep failing. Their runs give the reasons.

      - alert: LeewayDesignsSlow
        expr: max(leeway_design_seconds{of="p95"}) > 60
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: One design in twenty takes over a minute.
